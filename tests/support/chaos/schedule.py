"""Which faults come when. A seed fixes the order, the victims and the delays."""

from typing import NamedTuple

OUTAGES = ("kafka_restart", "kafka_kill", "redis_restart", "redis_kill", "redis_full")
OF_SEVERAL_BROKERS = ("leader_change", "broker_kill", "unclean_election")
PARTIAL = ("sentinel_failover", "right_taken", *OF_SEVERAL_BROKERS)
KINDS = ("kill", "freeze", "leave", "join", "add_partitions", *OUTAGES, *PARTIAL)
_LONG_HOLD_S = 25  # Past the session timeout, and past every request's timeout.


class Round(NamedTuple):
    """A fault of a worker and a fault of a server, which overlap."""

    worker: str | None
    server: str | None
    hold_s: float = 2
    """How long an outage lasts once every worker has reported it."""

    @property
    def faults(self):
        return [kind for kind in (self.worker, self.server) if kind]


# Every schedule starts with three workers and keeps two or three.
ONE_OF_EACH = [
    Round("kill", "add_partitions"),
    Round("join", "redis_restart"),
    Round("freeze", "redis_full"),
    Round("leave", "redis_kill"),
    Round(None, "kafka_restart"),
    Round("join", "kafka_kill"),
    Round(None, "sentinel_failover"),
    Round(None, "right_taken"),
]


def shuffled(random, faults):
    """Rounds with at least `faults` faults."""
    rounds, deck, unheld = [], [], {"kafka", "redis", "right"}

    def add(worker):
        if not deck:
            deck.extend(random.sample([*OUTAGES, *PARTIAL], len(OUTAGES) + len(PARTIAL)))
        outage = deck.pop()
        server = outage.partition("_")[0]
        rounds.append(Round(worker, outage, _LONG_HOLD_S if server in unheld else 1))
        unheld.discard(server)

    while sum(len(each.faults) for each in rounds) < faults:
        # With the servers up, so that the time to take over can be measured.
        rounds.append(Round("kill", random.choice(["add_partitions", None])))
        add("join")
        for worker in random.sample(["kill", "freeze", "leave"], 3):
            add(worker)
            if worker == "kill":
                add("join")
            elif worker == "leave":
                rounds.append(Round("join", "add_partitions"))
    return rounds
