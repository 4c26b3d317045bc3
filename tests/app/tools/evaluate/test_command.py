import json
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from sketchpipe.app._cli import main
from sketchpipe.app._tools.evaluate.plot import draw
from sketchpipe.app._tools.evaluate.report import Column, Report
from sketchpipe.operators import algorithms, create

SMALL = ("--count", 200, "--dim", 40)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sketchpipe", "evaluate", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def report(run):
    def report(*arguments):
        status, out, err = run(*arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    return report


@pytest.mark.parametrize(
    ("data", "kind", "error"),
    [
        ((*SMALL, "--data", "random-noisy"), "rows", "covariance_error"),
        ((*SMALL, "--data", "sparse", "--non-zeros", 5), "rows", "covariance_error"),
        (("--data", "zipf", "--count", 5000), "items", "largest_error"),
    ],
)
def test_every_algorithm_is_measured_and_keeps_its_bound(report, data, kind, error):
    names = [name for name, cls in algorithms().items() if cls.kind == kind]
    results = report(*data, "--algorithm", ",".join(names), "--size", 12, "--runs", 2)["results"]
    assert [result["algorithm"] for result in results] == names
    for result in results:
        assert (result["bound"] is None) == (result["guarantee"] == "none")
        assert 0 < result[error] <= (result["bound"] or 1) * (1 + 1e-9), result


def test_a_file_gets_the_error_and_bytes_of_the_same_sketch_made_directly(report):
    rows = np.random.default_rng(0).normal(5, 1, (90, 12))
    np.savetxt("rows.csv", rows, delimiter=";")
    flags = ("--algorithm", "alpha-fd:alpha=0.5", "--size", 4, "--block", "size", "--center")
    (result,) = report("rows.csv", *flags, "--count", 80, "--exclude", 12)["results"]
    rows = rows[:80, :11]
    sketch = create("alpha-fd", 4, alpha=0.5, block=4, center=True)
    sketch.update(rows)
    a, b = rows - rows.mean(axis=0), sketch.matrix()
    error = np.linalg.norm(a.T @ a - b.T @ b, 2) / np.square(a).sum()
    assert result["covariance_error"] == pytest.approx(error)
    assert result["bytes"] == len(sketch.to_bytes())


def test_a_randomised_sketch_shows_the_mean_over_its_seeds(report):
    np.save("rows.npy", np.random.default_rng(0).normal(size=(50, 6)))

    def error(seed, runs):
        flags = ("--algorithm", "hashing", "--size", 4, "--seed", seed, "--runs", runs)
        return report("rows.npy", *flags)["results"][0]["covariance_error"]

    assert error(7, 1) != error(8, 1)
    assert error(7, 2) == pytest.approx((error(7, 1) + error(8, 1)) / 2)


def test_a_text_file_gets_a_table_and_a_plot_whatever_its_name(run, tmp_path):
    (path := tmp_path / "$\\no$\x1b[2J語.txt").write_text("to\nbe\nor\nnot\nto\nbe\n")
    status, out, err = run(path.name, "--size", "2,8", "--share", 0.2, "--plot", "out.png")
    assert (status, err, "\x1b" in out) == (0, "", False)
    assert "6 items, 4 distinct, 2 above a share of 0.2" in out
    cells = next(line for line in out.splitlines() if line.endswith("misra-gries")).split()
    assert cells[:5] == ["2", "1.000", "1.000", "0", "0.167"]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_has_a_line_for_each_label_and_shows_an_error_of_zero():
    columns = [Column("n", "n", "log"), Column("error", "error", "log"), Column("no", "no", "log")]
    points = [("a", 1, 0.5), ("a", 2, 0), ("b", 1, 0.7)]
    results = [{"label": label, "n": n, "error": error, "no": None} for label, n, error in points]
    (axes,) = draw(Report("title", {}, columns, results)).axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[1, 0.5], [2, 0]], [[1, 0.7]]]
    assert axes.get_ylim()[0] < 0


def test_without_matplotlib_a_plot_is_refused_before_the_file_is_read(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    message = "sketchpipe: --plot needs matplotlib: pip install 'sketchpipe[plot]'\n"
    assert run("missing.csv", "--plot", "out.png") == (1, "", message)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.csv --algorithm lean_fd", "did you mean 'lean-fd'"),
        ("missing.csv --algorithm fd,count-min", "fd is for rows and count-min for items"),
        ("missing.csv --algorithm fd:alpha=0.2", "fd takes block, not 'alpha'"),
        ("missing.csv --algorithm alpha-fd:alpha=much", "'much' is not a number"),
        ("missing.csv --algorithm alpha-fd:alpha=2", "alpha"),
        ("missing.csv --algorithm fd:size=2", "as --size"),
        ("missing.csv --algorithm fd --size 5000", "4,096"),
        ("missing.csv --algorithm varopt --center", "center does not apply"),
        ("missing.csv --algorithm varopt --block 1", "--block applies to none"),
        ("missing.csv --data zipf", "cannot go with a FILE"),
        ("missing.csv --plot out.svg", "must end in .png"),
        ("missing.csv --plot nowhere/out.png", "no folder nowhere"),
        ("--data zipf --count 9 --algorithm fd", "fd is for rows, and the data is items"),
        ("--data zipf --count 9 --rank 2", "--rank is for rows"),
        ("--data adversarial --dim 9", "--dim does not apply"),
        ("--data sparse --dim 100", "--dim of 150"),
        ("--data sparse --dim 100000 --count 2 --size 400", "at most 335"),
        ("--dim 9", "--signal is 30"),
        ("--count 1000000000", "lower --count"),
        ("--columns a", "need a FILE"),
    ],
)
def test_a_bad_request_is_refused_in_one_line(run, arguments, cause):
    status, out, err = run(*arguments.split())
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert cause in err


@pytest.mark.parametrize(
    ("data", "protocols"),
    [(("--dim", 8, "--signal", 3), 4), (("--data", "zipf", "--batch", 10), 5)],
)
def test_tracking_protocols_stay_within_epsilon_on_little_traffic(report, data, protocols):
    found = report("--protocol", "all", "--epsilon", 0.3, "--sites", 4, "--count", 8000, *data)
    results = {result["label"]: result for result in found["results"]}
    assert len(results) == protocols
    assert all(0 < r["worst_error"] <= 0.3 and r["error"] <= r["bound"] for r in results.values())
    assert 0 < results["p2"]["messages"] < min(400, results["p1"]["messages"])


def test_flags_of_tracking_and_of_sketches_do_not_mix(run):
    assert "need --protocol" in run("--sites", 3)[2]
    assert "cannot go with --protocol" in run("--protocol", "p2", "--size", 3)[2]
    assert "p4 is for items only" in run("--protocol", "p4", *SMALL)[2]


@pytest.mark.parametrize("name", ["rows.npy", "rows.mtx"])
def test_standardized_covariance_has_the_least_error_possible(report, name):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 8)) * np.geomspace(1, 1e7, 8) * (rng.random((300, 8)) < 0.5)
    weights = np.linalg.eigvalsh(np.corrcoef(rows.T))[::-1]
    rows = np.insert(rows, 2, 0.1, axis=1)
    np.save("rows.npy", rows)
    scipy.io.mmwrite("rows.mtx", scipy.sparse.coo_array(rows))
    flags = ("--standardize", "--algorithm", "covariance", "--size", 3, "--rank", 3)
    (result,) = report(name, *flags)["results"]
    assert result["covariance_error"] == pytest.approx(weights[3] / 8)
    assert result["projection_error"] == pytest.approx(1)
