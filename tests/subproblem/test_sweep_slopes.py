"""What the sweeps descend on: its slope against differences, and its short cuts against the long way."""

from dataclasses import replace

import numpy as np
import pytest

import rtdsl
from rtdsl.solve.stochastic import policy_search
from rtdsl.subproblem.riccati import own_noise, plant
from rtdsl.subproblem.riccati.objective import Objective
from rtdsl.subproblem.riccati.plant import Plant

# Two burns with execution errors in four directions, among ten states of which six are biases.
COAST = """
state r[2]; state v[2]; impulse dv[2]
noise e[2] = gates(dv, magnitude = 5%, pointing = 3 deg); noise w[2] = white(0.01)
noise push[2] = bias(0.01); noise offset[2] = bias(0.01); noise lift[2] = bias(1e-6)
dynamics { r' = v; v' = -0.1 * sin(r) + push * (1 + r.x) + lift * r.y + w }
timeline { event a at 0; phase p in 1 segment; event one at 1; phase q in 2 segments; event two at 3
           phase s in 1 segment; event b at 4 }
always { measure r + offset sigma [0.02, 0.05] }
at a { r == [1, 0]; v == 0; disperse r sigma [0.1, 0.2]; disperse v sigma 0.05 }
at one, two { jump v = v + dv + e }
at b { r == [0.5, 0.1]; std(r) <= 0.1 }
minimize quantile(99%, total(norm(dv)))
"""


class Caught(Exception):
    pass


@pytest.fixture(scope="module")
def first_search():
    """The arguments of the first search."""

    def catch(*arguments, has_memory):
        raise Caught(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Caught) as caught:
        patch.setattr(policy_search, "Search", catch)
        rtdsl.parse(COAST).solve(samples=0)
    return caught.value.args


def objective_of(first_search):
    inputs, demands, corners = first_search
    made = Plant(inputs, has_memory=False)
    objective = Objective(inputs, made, corners, demands.effort)
    objective.correlate(demands.totals, demands.charges, 0.0)
    return made, objective, demands.charges


def moved(objective, seed, size):
    mask, random = objective.sweeps.mask, np.random.default_rng(seed)
    change = np.zeros(mask.shape)
    change[mask] = size * random.standard_normal(mask.sum())
    return change


@pytest.mark.parametrize("seed", range(3))
def test_the_slope_is_that_of_the_value(first_search, seed):
    made, objective, charges = objective_of(first_search)
    gains, change = made.start + moved(objective, seed, 0.2), moved(objective, 10 + seed, 1e-4)
    here = objective(gains, charges)
    slope = objective.slope(here, charges)[0]
    more, less = (objective(gains + sign * change, charges) for sign in (1, -1))
    assert np.vdot(slope, change) == pytest.approx((more.value - less.value) / 2, rel=2e-3)

    (correlations,), weights = objective._correlations, np.zeros(here.flow.joint.shape)
    own = correlations.slope(here.flow, here.correlated[0], weights) + objective.sweeps.backward(here.flow, weights)[0]
    assert np.vdot(own, change) == pytest.approx((more.unseen - less.unseen) / 2, rel=1e-5)
    assert abs(here.unseen) > 1e-5


def test_no_spread_is_rewarded_for_growing_while_a_bound_is_missed(first_search):
    inputs, demands, corners = first_search
    made, objective, charges = objective_of((inputs, demands, replace(corners, missed=corners.missed + 0.1)))
    for slopes in objective(made.start, charges).measured.slopes:
        values = np.linalg.eigvalsh(slopes)
        assert values.min() >= -1e-12 * values.max()


def test_a_few_axes_and_a_few_biases_give_what_all_of_them_give(first_search, monkeypatch):
    def values():
        made, objective, charges = objective_of(first_search)
        return made.size, objective(made.start + moved(objective, 0, 0.2), charges).measured.values

    loop = first_search[0].loop
    assert own_noise._felt(loop).tolist() == [0, 1, 2, 3, 4, 5]
    size, short = values()
    monkeypatch.setattr(plant, "_error_axes", lambda _, hidden: (np.tile(np.eye(10), (len(hidden) + 1, 1, 1)),) * 2)
    monkeypatch.setattr(own_noise, "_felt", lambda _: np.arange(10))
    whole_size, whole = values()
    assert whole_size - size == 6
    assert short == pytest.approx(whole, rel=1e-5)
