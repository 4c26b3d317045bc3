"""Records as they would be counted, in a line each."""

import numpy as np

from sketchpipe.app._intake.columns import Columns
from sketchpipe.schemas._records import Items, Reports
from sketchpipe.schemas._text import counted, iso_time, quoted
from sketchpipe.schemas.config import StreamConfig

_SHOWN = 6


def example(stream: StreamConfig, columns: Columns, place: int, offset: int) -> str:
    parts = [f"key {quoted(columns.keys[columns.key_numbers[place]])}"]
    if columns.times_ms is not None:
        parts.append(f"time {iso_time(int(columns.times_ms[place]))}")
    lengths, values = columns.lengths, columns.values
    start, count = (place, 1) if lengths is None else (lengths[:place].sum(), int(lengths[place]))
    if isinstance(values, Reports):
        parts.append(counted(count, "report"))
    elif isinstance(values, Items):
        shown = [
            quoted(values.items[n], 40) + (f" × {values.weights[n]:g}" if values.weights else "")
            for n in range(start, start + min(count, _SHOWN))
        ]
        parts.append(f"{'item' if count == 1 else 'items'} {_listed(shown, count) or 'none'}")
    else:
        row = values[start : start + 1]
        numbers = (row if isinstance(row, np.ndarray) else row.toarray())[0]
        shown = [f"{number:.7g}" for number in numbers[:_SHOWN]]
        if stream.columns:
            shown = [f"{name} = {text}" for name, text in zip(stream.columns, shown, strict=False)]
        what = "row" if count == 1 else f"{count:,} rows, the first"
        parts.append(f"{what} [{_listed(shown, len(numbers))}]")
    return f"offset {offset} counts as {', '.join(parts)}"


def _listed(shown: list[str], count: int) -> str:
    return ", ".join(shown) + (f", … {count:,} in all" if count > len(shown) else "")
