"""A report as a PNG picture. Matplotlib is optional, and is imported only here."""

import importlib
import math
import os
import warnings
from pathlib import Path
from typing import Any

from sketchpipe.app._tools.evaluate.report import Column, Report
from sketchpipe.app._tools.terminal import printable
from sketchpipe.schemas.errors import ConfigError

# Seven markers and Matplotlib's ten colours, so that no two lines have the same of both.
_MARKERS = "osD^vPX"
_MAX_TICKS = 10


def check_plot(path: Path) -> None:
    """Refuse now what would otherwise fail after all the work."""
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError:
        raise ConfigError("--plot needs matplotlib: pip install 'sketchpipe[plot]'") from None
    if path.suffix.lower() != ".png":
        raise ConfigError(f"--plot writes a PNG picture, so {path} must end in .png")
    if not os.path.isdir(path.parent):
        raise ConfigError(f"cannot write {path}: there is no folder {path.parent}")
    if os.path.isdir(path) or not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise ConfigError(f"cannot write {path}: it is a folder, or is read-only")


def save_plot(report: Report, path: Path) -> None:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # From a file's name.
            draw(report).savefig(path, format="png", dpi=120)
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None


def draw(report: Report) -> Any:
    """A figure with a panel for each plotted column, and a line for each label."""
    from matplotlib.figure import Figure

    across, *others = report.columns
    shown = [c for c in others if c.scale and any(r[c.key] is not None for r in report.results)]
    labels = list(dict.fromkeys(result["label"] for result in report.results))
    width = max(8.0, 3.8 * len(shown))
    in_a_row = min(len(labels), 5, max(1, int(width / (0.7 + 0.08 * max(map(len, labels))))))
    height = 4 + 0.25 * math.ceil(len(labels) / in_a_row)
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(printable(report.title), parse_math=False)
    for axes, column in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        _panel(axes, report, labels, across, column)
    lines = figure.axes[0].lines
    figure.legend(lines, labels, loc="outside lower center", ncols=in_a_row, frameon=False)
    return figure


def _panel(axes: Any, report: Report, labels: list[str], across: Column, column: Column) -> None:
    for n, label in enumerate(labels):
        results = [result for result in report.results if result["label"] == label]
        axes.plot(
            [result[across.key] for result in results],
            [math.nan if result[column.key] is None else result[column.key] for result in results],
            marker=_MARKERS[n % len(_MARKERS)],
            # Hollow, and smaller down the list, so that lines that coincide all show.
            markersize=9 - 5 * n / len(labels),
            markerfacecolor="none",
            linewidth=1.3,
        )
    values = [result[column.key] for result in report.results]
    positive = [value for value in values if value]
    if column.scale == "log" and positive and 0 in values:
        # An exact sketch has an error of 0, which a log axis would leave out.
        least = 10 ** math.floor(math.log10(min(positive)))
        axes.set_yscale("symlog", linthresh=least)
        axes.set_ylim(-least / 4, 2 * max(positive))
    elif column.scale == "log" and positive:
        axes.set_yscale("log")
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_xscale(across.scale or "linear")
    ticks = sorted({result[across.key] for result in report.results})
    if len(ticks) <= _MAX_TICKS:
        axes.set_xticks(ticks, [format(tick, across.style) for tick in ticks])
        axes.set_xticks([], minor=True)
    axes.set(xlabel=across.heading, title=column.heading)
    axes.grid(alpha=0.3)
