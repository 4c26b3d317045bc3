"""The sketches that keep sparse rows sparse, beside dense `fd`: time, error and memory."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from scipy.sparse import csr_array, save_npz
from sklearn.datasets import load_svmlight_file
from threadpoolctl import threadpool_limits

from benchmarks.report import Report
from sketchpipe.app._tools.evaluate import generators
from sketchpipe.app._tools.evaluate.data import RowData
from sketchpipe.app._tools.evaluate.rows import RowJudge
from sketchpipe.operators import create

_SIZE = 50
_BATCH = 1024
_ALGORITHMS = ("fd", "sparse-fd", "hashing", "osnap")
# (dimension, non-zeros a row): the papers' default, then the ends of their ranges.
_SYNTHETIC = ((1000, 100), (1000, 5), (1000, 500), (6000, 100))

# A child's ru_maxrss starts at its parent's, so on Linux the kernel's own mark is read instead.
_CHILD = f"""
import pathlib, re, resource, sys
from scipy.sparse import load_npz
from sketchpipe.operators import create

rows, sketch = load_npz(sys.argv[1]), create("sparse-fd", {_SIZE}, seed=0)
for start in range(0, rows.shape[0], {_BATCH}):
    sketch.update(rows[start : start + {_BATCH}])
sketch.matrix()
if sys.platform == "linux":
    status = pathlib.Path("/proc/self/status").read_text()
    print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status)[1]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def _peak_megabytes(rows: csr_array) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.npz"
        save_npz(path, rows, compressed=False)
        return int(subprocess.check_output([sys.executable, "-c", _CHILD, path])) / 1e6


def _compare(report: Report, name: str, rows: csr_array) -> tuple[float, float]:
    """sparse-fd's time and covariance error, as multiples of fd's."""
    count, dim = rows.shape
    report.section(f"{name}: {count:,} by {dim:,}, {rows.nnz:,} non-zeros, size {_SIZE}")
    sketches = {}

    def milliseconds(algorithm: str, batch: int) -> float:
        started = time.process_time()
        sketch = create(algorithm, _SIZE).spawn(b"benchmark")
        for start in range(0, count, batch):
            sketch.update(rows[start : start + batch])
        sketch.matrix()  # sparse-fd does some of its work on reading.
        sketches[algorithm] = sketch
        return 1000 * (time.process_time() - started)

    with threadpool_limits(1):
        # fd gets all the rows at once, which is its quickest and most accurate.
        batches = {who: count if who == "fd" else _BATCH for who in _ALGORITHMS}
        times = report.in_turns({w: partial(milliseconds, w, batches[w]) for w in batches}, "ms")
        judge = RowJudge(RowData(name, rows), rank=10)
        errors = {who: judge.errors(each)["covariance_error"] for who, each in sketches.items()}
    for who, sketch in sketches.items():
        bound = f", bound {sketch.error_bound / sketch.scatter:.3g}" if sketch.error_bound else ""
        report.note(f"{who}: covariance error", f"{errors[who]:.3g}{bound}")
    return times["sparse-fd"] / times["fd"], errors["sparse-fd"] / errors["fd"]


def sparse(report: Report, files: Sequence[Path]) -> None:
    """The targets are for wide files, such as the word counts of documents."""
    for path in files:
        rows = csr_array(load_svmlight_file(str(path))[0])
        slowness, error = _compare(report, path.name, rows)
        report.at_least("sparse-fd: times fd's speed", 1 / slowness, 3)
        report.at_most("sparse-fd: times fd's error", error, 1.5)
        report.at_most("sparse-fd: peak MB of a whole process", _peak_megabytes(rows), 500)
    for dim, per_row in _SYNTHETIC:
        rows = generators.sparse(dim=dim, non_zeros=per_row)
        slowness, error = _compare(report, "Synthetic", rows)
        report.note("sparse-fd: times fd's speed", f"{1 / slowness:.2f}")
        report.note("sparse-fd: times fd's error", f"{error:.2f}")
