"""What is kept from one evaluation for the next gives the answer of a fresh one."""

import numpy as np
import pytest

from rtdsl.compile import compile_model
from rtdsl.language import parse
from rtdsl.lincov.analysis import CovarianceAnalysis
from rtdsl.lincov.differences import Differences
from rtdsl.lincov.norm_statistics import ROUGH_SADDLE, norm_quantile, quantile_along
from rtdsl.lincov.policy import Policy
from rtdsl.lincov.sensitivities import Sensitivities
from rtdsl.numerics.runge_kutta import Scheme
from rtdsl.transcription.shooting import Steps, steppers_of

ROCKET = """
state r[2]; state m; control u[2]; dynamics { r' = u; m' = -norm(u) / 20 }
timeline { event a at 0; phase p in 3 segments; event b at 3 }
at a { disperse r sigma [0.2, 0.1] }
at b { std(m) <= 1 }
minimize quantile(99%, -b.m)
"""


@pytest.mark.parametrize(("factor", "is_reused"), [(1.0001, True), (0.1, False), (10, False)])
def test_slopes_follow_the_size_of_a_small_burn(factor, is_reused):
    """B has only the burn's direction, so it stays as it was, but its slope does not."""
    problem = compile_model(parse(ROCKET))
    program, layout = problem.program, problem.layout
    lincov = CovarianceAnalysis(problem, Steps(steppers_of(problem), [Scheme(4, 1)] * len(problem.flight.modes)))
    policy = Policy.of_gains(np.tile(-0.4 * np.eye(2, 3), (3, 1, 1)))

    def differences(size, last=None):
        point = np.r_[np.full(layout.size, 0.5), np.zeros(len(program.slacks))]
        point[layout.control_index[1]] = size * np.array([0.6, 0.8])
        point = program.tight(point)
        here = lincov.analyse(point, policy, lincov.system(point))
        found = Differences.at(lincov.linearizer, point, lincov.system(point), np.ones(point.size), last)
        return found, Sensitivities(lincov).slopes(here, np.eye(here.spreads.size), None, found).point

    (after, slopes), (_, fresh) = differences(0.01 * factor, differences(0.01)[0]), differences(0.01 * factor)
    assert slopes == pytest.approx(fresh, abs=0.01 * np.abs(fresh).max())
    assert (after.integrated is not None) == is_reused


def test_a_quantile_from_the_last_saddle_points_is_the_exact_one():
    random = np.random.default_rng(0)
    means = random.normal(size=(4, 3)) * np.array([0, 0.3, 3, 30])[:, None]
    factors, sigmas, saddles = random.normal(size=(4, 3, 3)), np.array([2.3, 1.0, 3.1, 4.5]), np.zeros(4)
    for change in (0.0, 1e-5, 1e-4, 1e-3, 0.1, 3.0):
        factors = factors + change * random.normal(size=factors.shape)
        covariances = factors @ factors.mT
        kept = quantile_along(means, *np.linalg.eigh(covariances), sigmas, saddles)
        exact = norm_quantile(means, covariances, sigmas)
        assert saddles.all()
        assert kept.excess == pytest.approx(exact.excess, rel=10 * ROUGH_SADDLE**2)
        assert kept.by_covariance == pytest.approx(exact.by_covariance, abs=10 * ROUGH_SADDLE)
        assert kept.by_mean == pytest.approx(exact.by_mean, abs=10 * ROUGH_SADDLE)


@pytest.mark.parametrize("push", ["jolt / k", "drift / k", "jolt * x^2", "1e-4 * x / k"])
def test_slopes_follow_what_acts_on_the_noise_or_on_a_small_entry(push):
    """A and B all but stay as they were."""
    problem = compile_model(
        parse(f"""
            variable k; state x; state v; control u; noise jolt = normal(1); noise drift = white(1)
            dynamics {{ x' = u; v' = u + {push} }}
            timeline {{ event a at 0; phase p in 2 segments; event b at 2 }}
            at a {{ disperse x sigma 1 }}; at b {{ std(v) <= 1 }}
            minimize k^2
        """)
    )
    lincov = CovarianceAnalysis(problem, Steps(steppers_of(problem), [Scheme(4, 1)] * len(problem.flight.modes)))
    policy, scale = Policy.of_gains(np.zeros((2, 1, 2))), np.ones(problem.layout.size)

    def differences(size, last=None):
        point = np.full(scale.size, size)
        point[problem.layout.control_index] = 0.0
        if "k" not in push:
            point[problem.layout.global_index] = 1.0
        here = lincov.analyse(point, policy)
        found = Differences.at(lincov.linearizer, point, lincov.system(point), scale, last)
        return found, Sensitivities(lincov).slopes(here, np.eye(here.spreads.size), None, found).point

    (_, slopes), (_, fresh) = differences(3.0, differences(1.0)[0]), differences(3.0)
    assert fresh.any()
    assert slopes == pytest.approx(fresh, abs=0.01 * np.abs(fresh).max())
