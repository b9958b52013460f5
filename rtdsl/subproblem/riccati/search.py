"""The best policy on a given path: descent, with the method of multipliers for the rows that only a policy can keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtdsl.compile.chance_constraints import Total
from rtdsl.lincov.policy import Policy
from rtdsl.lincov.terms import Term
from rtdsl.subproblem.policies.steering import SteeringInputs
from rtdsl.subproblem.riccati.descent import Descent
from rtdsl.subproblem.riccati.measures import Corners
from rtdsl.subproblem.riccati.objective import Charges, Objective
from rtdsl.subproblem.riccati.plant import Plant

FINER = 0.05  # of what matters: the descent stops once a few steps gain less
STUCK = 0.9  # of a row's miss: if so much is left after its price has risen, the policy has no hold on it
LARGEST_WORK = 4e9  # multiplications, in finding how the spreads answer their prices
ANSWER_ROWS = 6000  # answers times rows: on a fine mesh each row is a smaller part of the whole
CORRELATED = 20.0  # tolerances: if the rests of a total add less, its correlations are not worth their sweeps
MOST_ANSWERS = 64  # spreads that may answer: they make a dense block in a subproblem


@dataclass(frozen=True, eq=False)
class Demands:
    """The rows that are ``is_hard`` are to be met to within their ``leeway``. A gain below ``tolerance`` is nothing."""

    charges: Charges
    is_hard: np.ndarray
    leeway: np.ndarray
    most_prices: np.ndarray  # past which a row is the path's to keep
    tolerance: float
    effort: float  # the weight of the feedback used
    damping: float  # a change of the gains is charged this many times what Riccati's metric says
    updates: int  # of the multipliers, at most
    steps: int  # of the descent between two of those, at most
    totals: Sequence[Total]


class Search:
    def __init__(
        self,
        inputs: SteeringInputs,
        demands: Demands,
        corners: Corners,
        *,
        has_memory: bool,
    ) -> None:
        self._plant = Plant(inputs, has_memory=has_memory)
        self._objective = objective = Objective(inputs, self._plant, corners, demands.effort)
        descent, gains, charges = Descent(objective), self._plant.start, demands.charges
        objective.correlate(demands.totals, charges, CORRELATED * demands.tolerance)
        objective.damp(charges, demands.damping)
        tolerance, missed, may_rise = demands.tolerance, np.full(charges.rows.size, np.inf), demands.is_hard.copy()
        for _ in range(demands.updates):
            self._here, self.unsettled = descent.run(gains, charges, demands.steps, FINER * tolerance)
            self.charges, self.directions, gains = charges, objective.measures.directions(), self._here.flow.gains
            exact = objective(gains, charges, is_exact=True)
            rows, prices = exact.rows, self._here.prices
            may_rise &= (self._here.rows < STUCK * missed) | (self._here.rows < demands.leeway)
            is_missed = may_rise & (rows > demands.leeway)
            wasted = np.maximum(-rows, 0.0) * may_rise @ prices + prices @ (rows - self._here.rows)
            if not is_missed.any() and max(wasted, self.unsettled) < 0.2 * demands.tolerance:
                break
            objective(gains, charges)
            for batch in objective.measures.batches:
                batch.follow()
            at_stake = (charges.stiffness * rows**2 / 2)[is_missed].min(initial=np.inf)
            tolerance, missed = min(demands.tolerance, at_stake), np.where(is_missed, rows, np.inf)
            charges = replace(
                charges, prices=np.where(may_rise, np.minimum(prices, demands.most_prices), charges.prices)
            )
            may_rise &= prices < demands.most_prices
        self.evaluations = descent.evaluations
        objective.undamp()
        _, self._hessian, self.by_noise = objective.slope(self._here, self.charges)

    @property
    def prices(self) -> np.ndarray:
        """Of the rows, at which the policy is the best."""
        return self._here.prices

    def policy(self, share: float) -> Policy:
        """This share of the way from the reference's."""
        return self._plant.policy(self._gains(share))

    def unseen(self, share: float) -> float:
        """What that policy costs beyond what its spreads show, by how it correlates the norms of totals."""
        is_known = share == 1 or not self._here.correlated
        return (self._here if is_known else self._objective(self._gains(share), self.charges)).unseen

    def _gains(self, share: float) -> np.ndarray:
        return share * self._here.flow.gains + (1 - share) * self._plant.start

    @cached_property
    def spread_prices(self) -> np.ndarray:
        return self._objective.spread_prices(self._here, self.charges)

    def priced(self) -> list[tuple[Term, np.ndarray]]:
        return self._objective.measures.priced(self._here.measured, self.spread_prices[self._objective.spread_of])

    def compliance(self, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As many of the first of these spreads as is cheap, and the matrix C by which they would fall for a rise of
        their prices: C = G inv(M) G', for their slopes G in the gains and Riccati's metric M.
        """
        objective, here = self._objective, self._here
        joint = here.flow.joint
        affordable = min(LARGEST_WORK / (6 * joint.size * joint.shape[1]), ANSWER_ROWS / len(joint))
        spreads = spreads[: int(min(MOST_ANSWERS, max(affordable, 4)))]
        metric = objective.sweeps.metric(here.flow, self._hessian)
        slopes = metric.whiten(objective.slopes_of(here, spreads, self.spread_prices.size)).reshape(spreads.size, -1)
        return spreads, slopes @ slopes.T
