"""Redis, the source of truth: each partition's shards, together with its offset."""
