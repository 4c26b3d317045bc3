"""NaN and Infinity in JSON. They are not valid, but Python and others write them."""

import re
import secrets
from typing import Any

_WORD = re.compile(rb"(?:NaN|-?Infinity)(?=\s*[,\]}])")
# Placeholder strings start with this random text, so no record has one by chance.
_MARK = secrets.token_hex(8)
_NUMBERS = {f"{_MARK}{word}": float(word) for word in ("NaN", "Infinity", "-Infinity")}


def may_hold(value: bytes) -> bool:
    # One byte is found many times faster than several.
    return (b"N" in value and b"NaN" in value) or (b"I" in value and b"Infinity" in value)


def out_of_range(value: bytes) -> bytes:
    """Replace them by a number out of range, which a decoder can skip but not read."""
    return _replaced(value, b"1e999")


def nan_as_null(value: bytes) -> bytes:
    """Replace NaN by null, and an infinity by a number out of range."""
    return _replaced(value, lambda word: b"null" if word[0] == b"NaN" else b"1e999")


def marked(value: bytes) -> bytes:
    """Replace them by placeholder strings, which `restored` turns back into floats."""
    return _replaced(value, lambda word: b'"%s%s"' % (_MARK.encode(), word[0]))


def restored(node: Any) -> Any:
    if type(node) is dict:
        return {name: restored(value) for name, value in node.items()}
    if type(node) is list:
        return list(map(restored, node))
    return _NUMBERS.get(node, node) if type(node) is str else node


def _replaced(value: bytes, replacement: Any) -> bytes:
    """Replace them outside strings only.

    Escaped quotes and backslashes are first swapped for bytes that JSON cannot contain, so that the
    value can be split at its quotes.
    """
    if not may_hold(value) or b"\0" in value or b"\1" in value or b"\2" in value:
        return value
    parts = value.replace(b"\\\\", b"\0").replace(b'\\"', b"\1").split(b'"')
    parts[::2] = _WORD.sub(replacement, b"\2".join(parts[::2])).split(b"\2")
    return b'"'.join(parts).replace(b"\1", b'\\"').replace(b"\0", b"\\\\")
