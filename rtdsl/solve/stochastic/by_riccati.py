"""SCvx* on the trajectory alone, with the best policy for each trial path found by Riccati sweeps.

The two sides trade the room in each row that has an allowance. The subproblem prices it, knowing how the policy would
answer a change of price. The policy then pays that price, and more if it takes more than it was given: little more
where the nominal has been seen to make room at a steady price, and much more where it has not.
"""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from rtdsl.numerics.floors import LEAST_DIVISOR
from rtdsl.scvx.loop import Proposal
from rtdsl.scvx.penalty import Merit, Penalty
from rtdsl.scvx.tuning import FIRST_RADIUS
from rtdsl.solve.context import SolveContext, StageResult
from rtdsl.solve.stochastic import tuning
from rtdsl.solve.stochastic.iterate import Feedback, Iterate
from rtdsl.solve.stochastic.judge import Judge
from rtdsl.solve.stochastic.local_model import Allowances
from rtdsl.solve.stochastic.policy_search import Offer, PolicySearch, usual_stake
from rtdsl.solve.stochastic.scvx_problem import MissionScvx
from rtdsl.subproblem.assemble import Solved, solve_subproblem
from rtdsl.subproblem.mean import LocalModel

LOG = logging.getLogger(__name__)

JUDGED_FIRMNESS = 2.0  # at most: a step is not to fail for a miss that the next search will take back
UNMET = 0.05  # of its allowance: a row that a subproblem misses by more is not yet for the policy to mend
STILL = 1e-6  # a step of the path that is shorter is no more than a change of prices, which no radius could mend
LEAST_MOVE = 1e-3  # of its allowance: a row that the nominal moves by less counts as one that it cannot move


