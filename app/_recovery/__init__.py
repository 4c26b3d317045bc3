"""Going on from a checkpoint, and rebuilding or removing state."""
