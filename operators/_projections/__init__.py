"""Sketches that add the rows up at random."""
