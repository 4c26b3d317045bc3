"""Reading pandas objects, without importing pandas."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._shared.row_input import is_pandas
from sketchpipe.schemas._text import quoted, suggestion
from sketchpipe.schemas.errors import RecordError

_MAX_NAMED = 5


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


def take_columns(frame: Any, **wanted: tuple[Hashable | None, Any]) -> tuple[Any, list[Any]]:
    """Take out the columns that arguments such as `key_column` name.

    Each argument comes as its column's name and the values given in its place. Returns the rest of
    the frame, and for each argument the column if one is named, or else those values.
    """
    found, taken = [], set()
    for argument, (name, values) in wanted.items():
        if name is None:
            found.append(values)
            continue
        if not is_pandas(frame, "DataFrame"):
            raise RecordError(f"{argument} needs a pandas frame, not {type(frame).__name__}")
        if values is not None:
            raise RecordError(f"give {argument} or the values themselves, not both")
        places = [place for place, label in enumerate(frame.columns) if label == name]
        if len(places) > 1:
            raise RecordError(f"the frame has more than one column named {quoted(str(name))}")
        if places:
            found.append(frame.iloc[:, places[0]])
            taken.add(places[0])
        elif name in frame.index.names:
            found.append(frame.index.get_level_values(name).to_series())
        else:
            hint = suggestion(str(name), list(map(str, frame.columns)))
            raise RecordError(f"{argument}: the frame has no column {quoted(str(name))}: {hint}")
    if taken:
        frame = frame.iloc[:, [place for place in range(frame.shape[1]) if place not in taken]]
    return frame, found


def series_items(series: Any) -> list[Any]:
    if (missing := series.isna().to_numpy()).any():
        raise RecordError(f"item {missing.argmax()} of the Series is missing: fill or drop it")
    return list(series.tolist())


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(map(quoted, names[:_MAX_NAMED])) + more
