"""What producers and askers send stays data: keys are text, and replies have one topic."""

import json
import re
from urllib.parse import quote

import pytest
import redis

from sketchpipe.app._kafka.cluster import Cluster, TopicSpec
from sketchpipe.app.client import NotFoundError
from support.stack import Pipeline
from support.topics import bare_producer, read_topic, wait_for_records
from support.waiting import until

ESCAPES = "\x1b[2J\x1b]0;title\x07\x9b31m\u202e"
KEYS = [
    *("a", "a:", "a:0", "a:0:head", "{a}", "{items:0}", "}{", "a*", "*", "a?", "[a]", "(a", "-"),
    *("a/b", "a\\b", "../a", "a%2Fb", "a b", "a+b", "a&key=*", "a#b", "[red]a", "a\U0010ffff"),
    *("a\0", "a\0\0", "a\0\1", "a\0\0" + "0" * 15, "\0", "a\n", "a\r\nb", "a\\n", ESCAPES),
]
COUNTS = {key: number for number, key in enumerate(KEYS, 1)}


def assert_inert(text):
    assert text.strip()
    assert [c for c in text if not c.isprintable() and c != "\n"] == []


@pytest.fixture(scope="module")
def made(tmp_path_factory, kafka, redis_server):
    """A running pipeline in which every key has a count of its own."""
    made = Pipeline(tmp_path_factory.mktemp("keys"), "", kafka.address, redis_server.url)
    try:
        made.start_worker()
        client = made.client()
        for key, count in COUNTS.items():
            client.send_items("items", [key] * count, key)
        wait_for_records(made, "items", len(KEYS))
        yield made
    finally:
        made.close()


@pytest.mark.parametrize("via", ["http", "kafka"])
def test_odd_keys_do_not_collide_and_prefixes_are_not_patterns(made, via):
    client = made.client()
    for key, count in COUNTS.items():
        answer = client.summary("items", key, via=via)
        assert [(i["item"], i["estimate"]) for i in answer["items"]] == [(key, count)]
    for prefix in ("a", "a*", "*", "a?", "[", "(", "-", "{", "a:", "a\0", "a\0\0", "\0", "\x1b"):
        under = sorted(key for key in KEYS if key.startswith(prefix))
        assert list(client.keys("items", prefix, via=via)) == under
        merged = client.summary("items", prefix=prefix, via=via)
        assert merged["count"] == sum(COUNTS[key] for key in under)
    assert client.summary("items", "a", prefix="", via=via)["keys"] == len(KEYS)
    with pytest.raises(NotFoundError, match="'default'"):
        client.summary("items", "", via=via)


def test_pages_of_one_key_list_every_odd_key_once(made):
    listed, cursor = [], ""
    while cursor is not None and len(listed) <= len(KEYS):
        _, page = made.get(f"/v1/streams/items/keys?limit=1&cursor={quote(cursor)}")
        listed, cursor = listed + page["keys"], page["cursor"]
    assert listed == sorted(KEYS)


def test_no_key_becomes_part_of_the_name_of_a_redis_key(made):
    with redis.Redis.from_url(made.redis_url, protocol=2) as server:
        names = [name.decode() for name in server.scan_iter(f"{made.name}*")]
    assert names
    assert all(re.fullmatch(rf"{made.name}:{{(items|rows)(:\d)?}}:[a-z]+", n) for n in names)


def test_odd_keys_keep_their_own_snapshots_and_print_as_text(made):
    snapshots = made.client().subscribe("items")
    until(lambda: snapshots.catch_up() >= 0 and snapshots.keys("items") == sorted(KEYS), "all keys")
    assert {key: snapshots.sketch("items", key).count for key in KEYS} == COUNTS
    follow = ["snapshots", "--stream", "items", "--from-beginning", "--exit"]
    table, lines = made.cli(*follow).stdout, made.cli(*follow, "--json").stdout
    assert {u["key"]: u["count"] for u in map(json.loads, lines.splitlines())} == COUNTS
    assert len(table.splitlines()) == len(lines.splitlines()) + 1
    top = made.cli("query", "items", "--top", 100, "--key", ESCAPES + "?", "--prefix", "").stdout
    missing = made.cli("query", "items", "--key", ESCAPES + "\n").stderr
    assert "[red]a" in top
    assert len(missing.splitlines()) == 1
    for text in (table, top, missing):
        assert_inert(text)
        assert "\\x1b[2J" in text
    assert_inert(lines)


def test_an_odd_key_is_spelled_out_in_the_log(made):
    key = ESCAPES + "\nforged"
    made.client().send_rows("rows", [1, 2], key)
    wait_for_records(made, "rows", 1)
    with redis.Redis.from_url(made.redis_url, protocol=2) as server:
        # A damaged shard is reported by name, which is how a key gets into the log.
        (name,) = server.scan_iter(f"{made.name}:{{rows:*}}:shards")
        (field,) = server.hkeys(name)
        made.workers[-1].stop()
        server.hset(name, field, b"damaged")
    worker = made.start_worker()
    made.client().send_rows("rows", [1, 2], key)
    until(lambda: "forged" in worker.log_text(), "the key in the log")
    assert_inert(worker.log_text())
    assert "\nforged" not in worker.log_text()


def test_a_query_of_twenty_thousand_keys_is_answered(made):
    keys = [f"tenant-{number}" for number in range(20_000)] + KEYS
    answer = made.client().summary("items", keys=keys, timeout=60)
    assert (answer["keys"], answer["count"]) == (len(KEYS), sum(COUNTS.values()))


def test_a_query_cannot_choose_the_topic_of_its_reply(made):
    config, target = made.config, made.config.topic("elsewhere")
    Cluster(config).ensure([TopicSpec(target, 1, {})])
    names = ("reply_to", "reply_topic", "topic", "kafka_replyTopic", "Faust-Ag-ReplyTo")
    requests = {name: {"op": "streams", name: target} for name in names}
    requests["faust"] = {"value": {}, "reply_to": target, "__isareq__": True, "__faust": {}}
    requests[target] = {"op": "streams"}
    producer = bare_producer(made)
    for label, request in requests.items():
        headers = [(name, target) for name in names] + [("Faust-Ag-CorrelationId", label)]
        value = json.dumps({**request, "correlation_id": label})
        producer.produce(config.topic("queries"), value, target, headers=headers)
    assert producer.flush(30) == 0

    def statuses():
        replies = (json.loads(message.value()) for message in read_topic(made, "replies"))
        found = {r["correlation_id"]: r["status"] for r in replies}
        return found.keys() >= requests.keys() and {label: found[label] for label in requests}

    assert until(statuses, "every reply") == dict.fromkeys(requests, 400) | {target: 200}
    assert read_topic(made, "elsewhere") == []
