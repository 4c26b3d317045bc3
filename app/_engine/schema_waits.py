"""Partitions that wait for a schema. They keep their state, and only take no records."""

from sketchpipe.app._intake.records import SchemaId, Schemas
from sketchpipe.app._state.obstacles import Cause, Obstacle
from sketchpipe.app._state.state import PartitionId


class SchemaWaits:
    def __init__(self, schemas: Schemas | None) -> None:
        self._schemas = schemas
        self._awaited: dict[PartitionId, SchemaId] = {}

    def __contains__(self, partition: PartitionId) -> bool:
        return partition in self._awaited

    def add(self, partition: PartitionId, schema_id: SchemaId) -> None:
        self._awaited[partition] = schema_id

    def discard(self, partition: PartitionId) -> None:
        self._awaited.pop(partition, None)

    def release(self) -> list[PartitionId]:
        """Remove and return the partitions whose schema the registry has answered for."""
        schemas = self._schemas
        ready = [p for p, wanted in self._awaited.items() if schemas and schemas.ready(wanted)]
        for partition in ready:
            del self._awaited[partition]
        return ready

    def obstacle(self, partition: PartitionId) -> Obstacle | None:
        """Why the partition is paused, if its schema is overdue."""
        if self._schemas is None or partition not in self._awaited:
            return None
        if (cause := self._schemas.obstacle(self._awaited[partition])) is None:
            return None
        problem = f"stream {partition.stream} is paused, and will go on by itself: {cause}"
        return Obstacle(Cause.SCHEMA_REGISTRY, problem)
