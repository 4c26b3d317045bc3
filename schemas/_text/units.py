"""Durations and sizes as people write them."""

import re
from collections.abc import Mapping

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_BYTES = {
    "b": 1,
    **{"kb": 10**3, "mb": 10**6, "gb": 10**9},
    **{"kib": 2**10, "mib": 2**20, "gib": 2**30},
}
_QUANTITY = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]{1,9})?)\s*([A-Za-z]+)\s*")


def parse_seconds(text: str) -> float:
    return _parse(text, _SECONDS, "a duration such as 500ms, 5s, 15m, 2h or 7d")


def parse_bytes(text: str) -> int:
    return int(_parse(text.lower(), _BYTES, "a size such as 64KiB, 8MB or 2GiB"))


def _parse(text: str, units: Mapping[str, float], expected: str) -> float:
    match = _QUANTITY.fullmatch(text)
    if not match or match[2] not in units:
        raise ValueError(f"{text[:40]!r} is not {expected}")
    return float(match[1]) * units[match[2]]
