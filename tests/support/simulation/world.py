"""One schedule of faults.

A worker that "freezes" inside a call stays on the stack while the others run on. When the call
returns it is an old owner waking late, in the middle of whatever it was doing.
"""

import contextlib
import random
from collections import Counter
from unittest import mock

from msgspec.structs import replace

from sketchpipe.app._engine import cadence, tail_policy, totals
from sketchpipe.app._engine.emitter import Emitter
from sketchpipe.app._recovery.maintenance import Maintenance
from sketchpipe.app._recovery.restore import restore
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import ConflictError, UnavailableError
from support.simulation.ledger import COARSE, CONFIG, MANY_KEYS, SOURCES, Ledger, partitions
from support.simulation.obstacles import Obstacles
from support.simulation.servers import MemoryKafka, MemoryStore
from support.simulation.worker import Crash, Hooked, Worker

WORKERS = 3
STEPS = 80
MAX_FROZEN = 2


class World:
    def __init__(self, seed, check_version=True):
        self.rng = random.Random(seed)
        self.store, self.kafka = MemoryStore(check_version), MemoryKafka()
        self.config = COARSE if seed % 3 == 1 else CONFIG
        self.ledger = Ledger(self.rng, self.kafka, self.config)
        self.obstacles = Obstacles(self.rng, self.kafka)
        if seed % 4 == 0:  # So little memory that shards are evicted and batches are split.
            self.config = replace(self.config, limits=Limits(memory=24_000))
        self.store.read_at_once = self.rng.choice([2, 1000])
        # Far below the real sizes, so that a few records fill a tail.
        self._full_tail = self.rng.choice([60, 150, 400, 8192])
        self._late_snapshots = self.rng.random() < 0.5
        self._slow = seed % 5 < 2  # Then partitions are checkpointed in groups.
        self._upgrade_at = self.rng.randrange(2 * STEPS)
        self._coarse = self.config
        if self._upgrade_at < STEPS:  # The first release does not coarsen.
            streams = {name: replace(s, coarsen=None) for name, s in self.config.streams.items()}
            self.config = replace(self.config, streams=streams)
        self.trace = []
        self.faults = Counter()
        self.now = 1_800_000_000.0
        self._calm = False
        self._busy = []
        self._backups = []
        self._workers = [self._new_worker(slot) for slot in range(WORKERS)]

    def run(self):
        sizes = dict.fromkeys(("_LEAST_FULL_BYTES", "_MOST_FULL_BYTES"), self._full_tail)
        few = mock.patch.object(totals, "_MANY_KEYS", MANY_KEYS)
        slow = mock.patch.object(cadence.Took, "suits_groups", return_value=self._slow)
        with mock.patch.multiple(tail_policy, **sizes), few, slow:
            self._rebalance()
            for number in range(STEPS):
                if number == self._upgrade_at:
                    self._upgrade()
                self._step()
            self.ledger.check_snapshots()
            self.ledger.check_subscriber()
            self.settle()
        self.faults["fold"] += self.store.folds
        self.ledger.check(self.store, self.faults["older Redis"] > 0)
        self.ledger.check_snapshots()

    def settle(self):
        self._calm = True
        with self.obstacles.lifted():
            self._restore()
        self._rebalance()
        self._work_calmly(2, 20)
        for source in SOURCES:
            self.ledger.produce(source, 3)
        self._work_calmly(5, 3)
        self.obstacles.check_announced(self.store)
        self.obstacles.clear()
        for source in SOURCES:
            self.ledger.produce(source, 8, punctual=True)
        self._work_calmly(6, 20)
        for worker in self._workers:
            assert not worker.engine.watch.obstacles()
            assert not worker.engine.loading

    def _work_calmly(self, rounds, seconds):
        for _ in range(rounds):
            self.now += seconds
            for worker in self._workers:
                worker.work()

    def maintenance(self, stream, hook=lambda point: None):
        store, kafka = Hooked(self.store, hook), Hooked(self.kafka, hook)
        config, emit = self.config.streams[stream], Emitter(store, kafka).emit
        return Maintenance(
            config, partitions(stream), store, kafka, emit, kafka.history, lambda: self.now
        )

    def _new_worker(self, slot):
        skew = self.rng.uniform(-0.2, 0.2)
        return Worker(
            self.config,
            self.store,
            self.kafka,
            lambda: self.now + skew,
            lambda at: self._hook(slot, at),
            step_shards=2 if self._late_snapshots else 1000,
        )

    def _note(self, fault, detail=""):
        self.faults[fault] += 1
        self.trace.append(f"{fault} {detail}")

    def _hook(self, slot, point):
        if self._calm:
            return
        self.now += 0.0001
        # Writes are where it matters most.
        roll = self.rng.random() / (8 if point.endswith(("checkpoint", "publish")) else 1)
        if roll < 0.001:
            self._note("crash", f"{slot} {point}")
            raise Crash
        if roll < 0.002:
            self._note("lost reply" if point.startswith("after") else "outage", f"{slot} {point}")
            raise UnavailableError("simulated")
        if roll < 0.004 and len(self._busy) <= MAX_FROZEN:
            self._note("freeze", f"{slot} {point}")
            self._rebalance()
            for _ in range(self.rng.randint(3, 15)):
                self._step()

    @contextlib.contextmanager
    def _running(self, slot):
        self._busy.append(slot)
        try:
            yield
        except Crash:
            if slot != "operator":
                self._workers[slot] = self._new_worker(slot)
        except UnavailableError:
            pass  # The emitter and the commands give up, and are run again.
        finally:
            self._busy.pop()

    def _awake(self):
        return [slot for slot in range(WORKERS) if slot not in self._busy]

    def _step(self):
        rng = self.rng
        self.now += rng.uniform(0, 0.6)
        roll = rng.random()
        if roll < 0.25:
            self.ledger.produce(rng.choice(SOURCES), rng.randint(1, 14))
        elif roll < 0.29:
            self._rebalance()
        elif roll < 0.32:
            self._backups.append(self.store.backup())
        elif roll < 0.335:
            self._lose_redis()
        elif roll < 0.37 and self.faults["empty Redis"] + self.faults["older Redis"]:
            self._restore()
        elif roll < 0.38:
            self.ledger.check_snapshots()
            self.ledger.check_subscriber()
            self.kafka.compact()
        elif roll < 0.41:
            self._note(self.obstacles.change())
        elif awake := self._awake():
            slot = rng.choice(awake)
            with self._running(slot):
                self._work(self._workers[slot])

    def _work(self, worker):
        rng = self.rng
        for source in list(worker.consumer.positions):
            if rng.random() < 0.7:
                batch = worker.consumer.fetch(source, rng.randint(1, 20))
                copies = rng.choices([0, 1, 2], [1, 10, 1])[0]
                worker.queue += [batch] * copies
                self.faults["dropped batch"] += not copies
        while worker.queue and rng.random() < 0.9:
            worker.engine.take(worker.queue.pop(0))
        worker.engine.tick()
        if rng.random() < 0.6:
            worker.commit()
        if self._late_snapshots:
            worker.emit_a_little()
        elif rng.random() < 0.4:
            worker.emit()

    def _upgrade(self):
        """All so far was the work of the first release, whose workers now give way to ours."""
        self._note("upgrade")
        self.now += 1
        self.store.as_format_1()
        self.config = self._coarse
        self._backups.append(self.store.backup())
        self._workers = [self._new_worker(slot) for slot in range(WORKERS)]
        self._rebalance()

    def _rebalance(self):
        """Some workers are not told, and go on as if the partitions were still theirs."""
        awake = self._awake()
        told = [slot for slot in awake if self._calm or self.rng.random() < 0.8]
        self._note("rebalance", str(told))
        owners = {source: self.rng.choice(told) for source in SOURCES} if told else {}
        for slot in told:
            with self._running(slot):
                self._workers[slot].engine.assign(s for s in SOURCES if owners[s] == slot)

    def _lose_redis(self):
        # A restart takes longer than the workers' clocks differ by, and breaks connections.
        if self._busy:
            return
        # Until it has merged its windows again, a Redis that went back cannot be restored.
        if self.faults["older Redis"] and self._coarse.streams["recent"].coarsen:
            return
        self.now += 1
        older = self._backups and self.rng.random() < 0.6
        self._note("older Redis" if older else "empty Redis")
        self.store.data = self._backups.pop(self.rng.randrange(len(self._backups))) if older else {}

    def _restore(self):
        if "operator" in self._busy:
            return
        for stream in CONFIG.streams:
            with (
                self._running("operator"),
                contextlib.suppress(*[ConflictError] * (not self._calm)),
            ):
                if restore(self.maintenance(stream, lambda at: self._hook("operator", at))):
                    self._note("restore", stream)
