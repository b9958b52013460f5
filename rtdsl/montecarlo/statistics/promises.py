"""The promises of a design, and the running totals by which each is judged."""

from dataclasses import dataclass
from math import ceil

import casadi as ca
import numpy as np

from rtdsl.compile import Problem
from rtdsl.compile.path_constraints import path_constraint
from rtdsl.compile.requirements import Requirement
from rtdsl.montecarlo.simulate.simulator import Batch, Simulator
from rtdsl.montecarlo.statistics.paths import PathWatch
from rtdsl.montecarlo.tuning import GROUPS, LIMIT_TOLERANCE, STEADY, TAIL
from rtdsl.numerics.numpy_eval import Known, Tape, Value, record, stacked
from rtdsl.solve.design import Design


@dataclass(frozen=True, eq=False)
class Breaches:
    """``worst`` (sites, elements, some) has the largest excesses among the first ``pooled`` flights, descending."""

    joint: np.ndarray  # (sites,) flights that break any element
    each: np.ndarray  # (sites, elements)
    worst: np.ndarray
    pooled: int
    enough: float  # flights to pool
    ever: int  # flights that break it anywhere, at a node or between two
    at_nodes: int  # those of them that do at a node
    inside: np.ndarray  # (steps, sites) those that do at each site of the `PathWatch`, if there is one

    def __add__(self, later: "Breaches") -> "Breaches":
        worst, pooled = self.worst, self.pooled
        if pooled < self.enough:
            pooled += later.pooled
            worst = _largest(np.dstack([worst, later.worst]), pooled, self.enough)
        joint, each, ever = self.joint + later.joint, self.each + later.each, self.ever + later.ever
        return Breaches(
            joint, each, worst, pooled, self.enough, ever, self.at_nodes + later.at_nodes, self.inside + later.inside
        )


@dataclass(frozen=True, eq=False)
class Products:
    """The outer products of the deviations from the nominal, summed over the ``counts`` flights of each group."""

    sums: np.ndarray  # (sites, groups, elements, elements)
    counts: np.ndarray  # (groups,)

    def __add__(self, later: "Products") -> "Products":
        return Products(self.sums + later.sums, self.counts + later.counts)


@dataclass(frozen=True, eq=False)
class ChanceWatch:
    """Counts the flights that break a chance constraint. ``tolerance`` is the solver's."""

    excess: Tape
    tolerance: np.ndarray  # (sites, elements)
    risk: np.ndarray  # (sites,)
    reads_state: bool
    path: PathWatch | None

    def tally(self, simulator: Simulator, batch: Batch, point: list[Value], luck: np.ndarray) -> Breaches:
        """``luck`` (flights,) is uniform from 0 to 1, and decides the crossings that fall between two sites."""
        flights = len(luck)
        excess = stacked(self.excess(point), flights).reshape(*self.tolerance.shape, flights)
        excess[np.isnan(excess)] = np.inf
        tolerance, enough = self._forgiven(excess), TAIL / self.risk.max()
        is_broken = excess > tolerance[..., None]
        at_node, inside, kept = is_broken.any(axis=(0, 1)), np.zeros((0, 0), int), np.ones(flights)
        if self.path:
            inside, kept = self.path.tally(simulator, batch, point, tolerance.max(axis=0))
        return Breaches(
            joint=is_broken.any(axis=1).sum(axis=1),
            each=is_broken.sum(axis=2),
            worst=_largest(excess, flights, enough),
            pooled=flights,
            enough=enough,
            ever=int(np.sum(at_node | (luck >= kept))),
            at_nodes=int(np.sum(at_node)),
            inside=inside,
        )

    def _forgiven(self, excess: np.ndarray) -> np.ndarray:
        """How far past its limit a flight may be. A state's size says nothing of that: a gate at 1 au may be narrow.

        The solver's own tolerance holds only where all flights are alike and sit on the limit, as without feedback.
        """
        finite = np.ma.masked_invalid(excess)
        mean, sigma = finite.mean(axis=2).filled(0.0), finite.std(axis=2).filled(0.0)
        is_steady = (
            (sigma <= STEADY * self.tolerance) & (mean > -sigma) if self.reads_state else sigma <= self.tolerance
        )
        return np.where(is_steady, self.tolerance, np.minimum(self.tolerance, LIMIT_TOLERANCE * sigma))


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
    constraint = path_constraint(problem, requirement)
    path = PathWatch.of(problem, constraint, known_nominal(problem, design)) if constraint else None
    states = problem.flown.point[problem.layout.state_index.ravel().tolist()]
    reads_state = bool(ca.depends_on(requirement.flown, states))
    return ChanceWatch(excess, design.tolerances[requirement.rows], requirement.risk, reads_state, path)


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
