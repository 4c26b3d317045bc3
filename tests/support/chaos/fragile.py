"""A stream that loses records to unclean elections, and must say so."""

from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic

from sketchpipe.app._state.state import PartitionId
from support.topics import send, summary

TOML = '[streams.fragile]\nalgorithm = "misra-gries"\non_data_loss = "skip"\n'


class Fragile:
    """It lives on brokers 2 and 3 alone. The load does not write to it, since no producer's ledger
    is true across such an election.
    """

    def __init__(self, rig):
        self._rig, self._sent = rig, 0
        self._topic = rig.config.streams["fragile"].topic
        replicas = [[2, 3] if len(rig.kafka.nodes) > 1 else [1]]
        topic = NewTopic(self._topic, 1, replica_assignment=replicas)
        rig.kafka.admin().create_topics([topic])[self._topic].result(30)

    def lose_records(self):
        """Broker 3 misses records that are counted, and then becomes the leader."""
        rig, kafka = self._rig, self._rig.kafka
        rig.wait(lambda: kafka.partition(self._topic, 0)[1] == {2, 3}, "both to be in sync")
        self._send(100)
        kafka.nodes[3].stop()
        rig.wait(lambda: kafka.partition(self._topic, 0) == (2, {2}), "one to fall behind")
        self._send(400)
        kafka.nodes[2].kill()
        rig.wait(lambda: kafka.partition(self._topic, 0)[0] is None, "the leader to be missed")
        kafka.nodes[3].start()
        kafka.elect("unclean", self._topic)
        rig.wait(lambda: kafka.partition(self._topic, 0)[0] == 3, "the new leader")
        kafka.nodes[2].start()
        self._send(1000)

    def problems(self):
        if self._sent:
            self._rig.pipeline.workers.sort(key=lambda worker: worker.running)
            answer = summary(self._rig.pipeline, "fragile")
            if answer["count"] != self._sent:
                yield f"fragile has counted {answer['count']} of {self._sent} records"
            if "replaced or cut" not in str(answer["warnings"]):
                yield "the cut in the log of fragile was not announced"

    def _send(self, count):
        rig, where = self._rig, PartitionId("fragile", 0)
        producer = Producer({"bootstrap.servers": rig.kafka.address, "enable.idempotence": True})
        send(rig.pipeline, "fragile", ["a"] * count, producer=producer)
        self._sent += count
        rig.wait(lambda: (head := rig.store.head(where)) and head.count >= self._sent, "its count")
