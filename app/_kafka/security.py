"""The `[kafka]` section's security settings, in the words of each Kafka client."""

from typing import Any

from sketchpipe.schemas.config import KafkaConfig


def aiokafka_security(kafka: KafkaConfig) -> dict[str, Any]:
    return {"security_protocol": "PLAINTEXT"}
