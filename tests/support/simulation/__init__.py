"""The worker's core in a world with no servers, where a seed decides all that happens."""
