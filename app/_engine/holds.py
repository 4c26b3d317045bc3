"""Partitions that wait for a schema. They keep their state, and only take no records."""

import logging

from sketchpipe.app._intake.records import SchemaId, Schemas
from sketchpipe.app._state.state import PartitionId

_log = logging.getLogger("sketchpipe")


class Holds:
    def __init__(self, schemas: Schemas | None) -> None:
        self._schemas = schemas
        self._awaited: dict[PartitionId, SchemaId] = {}
        self._logged: set[str] = set()

    def __contains__(self, partition: PartitionId) -> bool:
        return partition in self._awaited

    def add(self, partition: PartitionId, schema_id: SchemaId) -> None:
        self._awaited[partition] = schema_id

    def discard(self, partition: PartitionId) -> None:
        self._awaited.pop(partition, None)

    def release(self) -> list[PartitionId]:
        """Let go of those whose answer has come."""
        schemas = self._schemas
        ready = [p for p, wanted in self._awaited.items() if schemas and schemas.ready(wanted)]
        for partition in ready:
            del self._awaited[partition]
        if ready:
            self._logged &= {partition.stream for partition in self._awaited}
        return ready

    def problem(self, partition: PartitionId) -> str | None:
        """None unless the wait is worth a word. The log gets one line an outage and stream."""
        if self._schemas is None or partition not in self._awaited:
            return None
        if (cause := self._schemas.obstacle(self._awaited[partition])) is None:
            return None
        problem = f"stream {partition.stream} is paused, and will go on by itself: {cause}"
        if partition.stream not in self._logged:
            self._logged.add(partition.stream)
            _log.warning("%s", problem)
        return problem
