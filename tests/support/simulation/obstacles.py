"""Faults of Kafka that last, and the rule that each is announced and stops nothing else."""

import contextlib

from sketchpipe.app._state.state import PartitionId
from support.simulation.ledger import CONFIG, SOURCES

# What a partition's status must say of each. Silence has no cause that a worker could know.
WORDS = {
    "leaderless": ("no leader", "has not been read"),
    "unreadable": ("right Read",),
    "silent": ("has not been read",),
}


class Obstacles:
    def __init__(self, rng, kafka):
        self._rng, self._kafka = rng, kafka

    def change(self):
        """Begin or end one, and return its name."""
        kafka, source = self._kafka, self._rng.choice(SOURCES)
        kind = self._rng.choice([*WORDS, "transaction", "dead letters refused", "election"])
        if kind in WORDS:
            getattr(kafka, kind).symmetric_difference_update({source})
        elif kind == "transaction":
            if kafka.transactions.pop(source, None) is None:
                kafka.transactions[source] = kafka.ends[source]
        elif kind == "election":
            kafka.cut(source, kafka.ends[source])
        else:
            kafka.refuses_dead_letters = not kafka.refuses_dead_letters
        return kind

    def clear(self):
        for kind in (*WORDS, "transactions"):
            getattr(self._kafka, kind).clear()
        self._kafka.refuses_dead_letters = False

    @contextlib.contextmanager
    def lifted(self):
        """For a command, which needs every leader."""
        leaderless, self._kafka.leaderless = self._kafka.leaderless, set()
        yield
        self._kafka.leaderless = leaderless

    def check_announced(self, store):
        """For 15 s after the last record came."""
        for stream in CONFIG.streams.values():
            for source in (source for source in SOURCES if source.topic == stream.topic):
                where = PartitionId(stream.name, source.partition)
                head, problem = store.head(where), store.statuses[where].problem
                words = self._words(source)
                if head is None or head.offset < self._kafka.ends[source]:
                    assert problem, f"{where} is behind, and nothing says so"
                assert not problem or any(map(problem.count, words)), f"{where}: {problem}"

    def _words(self, source):
        kafka = self._kafka
        words = [w for kind, some in WORDS.items() if source in getattr(kafka, kind) for w in some]
        words += ["open transaction"] * (source in kafka.transactions)
        return words + ["right Write"] * kafka.refuses_dead_letters
