from datetime import UTC, datetime

import numpy as np
import pytest
import scipy.sparse

from sketchpipe.app.client import RecordError, _checks
from sketchpipe.schemas.config import Limits

LIMITS = Limits(dim=5, key_length=8, item_length=8)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, 2], [3, np.nan]], "row 1, column 1 is nan"),
        (np.float32([[1, 2], [-np.inf, 0]]), "row 1, column 0 is -inf"),
        (np.asfortranarray([[1, -1.1e100], [0, 0]]), "row 0, column 1 .* at most 1e100"),
        ([10**400, 1], "at most 1e100"),
        ([[1, 2], [3]], "lists of one length"),
        ([["1", "2"]], "real numbers"),
        ([1, None], "real numbers"),
        ([1j, 2], "real numbers"),
        (scipy.sparse.eye(2) * np.nan, "row 0 has nan"),
        (scipy.sparse.eye(6), "limits.dim"),
        (np.ma.masked_equal([1, 2], 2), "masked"),
        (3.0, "one row or a matrix"),
        (np.zeros((2, 2, 2)), "one row or a matrix"),
        ([[]], "dimension 0"),
        (np.zeros(6), "limits.dim"),
    ],
)
def test_bad_rows_are_refused_with_the_cause(rows, message):
    with pytest.raises(RecordError, match=message):
        _checks.check_rows(rows, None, LIMITS)


def test_a_streams_dim_is_enforced():
    with pytest.raises(RecordError, match=r"dimension 2.* dim is 3"):
        _checks.check_rows([1, 2], 3, LIMITS)


def test_one_row_no_rows_and_the_largest_numbers_are_taken():
    assert _checks.check_rows([-1e100, 10**30], 2, LIMITS).tolist() == [[-1e100, 1e30]]
    assert len(_checks.check_rows([], 2, LIMITS)) == 0


@pytest.mark.parametrize(
    ("items", "texts"),
    [
        ("word", ["word"]),
        (7, ["7"]),
        (["a", -3, "é".encode(), b"\xff\x00", np.int8(4)], ["a", "-3", "é", "0xff00", "4"]),
        (np.array(["a", "bc"]), ["a", "bc"]),
        ([np.str_("a")], ["a"]),
        (np.arange(2), ["0", "1"]),
        (["a"] * 5000 + ["\ud800"], ["a"] * 5000 + ["0xeda080"]),
        (iter("ab"), ["a", "b"]),
    ],
)
def test_items_become_plain_text(items, texts):
    found = _checks.check_items(items, LIMITS)
    assert found == texts
    assert {type(text) for text in found} == {str}


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (["a", 1.5], "not float"),
        ([True], "not bool"),
        ([["a"]], "not list"),
        (None, "not NoneType"),
        ({"a": 3}, "values as weights"),
        (["a", "x" * 9], "limits.item_length"),
    ],
)
def test_bad_items_are_refused_with_the_cause(items, message):
    with pytest.raises(RecordError, match=message):
        _checks.check_items(items, LIMITS)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, -1], "weight 1 is -1"), ([np.nan, 1], "weight 0 is nan"), ([1], "need 2 weights")],
)
def test_bad_weights_are_refused_with_the_cause(weights, message):
    with pytest.raises(RecordError, match=message):
        _checks.check_weights(weights, 2)


def test_a_mappings_values_serve_as_weights():
    assert _checks.check_weights({"a": 2, "b": 0.5}.values(), 2).tolist() == [2, 0.5]


def test_keys_are_text_of_a_limited_length():
    assert [_checks.check_key(key, LIMITS) for key in (None, 0, "", "é")] == [
        None,
        b"0",
        b"",
        "é".encode(),
    ]
    with pytest.raises(RecordError, match=r"limits\.key_length"):
        _checks.check_key("k" * 9, LIMITS)


def test_timestamps_are_seconds_or_datetimes():
    assert _checks.check_timestamp(1_700_000_000.25) == 1_700_000_000_250
    assert _checks.check_timestamp(datetime(1970, 1, 2, tzinfo=UTC)) == 86_400_000


@pytest.mark.parametrize("timestamp", [1.7e12, -1, np.nan, "now", datetime(2020, 1, 1)])
def test_an_ambiguous_or_impossible_timestamp_is_refused(timestamp):
    with pytest.raises(RecordError, match="timestamp"):
        _checks.check_timestamp(timestamp)
