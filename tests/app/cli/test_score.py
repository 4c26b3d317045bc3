import json

import numpy as np
import pytest
from click.testing import CliRunner

from sketchpipe.app._cli.score import command
from sketchpipe.app._tools.files import npy_format


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = np.random.default_rng(0).normal(size=(300, 4)) * [9, 5, 0.1, 0.1] + 20
    np.savetxt("usual.csv", rows, delimiter=",")
    new = rows.copy()
    new[[7, 250, 100]] += [[0, 0, 3, 0], [0, 0, 0, 8], [500, 0, 0, 0]]
    np.save("new.npy", new)
    return rows, new


def score(*arguments):
    return CliRunner().invoke(command, ["--against", "usual.csv", *map(str, arguments)])


def test_scores_against_a_file_are_those_of_exact_pca_across_batches(rows, monkeypatch):
    monkeypatch.setattr(npy_format, "CHUNK_BYTES", 2048)
    usual, new = (each - rows[0].mean(axis=0) for each in rows)
    exact = np.linalg.norm(new @ np.linalg.svd(usual)[2][2:].T, axis=1)
    answer = json.loads(score("new.npy", "--rank", 2, "--json").stdout)
    assert (answer["count"], answer["rank"], answer["warnings"]) == (300, 2, [])
    assert [entry["row"] for entry in answer["scores"]] == list(range(1, 301))
    assert [entry["distance"] for entry in answer["scores"]] == pytest.approx(exact)
    worst = json.loads(score("new.npy", "--rank", 2, "--json", "--top", 2).stdout)["scores"]
    assert worst == [answer["scores"][250], answer["scores"][7]]


def test_the_table_can_rank_by_leverage(rows):
    lines = score("new.npy", "--rank", 2, "--top", 1, "--by", "leverage").stdout.splitlines()
    assert lines[-2].split() == ["row", "distance", "leverage", "ratio"]
    assert lines[-1].split()[0] == "101"


def test_columns_are_matched_to_the_other_file_by_name(rows):
    np.savetxt("usual.csv", rows[0], delimiter=",", header="a,b,c,d", comments="")
    np.savetxt("turned.csv", rows[1][:, ::-1], delimiter=",", header="d,c,b,a", comments="")
    turned, plain = (score(name, "--rank", 2).stdout for name in ("turned.csv", "new.npy"))
    assert turned == plain != ""


def test_sparse_rows_take_the_dimension_of_what_they_are_scored_against(rows, tmp_path):
    (tmp_path / "new.svm").write_text("1 1:20 2:20\n")
    (entry,) = json.loads(score("new.svm", "--rank", 2, "--json").stdout)["scores"]
    assert entry["distance"] == pytest.approx(np.hypot(20, 20), rel=0.01)


def test_a_rank_that_spans_every_column_gets_a_warning(rows):
    assert "choose a lower rank" in score("new.npy", "--rank", 4).stderr


def test_a_rank_beyond_the_directions_gets_a_notice(rows):
    assert "rank is 6, but the sketch has only 4 directions" in score("new.npy", "--rank", 6).stderr


def test_the_default_rank_suits_narrow_rows(rows):
    chosen, given = (json.loads(score("new.npy", "--json", *a).stdout) for a in ([], ["--rank", 2]))
    assert (chosen["rank"], chosen["warnings"]) == (2, [])
    assert chosen["scores"][250] == pytest.approx(given["scores"][250])


def test_a_file_of_another_width_prints_nothing(rows):
    np.save("narrow.npy", rows[0][:, :3])
    result = score("narrow.npy", "--json")
    assert result.stdout == ""
    assert "narrow.npy: its rows have 3 numbers, not 4" in str(result.exception)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["stream", "new.npy"], "give STREAM FILE"),
        (["new.npy", "--since", "1m"], "--since needs a stream"),
        (["new.npy", "--algorithm", "space-saving"], "only rows have scores"),
    ],
)
def test_flags_that_do_not_fit_are_refused(rows, arguments, message):
    result = score(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr


def test_standardized_scores_do_not_depend_on_the_units(rows):
    def distances(units):
        np.savetxt("usual.csv", rows[0] * units, delimiter=",")
        np.save("new.npy", rows[1] * units)
        answer = json.loads(score("new.npy", "--standardize", "--rank", 2, "--json").stdout)
        assert (answer["algorithm"], answer["standardize"]) == ("covariance", True)
        return [entry["distance"] for entry in answer["scores"]]

    assert distances([1e9, 1, 1e-6, 5]) == pytest.approx(distances(1))
