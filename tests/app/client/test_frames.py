"""Frames, series and sparse matrices as a client's input."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array, csr_array

from sketchpipe.app.client import RecordError
from sketchpipe.app.client._checks import check_items, check_rows
from sketchpipe.app.client._groups import group
from sketchpipe.app.client._packing import Room, pack_rows
from sketchpipe.schemas._records import RowDecoder
from sketchpipe.schemas.config import Limits

LIMITS = Limits()
FRAME = pd.DataFrame({"b": [1, 2], "site": ["x", "y"], "a": pd.array([0.5, 4], "Float64")})


def test_a_frame_or_one_of_its_rows_is_matched_to_the_streams_columns_by_name():
    assert check_rows(FRAME, 2, LIMITS, ("a", "b")).tolist() == [[0.5, 1], [4, 2]]
    assert check_rows(FRAME.iloc[1], 2, LIMITS, ("a", "b")).tolist() == [[4, 2]]
    assert check_rows(FRAME[["b", "a"]], None, LIMITS).tolist() == [[1, 0.5], [2, 4]]
    assert check_rows(FRAME[["b"]], None, LIMITS).tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("frame", "columns", "message"),
    [
        (FRAME, None, "not numeric: .site."),
        (pd.DataFrame({"at": pd.to_datetime(["2026-01-01"])}), None, "not numeric: .at."),
        (FRAME, ("a", "c"), "lacks columns of the stream: .c."),
        (FRAME[["a", "a"]], ("a",), "more than one column named .a."),
        (pd.DataFrame({"n": pd.array([1, None], "Int64")}), None, "row 1, column .n. is nan"),
    ],
)
def test_a_bad_column_is_refused_by_name(frame, columns, message):
    with pytest.raises(RecordError, match=message):
        check_rows(frame, None, LIMITS, columns)


def test_a_series_gives_items_unless_one_is_missing():
    assert check_items(FRAME["b"], LIMITS) == ["1", "2"]
    assert check_items(FRAME["site"].astype("category"), LIMITS) == ["x", "y"]
    with pytest.raises(RecordError, match="item 1 of the Series is missing"):
        check_items(pd.Series(["a", None]), LIMITS)
    with pytest.raises(RecordError, match="one of its columns"):
        check_items(FRAME, LIMITS)


def test_the_client_does_not_import_pandas():
    code = (
        "import sys; from sketchpipe.app.client import _checks\n"
        "_checks.check_rows([1], None, _checks.Limits()); print('pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_sparse_rows_become_small_records_that_the_worker_reads():
    rows = coo_array(([1, 2, 3], ([0, 0, 2], [99_999, 99_999, 5])), shape=(3, 100_000))
    packed = pack_rows(
        check_rows(rows, None, LIMITS), group(3, None, None, None, LIMITS), Room(64, 64)
    )
    decoded = RowDecoder(None, LIMITS).decode(
        [record.value for record in packed.records], "msgpack"
    )
    assert (packed.total, decoded.shape, (decoded != rows).nnz) == (3, rows.shape, 0)


def test_a_sparse_row_that_cannot_fit_is_refused_before_any_record_is_made():
    with pytest.raises(RecordError, match="one row takes"):
        pack_rows(
            csr_array(np.tril(np.ones((20, 20)))),
            group(20, None, None, None, LIMITS),
            Room(128, 128),
        )
