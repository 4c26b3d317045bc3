"""Reading the records of a tracked stream, which are its sites' reports."""

from typing import NamedTuple

from sketchpipe.operators import SketchError
from sketchpipe.operators.tracking import Protocol, Report
from sketchpipe.schemas.errors import RecordError

CONTENT_TYPE = "application/x-sketchpipe-report"


def tracked_refusal(stream: str) -> RecordError:
    return RecordError(
        f"stream {stream} is tracked, and takes only its sites' reports: use `sketchpipe track` "
        "or `client.site()`"
    )


class Reports(NamedTuple):
    reports: list[Report]
    nbytes: int


class ReportDecoder:
    def __init__(self, stream: str, protocol: Protocol, dim: int | None, max_dim: int) -> None:
        self._stream = stream
        self._protocol = protocol
        self._dim = dim
        self._max_dim = max_dim

    def decode(self, values: list[bytes]) -> Reports:
        """Raises RecordError unless all are reports for this stream, of one dimension."""
        reports = list(map(self._read, values))
        if len({report.dim for report in reports}) > 1:
            raise RecordError("reports of different dimensions")
        return Reports(reports, sum(map(len, values)))

    def _read(self, value: bytes) -> Report:
        try:
            report = Report.from_bytes(value)
        except SketchError as error:
            raise RecordError(f"{error}; {tracked_refusal(self._stream)}") from None
        if report.protocol != self._protocol:
            raise RecordError(f"the site runs {report.protocol}, and the stream {self._protocol}")
        if self._dim not in (None, report.dim):
            raise RecordError(f"wrong dimension: the site has {report.dim} and dim is {self._dim}")
        if (report.dim or 0) > self._max_dim:
            raise RecordError(f"dimension {report.dim} is above limits.dim ({self._max_dim})")
        return report
