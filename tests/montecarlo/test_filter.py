"""The filter with its block triangular factor, against Kalman's equations and against a factor with no blocks."""

from dataclasses import replace

import numpy as np
import pytest

from rtdsl.montecarlo.simulate import factors, propagate
from rtdsl.montecarlo.simulate.factors import Factor, Gradient
from rtdsl.montecarlo.simulate.simulator import build_simulator

FLIGHTS, STATES = 7, 9
SCALE = np.logspace(-9, 9, STATES)
BLOCKS = [np.arange(STATES), np.array([0, 1, 5])]


def covariance(factor):
    """(flights, states, states), in units of `SCALE`."""
    every = tuple(range(STATES))
    return factor.covariances([every])[every].T / np.outer(SCALE, SCALE)


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(factors, "CHUNK", 20)


@pytest.mark.parametrize("moving", BLOCKS)
@pytest.mark.parametrize("sigmas", [[0.5], [0.3, 2.0, 1e-3, 1e4], [0.0, 0.7, 0.0]])
@pytest.mark.parametrize("states", [[0, 2, 5, 7], [3, 4, 6, 8], [0, 1, 5]])
def test_measurements_follow_kalmans_equations(moving, sigmas, states):
    random = np.random.default_rng(0)
    dense = random.standard_normal((STATES, STATES, FLIGHTS))
    factor, expected = Factor.of(dense * SCALE[:, None, None], moving), np.einsum("icn,jcn->nij", dense, dense)
    slopes = random.standard_normal((len(sigmas), len(states), FLIGHTS))
    sights = [factor.sight(Gradient(states, each / SCALE[states, None])) for each in slopes]
    gains, variances = factor.absorb(sights, [np.full(FLIGHTS, sigma**2) for sigma in sigmas])
    for slope, sigma, gain, variance in zip(slopes, sigmas, gains, variances, strict=True):
        cross = np.matvec(expected[..., states], slope.T)
        innovation = np.vecdot(cross[:, states], slope.T) + sigma**2
        expected -= cross[:, :, None] * cross[:, None] / innovation[:, None, None]
        assert variance == pytest.approx(innovation, rel=1e-9)
        assert (gain / SCALE[:, None]).T - cross / innovation[:, None] == pytest.approx(0, abs=1e-9)
    assert covariance(factor) == pytest.approx(expected, abs=1e-9)


def test_an_exact_measurement_of_which_the_moving_block_has_only_rounding_keeps_its_digits():
    random = np.random.default_rng(1)
    dense = random.standard_normal((STATES, STATES, FLIGHTS))
    dense[0] = dense[2] / 3 + dense[3] / 7
    factor, prior = Factor.of(dense * SCALE[:, None, None], BLOCKS[1]), np.einsum("icn,jcn->nij", dense, dense)
    factor.absorb([factor.sight(Gradient([0], np.ones((1, FLIGHTS))))], [np.zeros(FLIGHTS)])
    assert covariance(factor) == pytest.approx(prior - prior[..., :1] * prior[:, :1] / prior[:, :1, :1], abs=1e-11)


@pytest.mark.parametrize("moving", BLOCKS)
@pytest.mark.parametrize("is_shared", [True, False])
def test_a_step_moves_the_covariance_and_adds_its_noise(moving, is_shared):
    random = np.random.default_rng(2)
    dense = random.standard_normal((STATES, STATES, FLIGHTS))
    dense[:, 6:] = 0.0
    factor = Factor.of(dense * SCALE[:, None, None], moving)
    whole, noise = np.repeat(np.eye(STATES)[None], FLIGHTS, axis=0), np.zeros((FLIGHTS, STATES, 2))
    whole[:, moving] = random.standard_normal((1 if is_shared else FLIGHTS, len(moving), STATES)) * (
        np.arange(STATES) != 4
    )
    noise[:, moving] = random.standard_normal((FLIGHTS, len(moving), 2))
    transition = np.moveaxis(whole * np.outer(SCALE, 1 / SCALE), 0, -1)[moving]
    own = np.einsum("ijn,jcn->icn", transition[:, moving], factor.own)
    added = np.moveaxis(noise * SCALE[:, None], 0, -1)[moving]
    factor.step(transition[..., 0] if is_shared else transition, np.hstack([own, added]))
    expected = whole @ np.einsum("icn,jcn->nij", dense, dense) @ whole.mT + noise @ noise.mT
    assert covariance(factor) == pytest.approx(expected, abs=1e-10)


CART = """state x\nstate v\ncontrol u\nimpulse kick
noise push[4] = bias(0.02)
noise gust = markov(0.02, tau = 0.8)
noise offset[5] = bias(0.03)
noise tilt = consider(0.02)
noise w = white(0.01)
noise h = normal(0.02)
noise e = gates(kick, magnitude = 5%)
dynamics {{ x' = v; v' = u + dot(push, [1, x, v, sin(t)]) + gust + tilt + w + h + {force} }}
timeline {{ event start at 0; phase out in 2 segments; event turn at 1; phase on in 3 segments; event finish at 3 }}
at start {{ disperse x sigma 0.05; disperse v sigma 0.05 }}
at turn {{ jump v = (1 + offset[4]) * v + kick + e }}
always {{ {measure} }}
minimize mean(integral(u^2))
"""
CURVED = "measure x^2 * (1 + offset[0]) + offset[1] + tilt sigma 0.01; measure v + x * offset[2] + offset[3] sigma 0.02"


