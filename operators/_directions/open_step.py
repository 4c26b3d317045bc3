"""One step of Frequent Directions that stays open while rows arrive.

Each step adds its δ to the bound, so hundreds of small steps give a loose bound. An open step keeps
all its rows, or their d by d product. At any time it can be finished, which gives the sketch that
one step over all rows would give, and it still stays open.

Finishing solves an eigenproblem of order up to d, which is too slow to do for every read. So after
a finish, the sketch is updated by ordinary small steps until its bound has grown by a fixed factor.
Then the step is finished again.

On steady data the bound grows by that factor O(log n) times in n rows. The step is also finished
when about d / 2 float64 rows, or twice as many float32 rows, have come since the last reading; the
first time it takes three times as many. Either way the sketch is the result of ordinary steps, so
every guarantee holds.

An open step takes about 12 d² bytes, or 20 d² after rows that are all but zero. The rows that wait
for it take up to 12 d² more.
"""

from collections.abc import Callable, Iterable
from typing import Any

from sketchpipe.operators._base.row_sketch import RowSketch
from sketchpipe.operators._directions.costs import finish_us, update_us
from sketchpipe.operators._directions.stack import Stack
from sketchpipe.operators._shared.numeric import Floats

# The bound may grow by this factor between finishes. No sketch of `size` rows has an error below a
# finished step's δ, so if the sketch began empty, its bound is at most this many times its true
# error.
_MAX_GROWTH = 1.9
# A bound below this share of the scatter is round-off, and not worth tightening.
_NEGLIGIBLE = 1e-11
# The most time that finishing may take, as a multiple of the time of the small steps. The limit is
# reached on the first rows of a large dimension, when the bound grows fastest.
_MAX_FINISH_COST = 8
_OVERHEAD_BYTES = 1500


class OpenStep:
    """Made by `Directions.open_step`. After an error from `add`, it must be thrown away."""

    def __init__(
        self,
        start: RowSketch,
        stack: Stack,
        tally: Callable[[Any], Iterable[Floats]],
        finish: Callable[[Stack], RowSketch],
    ) -> None:
        """`tally` counts rows and gives what to stack. `finish` gives the sketch of the stack."""
        self._stack, self._tally, self._finish = stack, tally, finish
        self._latest = start
        self._must_finish = False
        self._finished_bound = self._last_growth = self._budget_us = 0.0

    @property
    def nbytes(self) -> int:
        """The memory held, besides that of the last sketch given."""
        return _OVERHEAD_BYTES + 16 * self._stack.dim + self._stack.nbytes  # With the mean.

    def add(self, rows: Any) -> None:
        """Add a large block of rows. The next call of `sketch` then finishes the step."""
        self._push(rows)
        self._must_finish = True

    def sketch(self, batches: list[Any]) -> RowSketch:
        """Add the last few rows, and return a sketch of all rows so far."""
        must_finish, self._must_finish = self._must_finish, True
        for rows in batches:
            self._push(rows)
        if must_finish or not self._take_small_steps(batches):
            self._latest = self._finish(self._stack)
            self._finished_bound = self._latest.error_bound or 0.0
        self._must_finish = False
        return self._latest

    def _push(self, rows: Any) -> None:
        for chunk in self._tally(rows):
            self._stack.add(chunk)

    def _take_small_steps(self, batches: list[Any]) -> bool:
        """Update the last sketch by small steps. Returns False if it is better to finish."""
        size, dim = self._latest.size, self._stack.dim
        small_us = update_us(size, dim, sum(rows.shape[0] for rows in batches))
        whole_us = finish_us(size, dim, self._stack.rows)
        if whole_us <= 2 * small_us:
            return False
        self._budget_us += _MAX_FINISH_COST * small_us
        before = self._latest.error_bound or 0.0
        limit = max(_MAX_GROWTH * self._finished_bound, _NEGLIGIBLE * self._latest.scatter)
        affordable = self._budget_us >= whole_us
        # Small steps that will be thrown away are not worth taking.
        if not (affordable and before + self._last_growth > limit):
            moved = self._latest.copy()
            for rows in batches:
                moved.update(rows)
            after = moved.error_bound or 0.0
            self._last_growth = after - before
            if after <= limit or not affordable:
                self._latest = moved
                return True
        # Halved, so that one batch of outliers does not rule out small steps for long.
        self._last_growth /= 2
        self._budget_us -= whole_us
        return False
