"""Real workers under load and faults, audited against the producer's own ledger."""
