"""What a sketch says, as plain data that is ready for JSON."""

from collections.abc import Sequence
from typing import Any, Literal

from sketchpipe.operators import Covariance, ItemSketch, RowSketch, Sketch, SketchError
from sketchpipe.operators.tracking import Coordinator
from sketchpipe.schemas.errors import QueryError

__all__ = ["summarize"]


def summarize(
    sketch: Sketch,
    top: int = 10,
    *,
    items: Sequence[str] = (),
    share: float | None = None,
    mode: Literal["no-false-negatives", "no-false-positives"] = "no-false-negatives",
    samples: bool = False,
) -> dict[str, Any]:
    """The totals, the error bound and the `top` strongest components or heaviest items.

    On request it adds the bounds of given `items`, the heavy hitters above a `share` of the total
    weight, or the `top` heaviest sampled rows.
    """
    if sketch.kind == "rows" and (items or share):
        raise QueryError(f"{sketch.algorithm} sketches rows, so it has no items to look up")
    summary: dict[str, Any] = {
        "kind": sketch.kind,
        "algorithm": sketch.algorithm,
        "size": sketch.size,
        "count": sketch.count,
        "total_weight": sketch.total_weight,
        "error_bound": sketch.error_bound,
        "guarantee": sketch.guarantee,
    }
    if sketch.guarantee == "probable":
        summary["failure_probability"] = sketch.failure_probability
    if isinstance(sketch, Coordinator):
        summary["tracking"] = {
            **{name: sketch.settings[name] for name in ("protocol", "epsilon", "sites")},
            "active_sites": sketch.active_sites,
            "unreported_weight": sketch.unreported_weight,
        }
    if isinstance(sketch, RowSketch) and sketch.shift:
        summary |= {"shift": sketch.shift, "shifted_error_bound": sketch.shifted_error_bound}
    if samples:
        sampled = sketch.samples() if isinstance(sketch, RowSketch) else None
        if sampled is None:
            raise QueryError(f"{sketch.algorithm} keeps no sampled rows")
        summary["samples"] = [{"row": s.row.tolist(), "weight": s.weight} for s in sampled[:top]]
    if isinstance(sketch, RowSketch):
        spectrum = sketch.spectrum(top)
        summary |= {
            "dim": sketch.dim,
            "center": bool(sketch.settings.get("center")),
            "one_sided": sketch.one_sided,
            "scatter": sketch.scatter,
            "singular_values": spectrum.singular_values.tolist(),
            "components": spectrum.components.tolist(),
            "explained_variance_ratio": spectrum.explained_variance_ratio.tolist(),
            "mean": [] if sketch.mean is None else sketch.mean.tolist(),
        }
        if isinstance(sketch, Covariance) and sketch.count:
            summary["residual"] = sketch.residual(spectrum.singular_values)
        if (scale := sketch.scale) is not None:
            summary |= {"standardize": True, "scale": scale.tolist()}
    elif isinstance(sketch, ItemSketch):
        summary["items"] = [entry._asdict() for entry in sketch.top(top)]
        if items:
            summary["lookups"] = [sketch.lookup(item)._asdict() for item in items]
        if share:
            try:
                heavy = sketch.heavy_hitters(share, mode)
            except SketchError as error:
                raise QueryError(str(error)) from None
            summary |= {"share": share, "mode": mode, "heavy_hitters": [e._asdict() for e in heavy]}
    return summary
