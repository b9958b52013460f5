"""Successive convexification with an augmented Lagrangian (SCvx*), for any `ScvxProblem`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Literal, Protocol, TypeVar

import numpy as np

from rtdsl.scvx.penalty import Merit, Penalty
from rtdsl.scvx.trust_region import SHRINK, Judgement

Point = TypeVar("Point")
Ending = Literal["converged", "infeasible", "stalled", "failed", "iterations", "stopped"]

FIRST_RADIUS, LEAST_RADIUS, MOST_RADIUS = 0.1, 1e-10, 10.0
GROWTH, PATIENCE = 2.0, 0.95  # the paper's beta and gamma
MOST_FAILURES = 6
MOST_FRUITLESS = 40  # accepted steps in a row that find no lower cost: the iterates are in a cycle
LEAST_HORIZON = 1e-3
SETTLING = 50.0
NEARLY_FEASIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class Proposal(Generic[Point]):
    candidate: Point
    predicted: Merit  # by the convex model
    actual: Merit
    step: np.ndarray
    duals: np.ndarray
    radius_dual: float  # what the subproblem would gain for each unit of radius
    bluntness: float  # what else the convex model may have left to gain, by overstating the problem on purpose


class ScvxProblem(Protocol[Point]):
    def merit(self, point: Point) -> Merit: ...

    def tolerance(self, merit: Merit) -> float:
        """The gain that is too small to matter."""

    def violation(self, point: Point) -> float:
        """The largest, judged by the true constraints, which the merit may overstate."""

    def propose(self, reference: Point, penalty: Penalty, radius: float) -> Proposal[Point] | None:
        """None if the convex solver fails."""

    def adopt(self, candidate: Point) -> Point | None:
        """The candidate as a reference, with all that the subproblem had frozen brought up to date; None if
        that shows it to be nonsense.
        """


@dataclass(frozen=True)
class Criteria:
    rule: Callable[[float], Judgement]
    feasible: float
    iterations: int


@dataclass(frozen=True, eq=False)
class Finish(Generic[Point]):
    ending: Ending
    point: Point
    duals: np.ndarray


class Loop(Generic[Point]):
    """A small change of cost proves nothing, since the trust region may have collapsed. So the loop first needs a
    subproblem whose duals show that not even a step to the *horizon* would gain. That is `FIRST_RADIUS`, unless
    shorter steps have been seen to undo one another. Then it *settles*, with ever shorter steps, until the point is
    feasible too.
    """

    def __init__(self, problem: ScvxProblem[Point], start: Point, penalty: Penalty, criteria: Criteria) -> None:
        self._problem, self._criteria = problem, criteria
        self._point, self._penalty, self._duals = start, penalty, penalty.multipliers
        self._radius, self._horizon, self._threshold = FIRST_RADIUS, FIRST_RADIUS, np.inf
        self._stationary_cost: float | None = None
        self._least_cost, self._fruitless, self._failures = np.inf, 0, 0
        self._last_step: np.ndarray | None = None
        self._shortfalls: list[float] = []

    def run(self, watch: Callable[[Point, bool], bool]) -> Finish[Point]:
        """``watch`` sees each iterate and whether its step was accepted, and returns whether to stop."""
        for _ in range(self._criteria.iterations):
            proposal = self._problem.propose(self._point, self._penalty, self._radius)
            self._failures += 1  # until the proposal proves sound
            if proposal is None:  # the paper's safeguard, applied harder each time
                self._penalty = replace(self._penalty, weight=self._penalty.weight / GROWTH**self._failures)
                self._shortfalls.clear()
            accepted = proposal is not None and self._judge(proposal)
            must_stop = watch(self._point, accepted)
            if ending := self._ending(accepted) or ("stopped" if must_stop else None):
                return Finish(ending, self._point, self._duals)
        return Finish("iterations", self._point, self._duals)

    def _judge(self, proposal: Proposal[Point]) -> bool:
        penalty, reference = self._penalty, self._problem.merit(self._point)
        before, predicted, actual = map(penalty.total, (reference, proposal.predicted, proposal.actual))
        expected = max(abs(before - predicted), self._problem.tolerance(proposal.predicted) / 100)
        judgement = self._criteria.rule(1 - (actual - predicted) / expected)
        length = float(np.abs(proposal.step).max(initial=0.0))
        adopted = self._problem.adopt(proposal.candidate) if judgement.accept else None
        if adopted is not None or not judgement.accept:
            self._failures = 0
        if adopted is None:
            self._radius = min(self._radius, length) / SHRINK
            return False

        self._point = adopted
        self._note_progress(proposal)
        self._note_stationarity(reference, proposal)
        self._resize(reference, proposal, judgement.factor, length)
        shortfall = penalty.largest(proposal.predicted)
        is_stuck = bool(self._shortfalls) and shortfall > max(self._shortfalls[-1] / 2, self._criteria.feasible)
        are_duals_sound = shortfall < NEARLY_FEASIBLE or (is_stuck and length < 0.5 * self._radius)
        if abs(before - actual) < self._threshold or are_duals_sound:
            self._threshold = abs(before - actual) if self._threshold == np.inf else PATIENCE * self._threshold
            growth = GROWTH**2 if is_stuck else GROWTH if shortfall > self._criteria.feasible else 1.0
            self._penalty = penalty.updated(proposal.duals, growth)
            self._shortfalls.append(shortfall)
        return True

    def _note_progress(self, proposal: Proposal[Point]) -> None:
        if self._penalty.largest(proposal.actual) < NEARLY_FEASIBLE:
            is_better = proposal.actual.cost < self._least_cost - self._problem.tolerance(proposal.actual)
            self._least_cost = proposal.actual.cost if is_better else self._least_cost
            self._fruitless = 0 if is_better else self._fruitless + 1

    def _note_stationarity(self, reference: Merit, proposal: Proposal[Point]) -> None:
        predicted = proposal.predicted
        tolerance = self._problem.tolerance(predicted)
        if self._stationary_cost is not None and abs(predicted.cost - self._stationary_cost) < 10 * tolerance:
            return
        gain = max(abs(_gain(reference, predicted, proposal.duals)), proposal.bluntness)
        gain += proposal.radius_dual * max(self._horizon - self._radius, 0.0)
        is_stationary = gain <= tolerance and self._penalty.largest(predicted) < NEARLY_FEASIBLE
        self._stationary_cost, self._duals = predicted.cost if is_stationary else None, proposal.duals

    def _resize(self, reference: Merit, proposal: Proposal[Point], factor: float, length: float) -> None:
        step, last, shortfall = proposal.step, self._last_step, self._penalty.largest(proposal.predicted)
        is_cramped = length > self._radius / 2
        needs_room = is_cramped and shortfall > max(self._criteria.feasible, self._penalty.largest(reference) / 3)
        # What a subproblem freezes can make the iterates swing or circle, which the ratio does not see.
        promised = _gain(reference, proposal.predicted, proposal.duals)
        kept = _gain(reference, self._problem.merit(self._point), proposal.duals)
        is_turning = last is not None and step @ last < 0.7 * np.linalg.norm(step) * np.linalg.norm(last)
        swings = is_turning and kept < 0.5 * promised and promised > 0 and length > LEAST_HORIZON
        if self._stationary_cost is not None and not needs_room:
            to_mend = min(self._problem.violation(self._point) / SETTLING, length / 3)
            self._radius = max(length / SETTLING, to_mend, SETTLING * shortfall, LEAST_RADIUS)
        elif factor < 1 or (swings and not needs_room):
            self._radius = max(min(self._radius, length) / SHRINK, LEAST_RADIUS)
            self._horizon = self._horizon if factor < 1 else min(length, self._horizon)
        elif is_cramped:
            self._radius = min(factor * self._radius, MOST_RADIUS)
            self._horizon = min(max(self._horizon, self._radius), FIRST_RADIUS)
        self._last_step = step

    def _ending(self, accepted: bool) -> Ending | None:
        if accepted and self._stationary_cost is not None:
            return "converged" if self._problem.violation(self._point) <= self._criteria.feasible else None
        recent = self._shortfalls[-4:]
        if len(recent) == 4 and recent[-1] > max(0.97 * recent[0], 1e-5) and np.abs(self._duals).max() > 1e4:
            return "infeasible"
        if self._fruitless > MOST_FRUITLESS:
            return "stalled"
        if self._failures >= MOST_FAILURES:
            return "failed"
        return "stalled" if self._radius < LEAST_RADIUS else None


def _gain(before: Merit, after: Merit, duals: np.ndarray) -> float:
    """In the Lagrangian, which neither credits nor charges a step for mending what was violated."""
    return float(before.cost - after.cost + duals @ (before.residuals - after.residuals))
