"""Stands in for your own producers, which need know nothing of sketchpipe."""

import json
import os

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic


def fill(topic, partitions, records):
    """Create a topic, and send it each (key, object) as JSON."""
    kafka = {"bootstrap.servers": os.environ["SKETCHPIPE_BROKERS"]}
    admin = AdminClient(kafka)
    admin.create_topics([NewTopic(topic, partitions)])[topic].result()
    producer = Producer(kafka | {"enable.idempotence": True, "log_level": 3})
    for number, (key, value) in enumerate(records):
        producer.produce(topic, json.dumps(value), key, partition=number % partitions)
    producer.flush()
