"""What a sketch says, as plain data that is ready for JSON."""

from collections.abc import Sequence
from typing import Any, Literal

from sketchpipe.operators import Covariance, ItemSketch, RowSketch, Sketch, SketchError
from sketchpipe.operators._analysis.spectrum import shortfall
from sketchpipe.operators.tracking import Coordinator
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.errors import QueryError

__all__ = ["summarize"]

_TOP = 10
# A column swamps the rest if it has this share, and this many times the mean share of the others.
_SWAMPING_SHARE, _SWAMPING_FACTOR = 0.9, 100
_MIN_ROWS_TO_WARN = 20


def summarize(
    sketch: Sketch,
    top: int = _TOP,
    *,
    items: Sequence[str] = (),
    share: float | None = None,
    mode: Literal["no-false-negatives", "no-false-positives"] = "no-false-negatives",
    samples: bool = False,
    columns: Sequence[str] | None = None,
) -> dict[str, Any]:
    """The totals, the error bound and the `top` strongest components or heaviest items.

    On request it adds the bounds of given `items`, the heavy hitters above a `share` of the total
    weight, or the `top` heaviest sampled rows. `columns` names a row's entries. `warnings` is
    there only if there are some.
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
    warnings: list[str] = []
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
            "mean": sketch.mean.tolist(),
        }
        if isinstance(sketch, Covariance) and sketch.count:
            summary["residual"] = sketch.residual(spectrum.singular_values)
        if (scale := sketch.scale) is not None:
            summary |= {"standardize": True, "scale": scale.tolist()}
        if names := columns or sketch.columns:
            summary["columns"] = list(names)
        warnings += _swamping(sketch, names)
        if top != _TOP and (found := len(spectrum.components)) < top and sketch.count:
            warnings.append(shortfall("top", top, found, sketch.size, sketch.dim))
    elif isinstance(sketch, ItemSketch):
        summary["items"] = [entry._asdict() for entry in sketch.top(top)]
        if top != _TOP and top > sketch.size and sketch.error_bound:
            warnings.append(
                f"top is {top:,}, but size is {sketch.size:,}: raise size for more items"
            )
        if items:
            summary["lookups"] = [sketch.lookup(item)._asdict() for item in items]
        if share:
            try:
                heavy = sketch.heavy_hitters(share, mode)
            except SketchError as error:
                raise QueryError(str(error)) from None
            summary |= {"share": share, "mode": mode, "heavy_hitters": [e._asdict() for e in heavy]}
    return summary | {"warnings": warnings} if warnings else summary


def _swamping(sketch: RowSketch, names: Sequence[str] | None) -> list[str]:
    dim = sketch.dim or 0
    if dim < 2 or sketch.count < _MIN_ROWS_TO_WARN or sketch.scale is not None:
        return []
    shares = sketch.column_shares()
    index = int(shares.argmax())
    share = float(shares[index])
    if share < max(_SWAMPING_SHARE, _SWAMPING_FACTOR * (1 - share) / (dim - 1)):
        return []
    column = f"column {quoted(names[index])}" if names else f"the column at index {index}"
    whole = "variance" if sketch.settings.get("center") else "sum of squares"
    can_standardize = dim <= Covariance.max_dim and not isinstance(sketch, Coordinator)
    advice = "use standardize" if can_standardize else "standardize the rows before sending them"
    if can_standardize and not isinstance(sketch, Covariance):
        advice += ", with the algorithm covariance"
    return [
        f"{column} holds {min(share, 0.9999):.2%} of the {whole}, and swamps the others in "
        f"components and scores: leave it out, or {advice}"
    ]
