"""A cluster with ACLs and a policy for topics."""

import json
import shlex
import uuid

import numpy as np
import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic

from support.announced import announced, healthy
from support.brokers import LOGIN, ManagedKafka
from support.topics import send, stream_state, summary, wait_for_records
from support.waiting import until

pytestmark = pytest.mark.apache
STREAMS = "partitions = 2\n[streams.items]\n[streams.rows]\n"


@pytest.fixture(scope="module")
def managed(tmp_path_factory):
    with ManagedKafka(tmp_path_factory.mktemp("kafka")) as server:
        yield server
        server.kill()


@pytest.fixture
def guarded(pipeline, managed):
    def make(settings=STREAMS, name="test", rights=True):
        name = f"{name}-{uuid.uuid4().hex[:8]}"
        made = pipeline(f'name = "{name}"\n{LOGIN}{settings}', brokers=managed.guarded)
        if rights:
            managed.allow_all(name)
        producer = Producer({"bootstrap.servers": managed.address})
        made.send = lambda stream, values, **more: send(
            made, stream, values, producer=producer, **more
        )
        return made

    return make


def last_words(made):
    worker = made.start_worker(wait=False)
    until(lambda: not worker.running, "the worker to exit")
    assert worker.stop() == 1
    return worker.log_text()


def test_a_right_that_is_taken_away_stops_only_what_needs_it(guarded, managed):
    made = guarded()
    made.start_worker()
    made.send("items", ["a"], partition=0)
    wait_for_records(made, "items", 1)

    with managed.denying(f"{made.name}.items", "read"):
        announced(made, "items", 0, "not_authorized", "right Read on topic")
        made.send("items", ["a"] * 5, partition=0)
        made.send("rows", [[1]], partition=0)
        assert not wait_for_records(made, "rows", 1)["warnings"]
        until(lambda: stream_state(made, "items")["lag"] == 5, "the lag")
        assert stream_state(made, "items")["age_seconds"] > 3
    wait_for_records(made, "items", 6)

    with managed.denying(f"{made.name}.dead-letters", "write"):
        made.send("items", [b"{"], partition=0)
        announced(made, "items", 0, "not_authorized", f"Write on topic {made.name}.dead-letters")
        made.send("items", ["a"], partition=1)
        state = wait_for_records(made, "items", 7)
        assert (state["dead_letters"], state["partitions"][1]["problem"]) == (0, None)
    assert wait_for_records(made, "items", 8)["dead_letters"] == 1

    with managed.denying(f"{made.name}.items", "all"):
        made.send("rows", [[1]], partition=0)
        announced(made, "items", 1, "not_authorized", f"on topic {made.name}.items")
        wait_for_records(made, "rows", 2)
    made.send("items", ["a"], partition=1)
    wait_for_records(made, "items", 9)
    healthy(made, "items")
    answer = summary(made, "items")
    assert (answer["count"], answer["dead_letter_share"]) == (8, 1 / 9)


def test_a_worker_that_the_group_refuses_exits_and_says_why(guarded, managed):
    made = guarded(rights=False)
    managed.allow(made.name, "all", prefix=True)
    assert f"the right Read on consumer group {made.name}" in last_words(made)
    assert f"group {made.name}: the right Read is missing" in made.cli("check").stdout

    hasty = guarded('session_timeout = "500ms"\n')
    assert f"group {hasty.name} refuses kafka.session_timeout = 0.5 s" in last_words(hasty)


def test_what_check_prints_for_an_administrator_is_all_that_a_worker_needs(guarded, managed):
    made = guarded(rights=False)
    assert "the right Describe on topic" in last_words(made)
    refused = made.cli("check", "--json")
    report = json.loads(refused.stdout)
    problems = {each["subject"] for each in report["findings"] if each["level"] == "problem"}
    roles = ("items", "rows", "snapshots", "checkpoints", "queries", "replies", "dead-letters")
    assert refused.returncode == 1
    assert problems == {f"group {made.name}", *(f"topic {made.name}.{role}" for role in roles)}
    assert sorted(report["commands"]) == sorted(made.cli("check", "--setup").stdout.splitlines())

    for words in map(shlex.split, report["commands"]):

        def given(flag, words=words):
            return [words[at + 1] for at, word in enumerate(words) if word == flag]

        kind = "topic" if given("--topic") else "group"
        (name,) = given(f"--{kind}")
        if words[0] == "kafka-topics.sh":
            settings = dict(each.split("=") for each in given("--config"))
            topic = NewTopic(name, int(*given("--partitions")), config=settings)
            managed.admin().create_topics([topic])[name].result(30)
        else:
            rights = [each.replace("Configs", "_configs") for each in given("--operation")]
            managed.allow(name, *rights, kind=kind)

    passed = made.cli("check")
    assert (passed.returncode, "warning" in passed.stdout) == (0, False), passed.stdout
    worker = made.start_worker()
    made.send("items", ["a", b"{"])
    assert wait_for_records(made, "items", 2)["warnings"] == []
    assert worker.stop() == 0
    assert "everything checkpointed and emitted" in worker.log_text()
    assert "WARNING" not in worker.log_text()


def test_it_starts_where_it_may_not_create_its_own_topics(guarded, managed):
    made = guarded("[streams.items]\npartitions = 2\n", rights=False)
    managed.allow(made.name, "read", "write", prefix=True)
    managed.allow(made.name, "read", kind="group")
    assert f"cannot create topic {made.name}.items: Kafka refuses the right" in last_words(made)
    managed.allow(f"{made.name}.items", "create")
    checked = made.cli("check").stdout
    assert f"{made.name}.snapshots: it does not exist" in checked
    assert f"those on topic {made.name}.items cannot be proved" in checked

    worker = made.start_worker()
    assert "Until it exists, a partition stops at its first bad record" in worker.log_text()
    made.send("items", ["a"], partition=0)
    made.send("items", [b"{"], partition=1)
    announced(made, "items", 1, "no_topic", "dead-letters does not exist")
    until(lambda: "snapshots are held back" in str(summary(made, "items")["warnings"]), "a word")
    assert summary(made, "items")["count"] == 1


def test_wide_rows_count_where_topics_are_capped_and_cannot_be_described(guarded, managed):
    made = guarded(name="capped")
    with managed.denying(made.name, "describe_configs", prefix=True):
        worker = made.start_worker()
        assert "without the right DescribeConfigs" in worker.log_text()
        client = made.client()
        client.send_rows("rows", np.random.default_rng(0).normal(size=(40, 4096)))
        client.flush()
        snapshots = client.subscribe("rows")
        until(lambda: (new := snapshots.poll(0.2)) and new.sketch.count == 40, "its snapshot")


def test_it_starts_without_compaction_and_large_records_and_says_what_that_costs(guarded):
    made = guarded(name="basic")
    checked, log = made.cli("check"), made.start_worker().log_text()
    assert checked.returncode == 0, checked.stdout
    for text in (checked.stdout, log):
        assert "dead-letters rows of more than" in text
    assert "`restore` cannot rebuild Redis: set cleanup.policy=compact" in log
    assert "`restore` cannot rebuild Redis: set cleanup.policy=compact" in checked.stdout
    made.send("items", ["a"])
    assert wait_for_records(made, "items", 1)["count"] == 1
