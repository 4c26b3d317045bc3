"""The running pipeline. `sketchpipe.app.client` is its public part."""
