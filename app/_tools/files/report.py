"""Telling the user about a file: notices, errors, and the lines passed over on request."""

from collections.abc import Callable, Sequence

from sketchpipe.schemas.errors import RecordError

_SHOWN = 5


class Unreadable(Exception):
    """A cell or a line cannot be read. The code that catches this adds the position."""

    def __init__(self, problem: str, remedy: str = "", *, skippable: bool = True) -> None:
        super().__init__(problem)
        self.problem = problem
        self.remedy = remedy
        # False where the line is sound and a flag is missing: skipping would lose good data.
        self.skippable = skippable
        self.column = ""


class Report:
    def __init__(self, name: str, notify: Callable[[str], None], skip_bad: bool) -> None:
        self.name = name
        self.unit = "line"
        self.skipped = 0
        self.row_names: list[str] | None = None
        self._notify = notify
        self._skip_bad = skip_bad

    def notice(self, message: str) -> None:
        self._notify(f"{self.name}: {message}")

    def error(self, message: str, line: int | None = None) -> RecordError:
        where = "" if line is None else f", {self.unit} {line}"
        return RecordError(f"{self.name}{where}: {message}")

    def bad_line(self, line: int, fault: Unreadable) -> None:
        """Raises, unless the user asked to skip such lines."""
        column = f", {fault.column}" if fault.column else ""
        message = f"{self.name}, {self.unit} {line}{column}: {fault.problem}"
        if not (self._skip_bad and fault.skippable):
            remedies = [fault.remedy] if fault.remedy else []
            if fault.skippable:
                remedies.append(f"--bad-lines skip leaves such {self.unit}s out")
            raise RecordError("; ".join([message, *remedies])) from None
        self.skipped += 1
        if self.skipped <= _SHOWN:
            self._notify(f"{message}; skipped")


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 8:,} more" if len(names) > 8 else ""
    return ", ".join(names[:8]) + more
