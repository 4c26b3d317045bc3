"""`sketchpipe demo`: real data through a local stack, checked against exact answers."""
