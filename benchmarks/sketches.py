"""The sketches alone: speed and error."""

import pydoc_data.topics
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from datasketches import frequent_strings_sketch
from scipy.linalg import svd
from sklearn.datasets import load_digits
from sklearn.decomposition import IncrementalPCA

from benchmarks import datasets
from benchmarks.peers.textbook import FastFD
from benchmarks.report import Report, rate
from sketchpipe.operators import create
from sketchpipe.operators._accumulator import Accumulator

# (dimension, size, type, rows, target)
_SHAPES = (
    (128, 32, "float64", 65_536, 10),
    (500, 50, "float64", 16_384, 4),
    (768, 32, "float64", 16_384, 4),
    (768, 32, "float32", 16_384, 6),
    (3072, 20, "float64", 4096, 4),
)
_ROW_BATCH = 16_384
_ITEM_BATCH = 65_536


def fed(algorithm: str, size: int, values: Sequence, batch: int):
    sketch = create(algorithm, size=size)
    for start in range(0, len(values), batch):
        sketch.update(values[start : start + batch])
    return sketch


def _incremental_pca(rows: np.ndarray, size: int, batch: int) -> None:
    model = IncrementalPCA(size)
    for start in range(0, len(rows) - size + 1, batch):
        model.partial_fit(rows[start : start + batch], check_input=False)


class _FastFDInFloat32(FastFD):
    """NumPy's SVD always works in float64. SciPy's keeps float32, and is quicker for it."""

    def __init__(self, size: int, dim: int) -> None:
        super().__init__(size, dim)
        self._rows = self._rows.astype(np.float32)

    def _shrink(self) -> None:
        size = self._size
        vectors, values, _ = svd(self._rows.T, full_matrices=False, check_finite=False)
        self._rows[:size] = (vectors[:, :size] * np.sqrt(values[:size] ** 2 - values[size] ** 2)).T
        self._filled = size


def row_speed(report: Report) -> None:
    for dim, size, dtype, count, target in _SHAPES:
        report.section(f"lean-fd, dimension {dim}, size {size}, {dtype}")
        rows = datasets.random_noisy(count, dim).astype(dtype)
        trials = {
            batch: rate(len(part), partial(_incremental_pca, part.copy(), size, batch))()
            for batch in (size, 2 * size, 4 * size, 256, 1024, 4096)
            for part in [rows[: max(batch, 2048)]]
        }
        batch = max(trials, key=trials.__getitem__)
        pca = f"IncrementalPCA, at its best batch of {batch}"
        projection = np.random.default_rng(0).normal(size=(dim, size)).astype(dtype)
        peers = {
            pca: partial(_incremental_pca, rows.copy(), size, batch),
            "Fast FD by SVD": partial(FastFD(size, dim).extend, rows),
        }
        if dtype == "float32":
            peers["Fast FD by SVD in float32"] = partial(_FastFDInFloat32(size, dim).extend, rows)
        rates = report.in_turns(
            {
                "lean-fd": rate(count, partial(fed, "lean-fd", size, rows, _ROW_BATCH)),
                **{name: rate(count, work) for name, work in peers.items()},
                "one projection": rate(count, partial(np.matmul, rows, projection)),
            },
            "rows/s",
        )
        peer = max(rates[name] for name in peers)
        report.at_least("times the faster peer", rates["lean-fd"] / peer, target)
        if dtype == "float32":
            ratio = rates["lean-fd"] / rates["Fast FD by SVD"]
            report.note("times Fast FD by SVD in float64", f"{ratio:.2f}")
        report.note("share of one projection", f"{rates['lean-fd'] / rates['one projection']:.0%}")


def row_error(report: Report, files: Sequence[Path]) -> None:
    report.section("lean-fd of size 20: covariance error over the best that 20 rows can do")
    sets = {
        "Random Noisy": datasets.random_noisy(),
        "Adversarial": datasets.adversarial(),
        "digits": load_digits().data,
        **{path.name: datasets.matrix_file(path) for path in files},
    }
    for name, rows in sets.items():
        gram = rows.T @ rows
        best = np.linalg.eigvalsh(gram)[-21]
        matrices = [fed("lean-fd", 20, rows, batch).matrix() for batch in (20, 256, _ROW_BATCH)]
        worst = max(np.linalg.norm(gram - matrix.T @ matrix, 2) for matrix in matrices)
        report.at_most(f"{name}, worst of three batch sizes", worst / best, 1.7)