class RiccatiScvx(MissionScvx):
    def __init__(self, context: SolveContext, start: StageResult, feedback: Feedback) -> None:
        super().__init__(context, start, feedback)
        self._search = PolicySearch(context.problem, start.form)
        self._failures = 0  # of steps from the present reference
        is_resumed = feedback.floor == tuning.LAST_FLOOR
        self.start = self._resumed(self.start) if is_resumed else self._opened(self.start)

    def propose(self, reference: Iterate, penalty: Penalty, radius: float, damping: float) -> Proposal[Iterate] | None:
        """The loop asks for ``damping`` only once it is stationary."""
        assert reference.settlement is not None
        try:
            model, self._radius = self._model(reference, penalty), radius
            response = reference.settlement.response()
        except np.linalg.LinAlgError:
            LOG.info("the slopes of the spreads are not finite")
            return None
        if response:  # a step that failed may have counted on the policy for too much
            model = replace(model, response=replace(response, root=response.root / 2**self._failures))
        self._failures += 1
        allowances = Allowances(model.values, model.by_spread, reference.spreads, model.defects)
        penalty = _tempered(penalty, allowances, reference.settlement.prices)
        solved = solve_subproblem(model, penalty, radius, "", None, tuning.PATH_ACCURACY, self._solver)
        if solved is None:
            return None

        prices, targets = np.maximum(solved.duals, 0.0), np.maximum(solved.predicted.residuals, 0.0)
        # Where the subproblem leaves a row unmet, more room is to be had at the penalty's price.
        penalised = penalty.weights * allowances.sizes[: model.rows] / np.maximum(prices, LEAST_DIVISOR)
        firmness = self._firmness(reference, model, solved, allowances)
        firmness = np.where(
            targets > UNMET * allowances.sizes[: model.rows], np.clip(penalised, tuning.SOFT, firmness), firmness
        )
        offer = Offer(prices, targets, firmness, tuning.DAMPING)
        if damping:
            firmness, damping = np.full(prices.size, tuning.HARD), min(damping, tuning.SETTLED_DAMPING)
            offer = Offer(prices, targets, firmness, damping, tuning.LAST_UPDATES)
        judged, stiffness = replace(offer, firmness=np.minimum(offer.firmness, JUDGED_FIRMNESS)), np.zeros(model.rows)
        stiffness[allowances.rows] = self._search.charges(allowances, judged).stiffness / 2
        judge = Judge(solved.predicted, solved.duals, stiffness)
        # Once a step has failed, its correction is held to the trust region too, or no radius would make one safe.
        reach = radius if self._failures > 1 else np.inf
        moved = partial(self._moved, replace(reference, duals=solved.duals), model, solved, penalty, judge, reach=reach)
        return Proposal(
            before=judge(model.values, model.values),
            predicted=solved.predicted,
            trial=lambda share: self._tried(moved(share, closes=bool(damping))[0], reference, model, judge, offer),
            step=solved.step[: model.trusted],
            duals=solved.duals,
            radius_dual=solved.radius_dual,
            unsettled=reference.settlement.unsettled,
        )

    def adopt(self, candidate: Iterate) -> Iterate:
        self._failures = 0
        return super().adopt(candidate)

    def _opened(self, point: Iterate) -> Iterate:
        """With a good policy for the first path, at the prices that the path came with."""
        is_bound, given = self._search.is_bound, np.maximum(point.duals, 0.0)
        firmness = np.where(is_bound, tuning.HARD, np.where(given > tuning.PRICED, tuning.SOFT, 1.0))
        prices, gains = given, []
        for _ in range(tuning.MOST_OPENINGS):
            found, gain = self._improved(point, Offer(prices, 0 * prices, firmness, reach=FIRST_RADIUS))
            assert found.settlement is not None
            most = tuning.MOST_STAKE / np.maximum(self._allowances(found).sizes[: prices.size], tuning.LEAST_SIZE)
            prices = np.where(is_bound, np.minimum(found.settlement.prices, np.maximum(most, given)), given)
            point = self._refreshed(replace(found, duals=np.where(is_bound, prices, found.duals)), is_rough=True)
            if gain < tuning.OPENED * self._tolerance(point) or self._context.stopping.spent:
                break
            gains.append(gain)
            if len(gains) > 2 and gain > tuning.VALLEY * gains[-2]:
                self._search.steps = tuning.STEPS_IN_VALLEY
        return point

    def _resumed(self, point: Iterate) -> Iterate:
        """With its own policy, all but as it is."""
        prices, firmness = np.maximum(point.duals, 0.0), np.where(self._search.is_bound, tuning.HARD, 1.0)
        targets = np.maximum(self._values(point)[: prices.size], 0.0) * ~self._search.is_bound
        found = self._improved(point, Offer(prices, targets, firmness, tuning.DAMPING))[0]
        return self._refreshed(found, is_rough=True)

    def _firmness(self, reference: Iterate, model: LocalModel, solved: Solved, allowances: Allowances) -> np.ndarray:
        """Halfway, in the logarithm, to what this step shows: how a price changed for the room that was made."""
        assert reference.settlement is not None
        sizes, moved = allowances.sizes[: model.rows], np.abs(model.jacobian @ solved.step)[: model.rows]
        rise = np.abs(solved.duals - reference.duals) / np.maximum(solved.duals, reference.duals).clip(LEAST_DIVISOR)
        seen = rise * sizes / np.maximum(moved, LEAST_MOVE * sizes + LEAST_DIVISOR)
        firmness = np.sqrt(reference.settlement.firmness * np.clip(seen, tuning.SOFT, 2 * tuning.HARD))
        return np.where(self._search.is_bound, tuning.HARD, np.minimum(firmness, tuning.HARD))

    def _tried(
        self, moved: Iterate, reference: Iterate, model: LocalModel, judge: Judge, offer: Offer
    ) -> tuple[Iterate, Merit] | None:
        assert reference.analysis is not None
        try:
            followed = self._analysed(moved, reference.analysis.loop.policy)
            point, gain = self._improved(followed, offer)
        except np.linalg.LinAlgError:
            LOG.info("the covariances of a trial step are not finite")
            return None
        if gain > tuning.ANEW and point.feedback:
            point = replace(point, feedback=replace(point.feedback, calibrations=1))
        assert point.analysis is not None and followed.analysis is not None and point.settlement is not None
        spreads = point.analysis.as_modelled({}, followed.analysis.loop.policy)
        spreads[model.frozen] = reference.spreads[model.frozen]
        merit = judge(self._values(point), self._values(replace(point, spreads=spreads)))
        merit = replace(merit, cost=merit.cost + point.settlement.unseen)
        unsettled = max(point.settlement.unsettled, tuning.LASTING * min(gain, judge.predicted.cost - merit.cost))
        if moved.moved < STILL and merit.cost > judge.predicted.cost:  # the search alone has moved, and it never loses
            merit = replace(merit, cost=judge.predicted.cost)
        return replace(point, settlement=replace(point.settlement, unsettled=unsettled)), merit

    def _improved(self, point: Iterate, offer: Offer) -> tuple[Iterate, float]:
        allowances = self._allowances(point)
        leeway = (allowances.values - self.required.values(point.z, point.spreads)) / 2
        return self._search.improved(point, allowances, offer, leeway, self._tolerance(point))

    def _refreshed(self, point: Iterate, *, is_rough: bool) -> Iterate:
        """A search meets its limits less finely than a conic solver, so it backs off as far as costs nothing."""
        if is_rough:
            allowances = self._allowances(point)
            stake = max(allowances.stake(point.duals) - allowances.sizes[-1], LEAST_DIVISOR)
            backoff = tuning.BACKOFF_COST * self._tolerance(point) / stake
            point = replace(point, backoff=min(max(backoff, tuning.LEAST_SWEEP_BACKOFF), tuning.MOST_BACKOFF))
        return super()._refreshed(point, is_rough=is_rough)

    def _allowances(self, point: Iterate) -> Allowances:
        return Allowances.at(self._form, point.z, point.spreads, point.backoff)

    def _tolerance(self, point: Iterate) -> float:
        return self.tolerance(Merit(self._values(point)[-1], np.zeros(0)))


def _tempered(penalty: Penalty, allowances: Allowances, paid: np.ndarray) -> Penalty:
    """A miss that the trust region keeps a step from mending would have any price, which the policy would then pay."""
    rows, weights = allowances.rows, penalty.weights.copy()
    usual = usual_stake(allowances, paid) / np.maximum(allowances.sizes[rows], tuning.LEAST_SIZE)
    most = tuning.MOST_LEAP * np.maximum(paid[rows], usual) / np.maximum(allowances.values[rows], LEAST_DIVISOR)
    weights[rows] = np.minimum(weights[rows], most)
    return replace(penalty, stiffness=weights / penalty.weight)
