"""Frequent Directions and its relatives."""
