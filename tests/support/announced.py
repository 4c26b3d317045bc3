"""The rule that an obstacle shows in answers, `status`, the metrics and the log."""

from support.topics import stream_state
from support.waiting import until
from support.workers import metric


def announced(pipeline, stream, partition, cause, words):
    """Waits until all four say it, and returns the stream's state."""
    worker = pipeline.workers[-1]

    def stated():
        state = stream_state(pipeline, stream)
        problems = {each["partition"]: each["problem"] for each in state.get("partitions", ())}
        return words in (problems.get(partition) or "") and state

    until(stated, f"{words!r} in the state of {stream}")
    labels = {"stream": stream, "partition": str(partition), "cause": cause}
    until(lambda: metric(worker, "sketchpipe_obstacle", **labels), "the metric")
    until(lambda: words in worker.log_text(), "the log")
    answer = pipeline.get(f"/v1/streams/{stream}/summary")[1]
    assert words in str(answer.get("warnings") or answer.get("error"))
    status = pipeline.cli("status")
    assert (status.returncode, words in status.stdout) == (3, True)
    return until(stated, "it to last")


def healthy(pipeline, stream):
    until(lambda: not stream_state(pipeline, stream)["warnings"], f"no warning on {stream}")
