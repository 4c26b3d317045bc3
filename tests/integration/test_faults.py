"""Faults that need a broker of the test's own."""

import pytest

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._tools.local import ApacheKafka
from support.topics import send, summary, wait_for_records
from support.waiting import until
from support.workers import readiness

# Clients that ask this often hear a stopping broker say that there are no brokers.
SETTINGS = """
[kafka.properties]
"topic.metadata.refresh.interval.ms" = "10"
[streams.items]
partitions = 1
"""


@pytest.mark.apache
def test_a_worker_and_a_subscriber_go_on_after_the_broker_restarts(pipeline, tmp_path):
    with ApacheKafka(tmp_path) as kafka:
        made = pipeline(SETTINGS, brokers=kafka.address)
        worker, cluster = made.start_worker(), Cluster(made.config)
        snapshots = made.client().subscribe("items")

        def wait_for_everyone(count):
            wait_for_records(made, "items", count)
            until(
                lambda: (update := snapshots.poll(0.2)) and update.sketch.count == count,
                "the subscriber",
            )
            assert made.client().summary("items", via="kafka")["count"] == count
            until(lambda: cluster.committed(f"{made.name}.items", 0)[0] == count, "the commit")

        send(made, "items", ["a"])
        wait_for_everyone(1)
        kafka.stop()
        until(lambda: readiness(worker) == 503, "the worker to say that it is not ready")
        assert kafka.address in made.get("/readyz")[1]["error"]
        # Answers come from Redis, so they outlast the broker.
        assert summary(made, "items")["count"] == 1
        kafka.start()
        worker.wait_ready()
        send(made, "items", ["a"])
        wait_for_everyone(2)
        assert worker.stop() == 0
        made.close()
        kafka.kill()
