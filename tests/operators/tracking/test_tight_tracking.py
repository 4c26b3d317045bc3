"""Streams on which each term of a coordinator's bound is needed."""

import numpy as np
import pytest

from sketchpipe.operators import merge_all
from sketchpipe.operators.tracking import Protocol, coordinator_for, site_for


def flushed(protocol, *batch, seed=0):
    site, centre = site_for(protocol, seed), coordinator_for(protocol)
    centre.receive(site.update(*batch) + site.flush())
    return centre


def test_p4s_credits_make_up_for_what_sites_hold_back():
    protocol, items = Protocol("items", "p4", 0.02, 25), list("abcdefgh")
    sites, centre = [site_for(protocol, seed) for seed in range(25)], coordinator_for(protocol)
    for _ in range(40):
        centre.receive(report for site in sites for report in site.update(items, [100] * 8))
        centre.receive([report for site in sites for report in site.observe(centre.threshold)])
    bias = np.mean([centre.estimate(item) for item in items]) - 40 * 25 * 100
    # Each site holds back 512 of each item on average, or 12,800 in all.
    assert abs(bias) < 3000


@pytest.mark.parametrize("kind", ["items", "rows"])
@pytest.mark.parametrize("name", ["p3", "p3-replacement"])
def test_p3s_bound_fails_no_more_often_than_it_says(kind, name):
    # Two equal shares are the hardest to estimate from a sample.
    protocol, which = Protocol(kind, name, 0.2, 1), np.arange(4000) % 2
    batch = np.eye(2)[which] if kind == "rows" else which.astype(str).tolist()
    shares = []
    for seed in range(150):
        centre = flushed(protocol, batch, seed=seed)
        first = centre.estimate("0") if kind == "items" else np.square(centre.matrix()[:, 0]).sum()
        shares.append(abs(first - 2000) / centre.error_bound)
    assert np.count_nonzero(np.array(shares) > 1) <= 3
    # The error is near normal, so a bound that fails once in 100 is at least 2.58 deviations.
    assert 2.58 * np.sqrt(np.mean(np.square(shares))) < 1


def test_a_merge_keeps_what_the_sites_sketches_dropped():
    protocol = Protocol("items", "p1", 0.5, 1)
    # One item more than a site has counters, so that it drops them all.
    lossy = flushed(protocol, list(range(protocol.size + 1)), [100] * (protocol.size + 1))
    merged = merge_all([flushed(protocol, "a"), lossy])
    assert merged.bounds("0") == pytest.approx((0, 100))


@pytest.mark.parametrize("name", ["p1", "p2"])
def test_a_merge_keeps_the_weight_of_lost_reports(name):
    protocol = Protocol("items", name, 0.1, 1)
    site, gapped = site_for(protocol, 1), coordinator_for(protocol)
    gapped.receive(site.update("a"))
    assert site.update("lost", 1000) + site.flush()
    gapped.receive(site.update("a") + site.flush())
    merged = merge_all([flushed(protocol, "a"), gapped])
    assert merged.estimate("lost") == 0
    assert min(merged.bounds("lost")[1], merged.unreported_weight) >= 1000


def test_heavy_hitters_allow_for_weight_that_sites_have_not_reported():
    protocol = Protocol("items", "p2", 0.2, 1)
    site, centre = site_for(protocol, 0), coordinator_for(protocol)
    centre.receive(site.update(["a", "b"], [520, 480]))
    assert site.update("b", 100) == []
    # Of the weight reported, a has 52%. Of the true weight it has 47%, and b the rest.
    assert centre.heavy_hitters(0.5, "no-false-positives") == []
    assert "b" in [entry.item for entry in centre.heavy_hitters(0.5)]
