"""Each fault, from its start until its cause is gone."""

import contextlib
import os
import signal
import time

import psutil
import redis
from confluent_kafka.admin import NewPartitions

from support.chaos.rig import TIMEOUT_S
from support.workers import fetch, owned, readiness, rss_mb


class WorkerFaults:
    """`calm` says that Kafka and Redis stay up meanwhile, so more is asked of the workers."""

    def __init__(self, rig, report, victim, calm):
        self._rig = rig
        self._report = report
        self._victim = victim
        self._calm = calm

    def kill(self):
        self._rig.awake.remove(self._victim)
        partitions, killed_at = self._rig.all_partitions(), time.monotonic()
        self._victim.kill()
        if self._calm:
            self._wait_for_heirs(partitions)
            self._report.takeovers_s.append(time.monotonic() - killed_at)

    def freeze(self):
        self._rig.awake.remove(self._victim)
        os.kill(self._victim.pid, signal.SIGSTOP)
        try:
            # Once others own every partition, its session is over and what it holds is stale.
            self._wait_for_heirs(self._rig.all_partitions())
        finally:
            os.kill(self._victim.pid, signal.SIGCONT)
        self._rig.awake.append(self._victim)

    def leave(self):
        self._rig.awake.remove(self._victim)
        code = self._victim.stop(TIMEOUT_S)
        allowed = (0,) if self._calm else (0, 1)
        assert code in allowed, self._victim.failure(f"{self._victim.ending()} after SIGTERM")

    def _wait_for_heirs(self, partitions):
        self._rig.wait(
            lambda: partitions <= set().union(*map(owned, self._rig.awake)), "partitions to move"
        )


class ServerFaults:
    def __init__(self, rig, load, report, random, hold_s):
        self._rig = rig
        self._load = load
        self._report = report
        self._random = random
        self._hold_s = hold_s

    def kafka_restart(self):
        def stop():
            with self._load.held():
                self._rig.kafka.stop()

        self._outage(stop, self._rig.kafka.start)

    def kafka_kill(self):
        self._outage(self._rig.kafka.kill, self._rig.kafka.start)

    def redis_restart(self):
        self._outage(self._rig.redis.stop, self._rig.redis.start)

    def redis_kill(self):
        self._outage(self._rig.redis.kill, self._rig.redis.start)

    def redis_full(self):
        with contextlib.closing(redis.Redis.from_url(self._rig.redis.primary.url)) as client:
            self._outage(
                lambda: client.config_set("maxmemory", 1), lambda: client.config_set("maxmemory", 0)
            )

    def sentinel_failover(self):
        """The last writes are lost."""
        rig = self._rig
        rig.redis.stop_replicating()
        before = rig.offsets()
        rig.wait(lambda: rig.offsets() != before, "a checkpoint to lose")
        rig.redis.fail_over()

    def leader_change(self):
        self._lose_broker("stop")

    def broker_kill(self):
        self._lose_broker("kill")

    def unclean_election(self):
        self._rig.fragile.lose_records()

    def right_taken(self):
        rig = self._rig
        role, right = self._random.choice([("rows", "Read"), ("dead-letters", "Write")])
        words = f"the right {right} on topic {rig.config.topic(role)}"
        with rig.kafka.denying(rig.config.topic(role), right):
            rig.wait(lambda: any(words in fetch(w, "/v1/streams")[1] for w in rig.awake), words)
            time.sleep(self._hold_s)

    def _lose_broker(self, how):
        rig, number = self._rig, self._random.choice([2, 3])
        topic, node = rig.config.streams["rows"].topic, rig.kafka.nodes[number]
        getattr(node, how)()
        before = rig.offsets()
        rig.wait(lambda: all(at > before[p] for p, at in rig.offsets().items()), "new leaders")
        node.start()
        rig.wait(lambda: number in rig.kafka.partition(topic, 0)[1], "it to be in sync")
        rig.kafka.elect("preferred")

    def add_partitions(self):
        rig, admin = self._rig, self._rig.kafka.admin()
        stream = self._random.choice(sorted(rig.partitions))
        topic = rig.config.streams[stream].topic
        request = NewPartitions(topic, rig.partitions[stream] + 1)
        admin.create_partitions([request])[topic].result(TIMEOUT_S)
        rig.partitions[stream] += 1

    def _outage(self, begin, end):
        rig = self._rig
        before_mb = self._memory_mb()
        begin()

        def noticed(worker):
            # A worker in a rebalance is not ready either.
            status, body = fetch(worker, "/readyz")
            return status == 503 and ("Redis" in body or "Kafka" in body)

        rig.wait(lambda: all(map(noticed, list(rig.awake))), "/readyz to name the server")
        until_s = time.monotonic() + self._hold_s
        while time.monotonic() < until_s:
            for worker, now_mb in self._memory_mb().items():
                seen = readiness(worker), fetch(worker, "/livez")[0]
                if worker in rig.awake:  # The other fault may have taken it meanwhile.
                    assert seen == (503, 200), worker.failure(f"answered {seen} in an outage")
                    self._report.growths_mb.append(now_mb - before_mb.setdefault(worker, now_mb))
            time.sleep(0.25)
        end()

    def _memory_mb(self):
        found = {}
        for worker in list(self._rig.awake):
            with contextlib.suppress(psutil.NoSuchProcess):  # As above.
                found[worker] = rss_mb(worker)
        return found
