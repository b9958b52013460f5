"""The promises of a design, and the running totals by which each is judged."""

from dataclasses import dataclass
from math import ceil

import casadi as ca
import numpy as np

from rtdsl.compile import Problem
from rtdsl.compile.requirements import Requirement
from rtdsl.montecarlo.statistics.intervals import GROUPS
from rtdsl.numerics.numpy_eval import Known, Tape, Value, record, stacked
from rtdsl.solve.design import Design

TAIL = 200  # the worst excesses are kept until about this many flights are allowed to break the promise


@dataclass(frozen=True, eq=False)
class Breaches:
    """``worst`` (sites, elements, some) has the largest excesses among the first ``pooled`` flights, descending."""

    joint: np.ndarray  # (sites,) flights that break any element
    each: np.ndarray  # (sites, elements)
    worst: np.ndarray
    pooled: int
    enough: float  # flights to pool

    def __add__(self, later: "Breaches") -> "Breaches":
        worst, pooled = self.worst, self.pooled
        if pooled < self.enough:
            pooled += later.pooled
            worst = _largest(np.dstack([worst, later.worst]), pooled, self.enough)
        return Breaches(self.joint + later.joint, self.each + later.each, worst, pooled, self.enough)


@dataclass(frozen=True, eq=False)
class Products:
    """The outer products of the deviations from the nominal, summed over the ``counts`` flights of each group."""

    sums: np.ndarray  # (sites, groups, elements, elements)
    counts: np.ndarray  # (groups,)

    def __add__(self, later: "Products") -> "Products":
        return Products(self.sums + later.sums, self.counts + later.counts)


@dataclass(frozen=True, eq=False)
class ChanceWatch:
    excess: Tape
    tolerance: np.ndarray  # (sites, elements)
    risk: np.ndarray  # (sites,)

    def tally(self, point: list[Value], flights: int) -> Breaches:
        excess = stacked(self.excess(point), flights).reshape(*self.tolerance.shape, flights)
        excess[np.isnan(excess)] = np.inf
        is_broken, enough = excess > self.tolerance[..., None], TAIL / self.risk.max()
        worst = _largest(excess, flights, enough)
        return Breaches(is_broken.any(axis=1).sum(axis=1), is_broken.sum(axis=2), worst, flights, enough)


@dataclass(frozen=True, eq=False)
class SpreadWatch:
    """``deviation`` is over the bound. ``size`` is what a ratio of 1 is in the units of the margin."""

    deviation: Tape
    size: np.ndarray  # (sites,)
    tolerance: np.ndarray  # (sites,) as a ratio

    def tally(self, point: list[Value], flights: int) -> Products:
        deviation = np.pad(stacked(self.deviation(point), flights), ((0, 0), (0, -flights % GROUPS)))
        dealt = np.moveaxis(deviation.reshape(len(self.size), -1, ceil(flights / GROUPS), GROUPS), 3, 1).copy()
        return Products(dealt @ dealt.mT, np.bincount(np.arange(flights) % GROUPS, minlength=GROUPS))


def promises(problem: Problem, *kinds: str) -> list[Requirement]:
    return [requirement for requirement in problem.requirements if requirement.kind in kinds]


def watch_chance(problem: Problem, design: Design, requirement: Requirement) -> ChanceWatch:
    assert requirement.risk is not None
    excess = record([problem.flown.point], requirement.flown, known_nominal(problem, design))
    return ChanceWatch(excess, design.tolerances[requirement.rows], requirement.risk)


def watch_spread(problem: Problem, design: Design, requirement: Requirement) -> SpreadWatch:
    rows, program = requirement.rows[:, 0], problem.program
    nominal = ca.substitute(requirement.flown, problem.flown.point, problem.planned.point)
    deviation = record([problem.flown.point], requirement.flown - nominal, known_nominal(problem, design))
    with_no_spread = ca.Function("size", [program.spreads], [program.margin[rows.tolist()]])
    size = with_no_spread(0).full().ravel()
    return SpreadWatch(deviation, size, design.tolerances[rows] / size)


def known_nominal(problem: Problem, design: Design) -> Known:
    return Known(problem.planned.point, design.point[: problem.layout.size])


def _largest(excess: np.ndarray, flights: int, enough: float) -> np.ndarray:
    count = ceil(TAIL * max(flights / enough, 1))
    return np.sort(excess, axis=2)[..., : -count - 1 : -1].copy()
