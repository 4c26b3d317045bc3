"""Several brokers, of which some fail."""

import pytest
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder
from confluent_kafka.admin import NewTopic

from sketchpipe.app._kafka.cluster import Cluster, TopicSpec, own_topic
from sketchpipe.app._kafka.topics import own_roles
from support.announced import announced
from support.brokers import Brokers
from support.topics import send, wait_for_records
from support.waiting import until

pytestmark = pytest.mark.apache


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    with Brokers(tmp_path_factory.mktemp("kafka"), 3) as cluster:
        # Node 1 never fails here, so the group's offsets are put there.
        create(cluster, "__consumer_offsets", [[1], [1]], {"cleanup.policy": "compact"})
        yield cluster


def create(brokers, name, replicas, settings=None):
    topic = NewTopic(name, len(replicas), replica_assignment=replicas, config=settings or {})
    brokers.admin().create_topics([topic])[name].result(30)


def placed(pipeline, brokers, replicas, settings=""):
    made = pipeline(f"[streams.items]\n{settings}", brokers=brokers.nodes[1].address)
    for topic in (own_topic(made.config, role) for role in own_roles(made.config)):
        create(brokers, topic.name, [[1]], dict(topic.settings))
    create(brokers, f"{made.name}.items", replicas)
    Cluster(made.config).ensure([TopicSpec(f"{made.name}.items", 0, {})])
    return made


def test_an_unclean_election_is_found_by_a_worker_that_runs_and_one_that_starts(pipeline, brokers):
    running = placed(pipeline, brokers, [[2, 3], [1, 2]])
    starting = placed(pipeline, brokers, [[2, 3]], 'on_data_loss = "skip"')
    both = {made: f"{made.name}.items" for made in (running, starting)}
    for made in both:
        made.start_worker()
        send(made, "items", ["a"] * 100, partition=0)
    brokers.nodes[3].stop()
    for made in both:
        send(made, "items", ["b"] * 400, partition=0)
        wait_for_records(made, "items", 500)
    assert starting.workers[0].stop() == 0

    brokers.nodes[2].kill()
    announced(running, "items", 0, "no_leader", "has no leader")
    send(running, "items", ["d"], partition=1)
    assert wait_for_records(running, "items", 501)["partitions"][1]["problem"] is None

    brokers.nodes[3].start()
    for made, topic in both.items():
        brokers.elect("unclean", topic)
        until(lambda topic=topic: brokers.partition(topic, 0)[0] == 3, "the new leader")
        send(made, "items", ["c"] * 1000, partition=0)
    until(lambda: "was cut at offset 100" in running.workers[0].log_text(), "the cut")
    assert announced(running, "items", 0, "needs_operator", "was cut at offset 100")["count"] == 501

    starting.start_worker()
    state = wait_for_records(starting, "items", 1500)
    assert state["count"] == 1500
    assert "replaced or cut: records may be missing" in state["warnings"][0]


def test_a_segment_that_was_cut_is_found_and_an_old_message_format_is_read(pipeline, brokers):
    brokers.start()
    cut, old = placed(pipeline, brokers, [[2]]), placed(pipeline, brokers, [[2]])
    node = brokers.nodes[2]

    def segment(made):
        return node.data_dir / "data" / f"{made.name}.items-0" / f"{0:020}.log"

    worker = cut.start_worker()
    send(cut, "items", ["a"] * 100)
    kept = segment(cut).stat().st_size
    send(cut, "items", ["a"] * 400)
    wait_for_records(cut, "items", 500)
    assert worker.stop() == 0
    node.kill()
    segment(cut).write_bytes(segment(cut).read_bytes()[:kept])
    # Kafka 4 no longer writes message format 1, but still serves it.
    builder = LegacyRecordBatchBuilder(1, 0, 10**6)
    for offset in range(3):
        builder.append(offset, None, b"k", b'"old"')
    segment(old).write_bytes(builder.build())
    until(lambda: brokers.partition(f"{cut.name}.items", 0)[0] is None, "it to be fenced")
    node.start()

    send(cut, "items", ["a"] * 1000)
    cut.start_worker()
    assert announced(cut, "items", 0, "needs_operator", "was cut at offset")["count"] == 500
    send(old, "items", ["new"] * 2)
    old.start_worker()
    assert wait_for_records(old, "items", 5)["count"] == 5
