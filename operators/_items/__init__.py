"""Sketches of items."""
