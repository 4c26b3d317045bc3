"""Taking pandas objects. A caller who has one has imported pandas, so we never do."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.errors import RecordError

_MAX_NAMED = 5


def is_pandas(value: object, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def as_frame(rows: Any) -> Any:
    """A frame as it is, a Series with labels as a frame of one row, and otherwise None."""
    if is_pandas(rows, "Series") and rows.index.dtype.kind == "O":
        return rows.to_frame().T.infer_objects()
    return rows if is_pandas(rows, "DataFrame") else None


def frame_matrix(frame: Any, columns: Sequence[str] | None) -> tuple[NDArray[Any], list[str]]:
    """The numbers and their columns' names: those of `columns` in that order, or else all."""
    names = list(map(str, frame.columns))
    if columns:
        if missing := [name for name in columns if name not in names]:
            raise RecordError(f"the frame lacks columns of the stream: {_listed(missing)}")
        if repeated := [name for name in columns if names.count(name) > 1]:
            raise RecordError(f"the frame has more than one column named {_listed(repeated)}")
        frame, names = frame.iloc[:, [names.index(name) for name in columns]], list(columns)
    types = list(frame.dtypes)
    others = [name for name, dtype in zip(names, types, strict=True) if dtype.kind not in "fiub"]
    if others and len(frame):
        raise RecordError(f"the frame has columns that are not numeric: {_listed(others)}")
    single = all(dtype == np.float32 for dtype in types)
    return frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan), names


def series_items(series: Any) -> list[Any]:
    if (missing := series.isna().to_numpy()).any():
        raise RecordError(f"item {missing.argmax()} of the Series is missing: fill or drop it")
    return list(series.tolist())


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(map(quoted, names[:_MAX_NAMED])) + more
