"""The confidence bounds, by simulation."""

import numpy as np
import pytest
from scipy.stats import binomtest

from rtdsl.montecarlo.statistics.intervals import SampleSpread, least_share, most_share
from rtdsl.montecarlo.tuning import GROUPS

RUNS = 1500


def spreads(samples):
    """Each run (runs, flights, size) stands in for a site."""
    runs, flights, size = samples.shape
    dealt = samples.reshape(runs, GROUPS, -1, size)
    return SampleSpread.of(dealt.mT @ dealt, np.full(GROUPS, flights // GROUPS))


@pytest.mark.parametrize("count", [0, 3, 2000])
def test_shares_are_clopper_and_pearsons(count):
    expected = binomtest(count, 2000).proportion_ci(0.98, "exact")
    assert (least_share(np.array(count), 2000, 0.01), most_share(np.array(count), 2000, 0.01)) == pytest.approx(
        expected
    )


DRAWS = {
    "normal": lambda random, shape: random.standard_normal(shape),
    "light": lambda random, shape: random.uniform(-(3**0.5), 3**0.5, shape),
    "heavy": lambda random, shape: random.standard_t(3, shape) / 3**0.5,
    "rare": lambda random, shape: 10.0 * (random.random(shape) < 0.01),
    "biased": lambda random, shape: (0.6 * random.standard_normal(shape) + 0.8) / (0.36 + 0.64 * shape[2]) ** 0.5,
}


@pytest.mark.parametrize(("flights", "size"), [(40, 3), (400, 1), (400, 6)])
@pytest.mark.parametrize("tails", DRAWS)
def test_a_spread_on_its_limit_is_rarely_refuted(tails, flights, size):
    samples = DRAWS[tails](np.random.default_rng(0), (RUNS, flights, size))
    assert np.mean(spreads(samples).least(0.005) > 1) < 0.01


def test_a_spread_a_tenth_over_its_limit_in_one_direction_of_six_is_refuted():
    samples = np.random.default_rng(0).standard_normal((100, 2000, 6)) * [1.1, 0.9, 0.8, 0.7, 0.5, 0.1]
    assert np.mean(spreads(samples).least(0.005) > 1) > 0.9


def test_one_wild_flight_does_not_hide_the_others():
    samples = 1.3 * np.random.default_rng(0).standard_normal((20, 2000, 2))
    samples[:, 1500] = 300
    assert np.all(spreads(samples).least(0.005) > 1)


def test_the_upper_bound_covers_the_truth():
    samples = np.random.default_rng(0).standard_normal((RUNS, 2000, 1))
    assert 0.93 < np.mean(spreads(samples).most(0.05) > 1) < 0.97
