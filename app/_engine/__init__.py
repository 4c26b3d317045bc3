"""Partitions, tails, folding, checkpoints and snapshots. It knows nothing of formats."""
