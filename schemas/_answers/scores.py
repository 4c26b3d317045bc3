"""What rows are scored against, from a summary."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sketchpipe.operators import Subspace
from sketchpipe.operators._analysis import mean_residual
from sketchpipe.schemas.errors import QueryError

_ARRAYS = ("singular_values", "components", "explained_variance_ratio", "mean", "scale")


def subspace_of(summary: Mapping[str, Any]) -> Subspace:
    """The subspace of all the components that a summary lists."""
    if summary["kind"] != "rows":
        raise QueryError(f"stream {summary.get('stream')} holds items, and only rows have scores")
    values = np.array(summary["singular_values"], float)
    return Subspace(
        np.array(summary["components"], float).reshape(len(values), summary["dim"]),
        values,
        np.array(summary["mean"], float) if summary["center"] else None,
        summary.get("residual") or mean_residual(summary["scatter"], values, summary["count"]),
        np.array(summary["scale"], float) if "scale" in summary else None,
    )


def describe_basis(summary: Mapping[str, Any], subspace: Subspace) -> dict[str, Any]:
    """A summary without its arrays."""
    basis = {name: value for name, value in summary.items() if name not in _ARRAYS}
    warnings = list(summary.get("warnings", ()))
    if subspace.rank == subspace.dim:
        warnings.append(
            f"rank {subspace.rank} spans every column, so distances and ratios are only "
            "round-off: choose a lower rank"
        )
    return basis | {"rank": subspace.rank, "residual": subspace.residual, "warnings": warnings}
