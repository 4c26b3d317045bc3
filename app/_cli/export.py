"""Writing a summary's components or items to a CSV or NPZ file."""

import csv
import io
import os
import re
import secrets
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import click
import numpy as np

from sketchpipe.schemas.errors import QueryError, SketchpipeError

_NEGATIVE = re.compile(r"-([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_BOUNDS = ("estimate", "lower", "upper")
_SPECTRUM = ("singular_values", "explained_variance_ratio", "components")
_MAX_TEXT_BYTES = 2**30


def _checked(_: click.Context, __: click.Parameter, path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in (".csv", ".npz"):
        raise click.BadParameter("the name must end in .csv or .npz")
    if path is not None and not path.parent.is_dir():
        raise click.BadParameter(f"there is no folder {str(path.parent)!r}")
    return path


output_option = click.option(
    "--output",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    callback=_checked,
    help="Also write the components or items to a .csv or .npz file.",
)


def export(summary: dict[str, Any], path: Path, names: Sequence[str] | None = None) -> None:
    """Write `path` completely, or leave it as it was. `names` label a row's numbers."""
    write = _write_csv if path.suffix.lower() == ".csv" else _write_npz
    draft = path.with_name(f".sketchpipe-{secrets.token_hex(8)}")
    try:
        file = draft.open("xb")
        try:
            with file:
                write(file, summary, names)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise SketchpipeError(f"cannot write {path}: {error.strerror}") from None


def _as_text(cell: str) -> str:
    """Prefix an apostrophe if a spreadsheet would run the cell, or if it starts with one."""
    start = unicodedata.normalize("NFKC", cell).lstrip()[:1]
    runs = start in ("=", "+", "-", "@") or cell.startswith(("\t", "\r", "\n", "'"))
    return f"'{cell}" if runs and not _NEGATIVE.fullmatch(cell) else cell


def _items(summary: dict[str, Any]) -> dict[str, list[Any]]:
    """Columns, with each item once however many of the lists hold it."""
    lists = (summary.get(name, ()) for name in ("items", "heavy_hitters", "lookups"))
    entries = {entry["item"]: entry for entries in lists for entry in entries}
    columns = {name: [entry[name] for entry in entries.values()] for name in ("item", *_BOUNDS)}
    if "heavy_hitters" in summary:
        heavy = {entry["item"] for entry in summary["heavy_hitters"]}
        columns["heavy_hitter"] = [int(item in heavy) for item in entries]
    return columns


def _table(summary: dict[str, Any], names: Sequence[str] | None) -> Iterator[Sequence[Any]]:
    if summary["kind"] == "items":
        columns = _items(summary)
        yield list(columns)
        yield from zip(*columns.values(), strict=True)
        return
    names = names or [f"x{place + 1}" for place in range(summary["dim"])]
    yield ["component", "singular_value", "explained_variance_ratio", *names]
    parts = zip(*(summary[name] for name in _SPECTRUM), strict=True)
    for rank, (value, ratio, component) in enumerate(parts, 1):
        yield [rank, value, ratio, *component]


def _write_csv(file: IO[bytes], summary: dict[str, Any], names: Sequence[str] | None) -> None:
    text = io.TextIOWrapper(file, "utf-8", "replace", newline="")
    # All text is quoted, or a spreadsheet that splits at semicolons would find new cells in it.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [_as_text(cell) if isinstance(cell, str) else cell for cell in row]
        for row in _table(summary, names)
    )
    text.detach()


def _write_npz(file: IO[bytes], summary: dict[str, Any], names: Sequence[str] | None) -> None:
    bound = summary["error_bound"]
    arrays: dict[str, Any] = {name: summary[name] for name in ("count", "total_weight")}
    arrays["error_bound"] = np.nan if bound is None else bound
    if summary["kind"] == "items":
        columns = _items(summary)
        arrays["item"] = _text_array(columns.pop("item"))
        arrays |= {n: np.array(v, float if n in _BOUNDS else bool) for n, v in columns.items()}
    else:
        arrays |= {name: np.array(summary[name], float) for name in (*_SPECTRUM, "mean")}
        shape = (len(summary["components"]), summary["dim"])
        arrays["components"] = arrays["components"].reshape(shape)
        if "scale" in summary:
            arrays["scale"] = np.array(summary["scale"], float)
        if names:
            arrays["columns"] = _text_array(names)
    np.savez_compressed(file, **arrays)


def _text_array(texts: Sequence[str]) -> Any:
    """NumPy pads each text with NULs, to the length of the longest."""
    if 4 * len(texts) * max(map(len, texts), default=0) > _MAX_TEXT_BYTES:
        raise QueryError("in NPZ these items would take more than 1 GiB; lower --top, or use .csv")
    if any(text.endswith("\0") for text in texts):
        raise QueryError("NPZ cannot hold text that ends in a NUL character; use .csv")
    return np.array(texts, np.str_)
