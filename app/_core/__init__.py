"""The worker's decisions, with no Kafka, Redis or clock of their own: see `ports`."""
