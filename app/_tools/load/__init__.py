"""The load test: made-up records through a running stack, checked against an exact ledger."""
