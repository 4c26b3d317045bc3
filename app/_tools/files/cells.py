"""Items and keys as text."""

import json
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from sketchpipe.app._tools.files.report import Unreadable
from sketchpipe.schemas._records import joined
from sketchpipe.schemas._text import epoch_ms, quoted

_UNDECODED = re.compile("[\ud800-\udfff]")


def shown(value: Any) -> str:
    if isinstance(value, str):
        return quoted(_UNDECODED.sub("\ufffd", value), 40)
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    written = json.dumps(value)
    return written if len(written) <= 40 else written[:40] + "…"


def text(value: Any, what: str, limit: int) -> str:
    """An item or a key, in Unicode NFC so that a word is the same item on every system."""
    if type(value) is int or (type(value) is float and value.is_integer() and abs(value) < 2**53):
        value = str(int(value))
    if value is None or value == "":
        raise Unreadable(f"the {what} is {'missing' if value is None else 'empty'}")
    if not isinstance(value, str):
        raise Unreadable(f"the {what} must be text or an integer, not {shown(value)}")
    if len(value) > limit:
        raise Unreadable(f"the {what} is longer than {limit:,} characters")
    require_decoded(value)
    return unicodedata.normalize("NFC", value)


def texts(values: Sequence[Any], limit: int) -> list[str] | None:
    """What `text` gives for each value, or None if they must be checked one by one."""
    types = set(map(type, values))
    if not types <= {str, int}:
        return None
    found = list(map(str, values) if int in types else values)
    if not all(found) or max(map(len, found), default=0) > limit:
        return None
    whole = "\n".join(found)
    if whole.isascii():
        return found
    return None if _UNDECODED.search(whole) else [unicodedata.normalize("NFC", v) for v in found]


def joined_text(values: Sequence[str], what: str, limit: int) -> str:
    """Join parts that `text` has checked."""
    return values[0] if len(values) == 1 else text(joined(values), what, limit)


def time_ms(value: Any, time_format: str | None) -> int:
    if value is None or value == "":
        raise Unreadable("the time is missing")
    try:
        found = epoch_ms(value, time_format)
    except ValueError:
        found = 0
    # To Kafka, a timestamp of 0 means the present.
    if not found and time_format:
        raise Unreadable(
            f"{shown(value)} is not a time after 1970 in the form {shown(time_format)}"
        )
    if not found:
        raise Unreadable(
            f"{shown(value)} is not a time after 1970 in ISO 8601, or a number since then",
            "--time-format reads other forms, such as %d/%m/%Y",
        )
    return found


def require_decoded(value: str) -> None:
    if not _UNDECODED.search(value):
        return
    try:
        western = value.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    except UnicodeError:
        raise Unreadable(f"{shown(value)} holds half of a surrogate pair") from None
    raise Unreadable(
        f"{shown(value)} is not valid in the encoding used (UTF-8, unless marked or given)",
        f"--encoding cp1252 reads it as {shown(western)}; other code pages are cp1250, cp1251, "
        "gbk, cp932 and cp949",
        skippable=False,
    )
