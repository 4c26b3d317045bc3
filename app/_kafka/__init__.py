"""Kafka through confluent-kafka: what the worker, the client and the commands share."""
