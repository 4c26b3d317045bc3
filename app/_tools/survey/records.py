"""What `check` says of a stream's sampled records."""

from collections.abc import Iterator

from sketchpipe.app._tools.survey.findings import Level, Verdict
from sketchpipe.app._tools.survey.sample import Sample
from sketchpipe.app._tools.survey.trial import Patient, run_trial
from sketchpipe.schemas.config import Limits, StreamConfig

_MIN_SHARE = 0.8


def try_records(
    stream: StreamConfig, limits: Limits, sample: Sample, schemas: Patient | None
) -> Iterator[Verdict]:
    trial = run_trial(stream, limits, sample, schemas)
    total = trial.counted + trial.rejected
    counted = f"{trial.counted:,} of {total:,} sampled records would count"
    if not total:
        yield "ok", f"topic {stream.topic} has no records to try"
    elif not trial.rejected:
        yield "ok", f"{counted}; keys among them: {trial.keys:,}"
    else:
        level: Level = "warning" if trial.share >= _MIN_SHARE else "problem"
        yield level, f"{counted}. Commonest reason: {trial.reason}"
