import csv
import json
import os

import numpy as np
import pytest
from click.testing import CliRunner

from sketchpipe.app._cli.export import export
from sketchpipe.app._cli.sketch import command
from sketchpipe.operators import create
from sketchpipe.schemas.errors import SketchpipeError
from sketchpipe.schemas.summaries import summarize


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))


def of_items(items, weights=None, /, **question):
    sketch = create("space-saving")
    sketch.update(items, weights)
    return summarize(sketch, **question)


def test_components_are_written_exactly_under_the_files_names(tmp_path):
    (tmp_path / "in.csv").write_text("=a,b\n3,-1\n-1,1\n")
    for name in ("out.csv", "out.NPZ"):
        arguments = [str(tmp_path / "in.csv"), "--json", "--output", str(tmp_path / name)]
        summary = json.loads(CliRunner().invoke(command, arguments).stdout)
    head, *rows = table(tmp_path / "out.csv")
    assert head == ["component", "singular_value", "explained_variance_ratio", "'=a", "b"]
    assert [row[3:] for row in rows] == summary["components"]
    assert rows[0][4] < 0
    with np.load(tmp_path / "out.NPZ", allow_pickle=False) as saved:
        assert saved["columns"].tolist() == ["=a", "b"]
        for name in ("components", "singular_values", "mean", "count", "error_bound"):
            assert saved[name].tolist() == summary[name]


@pytest.mark.parametrize("item", ["=1+1", "+1", "-1+1", "@a", "\t=1", "\r=1", " =1", "＝1", "'a"])
def test_a_formula_stays_text(tmp_path, item):
    export(of_items([item]), tmp_path / "out.csv")
    assert table(tmp_path / "out.csv")[1] == [f"'{item}", 1, 1, 1]


@pytest.mark.parametrize("item", ["-5", "-1.5e3", 'a",=1', "a\n=1", "é"])
def test_other_items_are_unchanged(tmp_path, item):
    export(of_items([item]), tmp_path / "out.csv")
    assert table(tmp_path / "out.csv")[1:] == [[item, 1, 1, 1]]


def test_top_items_heavy_hitters_and_lookups_come_once_each(tmp_path):
    summary = of_items(["=a", "b", "c"], [5, 4, 1], top=1, share=0.3, items=["c"])
    export(summary, tmp_path / "out.csv")
    assert table(tmp_path / "out.csv") == [
        ["item", "estimate", "lower", "upper", "heavy_hitter"],
        *(["'=a", 5, 5, 5, 1], ["b", 4, 4, 4, 1], ["c", 1, 1, 1, 0]),
    ]
    export(summary, tmp_path / "out.npz")
    with np.load(tmp_path / "out.npz", allow_pickle=False) as saved:
        assert saved["item"][saved["heavy_hitter"]].tolist() == ["=a", "b"]


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.npz"
    path.write_text("old")
    with pytest.raises(SketchpipeError, match="NUL"):
        export(of_items(["a\0"]), path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SketchpipeError, match="No space"):
        export(of_items(["a"]), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize(("name", "words"), [("a.xlsx", ".csv or .npz"), ("no/a.csv", "no folder")])
def test_a_bad_name_is_refused_before_any_work(tmp_path, name, words):
    assert words in CliRunner().invoke(command, ["-", "--output", str(tmp_path / name)]).stderr
