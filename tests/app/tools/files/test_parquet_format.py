import gzip
import io
import sys
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchpipe.app._tools.files import FileReader, ReadOptions


def parquet(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, row_group_size=2)
    return file.getvalue()


def test_numeric_columns_are_the_row_and_the_rest_is_told(read):
    frame = pd.DataFrame({"a": [1, 2, 3], "s": ["4", "5", "6"], "b": [Decimal("0.5")] * 3})
    content = frame.set_axis([9, 4, 7]).to_parquet()
    for data in (content, gzip.compress(content)):
        found = read(data, "data")
        assert found.records == [[1, 0.5], [2, 0.5], [3, 0.5]]
        assert all(words in found.told for words in ("('s'): not numbers", "an unnamed index"))
    assert read(content, columns="S,1").records == [[4, 1], [5, 2], [6, 3]]


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32()), pa.list_(pa.float64(), 2), pa.large_list(pa.int8())]
)
def test_a_column_of_lists_is_the_row(read, kind):
    rows = [[1, 2], [3, 4], [5, 6]]
    times = pa.array([datetime(2026, 1, 1, tzinfo=UTC)] * 3, pa.timestamp("ns", "UTC"))
    models = pa.array(list("aba")).dictionary_encode()
    content = parquet(n=[7, 8, 9], model=models, at=times, v=pa.array(rows, kind))
    found = read(content, key_column="model", time_column="at")
    assert (found.records, found.keys, found.times) == (rows, list("aba"), [1767225600000] * 3)
    assert "each row is 'v'; left out column 1 ('n')" in found.told


def test_items_have_weights(read):
    found = read(parquet(ip=[b"a", b"\xff"], n=[3, 4]), item_column="ip", weight_column="n")
    assert (found.records, found.weights) == (["a", "0xff"], [3, 4])


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (None, "the list is missing"),
        ([5, None], "at place 2, the value is missing"),
        ([5], "it has 1 number, not 2"),
    ],
)
def test_a_bad_list_is_named_or_skipped_on_request(read, refusal, last, words):
    content = parquet(k=list("abcd"), v=[[1.0, 2], [3, 4], last, [7, 8]])
    assert f"row 3, column 2 ('v'): {words}" in refusal(content)
    found = read(content, bad_lines="skip", key_column="k")
    assert (found.records, found.keys) == ([[1, 2], [3, 4], [7, 8]], list("abd"))


def test_a_null_is_named_or_filled_on_request(read, refusal):
    content = parquet(a=[1, 2, 3], b=[1, 2, None])
    assert "row 3, column 2 ('b'): the value is missing (null); --fill" in refusal(content)
    assert read(content, fill=9).records[2] == [3, 9]


def test_two_lists_need_a_choice(read, refusal):
    content = parquet(u=[[1]], v=[[2]])
    assert "--columns chooses one" in refusal(content)
    assert read(content, columns="V").records == [[2]]


def test_a_file_cut_short_is_refused(refusal):
    assert "cannot be read as Parquet" in refusal(parquet(a=[1])[:-9])


def test_without_pyarrow_the_extra_is_named(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert "pip install 'sketchpipe[parquet]'" in refusal(parquet(a=[1]))


def test_a_row_group_ten_times_larger_needs_no_more_memory(tmp_path):
    def peak(count):
        values = pa.array(np.random.default_rng(1).random(count * 16))
        table = pa.table({"v": pa.FixedSizeListArray.from_arrays(values, 16)})
        pq.write_table(table, tmp_path / "data", row_group_size=count)
        before = pa.total_allocated_bytes()
        with FileReader(str(tmp_path / "data"), ReadOptions(), print) as reader:
            return max(pa.total_allocated_bytes() + b.records.nbytes for b in reader) - before

    small = peak(30_000)
    assert peak(300_000) < 1.5 * small
