"""Redis, which holds the truth: each partition's shards, together with its offset."""
