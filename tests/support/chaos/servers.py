"""The Kafka and the Redis of a chaos run."""

from support.brokers import Brokers
from support.sentinel import SentinelRig
from support.waiting import until


def kafka(folder, brokers):
    replicated = ("default", "offsets.topic")
    settings = {f"{kind}.replication.factor": brokers for kind in replicated}
    return Brokers(folder / "kafka", brokers, **settings)


class Redis(SentinelRig):
    """An outage takes the replica too, so that there is nothing to fail over to."""

    def stop(self):
        self.replica.kill()
        self.primary.stop()

    def kill(self):
        self.replica.kill()
        self.primary.kill()

    def start(self):
        self.primary.args = self._args
        self.primary.start()
        # A sentinel that still misses the primary would promote the replica once that is back.
        until(
            lambda: all(state["flags"] == "master" for state in self._ask_sentinels("MASTER")),
            "the sentinels to find the primary again",
        )
        self._start_replica()
