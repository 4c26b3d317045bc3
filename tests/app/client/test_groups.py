"""A key and a time for each row, from the caller's columns to the records."""

import io
from collections import defaultdict
from datetime import UTC, datetime

import msgpack
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from sketchpipe.app.client import RecordError
from sketchpipe.app.client._frames import take_columns
from sketchpipe.app.client._groups import group
from sketchpipe.app.client._packing import Room, pack_items, pack_rows
from sketchpipe.schemas.config import Limits

LIMITS, ROOM = Limits(), Room(target=600, limit=5000)
START_S, MINUTE_MS = 1_700_000_040, 60_000


def unpacked(packed, value):
    if packed.content_type == "application/x-npy":
        return np.load(io.BytesIO(value))[:, 0].tolist()
    found = msgpack.unpackb(value)
    if "items" not in found:
        return found["values"][:1]
    assert list(map(float, found["items"])) == found["weights"]
    return found["weights"]


@pytest.mark.parametrize("kind", ["dense", "sparse", "items"])
@pytest.mark.parametrize("seed", range(4))
def test_each_row_lands_in_its_own_shard_in_order_and_early_windows_go_first(kind, seed):
    random = np.random.default_rng(seed)
    keys, numbers = random.zipf(1.3, 3000), np.arange(1.0, 3001)
    times = START_S + random.uniform(0, 60 * 10**seed, 3000)
    groups = group(3000, keys, times, MINUTE_MS, LIMITS)
    rows = np.asfortranarray(np.outer(numbers, [1, 2, 3]))
    if kind == "items":
        packed = pack_items(list(map(str, numbers)), numbers, groups, ROOM)
    else:
        packed = pack_rows(rows if kind == "dense" else csr_array(rows), groups, ROOM)
    expected, found, windows = defaultdict(list), defaultdict(list), []
    for number, key, time in zip(numbers, keys, times, strict=True):
        expected[str(key).encode(), time // 60].append(number)
    for value, held, key, time_ms in packed.records:
        assert len(value) <= ROOM.target
        assert len(unpacked(packed, value)) == held
        found[key, time_ms // MINUTE_MS] += unpacked(packed, value)
        windows.append(time_ms // MINUTE_MS)
    assert found == expected
    assert windows == sorted(windows)
    assert len(groups.ends) == len(expected)


@pytest.mark.parametrize("kind", ["dense", "items"])
@pytest.mark.parametrize(("jitter_s", "in_parts"), [(0, True), (20, True), (6000, False)])
@pytest.mark.parametrize("rate", [32, 128])
def test_a_long_input_is_packed_in_parts_if_nearly_in_order(kind, jitter_s, in_parts, rate):
    random, count = np.random.default_rng(0), 20_000
    keys, numbers = random.integers(3, size=count), np.arange(float(count))
    times = START_S + numbers / rate + random.integers(jitter_s + 1, size=count)
    groups = group(count, keys, times, MINUTE_MS, LIMITS)
    assert (len(list(groups.parts())) > 1) == in_parts
    if kind == "items":
        packed = pack_items(list(map(str, numbers)), numbers, groups, ROOM)
    else:
        packed = pack_rows(np.asfortranarray(np.outer(numbers, [1, 2])), groups, ROOM)
    expected, found = defaultdict(list), defaultdict(list)
    for number, key, time in zip(numbers, keys, times, strict=True):
        expected[str(key).encode(), time // 60].append(number)
    for value, _, key, time_ms in packed.records:
        found[key, time_ms // MINUTE_MS] += unpacked(packed, value)
    assert found == expected


@pytest.mark.parametrize("dtype", ["i2", ">i8", "u8", "U6", "S7", object])
@pytest.mark.parametrize("distinct", [5, 257, 30_000])
def test_many_keys_in_an_array_stay_apart_in_order_of_appearance(dtype, distinct):
    keys = np.random.default_rng(0).integers(distinct, size=2 * 4096 + 1)
    expected = defaultdict(list)
    for row, key in enumerate(keys):
        expected[str(key).encode()].append(row)
    groups = group(len(keys), keys.astype(dtype), None, None, LIMITS)
    found = [(key, groups.order[start:end].tolist()) for start, end, key, _ in groups.runs()]
    assert found == list(expected.items())


SECONDS = [START_S + 59.9996, START_S + 0.3, START_S + 60]
MOMENTS = pd.Series(pd.to_datetime([round(s * 1e6) for s in SECONDS], unit="us", utc=True))


@pytest.mark.parametrize(
    "times",
    [
        SECONDS,
        pd.Series(SECONDS, dtype="Float64"),
        MOMENTS,
        MOMENTS.dt.tz_convert("Asia/Kolkata"),
        pd.DatetimeIndex(MOMENTS),
        MOMENTS.to_numpy("datetime64[ns]"),
        [datetime.fromtimestamp(s, UTC) for s in SECONDS],
    ],
)
def test_every_spelling_of_times_gives_the_same_windows(times):
    groups = group(3, "k", times, MINUTE_MS, LIMITS)
    start_ms = START_S * 1000
    assert list(groups.runs()) == [(0, 2, b"k", start_ms + 59_999), (2, 3, b"k", start_ms + 60_000)]


def test_one_row_from_the_future_does_not_date_the_others_of_its_window():
    (time_ms,) = group(2, None, [START_S, 9e9], 10**13, LIMITS).times_ms
    assert START_S < time_ms / 1000 <= datetime.now(UTC).timestamp()


def test_without_a_known_window_every_time_is_kept():
    assert group(3, None, [9, 8, 9], None, LIMITS).times_ms == [8000, 9000]


@pytest.mark.parametrize(
    "make", [list, iter, np.array, pd.Series, pd.Index, lambda k: pd.Series(k, dtype="category")]
)
def test_keys_come_from_any_column(make):
    groups = group(3, make(["é", "b", "é"]), 5, None, LIMITS)
    assert list(groups.runs()) == [(0, 2, "é".encode(), 5000), (2, 3, b"b", 5000)]
    assert groups.order.tolist() == [0, 2, 1]


@pytest.mark.parametrize(
    ("keys", "times", "message"),
    [
        (["a"], None, "need 2 keys, not 1"),
        (["a", None], None, "row 1: the key is missing"),
        (pd.Series(["a", None]), None, "row 1: the key is missing"),
        (pd.Series(["a", pd.NA], dtype=object), None, "row 1: the key is missing"),
        (["a", 1.5], None, "row 1: bad key"),
        ([1, True], None, "row 1: bad key"),
        (pd.Series([1, 1.0], dtype=object), None, "row 1: bad key"),
        (["a", "x" * 9999], None, "row 1: .*key_length"),
        ([["a"], ["b"]], None, "keys must be text"),
        ({"a", "b"}, None, "bad key"),
        (np.ones((2, 1), int), None, "one column"),
        (np.ma.array([1, 2], mask=[0, 1]), None, "masked"),
        (None, [1, 2, 3], "need 2 timestamps, not 3"),
        (None, [1, np.nan], "row 1: a timestamp"),
        (None, [1, None], "row 1: the timestamp is missing"),
        (None, [1, 1.7e12], "row 1: .*not milliseconds"),
        (None, ["2026-01-01", "x"], "row 0: a timestamp must be"),
        (None, [datetime(2026, 1, 1)] * 2, "row 0: .*time zone"),
        (None, [1.5, "2"], "row 1: a timestamp must be"),
        (None, [datetime(2026, 1, 1, tzinfo=UTC), pd.NaT], "row 1: the timestamp is missing"),
        (None, [datetime(y, 1, 1, tzinfo=UTC) for y in (2026, 1969)], "row 1: a timestamp"),
        (None, pd.to_datetime(["2026-01-01"] * 2), "tz_localize"),
        (None, pd.to_datetime(["2026-01-01", None], utc=True), "row 1: .*NaT"),
    ],
)
def test_a_bad_key_or_time_is_refused_with_its_row(keys, times, message):
    with pytest.raises(RecordError, match=message):
        group(2, keys, times, MINUTE_MS, LIMITS)


def test_named_columns_leave_the_frame_and_an_index_may_be_named():
    frame = pd.DataFrame({"at": [1, 2], "site": ["x", "y"], "a": [3, 4]}).set_index("at")
    rest, (keys, times) = take_columns(frame, key_column=("site", None), time_column=("at", None))
    assert (list(rest), list(keys), list(times)) == (["a"], ["x", "y"], [1, 2])
    for given, wanted, message in [
        (frame, ("sight", None), "no column .sight."),
        (frame, ("site", "k"), "not both"),
        (frame[["a", "a"]], ("a", None), "more than one"),
        ([[1]], ("a", None), "needs a pandas frame"),
    ]:
        with pytest.raises(RecordError, match=message):
            take_columns(given, key_column=wanted)
