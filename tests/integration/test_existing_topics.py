"""Topics that were not made for us, through real producers, commands and workers."""

import contextlib
import json
import shutil
import struct
import subprocess
import uuid
from collections import Counter

import pytest
import redis

from sketchpipe.app._kafka.cluster import Cluster, TopicSpec
from sketchpipe.app._tools.local.process import free_port
from support.console_producer import console_producer
from support.protobuf import classes, descriptor_set, message, proto_file
from support.registry import StandInRegistry, avro_record
from support.topics import bare_producer, read_topic, send, stream_state, summary, wait_for_records
from support.waiting import until

EVENT = avro_record(
    "Event", tenant="string", url="string", bytes="long", vector={"type": "array", "items": "float"}
)
EVENTS = [
    {"tenant": f"t{n % 2}", "url": f"/{n % 3}", "bytes": n, "vector": [n, 1]} for n in range(60)
]
LINES = """
[streams.words]
algorithm = "space-saving"
format = "text"
[streams.items]
topic = "{name}.words"
"""


@pytest.fixture
def registry():
    with contextlib.closing(StandInRegistry("me:hunter2")) as server:
        yield server


def log_in(made, registry):
    settings = {"URL": registry.url, "USERNAME": "me", "PASSWORD": "hunter2"}
    made.env |= {f"SKETCHPIPE_SCHEMA_REGISTRY_{name}": value for name, value in settings.items()}


def estimates(made, stream, query=""):
    return {entry["item"]: entry["estimate"] for entry in summary(made, stream, query)["items"]}


def test_a_stream_added_later_reads_the_shared_topic_from_its_start(pipeline):
    topic = f"events-{uuid.uuid4().hex}"
    made = pipeline(
        f'[streams.vectors]\ntopic = "{topic}"\nkey_field = "tenant"\nrow_field = "vector"\n'
    )
    worker = made.start_worker()
    send(made, "vectors", EVENTS, key=None)
    wait_for_records(made, "vectors", 60)
    worker.stop()
    with made.config_path.open("a") as file:
        file.write(
            f'[streams.items]\ntopic = "{topic}"\nitem_field = "url"\nweight_field = "bytes"'
        )
    send(made, "vectors", EVENTS, key=None)
    made.start_worker()
    assert [wait_for_records(made, s, 120)["records"] for s in ("vectors", "items")] == [120, 120]
    assert estimates(made, "items") == {f"/{k}": 2 * sum(range(k, 60, 3)) for k in range(3)}
    answer = summary(made, "vectors", "key=t1")
    assert answer["total_weight"] == pytest.approx(2 * sum(n * n + 1 for n in range(1, 60, 2)))


def test_a_backlog_of_a_compressed_web_log_is_counted_exactly_by_two_streams(pipeline):
    topic = f"events-{uuid.uuid4().hex}"
    common = (
        f'topic = "{topic}"\nalgorithm = "space-saving"\nkey_field = "tenant"\nitem_field = "url"\n'
    )
    made = pipeline(f"[streams.all]\n{common}[streams.slow]\n{common}where.ms.min = 90")
    urls = [f"/{n % 7}" if n % 100 else "/caf\u00e9" for n in range(6000)]
    log = [{"tenant": f"t{n % 80}", "url": url, "ms": n % 100} for n, url in enumerate(urls)]
    made.start_worker().stop()  # It makes the topics.
    producer = bare_producer(made, **{"compression.type": "zstd", "linger.ms": 1000})
    send(made, "all", [*log[:3000], b'{"tenant": "t0", "ms": 1', *log[3000:]], producer=producer)
    made.start_worker()
    assert wait_for_records(made, "all", 6001)["dead_letters"] == 1
    assert estimates(made, "all") == Counter(urls)
    assert estimates(made, "all", "key=t20") == Counter(urls[20::80])
    wait_for_records(made, "slow", 601)
    assert estimates(made, "slow") == Counter(each["url"] for each in log if each["ms"] >= 90)
    letters = {(m.key(), m.value()) for m in read_topic(made, "dead-letters")}
    assert letters == {(b"k", b'{"tenant": "t0", "ms": 1')}


