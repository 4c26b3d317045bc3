"""The Compose services' own commands, settings and environment, run as local processes.

Only hosts, ports and paths are replaced. nginx is not run: its address leads to a worker.
"""

import contextlib
import json
import os
import re
import subprocess
import sys
import urllib.request
from collections import defaultdict
from pathlib import Path

import pytest
import redis
import yaml
from confluent_kafka.admin import AdminClient, ConfigResource
from prometheus_client.parser import text_string_to_metric_families

from sketchpipe.app._tools.local.jars import find_jars, find_java
from sketchpipe.app._tools.local.process import Process, free_port
from sketchpipe.app._tools.local.redis_program import find_redis
from sketchpipe.app.client import Client
from support.stack import SKETCHPIPE
from support.waiting import until

pytestmark = pytest.mark.apache

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", "")
PROGRAMS = {"sketchpipe": SKETCHPIPE, "python": [sys.executable]}


def instruction(pattern):
    return json.loads(re.search(rf"^{pattern} (\[.*\])$", DOCKERFILE, re.MULTILINE)[1])


class Stack:
    def __init__(self, folder, exits):
        self.folder, self.exits = folder, exits
        self.ports = defaultdict(free_port)
        self.ports["8080"] = self.ports["6066"]

    def local(self, name, text):
        """The text as it must read outside the service's container."""
        text = re.sub(r"\b(kafka|redis|api)(?=:\d)|0\.0\.0\.0", "127.0.0.1", text)
        text = re.sub(r"\b(19092|909[23]|6379|6066|8080)\b", lambda m: str(self.ports[m[0]]), text)
        for source, target, *_ in (volume.split(":") for volume in SERVICES[name]["volumes"]):
            if text == target:
                return str(ROOT / source if source.startswith(".") else self.volume(source))
        return text

    def volume(self, name):
        (self.folder / name).mkdir(exist_ok=True)
        return self.folder / name

    def env(self, name):
        given = SERVICES[name].get("environment", {})
        return {**os.environ, **{key: self.local(name, value) for key, value in given.items()}}

    def argv(self, name, words=None):
        if words is None:
            words = SERVICES[name]["command"]
            words = words.split() if isinstance(words, str) else words
            words = instruction("ENTRYPOINT") + words if "build" in SERVICES[name] else words
        program = [find_redis()] if words[0] == "redis-server" else PROGRAMS.get(words[0])
        return [*(program or words[:1]), *(self.local(name, word) for word in words[1:])]

    def start(self, name, argv=None):
        process = Process(name, self.folder / f"{name}.log")
        self.exits.callback(process.kill)
        process.spawn(argv or self.argv(name), self.env(name))
        return process

    def start_kafka(self):
        """As the image does: Kafka's own wrapper turns KAFKA_* into settings, and formats."""
        java = [find_java(), "-Xmx512m", "-XX:TieredStopAtLevel=1", "-cp", f"{find_jars()}/*"]
        folders = {name: self.volume(name) for name in ("default", "mounted", "final")}
        for name in ("server.properties", "log4j2.yaml", "tools-log4j2.yaml"):
            (folders["default"] / name).touch()
        flags = [word for n, path in folders.items() for word in (f"--{n}-configs-dir", str(path))]
        setup = self.start("kafka", [*java, "kafka.docker.KafkaDockerWrapper", "setup", *flags])
        assert setup.wait(120) == 0, setup.log_text()
        self.settings = folders["final"] / "server.properties"
        return self.start("kafka", [*java, "kafka.Kafka", str(self.settings)])

    def healthy(self, name):
        check = SERVICES[name].get("healthcheck")
        words = check["test"][1:] if check else instruction("HEALTHCHECK .* CMD")
        return subprocess.run(self.argv(name, words), capture_output=True).returncode == 0


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with contextlib.ExitStack() as exits:
        stack = Stack(tmp_path_factory.mktemp("compose"), exits)
        assert not stack.healthy("kafka")
        assert not stack.healthy("worker")
        stack.start("redis")
        stack.start_kafka().wait_until(lambda: stack.healthy("kafka"), 120)
        stack.start("worker").wait_until(lambda: stack.healthy("worker"), 120)
        stack.url = f"http://127.0.0.1:{stack.ports['6066']}"
        stack.from_host = f"127.0.0.1:{stack.ports[SERVICES['kafka']['ports'][0].split(':')[2]]}"
        yield stack


def test_the_load_service_passes(stack):
    load = stack.start("load")
    assert load.wait(200) == 0, load.log_text()
    assert "Every count and bound matches" in load.log_text()


def test_a_client_on_the_host_needs_no_settings_file(stack):
    with Client(brokers=stack.from_host, url=stack.url) as client:
        client.send_items("items", ["a", "b", "a"], key="host")
        until(lambda: list(client.keys("items")), "the key")
        assert client.summary("items", "host")["count"] == 3


def test_kafka_knows_every_variable_and_redis_keeps_everything(stack):
    admin = AdminClient({"bootstrap.servers": stack.from_host})
    (answer,) = admin.describe_configs([ConfigResource("broker", "1")]).values()
    given = re.findall(r"^([\w.]+)=", stack.settings.read_text(), re.MULTILINE)
    assert len(given) >= sum(n.startswith("KAFKA_") for n in SERVICES["kafka"]["environment"])
    known = {name for name, entry in answer.result(30).items() if entry.value is not None}
    assert set(given) - known == set()
    with redis.Redis.from_url(stack.env("worker")["SKETCHPIPE_REDIS_URL"]) as server:
        kept = server.config_get("appendonly", "maxmemory-policy")
    assert kept == {"appendonly": "yes", "maxmemory-policy": "noeviction"}


def test_a_worker_serves_every_metric_and_label_that_the_dashboard_names(stack):
    with Client(url=stack.url) as client:
        client.streams()  # Query durations show with the first query.
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"{stack.url}/metrics", timeout=30) as response:
        families = list(text_string_to_metric_families(response.read().decode()))
    served = {"up": set()} | {s.name: set(s.labels) for f in families for s in f.samples}
    panels = json.loads((ROOT / "docker/grafana/dashboard.json").read_text())["panels"]
    for target in (target for panel in panels for target in panel["targets"]):
        query = target["expr"]
        bare = re.sub(r"by \(.*?\)|\[.*?\]|\{.*?\}", "", query)
        (name,) = set(re.findall(r"[a-z_]+", bare)) - {"sum", "max", "rate", "histogram_quantile"}
        if name.startswith("process_") and sys.platform != "linux":
            continue  # They are read from /proc.
        assert name in served, query
        named = re.findall(r"by \((.*?)\)|\{\{(\w+)\}\}", query + target["legendFormat"])
        assert set(re.findall(r"\w+", str(named))) <= served[name] | {"instance"}, query
