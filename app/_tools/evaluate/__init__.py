"""`sketchpipe evaluate`: sketches beside the exact answer.

Data comes from `generators` or `data`, is measured by `rows` or `items`, and leaves as a `Report`.
`table` and `plot` know only reports, so a new experiment needs only its own columns.
"""