def test_backlogs_of_bare_items_and_packed_floats_are_counted_exactly(pipeline):
    items = 'algorithm = "space-saving"\n'
    made = pipeline(
        f'[streams.bare]\n{items}[streams.text]\n{items}format = "text"\n'
        '[streams.packed]\nformat = "float32"'
    )
    words = [f"w{n % 7}" if n % 100 else "caf\u00e9" for n in range(6000)]
    values = {
        "bare": [json.dumps(word).encode() for word in words],
        "text": [word.encode() for word in words],
        "packed": [struct.pack("<3f", n % 5, 0, 1) for n in range(6000)],
    }
    made.start_worker().stop()  # It makes the topics.
    producer = bare_producer(made, **{"linger.ms": 1000})
    for stream, each in values.items():
        send(made, stream, [*each[:3000], b"\xff", *each[3000:]], producer=producer)
    made.start_worker()
    assert wait_for_records(made, "packed", 6001)["dead_letters"] == 1
    assert summary(made, "packed")["total_weight"] == sum((n % 5) ** 2 + 1 for n in range(6000))
    assert wait_for_records(made, "bare", 6001)["dead_letters"] == 1
    assert estimates(made, "bare") == Counter(words)
    wait_for_records(made, "text", 6001)
    assert estimates(made, "text") == Counter([*words, "0xff"])


def test_a_registry_outage_pauses_only_its_stream_which_resumes_exactly(pipeline, registry):
    topic = f"events-{uuid.uuid4().hex}"
    made = pipeline(
        f'[streams.items]\ntopic = "{topic}"\nformat = "avro"\nitem_field = "url"\n'
        f'[streams.raw]\ntopic = "{topic}"\nformat = "text"\nalgorithm = "space-saving"'
    )
    log_in(made, registry)
    values = list(map(registry.serializer(EVENT), EVENTS))
    values += map(registry.serializer({"type": "object", "title": "Event"}, "JSON"), EVENTS)
    registry.awake.clear()
    worker = made.start_worker()

    def warned(words):
        return any(words in warning for warning in stream_state(made, "items")["warnings"])

    send(made, "items", values)
    wait_for_records(made, "raw", 120)
    until(lambda: warned("does not answer in time"), "the pause")
    registry.login = "me:changed"
    registry.awake.set()
    until(lambda: warned("refuses our login"), "the refusal")
    send(made, "items", [*values, b"\0\0\0\0\x63?"], key="other")
    wait_for_records(made, "raw", 241)
    status = made.cli("status")
    assert (status.returncode, status.stdout.count("stream items is paused")) == (3, 1)
    assert [stream_state(made, "items")[n] for n in ("records", "dead_letters")] == [0, 0]

    registry.login = "me:hunter2"
    state = wait_for_records(made, "items", 241)
    assert (state["records"], state["dead_letters"]) == (240, 1)
    assert estimates(made, "items") == {"/0": 80, "/1": 80, "/2": 80}
    assert stream_state(made, "raw")["records"] == 241
    until(lambda: not stream_state(made, "items")["warnings"], "the warning to go")
    assert worker.log_text().count("is paused") == 1
    assert "hunter2" not in worker.log_text() + status.stdout


@pytest.mark.parametrize("tool", ["kcat", pytest.param("console", marks=pytest.mark.apache)])
def test_lines_count_as_command_line_producers_send_them(pipeline, tool):
    if tool == "kcat" and not shutil.which("kcat"):
        pytest.skip("needs kcat on the PATH: apt-get install kcat")
    name = f"test-{uuid.uuid4().hex[:10]}"
    made = pipeline(f'name = "{name}"' + LINES.format(name=name))
    if tool == "kcat":
        command = ["kcat", "-P", "-b", made.brokers, "-K:", "-t"]
    else:
        keyed = ("parse.key=true", "key.separator=:", "ignore.error=true")
        command = [*console_producer(), *(f"--reader-property={setting}" for setting in keyed)]
        command += ["--bootstrap-server", made.brokers, "--topic"]
    worker = made.start_worker()
    lines = "café\r\ncafé\nhamlet:to be: or not\r\n" * 10
    subprocess.run([*command, f"{name}.words"], input=lines.encode(), check=True, timeout=60)
    wait_for_records(made, "words", 30)
    assert estimates(made, "words", "key=default") == {"café": 20}
    assert estimates(made, "words", "key=hamlet") == {"to be: or not": 10}

    # The same unquoted lines, on the stream that expects JSON.
    assert wait_for_records(made, "items", 30)["dead_letters"] == 30
    status = made.cli("status")
    assert (status.returncode, status.stdout.count('Likely setting: format = "text"')) == (3, 1)
    send(made, "items", [b'"quoted"\r'] * 40)
    wait_for_records(made, "items", 70)
    until(lambda: not stream_state(made, "items")["dead_letter_warning"], "the warning to go")
    assert estimates(made, "items") == {"quoted": 40}
    assert worker.log_text().count("are dead-lettered") == 1


