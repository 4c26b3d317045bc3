"""Watching a worker from outside: its health, its metrics and its memory."""

import contextlib
import http.client

import psutil
from prometheus_client.parser import text_string_to_metric_families


def fetch(worker, path):
    """The status and the body; status 0 if the worker does not answer."""
    connection = http.client.HTTPConnection(worker.address, timeout=10)
    with contextlib.closing(connection):
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        except (OSError, http.client.HTTPException) as error:
            return 0, repr(error)


def readiness(worker):
    return fetch(worker, "/readyz")[0]


def samples(worker, name, **labels):
    """The samples of one series that have these labels."""
    status, text = fetch(worker, "/metrics")
    lines = [line for line in text.splitlines() if line.startswith(name)] if status == 200 else []
    return [
        sample
        for family in text_string_to_metric_families("\n".join(lines))
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    ]


def metric(worker, name, **labels):
    """The sum of `samples`, or None if there are none."""
    found = samples(worker, name, **labels)
    return sum(sample.value for sample in found) if found else None


def owned(worker):
    """The (stream, partition) pairs that the worker has loaded."""
    found = samples(worker, "sketchpipe_shards_in_memory")
    return {(sample.labels["stream"], int(sample.labels["partition"])) for sample in found}


def rss_mb(worker):
    return psutil.Process(worker.pid).memory_info().rss / 1e6
