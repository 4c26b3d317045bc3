"""What a sketch says, as plain data that is ready for JSON."""

from typing import Any

from sketchpipe.operators import ItemSketch, RowSketch, Sketch

__all__ = ["summarize"]


def summarize(sketch: Sketch, top: int = 10) -> dict[str, Any]:
    """The totals, the error bound and the `top` strongest components or heaviest items."""
    summary: dict[str, Any] = {
        "kind": sketch.kind,
        "algorithm": sketch.algorithm,
        "size": sketch.size,
        "count": sketch.count,
        "total_weight": sketch.total_weight,
        "error_bound": sketch.error_bound,
        "guarantee": sketch.guarantee,
    }
    if isinstance(sketch, RowSketch):
        spectrum = sketch.spectrum(top)
        summary |= {
            "dim": sketch.dim,
            "center": bool(sketch.settings.get("center")),
            "scatter": sketch.scatter,
            "singular_values": spectrum.singular_values.tolist(),
            "components": spectrum.components.tolist(),
            "explained_variance_ratio": spectrum.explained_variance_ratio.tolist(),
            "mean": [] if sketch.mean is None else sketch.mean.tolist(),
        }
    elif isinstance(sketch, ItemSketch):
        summary["items"] = [entry._asdict() for entry in sketch.top(top)]
    return summary
