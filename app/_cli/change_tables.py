"""Drift and scores as plain text, laid out as in `tables`."""

import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import click
import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._tools.tables import (
    facts,
    lower_bound,
    number,
    print_facts,
    print_table,
    print_warnings,
    upper_bound,
)
from sketchpipe.operators import Scores
from sketchpipe.operators._analysis.item_verdict import WEIGHT_ALLOWANCE
from sketchpipe.operators._analysis.verdict import LEAST_COUNT, LEVEL
from sketchpipe.schemas._answers import describe_scores
from sketchpipe.schemas._text import counted

_SCORE_LINE = "{:>11}  {:>12}  {:>12}  {:>12}"
# Finding no change in fewer rows or items than this says little.
_FEW = 30


class Scored(NamedTuple):
    rows: NDArray[np.int64]
    """Each row's place in its file, from 1."""
    scores: Scores


def print_drift(answer: Mapping[str, Any]) -> None:
    if "p_value" in answer:  # An older worker gives none.
        click.echo(_verdict(answer) + "\n")
    print_facts(_drift_facts(answer))
    if answer["kind"] == "rows":
        rows = [
            (
                f"{column['mean_change']:+.6g}",
                f"{column['variance_share_change']:+.2%}",
                str(column.get("name", column["index"])),
            )
            for column in answer["columns"]
        ]
        _print_part("Columns that moved most", ("mean", "share of variance", "column"), rows)
    else:
        for way in ("rose", "fell"):
            headings = ("baseline", "current", "change", "at least", "item")
            _print_part(f"Items that {way} most", headings, list(map(_item_cells, answer[way])))
    print_warnings(answer)


def print_timeline(answer: Mapping[str, Any]) -> None:
    points = answer["points"]
    # A point is tested against the one before, so either may have too few records.
    too_few = [False] + [min(a["count"], b["count"]) < LEAST_COUNT for a, b in pairwise(points)]
    if points and "p_value" in points[0]:  # An older worker gives none.
        tested = [point for point, few in zip(points, too_few, strict=True) if not few][1:]
        click.echo(_timeline_verdict(tested, answer["kind"]) + "\n")
    headings = ("since", "until", answer["kind"], "change", "p-value", "drifted")
    print_table(headings, map(_point_cells, points, too_few))
    print_warnings(answer)


def print_scores(basis: Mapping[str, Any], parts: Iterable[Scored]) -> None:
    """The widths are fixed, since rows are printed before the rest are known."""
    print_facts([*facts(basis), ("Rank", str(basis["rank"]))])
    click.echo("\n" + click.style(_SCORE_LINE.format("row", *Scores._fields), bold=True))
    for rows, scores in parts:
        cells = zip(rows.tolist(), *(column.tolist() for column in scores), strict=True)
        lines = (_SCORE_LINE.format(row, *(f"{v:.6g}" for v in values)) for row, *values in cells)
        click.echo("\n".join(lines))
    print_warnings(basis)


def print_scores_json(basis: Mapping[str, Any], parts: Iterable[Scored]) -> None:
    """One object, written a batch at a time."""
    lead = json.dumps(basis).removesuffix("}") + ', "scores": ['
    for rows, scores in parts:
        pairs = zip(rows.tolist(), describe_scores(scores), strict=True)
        click.echo(
            lead + json.dumps([{"row": row} | entry for row, entry in pairs])[1:-1], nl=False
        )
        lead = ", "
    click.echo("]}")


def _verdict(answer: Mapping[str, Any]) -> str:
    noun = answer["kind"].removesuffix("s")
    fewest = min(answer[side]["count"] for side in ("baseline", "current"))
    if fewest < LEAST_COUNT:
        return (
            f"Too few {noun}s to tell: one side has {counted(fewest, noun)}, "
            f"and a test needs {LEAST_COUNT}."
        )
    if not answer["aspects"]:
        return "Cannot tell: the items of one side have no weight."
    p_value = answer["p_value"]
    chance = _chance(p_value)
    if answer["drifted"]:
        surely = "almost certainly" if p_value < 1e-4 else "probably"
        *others, last = (_moved(name, answer["aspects"][name]) for name in answer["moved"])
        what = f"{', '.join(others)} and {last}" if others else last
        return f"Changed, {surely} ({chance}): {what}."
    sentence = f"No change found: chance could explain the difference ({chance})."
    if fewest < _FEW:
        sentence += f" {counted(fewest, noun)} are too few to show any but a large change."
    elif noun == "item" and any(map(_has_few_weighted, (answer["baseline"], answer["current"]))):
        sentence += " So few items with weights can show only a large change."
    if noun == "row" and (rest := [n for n in ("spread", "shape") if n not in answer["aspects"]]):
        sentence += f" The {' and '.join(rest)} could not be tested."
    return sentence


