"""What `check` says of a stream's sampled records."""

import contextlib
from collections.abc import Iterator

from sketchpipe.app._intake.framing import Unframer
from sketchpipe.app._intake.general import GeneralReader
from sketchpipe.app._tools.survey.envelopes import envelope_of
from sketchpipe.app._tools.survey.findings import Level, Verdict
from sketchpipe.app._tools.survey.keys import guess_key_format
from sketchpipe.app._tools.survey.sample import Sample
from sketchpipe.app._tools.survey.sizing import redis_size
from sketchpipe.app._tools.survey.trial import (
    MIN_SHARE,
    BlockingSchemas,
    run_trial,
    with_descriptors,
)
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import RecordError

_DOCUMENTS = 50


def try_records(
    stream: StreamConfig, limits: Limits, sample: Sample, schemas: BlockingSchemas | None
) -> Iterator[Verdict]:
    schemas = with_descriptors(stream, schemas)
    trial = run_trial(stream, limits, sample, schemas)
    total = trial.counted + trial.rejected
    counted = f"{trial.counted:,} of {total:,} sampled records would count"
    if trial.filtered:
        counted += f", after where left out {trial.filtered:,} more"
    if trial.filtered and not total:
        yield "warning", f"where leaves out all {trial.filtered:,} sampled records"
    elif not total:
        yield "ok", f"topic {stream.topic} has no records to try"
    elif not trial.rejected:
        yield "ok", f"{counted}; keys among them: {trial.keys:,}"
    else:
        level: Level = "warning" if trial.share >= MIN_SHARE else "problem"
        yield level, f"{counted}. Commonest reason: {trial.reason}"
    for example in trial.examples:
        yield "ok", example
    if not stream.protocol:
        for doubt in (*trial.doubts, *_doubts(stream, limits, sample, schemas)):
            yield "warning", doubt
    if size := redis_size(stream, trial.columns):
        yield "ok", size


def _doubts(
    stream: StreamConfig, limits: Limits, sample: Sample, schemas: BlockingSchemas | None
) -> Iterator[str]:
    """Signs of a wrong setting that show only across many records."""
    records = [record for run in sample for record in run if record.value is not None]
    if stream.key_format == "text" and not stream.key_field:
        unframer = Unframer(schemas, limits) if schemas and stream.framed else None
        if key_format := guess_key_format(records, unframer):
            yield f'the Kafka keys are not plain text: set key_format = "{key_format}"'
    if not stream.has_fields:
        return
    reader, documents = GeneralReader(stream, limits, schemas, whole=True), []
    for record in records[:: len(records) // _DOCUMENTS + 1]:
        with contextlib.suppress(RecordError):
            if document := reader.document(record):
                documents.append(document.content)
    envelope = envelope_of(documents)
    path = next(iter(envelope.where or ()), "")
    if envelope.is_change_log and path not in (stream.where or ()):
        yield (
            "the topic is a change log from Debezium, and a sketch cannot subtract: a row counts "
            "again at each update, and stays when it is deleted. To count inserts and snapshot "
            f'reads alone, set where = {{ "{path}" = ["c", "r"] }}'
        )
