"""The promises of a design, and the running totals by which each is judged."""

from dataclasses import dataclass
from math import ceil

import casadi as ca
import numpy as np

from rtdsl.compile import Problem
from rtdsl.compile.path_constraints import path_constraint
from rtdsl.compile.requirements import Requirement
from rtdsl.montecarlo.simulate.simulator import Batch, Simulator
from rtdsl.montecarlo.statistics.paths import PathWatch, Peaks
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
    peaks: Peaks | None  # of a constraint throughout

    def __add__(self, later: "Breaches") -> "Breaches":
        worst, pooled = self.worst, self.pooled
        if pooled < self.enough:
            pooled += later.pooled
            worst = _largest(np.dstack([worst, later.worst]), pooled, self.enough)
        joint, each, ever = self.joint + later.joint, self.each + later.each, self.ever + later.ever
        at_nodes, inside = self.at_nodes + later.at_nodes, self.inside + later.inside
        peaks = self.peaks + later.peaks if self.peaks and later.peaks else None
        return Breaches(joint, each, worst, pooled, self.enough, ever, at_nodes, inside, peaks)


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
    is_throughout: bool

    def tally(self, simulator: Simulator, batch: Batch, point: list[Value], luck: int) -> Breaches:
        """The seed ``luck`` decides the crossings that fall between two sites."""
        flights = batch.states.shape[-1]
        excess = stacked(self.excess(point), flights).reshape(*self.tolerance.shape, flights)
        excess[np.isnan(excess)] = np.inf
        tolerance, enough = self._forgiven(excess), TAIL / self.risk.max()
        is_broken = excess > tolerance[..., None]
        peaks, inside = excess - tolerance[..., None], []
        sigma = _sigma(excess) if self.is_throughout else None
        if path := self.path:
            for step, along, peak in path.tally(simulator, batch, point, tolerance.max(axis=0), luck):
                inside.append((~(along <= 0).all(axis=1)).sum(axis=1))
                ends = np.ix_(np.array(path.ends[step]), path.elements)
                peaks[ends] = np.maximum(peaks[ends], peak)
                if sigma is not None:
                    sigma[ends] = np.maximum(sigma[ends], _sigma(along).max(axis=0))
        is_ever = (peaks > 0).any(axis=(0, 1))
        return Breaches(
            joint=is_broken.any(axis=1).sum(axis=1),
            each=is_broken.sum(axis=2),
            worst=_largest(excess, flights, enough),
            pooled=flights,
            enough=enough,
            ever=int(is_ever.sum()),
            at_nodes=int(is_broken.any(axis=(0, 1)).sum()),
            inside=np.array(inside, int),
            peaks=None if sigma is None else Peaks(peaks[..., is_ever], sigma, flights),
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
    tolerance = design.tolerances[requirement.rows]
    return ChanceWatch(excess, tolerance, requirement.risk, reads_state, path, requirement.sites.is_throughout)


def watch_spread(problem: Problem, design: Design, requirement: Requirement) -> SpreadWatch:
    rows, program = requirement.rows[:, 0], problem.program
    nominal = ca.substitute(requirement.flown, problem.flown.point, problem.planned.point)
    deviation = record([problem.flown.point], requirement.flown - nominal, known_nominal(problem, design))
    with_no_spread = ca.Function("size", [program.spreads], [program.margin[rows.tolist()]])
    size = with_no_spread(0).full().ravel()
    return SpreadWatch(deviation, size, design.tolerances[rows] / size)


def known_nominal(problem: Problem, design: Design) -> Known:
    return Known(problem.planned.point, design.point[: problem.layout.size])


def _sigma(excess: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(excess).std(axis=2).filled(0.0)


def _largest(excess: np.ndarray, flights: int, enough: float) -> np.ndarray:
    count = ceil(TAIL * max(flights / enough, 1))
    return np.sort(excess, axis=2)[..., : -count - 1 : -1].copy()
