"""How often the test of drift is wrong, beside a permutation test on the raw rows.

Windows are drawn with replacement from one class of a data set, and a share of their records from
another. The other class is the second label of an svmlight file, the outliers of a MATLAB file,
the digit 9, and the last quarter of a .npy file or of a file of words.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat
from sklearn import datasets

from benchmarks.datasets import words_file
from benchmarks.report import Report, rate
from sketchpipe.operators import Sketch, create
from sketchpipe.operators._analysis.drift import judge
from sketchpipe.operators._analysis.verdict import LEVEL

_BASELINE = 3000
_PERMUTATIONS = 200


class Source(NamedTuple):
    """Rows, or items as numbers, and which of them are of the other class."""

    name: str
    records: np.ndarray
    other: np.ndarray

    def draw(self, rng: np.random.Generator, count: int, share: float | None = None) -> np.ndarray:
        """With no `share`, from all the records."""
        if share is None:
            return self.records[rng.integers(len(self.records), size=count)]
        moved = round(share * count)
        usual, other = np.flatnonzero(~self.other), np.flatnonzero(self.other)
        places = np.append(rng.choice(usual, count - moved), rng.choice(other, moved))
        return self.records[rng.permutation(places)]


def digits() -> Source:
    rows, labels = datasets.load_digits(return_X_y=True)
    return Source("digits", rows, labels == 9)


def tables() -> Iterator[Source]:
    """Small tables in mixed units. The other class is the last label."""
    for name in ("iris", "wine", "breast_cancer"):
        rows, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield Source(name, rows, labels == labels.max())


def heavy_tails(rng: np.random.Generator) -> Iterator[Source]:
    shape = 1_000_000, 6
    for name, make in {
        "log-normal, sigma 1": lambda: rng.lognormal(0, 1, shape),
        "log-normal, sigma 1.5": lambda: rng.lognormal(0, 1.5, shape),
        "log-normal, sigma 1, plus 10": lambda: 10 + rng.lognormal(0, 1, shape),
        "flags, 2% set": lambda: (rng.random(shape) < 0.02).astype(float),
        "Student's t, 3 degrees": lambda: rng.standard_t(3, shape),
    }.items():
        yield Source(name, make(), np.zeros(shape[0], bool))


def _last_quarter(path: Path, records: np.ndarray) -> Source:
    return Source(path.name, records, np.arange(len(records)) >= 0.75 * len(records))


def rows_source(path: Path) -> Source:
    if path.suffix == ".npy":
        return _last_quarter(path, np.load(path).astype(float))
    if path.suffix == ".mat":
        held = loadmat(path)
        return Source(path.name, np.ascontiguousarray(held["X"], float), held["y"].ravel() > 0)
    rows, labels = datasets.load_svmlight_file(str(path))
    return Source(path.name, rows.toarray(), labels != np.median(labels))


def items_source(path: Path) -> Source:
    return _last_quarter(path, np.unique(words_file(path), return_inverse=True)[1])


def sketch_of(records: np.ndarray) -> Sketch:
    sketch = create("lean-fd", 32, center=True) if records.ndim == 2 else create("space-saving")
    sketch.update(records)
    return sketch


def _standardized(rows: np.ndarray) -> Sketch:
    sketch = create("covariance", standardize=True)
    sketch.update(rows)
    return sketch


def mmd(before: np.ndarray, after: np.ndarray, rng: np.random.Generator) -> float:
    """The p-value of the unbiased MMD, with an RBF kernel at the median distance."""
    both, m, n = np.concatenate([before, after]), len(before), len(after)
    sides = np.tile(np.arange(m + n) >= m, (_PERMUTATIONS + 1, 1))
    sides[1:] = rng.permuted(sides[1:], axis=1)
    sums, within = (_row_kernel if both.ndim == 2 else _item_kernel)(both, sides)
    across = sides @ sums - within
    rest = sums.sum() - within - 2 * across
    found = within / (n * (n - 1)) + rest / (m * (m - 1)) - 2 * across / (m * n)
    return float(np.mean(found >= found[0] - 1e-6 * found.std()))


def _row_kernel(rows: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's sums, without its diagonal: for each row, and within each of `sides`."""
    rows, sides = (rows - rows.mean(axis=0)).astype(np.float32), sides.astype(np.float32)
    kernel = rows @ rows.T
    halves = kernel.diagonal() / 2
    kernel -= halves
    kernel -= halves[:, None]
    step = max(1, len(rows) // 200)
    kernel /= -np.median(kernel[::step, ::step])
    np.exp(kernel, out=kernel)
    kernel -= kernel.mean()  # Keeps the sums small enough for float32.
    np.fill_diagonal(kernel, 0)
    return kernel.sum(axis=1, dtype=float), ((sides @ kernel) * sides).sum(axis=1, dtype=float)


def _item_kernel(items: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Items are one-hot rows, of which an RBF kernel only asks whether two are equal."""
    _, items, totals = np.unique(items, return_inverse=True, return_counts=True)
    counts = (np.bincount(items[side]) for side in sides)
    return totals[items] - 1.0, np.array([count @ (count - 1) for count in counts], float)


def false_alarms(
    source: Source,
    count: int,
    draws: int,
    rng: np.random.Generator,
    least_pairs: int = 1000,
    make: Callable[[np.ndarray], Sketch] = sketch_of,
) -> list[float]:
    """The share of windows that are called drifted: against a long baseline, and a window."""
    windows = [make(source.draw(rng, count)) for _ in range(draws)]
    kept = 20 if source.records.ndim == 2 else 200  # Items are much quicker to sketch.
    baselines = [make(source.draw(rng, _BASELINE)) for _ in range(kept)]
    # Large windows are slow to make, so where there are few, each is in several pairs.
    steps = range(1, 1 + math.ceil(least_pairs / draws))
    pairs = [(n - step, window) for n, window in enumerate(windows) for step in steps]
    return [
        float(np.mean([judge(pool[n % len(pool)], window).drifted for n, window in pairs]))
        for pool in (baselines, windows)
    ]


def telling_share(source: Source, before: int, after: int) -> float:
    """A share of the other class that a test finds about half the time, where tests differ most."""
    usual, other = source.records[~source.other], source.records[source.other]
    if usual.ndim == 2:
        gap, noise = other.mean(axis=0) - usual.mean(axis=0), np.linalg.norm(np.cov(usual.T))
    else:
        kinds = source.records.max() + 1
        was, now = (np.bincount(items, minlength=kinds) / len(items) for items in (usual, other))
        gap, noise = now - was, np.linalg.norm(was)
    share = np.sqrt(4.5 * noise * (1 / before + 1 / after) / (gap @ gap))
    return min(1.0, np.ceil(share * after) / after)


def power(
    source: Source, before: int, after: int, draws: int, rng: np.random.Generator
) -> tuple[float, float]:
    """How often our test finds the other class, and how often MMD does on the same records."""
    share, found = telling_share(source, before, after), []
    for _ in range(draws):
        sides = source.draw(rng, before, 0), source.draw(rng, after, share)
        found.append((judge(*map(sketch_of, sides)).drifted, mmd(*sides, rng) <= LEVEL))
    ours, theirs = np.mean(found, axis=0)
    return ours, theirs


def named_changes(source: Source, count: int, draws: int, rng: np.random.Generator) -> list[float]:
    """How often a moved mean, a spread times 1.5 and a rotation are each found and named."""
    mean, dim = source.records.mean(axis=0), source.records.shape[1]
    step = 0.25 * np.sqrt(source.records.var(axis=0).sum() / dim)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    found = []
    for _ in range(draws):
        before, rows = sketch_of(source.draw(rng, count)), source.draw(rng, count) - mean
        changed = {
            "mean": rows + step * rng.choice([-1, 1], dim),
            "spread": 1.5 * rows,
            "shape": rows @ turn,
        }
        found.append([n in judge(before, sketch_of(mean + r)).moved for n, r in changed.items()])
    return list(np.mean(found, axis=0))


def _times(report: Report, source: Source, rng: np.random.Generator) -> None:
    sides = source.draw(rng, 5000), source.draw(rng, 5000)
    sketches = [sketch_of(side) for side in sides]
    seconds = 1 / rate(200, lambda: [judge(*sketches) for _ in range(200)])()
    report.note("one verdict, at 5,000 a side", f"{1000 * seconds:.2f} ms")
    if source.records.ndim == 2:
        theirs = 1 / rate(1, lambda: mmd(*sides, rng))()
        sketching = 1 / rate(1, lambda: [sketch_of(side) for side in sides])()
        report.note("  sketching both sides", f"{1000 * sketching:.0f} ms")
        report.at_least("  MMD's time over the verdict's", theirs / seconds, 100)


def _measure(report: Report, source: Source) -> None:
    rng, rows = np.random.default_rng(0), source.records.ndim == 2
    sketch = "centred lean-fd, size 32" if rows else "space-saving, size 1,024"
    report.section(f"Verdicts on {source.name}: {sketch}")
    for count, draws in ((5, 1000), (50, 600), (500, 250), (5000, 80)):
        found = false_alarms(source, count, draws if rows else 1000, rng)
        for baseline, share in zip((_BASELINE, count), found, strict=True):
            report.at_most(f"false alarms, {count:,} against {baseline:,}, in %", 100 * share, 2)
    small = [(5, 5), (1000, 5), (50, 50), (1000, 50)] if rows else [(50, 50), (5000, 50)]
    large = [(500, 500), (1000, 500)] if rows else [(500, 500), (5000, 500), (5000, 5000)]
    for before, after in small + large:
        ours, theirs = power(source, before, after, 200 if before < 500 else 80, rng)
        share = telling_share(source, before, after)
        what = f"{after:,} against {before:,}, {share:.0%} of another class"
        report.note(f"found in {what}", f"{ours:.2f}; MMD {theirs:.2f}")
        report.at_least("  the difference", round(ours - theirs, 6), -0.1)
    if rows:
        names = "a mean moved by 0.25 of the spread", "a spread times 1.5", "a rotation"
        for name, share in zip(names, named_changes(source, 500, 20, rng), strict=True):
            report.at_least(f"{name}, named in 500 rows", share, 0.9)
    _times(report, source, rng)


def _measure_limits(report: Report) -> None:
    """Some of these break the tests' assumptions, so they have no targets."""
    rng = np.random.default_rng(0)
    report.section("False alarms in %, the worst at 50, 500 and 5,000 rows: lean-fd; standardize")
    for source in chain(tables(), heavy_tails(rng)):
        worst = (
            max(max(false_alarms(source, n, 200, rng, 400, make)) for n in (50, 500, 5000))
            for make in (sketch_of, _standardized)
        )
        report.note(source.name, "; ".join(f"{100 * share:.1f}" for share in worst))
    report.section("Another class found in small tables: centred lean-fd, size 32")
    for source in tables():
        for count in (50, 500):
            ours, theirs = power(source, count, count, 80, rng)
            what = f"{source.name}, {telling_share(source, count, count):.0%} of {count} rows"
            report.note(what, f"{ours:.2f}; MMD {theirs:.2f}")


def verdicts(report: Report, matrices: Sequence[Path], words: Sequence[Path]) -> None:
    for source in chain([digits()], map(rows_source, matrices), map(items_source, words)):
        _measure(report, source)
    _measure_limits(report)
