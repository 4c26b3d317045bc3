"""Whether a field's value meets a condition of `where`."""

import math
from collections.abc import Iterator, Sequence
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchpipe.schemas._records.paths import Path
from sketchpipe.schemas._records.scalars import as_number, label
from sketchpipe.schemas._settings.conditions import Condition, Scalar


class Filter:
    def __init__(self, condition: Condition, value_lists: tuple[str, ...]) -> None:
        self.path = Path("where", condition.path)
        lists = self.path.lists
        self.picks_elements = bool(lists) and lists == value_lists[: len(lists)]
        """Whether it chooses among the elements that are counted, and not among records."""
        self._condition = condition
        self._one_of, self._none_of = _Choices(condition.one_of), _Choices(condition.none_of)
        self._bounded = condition.min is not None or condition.max is not None
        self._needs_value = self._bounded or bool(condition.one_of or condition.prefixes)

    def matches(self, value: Any, scale: int | None = None) -> bool:
        """Whether the value meets the condition. None stands for a missing field.

        In a list, at least one element must match, and no element may be among the `not` values.
        """
        present = list(_present(value))
        if self._condition.exists is not None and self._condition.exists != bool(present):
            return False
        if self._condition.none_of and any(self._none_of.has(v, scale) for v in present):
            return False
        return not self._needs_value or any(self._fits(v, scale) for v in present)

    def matches_each(self, values: list[Any], types: set[type]) -> NDArray[np.bool_] | None:
        """The condition's result for each value, by array operations. None if those do not apply.

        This is the fast way for fields whose values seldom repeat.
        """
        condition = self._condition
        if condition.one_of or condition.none_of or condition.exists is False:
            return None
        if types == {str} and not self._bounded:
            starts = map(methodcaller("startswith", condition.prefixes or ""), values)
            return np.fromiter(starts, bool, len(values))
        if types in ({float}, {int}) and not condition.prefixes:
            low = -math.inf if condition.min is None else condition.min
            high = math.inf if condition.max is None else condition.max
            is_exact = types == {float} or max(map(abs, values)) < 2**53
            if is_exact and float(low) == low and float(high) == high:
                numbers = np.array(values, float)
                return (numbers >= low) & (numbers <= high)
        return None

    def _fits(self, value: Any, scale: int | None) -> bool:
        condition = self._condition
        if condition.one_of:
            return self._one_of.has(value, scale)
        if condition.prefixes:
            text = _text(value)
            if text is None or not text.startswith(condition.prefixes):
                return False
        if not self._bounded:
            return True
        if (number := _number(value, scale)) is None:
            return False
        low, high = condition.min, condition.max
        return (low is None or number >= low) and (high is None or number <= high)


class _Choices:
    """A number equals its text, but true and false equal only themselves."""

    def __init__(self, values: Sequence[Scalar]) -> None:
        self._flags = {value for value in values if type(value) is bool}
        self._texts = {value for value in values if type(value) is str}
        self._numbers = {value for value in values if type(value) in (int, float)}

    def has(self, value: Any, scale: int | None) -> bool:
        if type(value) is bool:
            return value in self._flags
        if self._texts and _text(value) in self._texts:
            return True
        return bool(self._numbers) and _number(value, scale) in self._numbers


def _present(value: Any) -> Iterator[Any]:
    if type(value) is list:
        for entry in value:
            yield from _present(entry)
    elif value is not None and value == value:  # NaN counts as null.
        yield value


def _text(value: Any) -> str | None:
    try:
        return None if type(value) is bool else label(value)
    except ValueError:
        return None


def _number(value: Any, scale: int | None) -> float | None:
    """Integers stay exact, since they may be ids."""
    if type(value) is int:
        return value
    try:
        number = as_number(value, scale)
    except ValueError:
        return None
    is_whole = type(value) is str and scale is None and value.removeprefix("-").isdecimal()
    return int(value) if is_whole else number
