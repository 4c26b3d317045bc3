"""Wording shared by error messages."""

import difflib
from collections.abc import Iterable


def quoted(text: str, limit: int = 80) -> str:
    """A user's text, shortened, with control characters made visible."""
    return repr(text if len(text) <= limit else text[:limit] + "…")


def suggestion(name: str, known: Iterable[str]) -> str:
    names = sorted(known)
    nearest = difflib.get_close_matches(name[:100].lower(), names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
