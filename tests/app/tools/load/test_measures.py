import numpy as np
import pytest

from sketchpipe.app._tools.load.measures import Allowance, Timings


def test_percentiles_are_at_most_one_percent_high():
    samples, timings = np.random.default_rng(0).lognormal(-3, 2, 5000), Timings()
    assert timings.summary() == {"samples": 0, "p50": None, "p99": None, "max": None}
    for sample in samples:
        timings.add(sample)
    for name, share in (("p50", 0.5), ("p99", 0.99), ("max", 1)):
        exact = np.quantile(samples, share, method="inverted_cdf")
        assert exact <= timings.summary()[name] <= 1.01 * exact


@pytest.mark.parametrize("checkpoint_s", [1, 15])
def test_a_flat_out_run_keeps_the_workers_busy_and_its_backlog_bounded(checkpoint_s):
    rate, allowance = 1000, Allowance(10)
    folded = counted = 0
    for second in range(1, 301):
        step = min(rate, allowance.records - folded)
        folded += step
        if second % checkpoint_s == 0:
            counted = folded
        allowance.observe(second, counted)
        assert allowance.records - counted <= rate * max(5, 3 * checkpoint_s)
        assert step == rate or second < 150
