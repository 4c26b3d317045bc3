"""The rule that answers never look complete when they are not."""

import json
import threading
import time
from collections import deque

from support.workers import fetch

GRACE_S = 15


def unannounced(state, acknowledged):
    """How many of the records that Kafka has acknowledged neither lag nor a warning shows."""
    if state["warnings"]:
        return 0
    return max(0, acknowledged - state["records"] - state["dead_letters"] - state["lag"])


class Honesty:
    """Asks each worker every second about what Kafka had acknowledged GRACE_S earlier."""

    def __init__(self, rig, load, report):
        self._rig, self._load, self._report = rig, load, report
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()

    def __exit__(self, *exception):
        self._ended.set()
        self._thread.join()

    def _run(self):
        history, due = deque(), {}
        while not self._ended.wait(1):
            history.append((time.monotonic(), dict(self._load.acknowledged)))
            while history[0][0] < time.monotonic() - GRACE_S:
                _, due = history.popleft()
            for worker in list(self._rig.awake):
                status, body = fetch(worker, "/v1/streams")
                # An error is no claim to be healthy.
                for state in json.loads(body)["streams"] if status == 200 else ():
                    self._report.looks += 1
                    if hidden := unannounced(state, due.get(state["name"], 0)):
                        now = time.strftime("%H:%M:%S", time.gmtime())
                        self._report.problems.append(f"{now} {hidden} records were hidden: {state}")
