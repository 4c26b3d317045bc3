"""A worker through failovers of Redis: by Sentinel, in a cluster, and behind one address."""

import contextlib

import pytest

from sketchpipe.app._state.state import PartitionId
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._store.connection import Connection
from sketchpipe.app._tools.local import RedisServer
from sketchpipe.app.client import NotFoundError, UnavailableError
from sketchpipe.schemas.config import parse_config
from support.certificates import forwarder
from support.redis_cluster import ClusterRig
from support.sentinel import QUICK_SYNC, SERVICE, SentinelRig, ask, cut_off, let_in
from support.topics import bare_producer, send, summary
from support.waiting import until
from support.workers import metric

PASSWORD, SENTINEL_PASSWORD = "s3cret-redis@,/", "s3cret-sentinel&"
KEYS = [f"key {number}" for number in range(24)]


class Ledger:
    """Sends to every key, and waits until each has exactly what it was sent."""

    def __init__(self, made):
        self._client, self._rounds = made.client(), 0

    def send(self):
        self._rounds += 1
        for key in KEYS:
            self._client.send_items("items", ["x", "x", "y"], key)
        self._client.flush()

    def check(self):
        def counts():
            with contextlib.suppress(NotFoundError, UnavailableError):
                return {self._client.summary("items", keys=[key])["count"] for key in KEYS}

        until(lambda: counts() == {3 * self._rounds}, "each key's exact count")

    def advance(self):
        self.send()
        self.check()


def test_a_sentinel_failover_that_loses_the_last_writes_is_replayed(pipeline, tmp_path):
    def refusal(url):
        with pytest.raises(UnavailableError) as caught:
            Connection(parse_config({"redis_url": url})).ping()
        assert "s3cret" not in str(caught.value)
        return str(caught.value)

    with SentinelRig(tmp_path, password=PASSWORD, sentinel_password=SENTINEL_PASSWORD) as rig:
        assert "knows no such service" in refusal(rig.url.replace(SERVICE, "other"))
        assert "sentinel_password" in refusal(f"{rig.url}-wrong")
        assert "invalid username-password" in refusal(rig.url.replace("-redis", "-wrong"))
        made = pipeline(redis_url=rig.url)
        worker, ledger = made.start_worker(), Ledger(made)
        ledger.advance()
        rig.stop_replicating()
        ledger.advance()
        rig.sentinels[0].kill()
        rig.fail_over()
        ledger.advance()
        assert "Redis has gone back" in worker.log_text()
        assert worker.stop() == 0
        assert "s3cret" not in worker.log_text()
    assert "Connection refused" in refusal(rig.url)


def test_a_failover_behind_one_address_is_followed(pipeline, tmp_path):
    with RedisServer(tmp_path / "old", args=QUICK_SYNC) as old:
        args = [*QUICK_SYNC, "--replicaof", "127.0.0.1", str(old.port)]
        primary = [old]
        with (
            RedisServer(tmp_path / "new", args=args) as new,
            forwarder(lambda: primary[0].port) as port,
        ):
            made = pipeline(redis_url=f"redis://127.0.0.1:{port}/0")
            worker, ledger = made.start_worker(), Ledger(made)
            ledger.advance()
            cut_off(old, new)
            ledger.advance()
            # As when a name in DNS changes: connections that are open stay where they are.
            let_in(new)
            ask(new, "REPLICAOF", "NO", "ONE")
            primary[0] = new
            ask(old, "REPLICAOF", "127.0.0.1", new.port)
            ledger.advance()
            assert "read only replica" in worker.log_text()
            assert worker.stop() == 0


def test_a_cluster_failover_is_replayed_and_a_worker_starts_with_a_seed_down(pipeline, tmp_path):
    with ClusterRig(tmp_path) as rig:
        made = pipeline("redis_cluster = true", redis_url=rig.url)
        store = RedisStore(made.config)
        for node in rig.primaries:
            ask(node, "CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
            (risk,) = store.connection.risks()
            assert f"{node.address} may evict" in risk
            ask(node, "CONFIG", "SET", "maxmemory-policy", "noeviction")
        failing = rig.holder(store.keys(PartitionId("items", 0)).head)
        rig.add_replica(failing)
        # The worker knows one seed, and it is the node that fails.
        made.env["SKETCHPIPE_REDIS_URL"] = failing.url
        worker, ledger = made.start_worker(), Ledger(made)
        ledger.advance()
        rig.stop_replicating(failing)
        ledger.advance()
        rig.fail_over(failing)
        ledger.advance()
        assert "Redis has gone back" in worker.log_text()
        assert worker.stop() == 0

        other = next(node for node in rig.primaries if node.address in rig.url)
        made.env["SKETCHPIPE_REDIS_URL"] = f"redis://{failing.address},{other.address}"
        ledger.send()
        worker = made.start_worker()
        until(lambda: summary(made, "items")["count"] == 4 * 3 * len(KEYS), "the last round")
        assert worker.stop() == 0


@pytest.mark.apache
def test_when_the_node_with_dims_is_lost_every_key_keeps_its_dimension(pipeline, tmp_path):
    def send_rows(row, keys_by_partition):
        for number, keys in keys_by_partition.items():
            for key in keys:
                send(made, "rows", [row], key, producer, partition=number)

    with ClusterRig(tmp_path) as rig:
        made = pipeline("redis_cluster = true\n[streams.rows]", redis_url=rig.url)
        store, producer = RedisStore(made.config), bare_producer(made)
        lost = rig.holder(store.stream_key("rows", "dims"))
        holders = [rig.holder(store.keys(PartitionId("rows", n)).head) for n in range(4)]
        assert lost in holders
        assert len(set(holders)) > 1
        worker = made.start_worker()
        send_rows(b"[1, 2]", {n: [f"key {n}"] for n in range(4)})
        until(lambda: metric(worker, "sketchpipe_records_total") == 4, "the first rows")
        assert worker.stop() == 0

        rig.lose(lost)
        assert made.cli("restore").returncode == 0
        worker = made.start_worker()
        send_rows(b"[1, 2, 3]", {(n + 1) % 4: [f"key {n}"] for n in range(4)})
        send_rows(b"[3, 4]", {(n + 1) % 4: [f"key {n}"] for n in range(4)})
        until(lambda: metric(worker, "sketchpipe_dead_letters_total") == 4, "the wrong rows")
        until(lambda: summary(made, "rows")["count"] == 8, "the right rows")
        assert summary(made, "rows")["total_weight"] == 4 * (1 + 4) + 4 * (9 + 16)
        assert worker.stop() == 0
