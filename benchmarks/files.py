"""Reading CSV files as the commands do, beside pandas."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.report import Report, rate
from sketchpipe.app._tools.files import FileReader, ReadOptions

_ROWS, _DIM = 300_000, 12
_OURS, _PANDAS = "sketchpipe", "pandas.read_csv"


def _compare(report: Report, what: str, path: Path, total: float, **options: Any) -> None:
    def ours() -> None:
        with FileReader(str(path), ReadOptions(**options), lambda _: None) as reader:
            found = sum(batch.records.sum() for batch in reader)
        if not np.isclose(found, total, 1e-9):
            raise AssertionError(f"the numbers add up to {found}, not {total}")

    size = path.stat().st_size
    report.section(f"CSV {what}: {size / 1e6:.0f} MB")
    work = {_OURS: ours, _PANDAS: lambda: pd.read_csv(path)}
    rates = report.in_turns({n: rate(size // 10**6, w) for n, w in work.items()}, "MB a second")
    report.at_least("of pandas", rates[_OURS] / rates[_PANDAS], 0.5)


def csv(report: Report) -> None:
    random = np.random.default_rng(0)
    plain = pd.DataFrame(random.normal(50, 20, (_ROWS, _DIM)).round(4)).add_prefix("x")
    keyed = plain.assign(site=[f"Plant {n}, hall 2" for n in random.integers(500, size=_ROWS)])
    gaps = plain.mask(random.random(plain.shape) < 0.002 / _DIM)
    cases = {
        "of plain numbers": (plain, plain, {}),
        "with a quoted key": (keyed, plain, {"key_column": "site"}),
        "with gaps in 0.2% of rows, filled": (gaps, gaps, {"fill": 0}),
        "with gaps in 0.2% of rows, skipped": (gaps, gaps.dropna(), {"bad_lines": "skip"}),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for what, (frame, kept, options) in cases.items():
            frame.to_csv(path, index=False)
            _compare(report, what, path, kept.sum().sum(), **options)
