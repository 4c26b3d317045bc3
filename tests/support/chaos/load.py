"""An idempotent producer that keeps its own ledger of what Kafka acknowledged."""

import contextlib
import threading
import time
from collections import defaultdict
from functools import partial

import numpy as np
from confluent_kafka import Producer

from support.chaos.streams import POOL, STREAMS

_STEP = 500
_BAD_SHARE = 0.001
_FLUSH_S = 120


class Ledger:
    def __init__(self, stream):
        self.times = defaultdict(lambda: np.zeros((len(stream.keys), POOL), np.int32))
        """By window, how often each key got each entry of the pool."""
        self.bad = set()

    @property
    def records(self):
        return sum(int(times.sum()) for times in self.times.values()) + len(self.bad)


class Load:
    """Sends `rate` records a second until told to finish, or until `limit_s` has passed."""

    def __init__(self, pipeline, brokers, seed, rate, limit_s):
        self.ledgers = {stream.name: Ledger(stream) for stream in STREAMS}
        self.acknowledged = dict.fromkeys(self.ledgers, 0)
        self.failures = []
        self._config = pipeline.config
        self._random = np.random.default_rng(seed)
        self._rate = rate
        self._limit_s = limit_s
        self._sent = 0
        self._goal = None
        self._brokers = brokers
        self._producer = self._connect()
        self._turn = threading.Lock()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._goal = 0
        self._thread.join()
        self._producer.purge()

    def finish(self, at_least):
        self._goal = at_least
        self._thread.join()
        assert self._producer.flush(_FLUSH_S) == 0, "Kafka did not acknowledge all the load"
        assert not self.failures, f"the ledger is in doubt: {self.failures[:3]}"
        acknowledged = sum(ledger.records for ledger in self.ledgers.values())
        assert acknowledged == self._sent >= at_least, f"{acknowledged} of {self._sent} records"
        return acknowledged

    @contextlib.contextmanager
    def held(self):
        """For while a broker shuts down. It may then list no brokers, and a librdkafka client that
        hears so never connects again. A new producer goes on, into the outage.
        """
        with self._turn:
            assert self._producer.flush(_FLUSH_S) == 0
            yield
            self._producer = self._connect()

    def _connect(self):
        return Producer(
            {
                "bootstrap.servers": self._brokers,
                "enable.idempotence": True,
                "linger.ms": 20,
                "message.timeout.ms": 0,
                "queue.buffering.max.messages": 1_000_000,
                "reconnect.backoff.max.ms": 500,
                "topic.metadata.refresh.interval.ms": 1000,
                "log_level": 0,
            },
        )

    def _run(self):
        started = time.monotonic()
        while self._goal is None or self._sent < self._goal:
            elapsed_s = time.monotonic() - started
            if elapsed_s > self._limit_s:
                self.failures.append(f"the load ran out after {self._limit_s} s")
                return
            due = self._goal is not None or self._sent < elapsed_s * self._rate
            with self._turn:
                if sending := due and len(self._producer) < 900_000:
                    for stream in STREAMS:
                        self._send(stream)
                self._producer.poll(0)
            time.sleep(0.001 if sending else 0.02)

    def _send(self, stream):
        topic = self._config.streams[stream.name].topic
        keys = (self._random.random(_STEP) ** 2 * len(stream.keys)).astype(int).tolist()
        entries = self._random.integers(POOL, size=_STEP).tolist()
        bad = (self._random.random(_STEP) < _BAD_SHARE).tolist()
        # A tenth come late, but within the retention.
        late_ms = (self._random.integers(-270_000, 30_000, _STEP).clip(0)).tolist()
        now_ms = int(time.time() * 1000)
        for key, entry, is_bad, late in zip(keys, entries, bad, late_ms, strict=True):
            self._sent += 1
            time_ms = now_ms - (30_000 if is_bad else late)
            place = (stream.window(time_ms), key, None if is_bad else entry)
            self._producer.produce(
                topic,
                stream.bad_value(self._sent) if is_bad else stream.values[entry],
                stream.keys[key],
                # The hottest key is spread by hand, the others by their hash.
                partition=self._sent % self._config.kafka.partitions if key == 0 else -1,
                timestamp=time_ms,
                on_delivery=partial(self._enter, stream.name, *place),
            )

    def _enter(self, name, window, key, entry, error, message):
        ledger = self.ledgers[name]
        self.acknowledged[name] += error is None
        if error is not None:
            self.failures.append(error)
        elif entry is None:
            ledger.bad.add(message.value())
        else:
            ledger.times[window][key, entry] += 1
