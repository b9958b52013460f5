"""Successive convexification with an augmented Lagrangian, for any `ScvxProblem`.

This is SCvx* (Oguri, "Successive Convexification with Feasibility Guarantee via Augmented Lagrangian for Non-Convex
Optimal Control Problems", CDC 2023), with a search along a rejected step and a test of stationarity.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Generic, Protocol, TypeVar

import numpy as np

from rtdsl.scvx import tuning
from rtdsl.scvx.penalty import Merit, Penalty
from rtdsl.scvx.trust_region import SHRINK, Judgement

LOG = logging.getLogger(__name__)

Point = TypeVar("Point")


class Ending(Enum):
    CONVERGED = "converged"
    INFEASIBLE = "no nearby point misses the constraints by less"
    STALLED = "no step gains"
    FAILED = "the convex solver failed"
    ITERATIONS = "out of iterations"
    STOPPED = "stopped"


@dataclass(frozen=True, eq=False)
class Proposal(Generic[Point]):
    """``trial`` takes a share of the step, and gives that candidate with its merit, or None if it has none.

    A problem may have unknowns that the trust region does not hold, as a policy's are. ``unmoved_error`` then gives the
    convex model's error in those alone, and a part of the step may be tried.
    """

    before: Merit
    predicted: Merit  # by the convex model
    trial: Callable[[float], tuple[Point, Merit] | None]
    step: np.ndarray
    duals: np.ndarray
    radius_dual: float  # what the subproblem would gain for each unit of radius
    unsettled: float = 0.0  # what else the convex model may have left to gain, by overstating the problem on purpose
    unmoved_error: Callable[[], float] | None = None

    @property
    def length(self) -> float:
        return float(np.abs(self.step).max(initial=0.0))

    @property
    def gain(self) -> float:
        """In the Lagrangian, which neither credits nor charges a step for mending what was violated."""
        return float(
            self.before.cost - self.predicted.cost + self.duals @ (self.before.residuals - self.predicted.residuals)
        )


class ScvxProblem(Protocol[Point]):
    def tolerance(self, merit: Merit) -> float:
        """The gain that is too small to matter."""

    def violation(self, point: Point) -> float:
        """The largest, judged by the true constraints, which the merit may overstate."""

    def propose(self, reference: Point, penalty: Penalty, radius: float, damping: float) -> Proposal[Point] | None:
        """None if the convex solver fails. ``damping`` holds back the unknowns that ``radius`` does not."""

    def adopt(self, candidate: Point) -> Point:
        """The candidate, made ready to be the reference."""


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
    subproblem whose duals show that not even a step to the *horizon* would gain. That is the first radius, unless
    shorter steps have been seen to fail or to undo one another. Then it *settles*, with ever shorter steps, until the
    point is feasible too.
    """

    def __init__(self, problem: ScvxProblem[Point], start: Point, penalty: Penalty, criteria: Criteria) -> None:
        self._problem, self._criteria = problem, criteria
        self._point, self._penalty, self._duals = start, penalty, penalty.multipliers
        self._radius = self._horizon = tuning.FIRST_RADIUS
        self._shortfall = self._least_cost = np.inf
        self._stationary_cost: float | None = None
        self._fruitless = self._failures = self._blocked = 0
        self._damping = 0.0
        self._last_step: np.ndarray | None = None
        self._was_back = False

    def run(self, watch: Callable[[Point, bool], bool]) -> Finish[Point]:
        """``watch`` sees each iterate and whether its step was accepted, and returns whether to stop."""
        for _ in range(self._criteria.iterations):
            proposal = self._problem.propose(self._point, self._penalty, self._radius, self._damping)
            self._failures = self._failures + 1 if proposal is None else 0
            if proposal is None:  # the paper's safeguard, applied harder each time
                LOG.info("SCvx*: no step was found, so the penalty's weight falls")
                self._penalty = replace(self._penalty, weight=self._penalty.weight / tuning.GROWTH**self._failures)
            accepted = proposal is not None and self._advance(proposal)
            must_stop = watch(self._point, accepted)
            if ending := self._ending() or (Ending.STOPPED if must_stop else None):
                return Finish(ending, self._point, self._duals)
        return Finish(Ending.ITERATIONS, self._point, self._duals)

    def _advance(self, proposal: Proposal[Point]) -> bool:
        tolerance = self._problem.tolerance(proposal.predicted)
        was_stationary = self._stationary_cost is not None
        self._note_stationarity(proposal, tolerance)
        before, predicted = map(self._penalty.total, (proposal.before, proposal.predicted))
        noise = tuning.NOISE * max(tolerance, tuning.BLOCKED * self._price(proposal))
        for share in tuning.SHARES if proposal.unmoved_error else tuning.SHARES[:1]:
            if (tried := proposal.trial(share)) is None:
                continue
            actual, promised = self._penalty.total(tried[1]), share * (before - predicted)
            ratio = 1 - (actual - before + promised) / max(abs(promised), noise)
            if (judgement := self._criteria.rule(ratio)).accept:
                break
        else:
            LOG.info("SCvx*: rejected a step of %.1e, which promised %.1e", proposal.length, before - predicted)
            self._hold_back(proposal, share, max(before - predicted, noise))
            self._fruitless += 1
            return False

        if not was_stationary and abs(proposal.gain) + before - promised - actual > tuning.SURPRISE * tolerance:
            self._stationary_cost = None  # the step itself has shown that there was more to gain
        self._point, shortfall = self._problem.adopt(tried[0]), self._penalty.largest(proposal.predicted)
        LOG.info(
            "SCvx*: took %g of a step of %.1e (radius %.1e): gain %.1e of %.1e, ratio %.2f, "
            "buffers %.1e, violation %.1e%s",
            *(share, proposal.length, self._radius, proposal.gain, tolerance, ratio, shortfall),
            *(self._problem.violation(self._point), "" if self._stationary_cost is None else ", stationary"),
        )
        self._note_progress(tried[1], tolerance)
        self._update_penalty(proposal, shortfall)
        self._resize(proposal, share, judgement.factor, max(before - predicted, noise))
        return True

    def _update_penalty(self, proposal: Proposal[Point], shortfall: float) -> None:
        """As in any method of multipliers, they wait until this penalty has given most of what it can, unless the
        buffers are cheap. A weight that grew sooner would drive each subproblem to extremes.
        """
        price, feasible = self._price(proposal), self._criteria.feasible
        if price < tuning.CHEAP or proposal.gain < tuning.SPENT * price:
            is_stuck = shortfall > max(self._shortfall / 2, feasible)
            growth = tuning.GROWTH**2 if is_stuck else tuning.GROWTH if shortfall > feasible else 1.0
            self._penalty, self._shortfall = self._penalty.updated(proposal.duals, growth), shortfall
        if self._stationary_cost is not None:  # all that is left is to close the equalities' buffers
            left = np.abs(proposal.predicted.residuals[self._penalty.is_equality]).max(initial=0.0)
            self._penalty = self._penalty.firmer(min(max(left / feasible, 1.0), tuning.SETTLING))

    def _note_progress(self, actual: Merit, tolerance: float) -> None:
        if self._penalty.largest(actual) < tuning.NEARLY_FEASIBLE:
            is_better = actual.cost < self._least_cost - tolerance
            self._least_cost = actual.cost if is_better else self._least_cost
            self._fruitless = 0 if is_better else self._fruitless + 1

    def _note_stationarity(self, proposal: Proposal[Point], tolerance: float) -> None:
        predicted, shortfall = proposal.predicted, self._penalty.largest(proposal.predicted)
        gain = abs(proposal.gain) + proposal.radius_dual * max(self._horizon - self._radius, 0.0)
        # A heuristic, not a certificate: the buffers' price dwarfs the cost, and no step would lower it by much.
        price = self._price(proposal)
        is_dear = shortfall > tuning.LEAST_CONFLICT and price > tuning.DWARFS * shortfall
        # At such prices a subproblem may be solved so roughly that it loses. That counts once the buffers stand still.
        is_still = abs(shortfall - self._shortfall) < tuning.BLOCKED * shortfall
        is_blocked = is_dear and (gain + 2 * is_still * min(proposal.gain, 0.0)) < tuning.BLOCKED * price
        self._blocked = self._blocked + 1 if is_blocked else 0
        if self._stationary_cost is None or abs(predicted.cost - self._stationary_cost) > tuning.DRIFT * tolerance:
            is_stationary = max(gain, proposal.unsettled) <= tolerance and shortfall < tuning.NEARLY_FEASIBLE
            self._stationary_cost, self._duals = predicted.cost if is_stationary else None, proposal.duals

    def _price(self, proposal: Proposal[Point]) -> float:
        """Of what the subproblem leaves unmet."""
        return float(proposal.duals @ self._penalty.violations(proposal.predicted))

    def _resize(self, proposal: Proposal[Point], share: float, factor: float, promised: float) -> None:
        shortfall = self._penalty.largest(proposal.predicted)
        step, last, length = proposal.step, self._last_step, proposal.length
        is_cramped = length > self._radius / 2
        # A shorter step mends a linearisation's error, but not a miss that the subproblem itself has left.
        needs_room = shortfall > max(self._criteria.feasible, tuning.OWN_MISS * self._problem.violation(self._point))
        is_back = last is not None and step @ last < tuning.REVERSAL * np.linalg.norm(step) * np.linalg.norm(last)
        if self._stationary_cost is not None and not needs_room:
            to_mend = min(self._problem.violation(self._point) / tuning.SETTLING, length / 3)
            self._radius = max(length / tuning.SETTLING, to_mend, tuning.SETTLING * shortfall, tuning.LEAST_RADIUS)
            self._damping = min(max(tuning.DAMPING_STEP**2 * self._damping, tuning.SETTLED), tuning.MOST_DAMPING)
        elif share < 1 or factor < 1:
            self._hold_back(proposal, min(SHRINK * share, 1.0), promised)
        elif is_back and (is_cramped or (self._was_back and length > tuning.LEAST_HORIZON)):  # twice is a cycle
            self._shrink(length)
        elif is_cramped:
            self._radius = min(factor ** (1.0 if length < tuning.LONG else 0.5) * self._radius, tuning.MOST_RADIUS)
            self._horizon = min(max(self._horizon, self._radius), tuning.FIRST_RADIUS)
        if share == 1 and factor > 1 and self._stationary_cost is None:
            self._damping = self._damping / tuning.DAMPING_STEP if self._damping > tuning.FIRST_DAMPING else 0.0
        self._last_step, self._was_back = step, is_back

    def _hold_back(self, proposal: Proposal[Point], share: float, promised: float) -> None:
        """More than this share of the step was too much: of what the trust region holds, or of the rest."""
        is_untrusted = proposal.unmoved_error and proposal.unmoved_error() > tuning.BLAME * promised
        if proposal.unmoved_error and (is_untrusted or proposal.length < self._radius / tuning.MOST_SHRINKING):
            self._damping = max(tuning.DAMPING_STEP * self._damping, tuning.FIRST_DAMPING) / share
        if not is_untrusted or self._damping > tuning.MOST_DAMPING:
            self._shrink(share * proposal.length)

    def _shrink(self, length: float) -> None:
        """A step of this length went too far."""
        self._radius = min(self._radius, max(length, self._radius / tuning.MOST_SHRINKING)) / SHRINK
        self._horizon = max(min(length, self._horizon), tuning.LEAST_HORIZON)

    def _ending(self) -> Ending | None:
        if self._stationary_cost is not None and self._problem.violation(self._point) <= self._criteria.feasible:
            return Ending.CONVERGED
        if self._blocked >= tuning.MOST_BLOCKED:
            return Ending.INFEASIBLE
        if self._failures >= tuning.MOST_FAILURES:
            return Ending.FAILED
        if self._fruitless > tuning.MOST_FRUITLESS or self._radius < tuning.LEAST_RADIUS:
            return Ending.STALLED
        return None
