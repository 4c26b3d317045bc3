"""Checks, numerics and bytes that all sketches use."""
