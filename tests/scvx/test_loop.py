"""The loop on a toy: the least x + y on the unit circle."""

import cvxpy as cp
import numpy as np
import pytest

from rtdsl.scvx.loop import Criteria, Ending, Loop, Proposal
from rtdsl.scvx.penalty import Merit, Penalty
from rtdsl.scvx.trust_region import RULES
from rtdsl.subproblem.mean import VirtualBuffer


class Circle:
    def __init__(self, radius_squared=1.0, fails_above=np.inf, slope=1.0):
        self.radius_squared, self.fails_above, self.slope = radius_squared, fails_above, slope

    def merit(self, point):
        return Merit(point.sum(), np.array([point @ point - self.radius_squared]))

    def tolerance(self, merit):
        return 1e-7

    def violation(self, point):
        return abs(self.merit(point).residuals[0])

    def adopt(self, candidate):
        return candidate

    def propose(self, reference, penalty, radius, damping):
        if penalty.weight > self.fails_above:
            return None
        step, here = cp.Variable(2), self.merit(reference)
        rows = here.residuals + 2 * reference[None] @ step
        buffered, trust = VirtualBuffer(rows, penalty), cp.abs(step) <= radius
        cost = here.cost + self.slope * cp.sum(step) + abs(penalty.multipliers[0]) * cp.sum_squares(step)
        cp.Problem(cp.Minimize(cost + buffered.price), [*buffered.constraints, trust]).solve(cp.CLARABEL)
        moved, predicted = reference + step.value, Merit(cost.value, rows.value)
        tried, slope = (moved, self.merit(moved)), trust.dual_value.sum()
        return Proposal(here, predicted, lambda _: tried, step.value, buffered.duals(), slope)


def run(landscape, rule="original", tau=2.0, weight=10.0):
    penalty = Penalty(np.array([True]), np.zeros(1), weight, tau)
    return Loop(landscape, np.array([0.3, -1.4]), penalty, Criteria(RULES[rule], 1e-7, 150)).run(lambda *_: False)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("tau", [1.1, 2.0])
def test_each_rule_and_penalty_reaches_the_optimum(rule, tau):
    finish = run(Circle(), rule, tau)
    assert finish.ending is Ending.CONVERGED
    assert finish.point == pytest.approx([-(0.5**0.5)] * 2, abs=1e-3)
    assert finish.duals == pytest.approx([0.5**0.5], abs=1e-2)


def test_the_safeguard_lowers_a_weight_that_the_solver_cannot_take():
    assert run(Circle(fails_above=500), weight=1e4).ending is Ending.CONVERGED


def test_a_collapsed_trust_region_is_not_convergence():
    assert run(Circle(slope=-1.0)).ending in (Ending.STALLED, Ending.ITERATIONS)


def test_a_solver_that_always_fails_ends_the_loop():
    assert run(Circle(fails_above=0)).ending is Ending.FAILED


@pytest.mark.parametrize(
    ("ratio", "original", "two_sided"),
    [(-0.1, None, None), (0.1, 0.5, 0.5), (0.6, 1, 1), (0.8, 3, 1), (1.05, 3, 3), (1.7, 3, 0.5), (2.5, 3, None)],
)
def test_acceptance_rules(ratio, original, two_sided):
    judgements = [rule(ratio) for rule in RULES.values()]
    assert [j.factor if j.accept else None for j in judgements] == [original, two_sided]


def test_the_penalty_is_the_papers():
    penalty = Penalty(np.array([True, False]), np.array([2.0, 3.0]), 10.0, 1.1)
    assert penalty.total(Merit(1.0, np.array([-0.2, -5.0]))) == pytest.approx(1 - 0.4 + (2**1.1 / 1.1 + 2) / 10)


class Seesaw(Circle):
    """Each step undoes the last, from well inside the trust region, and gains half of what it promised."""

    def violation(self, point):
        return 0.0

    def propose(self, reference, penalty, radius, damping):
        step, met = np.array([-np.sign(reference[0]) * min(radius, 1e-2), 0.0]), np.zeros(1)
        gain, after = step @ step, np.array([np.sign(step[0]), 0.0])
        tried = after, Merit(-gain / 2, met)
        return Proposal(Merit(0.0, met), Merit(-gain, met), lambda _: tried, step, met, 0.0)


def test_a_cycle_of_short_steps_shrinks_the_trust_region():
    assert run(Seesaw()).ending is Ending.CONVERGED