def _has_few_weighted(side: Mapping[str, Any]) -> bool:
    count: int = side["count"]
    return count < _FEW * WEIGHT_ALLOWANCE and count != side["total_weight"]


def _chance(p_value: float) -> str:
    text = _p_value(p_value)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def _p_value(p_value: float) -> str:
    if p_value < 1e-6:
        return "< 1e-06"
    # A p-value just above LEVEL must not be printed as LEVEL, which would read as drift.
    return f"{max(p_value, 1.1 * LEVEL) if p_value > LEVEL else p_value:.2g}"


def _timeline_verdict(tested: Sequence[Mapping[str, Any]], kind: str) -> str:
    if not tested:
        return f"Cannot tell: a test needs two periods in a row with {LEAST_COUNT} {kind} each."
    comparisons = counted(len(tested), "comparison")
    if not (changed := sum(point["drifted"] for point in tested)):
        return f"No change found in {comparisons} with the period before."
    surest = min(tested, key=lambda point: point["p_value"])
    return (
        f"Changed in {changed:,} of {comparisons}, most surely at {surest['since']} "
        f"({_chance(surest['p_value'])}). Chance alone gives about 1 in {round(1 / LEVEL)}."
    )


def _point_cells(point: Mapping[str, Any], too_few: bool) -> Sequence[str]:
    change, p_value = point.get("change"), point.get("p_value")
    return (
        point["since"],
        point["until"],
        number(point["count"]),
        "-" if change is None else f"{change:.2g}",
        "-" if p_value is None else "too few" if too_few else _p_value(p_value),
        ", ".join(point.get("moved") or ["yes"]) if point.get("drifted") else "",
    )


def _moved(name: str, aspect: Mapping[str, float]) -> str:
    if name == "spread":
        return f"the spread {'grew' if aspect['effect'] > 0 else 'shrank'}"
    return {"mean": "the mean moved", "shape": "the shape changed"}.get(name, "the shares moved")


def _drift_facts(answer: Mapping[str, Any]) -> Iterable[tuple[str, str]]:
    yield "Stream", answer["stream"]
    for name in ("baseline", "current"):
        side = answer[name]
        count = counted(side["count"], answer["kind"].removesuffix("s"))
        span = f", {side['since']} to {side['until']}" if "since" in side else ""
        yield name.title(), f"{count} of {counted(side['keys'], 'key')}{span}"
    change, lower, upper = (answer[name] for name in ("change", "change_lower", "change_upper"))
    if lower is None:
        yield "Change", f"{number(change)}, with no bounds: this algorithm gives no guarantee"
    else:
        doubt = "" if lower else ": the sketches' error could explain it all"
        yield (
            "Change",
            f"{number(change)} (from {lower_bound(lower)} to {upper_bound(upper)}){doubt}",
        )
    if answer.get("principal_angles"):
        angles = "  ".join(f"{angle:.1f}°" for angle in answer["principal_angles"])
        yield "Angles", angles + _angle_error(answer["angle_error"])
    if "mean_shift" in answer:
        yield "Mean shift", number(answer["mean_shift"])
    if answer.get("scale_change") is not None:
        yield "Spread", f"{answer['scale_change']:.3g} times the baseline's"
    if answer.get("lag"):
        yield "Lag", counted(answer["lag"], "record")


def _angle_error(degrees: float | None) -> str:
    if degrees is None:
        return ""
    if degrees >= 90:
        return " (uncertain: the spectra have no clear gap at this rank)"
    return f" (each within {np.ceil(10 * degrees) / 10:.1f}°)"


def _item_cells(entry: Mapping[str, Any]) -> Sequence[str]:
    return (
        f"{entry['baseline_share']:.3%}",
        f"{entry['current_share']:.3%}",
        f"{entry['change']:+.3%}",
        f"{np.floor(1e5 * entry['change_lower']) / 1e5:.3%}",
        entry["item"],
    )


def _print_part(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    click.echo(f"\n{title}:{'' if rows else ' none'}")
    if rows:
        print_table(headings, rows)
