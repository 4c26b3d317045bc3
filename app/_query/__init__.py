"""Answering queries from Redis, for the query agent and the HTTP routes alike."""
