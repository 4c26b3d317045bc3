"""The subspace that rows are scored against, built from a summary."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sketchpipe.operators import Subspace
from sketchpipe.operators._analysis import mean_residual
from sketchpipe.operators._analysis.rank import default_rank
from sketchpipe.schemas.errors import QueryError

_SPECTRUM = ("singular_values", "components", "explained_variance_ratio")
_ARRAYS = (*_SPECTRUM, "mean", "scale")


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


def at_default_rank(summary: Mapping[str, Any]) -> Mapping[str, Any]:
    """A summary of the top `FIXED_RANK` components, cut to as many as suit its dimension."""
    if summary["kind"] != "rows":
        return summary
    whole = subspace_of(summary)
    ratios = np.array(summary["explained_variance_ratio"], float)
    rank = default_rank(whole.singular_values, whole.components, ratios)
    cut = {name: summary[name][:rank] for name in _SPECTRUM}
    left_out = whole.singular_values[rank:]
    return {
        **summary,
        **cut,
        "residual": whole.residual + float(left_out @ left_out) / summary["count"],
    }


def describe_basis(summary: Mapping[str, Any], subspace: Subspace) -> dict[str, Any]:
    """A summary without its arrays."""
    basis = {name: value for name, value in summary.items() if name not in _ARRAYS}
    # The summary was made with `top` set to the rank, so reword its warnings about `top`.
    warnings = [re.sub("^top is ", "rank is ", each) for each in summary.get("warnings", ())]
    if subspace.rank == subspace.dim:
        warnings.append(
            f"rank {subspace.rank} spans every column, so distances and ratios are only "
            "round-off: choose a lower rank"
        )
    return basis | {"rank": subspace.rank, "residual": subspace.residual, "warnings": warnings}
