"""Drift and anomaly scores, as plain data that is ready for JSON."""

from collections.abc import Sequence
from typing import Any

from sketchpipe.operators import Drift, ItemDrift, RowDrift, Scores, Sketch

SCORE_RANK = 10
DRIFT_RANK = 3


def totals(sketch: Sketch) -> dict[str, Any]:
    return {
        "count": sketch.count,
        "total_weight": sketch.total_weight,
        "error_bound": sketch.error_bound,
    }


def describe_verdict(found: Drift | None) -> dict[str, Any]:
    """None stands for a comparison with nothing."""
    if found is None:
        return {"p_value": None, "drifted": False, "moved": []}
    verdict = found.verdict
    return {"p_value": verdict.p_value, "drifted": verdict.drifted, "moved": verdict.moved}


def describe_drift(found: Drift, names: Sequence[str] | None) -> dict[str, Any]:
    fields: dict[str, Any] = {
        **describe_verdict(found),
        "aspects": {name: aspect._asdict() for name, aspect in found.verdict.aspects.items()},
        "change": found.change,
        "change_lower": found.change_lower,
        "change_upper": found.change_upper,
    }
    if isinstance(found, RowDrift):
        fields |= {
            "principal_angles": found.principal_angles.tolist(),
            "angle_error": found.angle_error,
            "mean_shift": found.mean_shift,
            "scale_change": found.scale_change,
            "columns": [
                column._asdict() | ({"name": names[column.index]} if names else {})
                for column in found.columns
            ],
        }
    elif isinstance(found, ItemDrift):
        fields["rose"] = [entry._asdict() for entry in found.rose]
        fields["fell"] = [entry._asdict() for entry in found.fell]
    return fields


def describe_scores(scores: Scores) -> list[dict[str, float]]:
    return [
        {"distance": distance, "leverage": leverage, "ratio": ratio}
        for distance, leverage, ratio in zip(*(column.tolist() for column in scores), strict=True)
    ]