def fly(by_hand, force, measure, flights=40):
    text = CART.format(force=force, measure=measure)
    start = np.r_[0.5, 0.4, np.zeros(11)]
    problem, design = by_hand(text, start=start, control=0.1, gain=-0.1, covariance=1e-3 * np.eye(13))
    simulator, random = build_simulator(problem, design, design.uncertainty), np.random.default_rng(0)
    return simulator, simulator.fly(flights, lambda count: random.standard_normal((count, flights)))


@pytest.mark.parametrize("force", ["0", "-0.2 * sin(x)", "where(x > 1, -0.2, 0)"])
@pytest.mark.parametrize(
    "measure",
    ["guess u = 0", CURVED, "measure x + offset[0] + tilt sigma 0; measure v + offset[1] sigma 0.02 every 0.3"],
    ids=["states", "curved", "tracking"],
)
def test_flights_are_the_same_with_a_dense_factor(by_hand, monkeypatch, force, measure):
    simulator, blocks = fly(by_hand, force, measure)
    assert simulator.moving.tolist() == [0, 1, 6, 12]
    monkeypatch.setattr(propagate, "FEWEST_STILL", np.inf)
    simulator, dense = fly(by_hand, force, measure)
    assert len(simulator.moving) == 13
    assert dense.estimates[-1, 2].std() > 1e-3 and not dense.estimates[:, 12].any()
    assert blocks.estimates == pytest.approx(dense.estimates, abs=1e-9)
    assert blocks.states == pytest.approx(dense.states, abs=1e-9)


def test_a_faint_value_is_left_out_and_the_flights_stay(by_hand, monkeypatch):
    counts, absorb = set(), Factor.absorb

    def counted(factor, sights, noises):
        counts.add(len(sights))
        return absorb(factor, sights, noises)

    monkeypatch.setattr(Factor, "absorb", counted)
    measure = "measure x^3 sigma 1e8; " + CURVED
    _, without = fly(by_hand, "0", measure)
    assert counts == {2}
    monkeypatch.setattr("rtdsl.montecarlo.simulate.filter.FAINT", 0.0)
    _, whole = fly(by_hand, "0", measure)
    assert counts == {2, 3}
    assert without.estimates == pytest.approx(whole.estimates, abs=1e-8)


def test_a_value_of_no_state_changes_nothing(by_hand):
    _, batch = fly(by_hand, "0", "measure [t, x * 0] sigma 0.1")
    assert not batch.estimates[:, 2:].any()


def test_a_faint_value_that_is_not_a_number_loses_its_flight(by_hand):
    with np.errstate(invalid="ignore"):
        _, batch = fly(by_hand, "0", "measure sqrt(x - 0.47) sigma 1e8")
    assert 0 < np.isnan(batch.states[-1, 0]).sum() < 40


def test_a_term_too_flat_to_count_is_left_out_and_the_flights_stay(by_hand, monkeypatch):
    groups, covariances = set(), Factor.covariances

    def counted(factor, wanted):
        groups.update(wanted := list(wanted))
        return covariances(factor, wanted)

    monkeypatch.setattr(Factor, "covariances", counted)
    measure = "measure x^2 + 1e-4 * v * offset[0] sigma 0.01"
    _, without = fly(by_hand, "0", measure)
    assert groups == {(0,)}
    monkeypatch.setattr("rtdsl.montecarlo.simulate.filter.FLAT", 0.0)
    _, whole = fly(by_hand, "0", measure)
    assert max(map(len, groups)) == 3
    assert without.estimates == pytest.approx(whole.estimates, abs=1e-8)


@pytest.mark.parametrize(
    "measure", ["guess u = 0", "measure x + offset[0] + tilt sigma 0.01; measure v + offset[1] sigma 0.02 every 0.3"]
)
def test_one_covariance_serves_all_the_flights_of_a_linear_mission(by_hand, measure):
    text = CART.format(force="0", measure=measure).replace("[1, x, v, sin(t)]", "[1, t, t^2, sin(t)]")
    text = text.replace("(1 + offset[4]) * v + kick + e", "v + kick").replace("noise e = gates", "# ")
    start = np.r_[0.5, 0.4, np.zeros(11)]
    problem, design = by_hand(text, start=start, control=0.1, gain=-0.1, covariance=1e-3 * np.eye(13))
    simulator = build_simulator(problem, design, design.uncertainty)

    def flown(simulator):
        random = np.random.default_rng(0)
        return simulator.fly(40, lambda count: random.standard_normal((count, 40))).estimates

    assert simulator.is_alike
    assert flown(simulator) == pytest.approx(flown(replace(simulator, is_alike=False)), abs=1e-9)
