import subprocess
import sys
import uuid

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.schemas.config import parse_config

PROGRAM = """
import asyncio, os, signal, sys
from sketchpipe.app.client import AsyncClient, Client, SketchpipeError
from sketchpipe.schemas.config import parse_config

config = parse_config({
    "brokers": sys.argv[1], "name": sys.argv[2],
    "kafka": {"properties": {"linger.ms": "2000"}},
    "streams": {
        "items": {"algorithm": "space-saving"},
        "tracked": {"protocol": "p2", "algorithm": "misra-gries", "epsilon": 0.5, "sites": 2},
    },
})
client, other = Client(config), AsyncClient(config)
subscription, site = client.subscribe(), client.site("tracked", quiet=None)
site.update(["a"] * 1000)
site.update(["held back"])
asyncio.run(other.send_items("items", "x", "before"))
client.send_items("items", "x", "queued", wait=False)
if not (child := os.fork()):
    signal.alarm(60)
    sent = site.bytes_sent
    client.send_items("items", "x", "child")
    asyncio.run(other.send_items("items", "x", "async child"))
    for inherited in (lambda: subscription.poll(0), lambda: site.update(["b"])):
        try:
            inherited()
        except SketchpipeError as error:
            print(error)
    client.close()
    print(site.bytes_sent - sent)
    client.send_items("items", "x", "at exit", wait=False)
    sys.exit()
assert os.waitpid(child, 0)[1] == 0
client.send_items("items", "x", "parent")
sent = site.bytes_sent
site.close()
assert site.bytes_sent > sent
"""


def test_a_forked_child_sends_and_exits_and_repeats_nothing_of_its_parents(kafka):
    config = parse_config({"name": f"test-{uuid.uuid4().hex[:10]}", "brokers": kafka.address})
    command = [sys.executable, "-c", PROGRAM, config.brokers, config.name]
    output = subprocess.check_output(command, text=True, timeout=120)
    assert output.splitlines() == ["the subscription is closed", "the site is closed", "0"]
    reader = TopicReader(config, Cluster(config), config.topic("items"), from_beginning=True)
    keys = sorted(message.key().decode() for message in reader.drain())
    reader.close()
    assert keys == ["async child", "at exit", "before", "child", "parent", "queued"]