def _checkpointed(rows: np.ndarray, center: bool, every: int) -> list:
    """The sketch at each checkpoint, of rows that come 100 at a time."""
    accumulator, sketches = Accumulator(create("lean-fd", size=32, center=center)), []
    for end in range(100, len(rows) + 1, 100):
        accumulator.add_rows(rows[end - 100 : end])
        if end % (100 * every) == 0 or end == len(rows):
            sketches.append(accumulator.sketch())
    return sketches


def _ratios(rows: np.ndarray, sketches: list, center: bool) -> Iterator[tuple[float, float]]:
    """For each sketch, its bound over its true error, and that error over the best possible."""
    gram, total, done = np.zeros((rows.shape[1],) * 2), np.zeros(rows.shape[1]), 0
    for sketch in sketches:
        new, done = rows[done : sketch.count].astype(float), sketch.count
        gram += new.T @ new
        total += new.sum(axis=0)
        exact = gram - center * np.outer(total, total) / done
        matrix = sketch.matrix()
        error = np.abs(np.linalg.eigvalsh(exact - matrix.T @ matrix)).max()
        yield sketch.error_bound / error, error / np.linalg.eigvalsh(exact)[-sketch.size - 1]


def busy_key(report: Report) -> None:
    rows = datasets.embeddings(20_000, 512)
    for center, every in product((False, True), (1, 2, 3)):
        report.section(
            f"A busy key: 20,000 rows of 512, {'centred, ' * center}{100 * every} a checkpoint"
        )
        run = partial(_checkpointed, rows, center, every)
        report.in_turns({"lean-fd of size 32": rate(len(rows), run)}, "rows/s")
        slack, excess = np.array(list(_ratios(rows, run(), center))).T
        report.at_most("bound over the true error, at the end", slack[-1], 2)
        report.at_most("the same, at the worst checkpoint", slack.max(), 2)
        report.at_most("error over the best possible, at the end", excess[-1], 1.1)
        report.at_most("the same, at the worst checkpoint", excess.max(), 1.1)


def _datasketches(items: list[str], log_slots: int):
    sketch = frequent_strings_sketch(log_slots)
    update = sketch.update
    for item in items:
        update(item)
    return sketch


def items(report: Report, files: Sequence[Path]) -> None:
    sets = {path.name: datasets.words_file(path) for path in files}
    for name, words in (sets or {"Python's manual": str(pydoc_data.topics.topics).split()}).items():
        exact = Counter(words)
        for log_slots in (10, 13):
            size = 2**log_slots * 3 // 4  # DataSketches fills its table to three quarters.
            report.section(f"{name}: {len(words):,} items, {size:,} counters")
            makers = {
                "DataSketches": partial(_datasketches, words, log_slots),
                "misra-gries": partial(fed, "misra-gries", size, words, _ITEM_BATCH),
                "space-saving": partial(fed, "space-saving", size, words, _ITEM_BATCH),
            }
            # Short runs, so each is the best of five.
            timers = {who: rate(len(words), make) for who, make in makers.items()}
            rates = report.in_turns(
                {who: lambda t=t: max(t() for _ in range(5)) for who, t in timers.items()},
                "items/s",
            )
            theirs = makers.pop("DataSketches")()
            their_error = max(abs(theirs.get_estimate(item) - n) for item, n in exact.items())
            for who, make in makers.items():
                ours = make()
                error = max(abs(ours.estimate(item) - n) for item, n in exact.items())
                report.at_least(f"{who}: times its speed", rates[who] / rates["DataSketches"], 1)
                what = f"{who}: largest error, {error:g} over {their_error:g}"
                report.at_most(what, error / their_error if their_error else error, 1)
