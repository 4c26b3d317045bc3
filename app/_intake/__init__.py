"""From Kafka records to columns. It knows nothing of shards."""
