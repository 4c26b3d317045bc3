"""The settings of a stream's monitor."""

from typing import Annotated, Any

from msgspec import Meta, Struct
from msgspec.structs import replace

from sketchpipe.schemas._settings.tables import Seconds, as_table, convert
from sketchpipe.schemas.errors import ConfigError

# An item says less than a row does, so it takes more of them to show a change.
_MIN_COUNT = {"rows": 50, "items": 200}
_DELAY_PER_WINDOW = 0.1


class MonitorConfig(Struct, frozen=True, kw_only=True):
    """`parse_monitor` fills in the defaults of `min_count` and `delay`."""

    baseline: Seconds
    min_count: Annotated[int, Meta(ge=5, le=2**31 - 1)] = _MIN_COUNT["rows"]
    confirm: Annotated[int, Meta(ge=1, le=1000)] = 2
    delay: Seconds = 0.001

    @property
    def baseline_ms(self) -> int:
        return round(self.baseline * 1000)

    @property
    def delay_ms(self) -> int:
        return round(self.delay * 1000)


def parse_monitor(table: Any, where: str, window_s: float, kind: str) -> MonitorConfig:
    given = as_table(table, where)
    monitor = convert(
        {"baseline": window_s, "min_count": _MIN_COUNT[kind], **given}, MonitorConfig, f"{where}."
    )
    if "baseline" not in given:
        raise ConfigError(f'{where} needs baseline: how far back to compare, such as "24h"')
    if monitor.baseline < 2 * window_s:
        raise ConfigError(f"{where}.baseline must be at least two windows ({2 * window_s:g}s)")
    return monitor if "delay" in given else replace(monitor, delay=_DELAY_PER_WINDOW * window_s)
