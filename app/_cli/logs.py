"""The worker's log, as plain lines or as JSON."""

import json
import logging
import time

from sketchpipe.app._tools.terminal import printable

_REPEAT_S = 30


class _Plain(logging.Formatter):
    converter = staticmethod(time.gmtime)
    default_time_format = "%Y-%m-%dT%H:%M:%S"
    default_msec_format = "%s.%03dZ"

    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{self.formatTime(record)} {record.levelname} {printable(record.message)}"


class _Json(_Plain):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": self.formatTime(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class _Repeats(logging.Filter):
    """Limits repeats of a library's message, since they report an outage ten times a second."""

    def __init__(self) -> None:
        super().__init__()
        self._quiet_until: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        place = (record.pathname, record.lineno)
        if record.name == "sketchpipe":
            return True
        if "GroupCoordinatorNotAvailable" in str(record.args):
            return False  # Normal while a new cluster starts. The worker reports real outages.
        if record.created < self._quiet_until.get(place, 0):
            return False
        self._quiet_until[place] = record.created + _REPEAT_S
        return True


def configure_logging(format: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if format == "json" else _Plain())
    handler.addFilter(_Repeats())
    # Libraries stay at errors even when we debug: their debug lines hold records and secrets.
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    logging.getLogger("sketchpipe").setLevel(level.upper())
    # Faust logs our subclasses under their module's name.
    logging.getLogger("sketchpipe.app").setLevel(logging.ERROR)
    logging.captureWarnings(True)
