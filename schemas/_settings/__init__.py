"""The parts from which `config` reads and checks settings."""

from sketchpipe.schemas._settings.kafka import SECURITY_PROPERTIES, gather
from sketchpipe.schemas._settings.tables import Bytes, Seconds, as_table, convert
from sketchpipe.schemas._settings.tracking import tracking_clash

__all__ = [
    "SECURITY_PROPERTIES",
    "Bytes",
    "Seconds",
    "as_table",
    "convert",
    "gather",
    "tracking_clash",
]
