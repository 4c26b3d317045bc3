"""What is read from sketches: the spectrum, scores and drift."""
