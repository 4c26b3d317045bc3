"""A monitor's store, on Redis. Its keys share the stream's hash tag, so one script writes all."""

from collections.abc import Sequence
from typing import Any

from sketchpipe.app._monitor.ports import Overview, Table, Update
from sketchpipe.app._monitor.state import FIRING
from sketchpipe.app._store import layout
from sketchpipe.app._store.connection import Connection


class RedisMonitorStore:
    def __init__(self, connection: Connection, name: str, stream: str) -> None:
        self._connection, self._keys = connection, layout.monitor_keys(name, stream)

    def overview(self) -> Overview:
        with self._connection.use() as client:
            pipeline = client.pipeline(transaction=False)
            pipeline.hmget(self._keys.state, "version", "position", "problem")
            pipeline.zcount(self._keys.ranks, FIRING, "+inf")
            pipeline.llen(self._keys.outbox)
            (version, position, problem), firing, unsent = pipeline.execute()
        problem = problem.decode(errors="replace") if problem else None
        return Overview(int(version or 0), position, firing, unsent, problem)

    def read(self, table: Table, keys: Sequence[str]) -> list[bytes | None]:
        if not keys:
            return []
        with self._connection.use() as client:
            return list(client.hmget(getattr(self._keys, table), keys))

    def commit(self, expected: int, version: int, position: bytes, update: Update) -> bool:
        columns: list[list[Any]] = []
        for entries in (update.stretches, update.baselines, update.standings):
            columns.append([part for pair in entries.items() if pair[1] for part in pair])
            columns.append([key for key, value in entries.items() if value is None])
        for scores in (update.ranks, update.seen):
            # As text, since Lua would round a number to 14 digits.
            pairs = ((repr(score), key) for key, score in scores.items() if score is not None)
            columns.append([part for pair in pairs for part in pair])
            columns.append([key for key, score in scores.items() if score is None])
        packed = layout.packed([*columns, update.alerts])
        arguments = [expected, version, position, int(update.wipe), packed]
        return bool(self._connection.run("monitor", list(self._keys), arguments))

    def ranked(self, first: int, most: int) -> list[tuple[str, float]]:
        with self._connection.use() as client:
            found = client.zrevrange(self._keys.ranks, first, first + most - 1, withscores=True)
        return [(key.decode(), rank) for key, rank in found]

    def silent(self, before_ms: int, most: int) -> list[str]:
        with self._connection.use() as client:
            found = client.zrangebyscore(self._keys.seen, "-inf", before_ms, 0, most)
        return [key.decode() for key in found]

    def unsent(self, most: int) -> list[bytes]:
        with self._connection.use() as client:
            return list(client.lrange(self._keys.outbox, 0, most - 1))

    def mark_sent(self, alerts: Sequence[bytes]) -> None:
        # By value and not by place, since another sender may have removed them already.
        with self._connection.use() as client:
            pipeline = client.pipeline(transaction=False)
            for alert in alerts:
                pipeline.lrem(self._keys.outbox, 1, alert)
            pipeline.execute()

    def report(self, problem: str | None) -> None:
        with self._connection.use() as client:
            if problem:
                client.hset(self._keys.state, "problem", problem)
            else:
                client.hdel(self._keys.state, "problem")
