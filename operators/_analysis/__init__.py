"""What is read from sketches: the spectrum, scores and drift."""

# Not drift: it imports the sketches, which import this package.
from sketchpipe.operators._analysis.subspace import mean_residual

__all__ = ["mean_residual"]
