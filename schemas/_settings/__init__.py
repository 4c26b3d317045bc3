"""The parts from which `config` reads and checks settings."""

from sketchpipe.schemas._settings.kafka import SECURITY_PROPERTIES, gather
from sketchpipe.schemas._settings.oauth import OAUTH_SETTINGS
from sketchpipe.schemas._settings.tables import Bytes, Count, Seconds, as_table, convert

__all__ = [
    "OAUTH_SETTINGS",
    "SECURITY_PROPERTIES",
    "Bytes",
    "Count",
    "Seconds",
    "as_table",
    "convert",
    "gather",
]
