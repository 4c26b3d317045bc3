"""The Faust worker: a thin shell around the core."""
