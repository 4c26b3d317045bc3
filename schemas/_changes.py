"""Drift and anomaly scores, as plain data that is ready for JSON."""

from collections.abc import Sequence
from typing import Any

from sketchpipe.operators import Drift, ItemDrift, RowDrift, Sketch


def totals(sketch: Sketch) -> dict[str, Any]:
    return {
        "count": sketch.count,
        "total_weight": sketch.total_weight,
        "error_bound": sketch.error_bound,
    }


def describe_drift(found: Drift, names: Sequence[str] | None) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "change": found.change,
        "change_lower": found.change_lower,
        "change_upper": found.change_upper,
    }
    if isinstance(found, RowDrift):
        fields |= {
            "principal_angles": found.principal_angles.tolist(),
            "angle_error": found.angle_error,
            "mean_shift": found.mean_shift,
            "columns": [
                column._asdict() | ({"name": names[column.index]} if names else {})
                for column in found.columns
            ],
        }
    elif isinstance(found, ItemDrift):
        fields["rose"] = [entry._asdict() for entry in found.rose]
        fields["fell"] = [entry._asdict() for entry in found.fell]
    return fields
