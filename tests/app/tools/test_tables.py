import numpy as np
import pytest

from sketchpipe.app._tools.tables import lower_bound, number, print_summary, upper_bound
from sketchpipe.operators import algorithms, create
from sketchpipe.schemas.summaries import summarize

PIPELINE = {
    "stream": "words",
    "keys": 1,
    "shards": 4,
    "as_of": "2024-05-01T12:00:00Z",
    "age_seconds": 1.5,
    "lag": 1200,
    "skipped": 3,
    "warnings": ["records were \x1b[2Jlost"],
}


def of_items(items, weights=None):
    sketch = create("space-saving", size=8)
    sketch.update(items, weights)
    return summarize(sketch)


@pytest.mark.parametrize("algorithm", algorithms())
@pytest.mark.parametrize("scale", [0, 1e-90, 1, 1e12, 1e90])
def test_every_summary_fits_80_columns(algorithm, scale, capsys):
    random = np.random.default_rng(0)
    sketch = create(algorithm, size=8)
    if sketch.kind == "rows":
        sketch.update(
            scale * random.standard_normal((50, 300 if algorithm == "covariance" else 2000))
        )
    else:
        sketch.update([f"word{n}" for n in range(50)], scale * random.random(50))
    print_summary(summarize(sketch) | PIPELINE)
    text = capsys.readouterr().out
    assert f"50 {sketch.kind}" in text
    assert max(map(len, text.splitlines())) <= 80
    assert "nan" not in text.split()


@pytest.mark.parametrize("algorithm", algorithms())
def test_an_empty_sketch_says_so(algorithm, capsys):
    print_summary(summarize(create(algorithm, size=8)))
    assert capsys.readouterr().out.splitlines()[-1] in ("No components.", "No items.")


def test_components_show_their_value_share_and_largest_entries(capsys):
    sketch = create("fd", size=4)
    sketch.update([[0, 8, -6], [5, 0, 0]])
    print_summary(summarize(sketch, top=1))
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.split()[:5] == ["1", "10", "80.00%", "1:+0.800", "2:-0.600"]


def test_a_long_item_crops_no_number_even_in_a_narrow_terminal(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    print_summary(of_items(["x" * 300], [123_456_789_012]))
    assert capsys.readouterr().out.splitlines()[-1].split() == [
        "1",
        *["123,456,789,012"] * 3,
        "x" * 300,
    ]


def test_users_text_cannot_act_on_the_terminal(capsys):
    print_summary(of_items(["\x1b[31m[bold]a\nb"]) | PIPELINE)
    out, err = capsys.readouterr()
    assert out.endswith("\\x1b[31m[bold]a\\nb\n")
    assert err == "warning: records were \\x1b[2Jlost\n"


def test_the_pipelines_fields_are_shown_only_when_given(capsys):
    print_summary(of_items(["a"]))
    alone = capsys.readouterr().out
    print_summary(of_items(["a"]) | PIPELINE)
    served = capsys.readouterr().out
    for text in ("words, 1 key, 4 shards", "12:00:00Z (1.5 s ago)", "1,200 records", "3 records"):
        assert text in served
        assert text not in alone


def test_a_printed_bound_is_still_a_bound():
    for value in 10 ** np.random.default_rng(0).uniform(-20, 20, 2000):
        low, near, high = (
            float(show(value).replace(",", "")) for show in (lower_bound, number, upper_bound)
        )
        assert low <= value <= high
        assert [low, near, high] == pytest.approx([value] * 3, rel=1e-5, abs=0)
