import gzip
import json
import subprocess
import sys

import numpy as np
import pytest

from sketchpipe.app._cli.progress import Progress
from support.sensors import NAMES, sensors
from support.stack import SKETCHPIPE


def sketch(*arguments, data=b""):
    command = [*SKETCHPIPE, "sketch", *map(str, arguments)]
    done = subprocess.run(command, input=data, capture_output=True, timeout=60)
    return done.returncode, done.stdout.decode(), done.stderr.decode()


def test_numbers_get_lean_fd_and_match_the_exact_answer(tmp_path):
    rows = np.random.default_rng(1).normal(size=(500, 6)) + 5
    np.savetxt(tmp_path / "rows.csv", rows, delimiter=",")
    status, out, err = sketch(tmp_path / "rows.csv", "--center", "--top", 2, "--json")
    summary = json.loads(out)
    assert (status, err, summary["algorithm"], summary["count"]) == (0, "", "lean-fd", 500)
    exact = np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False)
    assert summary["singular_values"] == pytest.approx(exact[:2])


def test_the_chosen_algorithm_keeps_its_bound(tmp_path):
    rows = np.random.default_rng(2).normal(size=(400, 20))
    np.save(tmp_path / "rows.npy", rows)
    flags = ["--algorithm", "alpha-fd", "--size", 8, "--alpha", 0.5, "--block", 4, "--json"]
    summary = json.loads(sketch(tmp_path / "rows.npy", *flags)[1])
    kept = np.array(summary["components"]) * np.array(summary["singular_values"])[:, None]
    assert (summary["algorithm"], summary["size"]) == ("alpha-fd", 8)
    assert 0 < np.linalg.norm(rows.T @ rows - kept.T @ kept, 2) <= summary["error_bound"]


def test_gzipped_text_on_standard_input_gets_space_saving():
    summary = json.loads(sketch("-", "--json", data=gzip.compress(b"a\nb\na\n"))[1])
    assert summary["algorithm"] == "space-saving"
    assert [(e["item"], e["estimate"]) for e in summary["items"]] == [("a", 2), ("b", 1)]


def test_notices_stay_out_of_the_json():
    _, out, err = sketch("-", "--json", data=b"name,a\nx,3\ny,4\n")
    assert json.loads(out)["total_weight"] == 25
    assert "left out column 1 ('name')" in err


def test_the_table_shows_weighted_items_and_no_raw_escapes():
    data = b"url,bytes\n\x1b[31m/a,1500\n/b,2\n"
    status, out, _ = sketch("-", "--item-column", "url", "--weight-column", "bytes", data=data)
    assert status == 0
    assert "1,500  \\x1b[31m/a" in out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["no-such.csv"], "no-such.csv: cannot be read"),
        (["-"], "line 3, column 2 ('b')"),
        (["-", "--algorithm", "leanfd"], "lean-fd"),
        (["-", "--algorithm", "fd", "--item-column", "a"], "--item-column is for items"),
    ],
)
def test_a_failure_is_one_line_and_no_summary(arguments, words):
    status, out, err = sketch(*arguments, data=b"a,b\n1,2\n3,\n")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert words in err


@pytest.mark.parametrize(
    "flag", ["--encoding=hex", "--delimiter=ab", "--decimal=x", "--fill=nan", "--skip-lines=-1"]
)
def test_a_bad_flag_is_a_usage_error(flag):
    status, _, err = sketch("-", flag)
    assert status == 2
    assert flag.split("=")[0] in err


def shown_by_progress(capsys, times):
    with Progress("Read", iter([0, *times]).__next__) as progress:
        for time in times:
            progress.update(100 * time, "rows", 0.5)
    return capsys.readouterr().err


def test_progress_off_a_terminal_is_an_occasional_plain_line(capsys):
    shown = shown_by_progress(capsys, [1, 10, 11])
    assert shown == "Read 1,000 rows, 100 a second, 50% of the file\n"


def test_progress_on_a_terminal_rewrites_one_line_and_clears_it(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, first, second, blank, rest = shown_by_progress(capsys, [1, 2]).split("\r")
    assert (first[:13], second[:13]) == ("Read 100 rows", "Read 200 rows")
    assert (blank, rest) == (" " * len(second), "")


def test_columns_are_named_and_one_that_swamps_the_rest_leads_to_standardize(tmp_path):
    np.savetxt(
        tmp_path / "s.csv", sensors(200)[0], delimiter=",", header=",".join(NAMES), comments=""
    )
    _, out, err = sketch(tmp_path / "s.csv", "--center", "--top", 100)
    assert "%  pressure:+" in out
    assert "warning: column 'pressure' holds 99." in err
    assert "warning: top is 100, but the sketch has only" in err
    status, out, err = sketch(tmp_path / "s.csv", "--standardize", "--json")
    summary = json.loads(out)
    assert (status, err, summary["algorithm"], summary["columns"]) == (0, "", "covariance", NAMES)
    assert 0.95 < sum(summary["explained_variance_ratio"][:2]) < 0.999
