"""The spellings of a date and time that can mean only one moment.

dateutil and email.utils are not used: they guess at 01/02/2026, and ignore an unknown time zone.
"""

import re
from datetime import datetime

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# The names that RFC 2822 defines.
_ZONES = {
    **dict.fromkeys(("UT", "UTC", "GMT"), "Z"),
    **{"EDT": "-04", "EST": "-05", "CDT": "-05", "CST": "-06"},
    **{"MDT": "-06", "MST": "-07", "PDT": "-07", "PST": "-08"},
}
_CLOCK = r"(?P<clock>\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?)"
_OFFSET = r"(?P<offset>Z|[+-]\d\d(?::?\d\d)?)"
# After an offset, Java adds the zone's name in brackets, and Go and mail its abbreviation.
_NAME_AFTER = r"(?:\[[\w/+:-]+\]| \(?[A-Z]{2,5}\)?| [+-]\d+)?"
_SPELLINGS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"(?P<year>\d{{4}})[-/](?P<month>\d\d)[-/](?P<day>\d\d)[T ]{_CLOCK}"
        rf"(?: ?{_OFFSET}{_NAME_AFTER}| ?(?P<zone>UTC|GMT))?",
        # Web servers' logs, and RFC 2822.
        rf"\[?(?:[A-Z]{{3}}, +)?(?P<day>\d\d?)[/ -](?P<month>[A-Z]{{3}})[/ -](?P<year>\d{{4}})"
        rf"[: ]{_CLOCK}(?: {_OFFSET}{_NAME_AFTER}| (?P<zone>{'|'.join(_ZONES)}))?\]?",
    )
]


def parse_moment(text: str) -> datetime:
    """Raises ValueError."""
    text = text.upper()
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        found = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
        if not found:
            raise
    month = found["month"] if found["month"].isdigit() else _MONTHS.index(found["month"]) + 1
    offset = found["offset"] or _ZONES.get(found["zone"], "")
    day = f"{found['year']}-{month:0>2}-{found['day']:0>2}"
    return datetime.fromisoformat(f"{day}T{found['clock']}{offset}")
