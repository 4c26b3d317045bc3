"""Drift and anomaly scores, as plain data that is ready for JSON."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sketchpipe.operators import Drift, ItemDrift, RowDrift, Scores, Sketch, Subspace
from sketchpipe.operators._analysis import mean_residual
from sketchpipe.schemas.errors import QueryError

SCORE_RANK = 10
DRIFT_RANK = 3
_ARRAYS = ("singular_values", "components", "explained_variance_ratio", "mean")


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


def subspace_of(summary: Mapping[str, Any]) -> Subspace:
    """The subspace of all the components that a summary lists."""
    if summary["kind"] != "rows":
        raise QueryError(f"stream {summary.get('stream')} holds items, and only rows have scores")
    values = np.array(summary["singular_values"], float)
    return Subspace(
        np.array(summary["components"], float).reshape(len(values), summary["dim"]),
        values,
        np.array(summary["mean"], float) if summary["center"] else None,
        mean_residual(summary["scatter"], values, summary["count"]),
    )


def describe_basis(summary: Mapping[str, Any], subspace: Subspace) -> dict[str, Any]:
    """What rows are scored against: a summary without its arrays."""
    basis = {name: value for name, value in summary.items() if name not in _ARRAYS}
    warnings = list(summary.get("warnings", ()))
    if subspace.rank == subspace.dim:
        warnings.append(
            f"rank {subspace.rank} spans every column, so distances and ratios are only "
            "round-off: choose a lower rank"
        )
    return basis | {"rank": subspace.rank, "residual": subspace.residual, "warnings": warnings}


def describe_scores(scores: Scores) -> list[dict[str, float]]:
    return [
        {"distance": distance, "leverage": leverage, "ratio": ratio}
        for distance, leverage, ratio in zip(*(column.tolist() for column in scores), strict=True)
    ]
