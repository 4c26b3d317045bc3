"""Taking measurements in turns, and printing them beside their targets."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

_T = TypeVar("_T")


@dataclass
class Report:
    runs: int
    missed: list[str] = field(default_factory=list)

    def in_turns(
        self, contenders: Mapping[str, Callable[[], float]], unit: str
    ) -> dict[str, float]:
        """Each contender's median."""
        samples = self.take_turns(contenders)
        return {name: self.median(name, values, unit) for name, values in samples.items()}

    def take_turns(self, contenders: Mapping[str, Callable[[], _T]]) -> dict[str, list[_T]]:
        """Each contender's results. They take turns, so that noise falls on all alike."""
        samples: dict[str, list[_T]] = {name: [] for name in contenders}
        for _ in range(self.runs):
            for name, measure in contenders.items():
                samples[name].append(measure())
        return samples

    def median(self, what: str, values: Sequence[float], unit: str) -> float:
        spread = f"{min(values):,.0f} to {max(values):,.0f}"
        self.note(what, f"{statistics.median(values):,.0f} {unit} ({spread})")
        return statistics.median(values)

    def section(self, title: str) -> None:
        self._title = title
        print(f"\n{title}", flush=True)

    def note(self, what: str, text: str) -> None:
        print(f"  {what:<55} {text}", flush=True)

    def at_least(self, what: str, value: float, target: float) -> None:
        self._judge(what, value, value >= target, f"at least {target:g}")

    def at_most(self, what: str, value: float, target: float) -> None:
        self._judge(what, value, value <= target, f"at most {target:g}")

    def _judge(self, what: str, value: float, met: bool, target: str) -> None:
        self.note(what, f"{value:,.2f} (target {target}: {'met' if met else 'MISSED'})")
        if not met:
            self.missed.append(f"{self._title}: {what}")


def rate(count: int, work: Callable[[], object]) -> Callable[[], float]:
    """For work on one thread, so that processor time is the fair clock."""

    def measure() -> float:
        started = time.process_time()
        work()
        return count / (time.process_time() - started)

    return measure
