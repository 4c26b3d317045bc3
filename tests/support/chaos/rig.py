"""The processes of a chaos run: its own Kafka and Redis, and the workers."""

import time

from sketchpipe.app._store.catalog import Catalog
from sketchpipe.app._store.checkpoints import RedisStore
from support.brokers import LOGIN
from support.chaos import fragile
from support.chaos.streams import STREAMS
from support.stack import Pipeline
from support.waiting import until
from support.workers import fetch, owned, readiness

TIMEOUT_S = 90


class Rig:
    def __init__(self, folder, kafka, redis, settings):
        """`settings` are those of the top level and those of [kafka]."""
        self.kafka = kafka
        self.redis = redis
        top, of_kafka = settings
        toml = top + LOGIN + of_kafka + fragile.TOML + "".join(stream.toml() for stream in STREAMS)
        self.pipeline = Pipeline(folder, toml, kafka.guarded, redis.url)
        kafka.allow_all(self.pipeline.name)
        self.config = self.pipeline.config
        self.store = RedisStore(self.config)
        self.partitions = {stream.name: self.config.kafka.partitions for stream in STREAMS}
        self.awake = []
        """The workers that no fault has ended or frozen."""
        self.fragile = fragile.Fragile(self)

    def add_worker(self):
        """Returns once the worker listens, which is before it has joined the group."""
        worker = self.pipeline.start_worker(wait=False)
        worker.wait_until(lambda: fetch(worker, "/livez")[0] == 200, TIMEOUT_S)
        self.awake.append(worker)

    def wait(self, condition, what):
        """Like `until`, and no worker may exit meanwhile."""

        def checked():
            for worker in list(self.awake):
                if not worker.running and worker in self.awake:
                    raise AssertionError(f"{worker.log_path.name}: {worker.failure('exited')}")
            return condition() or time.sleep(0.15)

        try:
            return until(checked, what, TIMEOUT_S)
        except AssertionError as error:
            for worker in self.awake:
                state = fetch(worker, "/readyz"), sorted(owned(worker))
                error.add_note(f"{worker.log_path.name}: {state}")
            raise

    def all_partitions(self):
        return {(name, n) for name, count in self.partitions.items() for n in range(count)}

    def offsets(self):
        views = (view for name in self.partitions for view in Catalog(self.store).views(name))
        return {tuple(view.id): view.head.offset for view in views if view.head}

    def wait_for_recovery(self):
        """Every worker is ready and has a share, and every partition has one owner and moves."""
        wanted = sorted(self.all_partitions())

        def shared_out():
            shares = [owned(worker) - {("fragile", 0)} for worker in self.awake]
            return (
                all(shares)
                and sorted(partition for share in shares for partition in share) == wanted
                and all(readiness(worker) == 200 for worker in self.awake)
            )

        self.wait(shared_out, "one ready owner for each partition")
        before = self.offsets()
        self.wait(
            lambda: all(at > before.get(p, 0) for p, at in self.offsets().items()) and shared_out(),
            "progress in each partition",
        )
