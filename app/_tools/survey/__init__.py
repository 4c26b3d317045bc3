"""Looking at a topic without changing anything: what `init` and `check` do."""