def test_init_writes_a_config_that_check_passes_and_a_worker_runs(pipeline, registry):
    made = pipeline()
    log_in(made, registry)
    cluster, topic = Cluster(made.config), f"{made.name}-events"
    cluster.ensure([TopicSpec(topic, 2, {})])
    producer = bare_producer(made)
    key, value = registry.serializer({"type": "string"}, field="key"), registry.serializer(EVENT)
    for event in EVENTS:
        producer.produce(topic, value(event), key(event["tenant"]))
    assert producer.flush(30) == 0

    before = made.config_path.read_text()
    refused = made.cli("init", "--topic", topic)
    assert (refused.returncode, made.config_path.read_text()) == (1, before)
    assert "--force" in refused.stderr
    written = made.cli("init", "--topic", topic, "--force")
    assert written.returncode == 0, written.stderr
    text = made.config_path.read_text()
    assert "hunter2" not in text
    checked = made.cli("check")
    assert (checked.returncode, checked.stdout.count("60 of 60 sampled")) == (0, 2), checked.stdout
    assert "counts as key 't0', row [" in checked.stdout
    assert [name for name in cluster.topics() if made.name in name] == [topic]
    assert cluster.committed(topic, 0)[0] < 0
    with redis.from_url(made.redis_url) as client:
        assert client.keys(f"{made.name}*") == []

    made.start_worker()
    assert wait_for_records(made, f"{topic}-rows", 60)["records"] == 60
    wait_for_records(made, f"{topic}-items", 60)
    assert estimates(made, f"{topic}-items", "key=t0") == {"/0": 10, "/1": 10, "/2": 10}

    made.config_path.write_text(text.replace('"url"', '"uri"').replace('"lean-fd"', '"fd"'))
    checked = made.cli("check", "--json")
    findings = json.loads(checked.stdout)["findings"]
    stored, sampled = (f["message"] for f in findings if f["level"] == "problem")
    assert checked.returncode == 1
    assert "algorithm was lean-fd and is now fd" in stored
    assert "did you mean 'url'?" in sampled


def test_bare_protobuf_is_checked_filtered_and_counted(pipeline, tmp_path):
    visit = message("Visit", host="string", port="int32", url="string", status="int32")
    file, path = proto_file("web.proto", "web", visit), tmp_path / "web.desc"
    path.write_bytes(descriptor_set(file))
    made = pipeline(
        f'[streams.items]\nformat = "protobuf"\nprotobuf_descriptor = "{path}"\n'
        'protobuf_message = "web.Visit"\nwhere = { status = { min = 500 } }\n'
        'key_field = ["host", "port"]\nitem_field = "url"'
    )
    made.start_worker()
    write = classes(file)("web.Visit")
    visits = [write(host="web", port=443, url=f"/{n % 2}", status=200 * (n % 4)) for n in range(80)]
    send(made, "items", [each.SerializeToString() for each in visits])
    until(lambda: stream_state(made, "items")["filtered"] == 60, "the filtered records")
    assert wait_for_records(made, "items", 20)["dead_letters"] == 0
    assert estimates(made, "items", "key=web/443") == {"/1": 20}
    checked = made.cli("check")
    assert checked.returncode == 0, checked.stdout
    assert "counts as key 'web/443', item '/1'" in checked.stdout


def test_check_goes_on_past_a_server_that_is_down_and_creates_no_topic(pipeline, registry):
    topic = f"missing-{uuid.uuid4().hex}"
    made = pipeline(
        f'[streams.rows]\nformat = "avro"\n[streams.items]\ntopic = "{topic}"',
        redis_url=f"redis://127.0.0.1:{free_port()}",
    )
    log_in(made, registry)
    registry.status = 503
    checked = made.cli("check")
    problems = [line for line in checked.stdout.splitlines() if line.startswith("problem")]
    subjects = [line.removeprefix("problem ").partition(":")[0] for line in problems]
    assert (checked.returncode, subjects) == (1, ["Redis", "schema registry", "stream items"])
    assert topic not in Cluster(made.config).topics()
