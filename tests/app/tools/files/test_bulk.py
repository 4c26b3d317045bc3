"""Each quick way through a CSV file against the reading line by line."""

import random
import sys

import pytest

from sketchpipe.app._tools.files import csv_format
from sketchpipe.schemas.errors import RecordError

ODD_NUMBERS = [
    "",
    "NA",
    "nan",
    "inf",
    "1e200",
    "x",
    " 7 ",
    '"8"',
    "+.5",
    "1_0",
    '"5"""',
    "-",
    "[1]",
    "true",
    "07",
    "1 2",
    '""',
    '"1,5"',
    "9" * 30,
    "0x1",
    "1.250",
    "٣",
]
ODD_TEXTS = ["", " ", "NA", '"a""b"', '"a" b', '5" x', '"open', '"two\nlines"', ' "a"', "e\u0301"]
ODD_TEXTS += ["a ", "\u00a0a", '"a\u2003"', '"\ta"']


@pytest.fixture
def by(read, monkeypatch):
    """All that the user would see, when reading in one of the three ways."""

    def run(way, content, **options):
        with monkeypatch.context() as patch:
            if way == "numpy":
                patch.setitem(sys.modules, "simdjson", None)
            if way == "lines":
                patch.setattr(csv_format._Reader, "_in_bulk", lambda *_: None)
            try:
                found = read(content, **options)
            except RecordError as error:
                return str(error)
        return found.records, found.weights, found.keys, sorted(found.notices)

    return run


def untidy_table(rng):
    delimiter, comma = rng.choice([(",", 0), (",", 0), (";", 1), (";", 0), ("\t", 0), ("\t", 1)])
    lines = [delimiter.join("kab")]
    for _ in range(60):
        numbers = [f"{rng.uniform(0, 9):.{rng.randrange(3)}f}" for _ in range(2)]
        cells = [rng.choice(["p", "é", f'"q{delimiter} r"'])]
        cells += [number.replace(".", ",") if comma else number for number in numbers]
        lines.append(cells)
    for _ in range(rng.randrange(4)):
        place = rng.randrange(3)
        rng.choice(lines[1:])[place] = rng.choice(ODD_NUMBERS if place else ODD_TEXTS)
    lines[1:] = map(delimiter.join, lines[1:])
    for _ in range(rng.randrange(2)):
        odd = rng.choice(["", " ", delimiter * 2, f"p{delimiter * 2}", "p", lines[0], lines[1] * 2])
        lines.insert(rng.randrange(5, 62), odd)
    options = rng.choice(
        [
            {},
            {"key_column": "k"},
            {"columns": "b,a"},
            {"item_column": "k"},
            {"item_column": ("k", "a"), "weight_column": "b"},
        ]
    )
    options |= rng.choice(
        [{}, {"fill": 0.5}, {"bad_lines": "skip"}, {"fill": 0, "bad_lines": "skip"}]
    )
    return "\n".join(lines) + "\n", options


@pytest.mark.parametrize("seed", range(4))
def test_the_quick_ways_give_the_same_records_notices_and_errors(by, chunk_bytes, seed):
    rng = random.Random(seed)
    for _ in range(25):
        chunk_bytes(rng.choice([150, 2**20]))
        content, options = untidy_table(rng)
        expected = by("lines", content, **options)
        assert by("simdjson", content, **options) == expected, (content, options)
        assert by("numpy", content, **options) == expected, (content, options)


@pytest.mark.parametrize("way", ["simdjson", "numpy"])
@pytest.mark.parametrize(
    ("options", "kept", "slow"),
    [({"fill": 0}, [[1, 2], [0, 0]], 0), ({"bad_lines": "skip"}, [[1, 2]], 1)],
)
def test_quotes_and_gaps_do_not_slow_the_lines_around_them(
    by, chunk_bytes, monkeypatch, way, options, kept, slow
):
    chunk_bytes(2**12)
    seen, line_by_line = [], csv_format._Reader._line_by_line

    def spy(self, first, lines, final):
        seen.extend(lines)
        return line_by_line(self, first, lines, final)

    monkeypatch.setattr(csv_format._Reader, "_line_by_line", spy)
    content = "k,a,b\n" + '"x, ""y""",1,2\n' * 999 + "z,,NA\n"
    records, _, keys, _ = by(way, content, key_column="k", **options)
    assert (records[998:], keys[998], len(seen)) == (kept, 'x, "y"', slow)
