"""A better policy for a point's own path, at the prices on offer, and how it would answer other prices."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from rtdsl.compile.problem import Problem
from rtdsl.lincov.analysis import Analysis
from rtdsl.numerics.floors import LEAST_DIVISOR
from rtdsl.numerics.sqrt_factors import lengths, positive_part, psd_factor, triangular
from rtdsl.solve.stochastic import tuning
from rtdsl.solve.stochastic.iterate import Feedback, Iterate, Settlement
from rtdsl.solve.stochastic.local_model import Allowances
from rtdsl.subproblem.policies.steering import SteeringInputs
from rtdsl.subproblem.response import Response
from rtdsl.subproblem.riccati.measures import Corners
from rtdsl.subproblem.riccati.objective import Charges
from rtdsl.subproblem.riccati.search import Demands, Search
from rtdsl.subproblem.spreads import EFFORT_WEIGHT, TIE_WEIGHT
from rtdsl.transcription.nlp import Transcription

LOG = logging.getLogger(__name__)

FEWEST_ROWS = 10  # among which the stake is shared, to find a usual row's


@dataclass(frozen=True, eq=False)
class Offer:
    """For each defect and row: what a policy is to pay for it if it ends at its target, and its firmness."""

    prices: np.ndarray
    targets: np.ndarray
    firmness: np.ndarray
    damping: float = 0.0
    updates: int = tuning.UPDATES
    reach: float = np.inf  # on a first path: a miss of this size costs at least a usual row's stake


class PolicySearch:
    def __init__(self, problem: Problem, form: Transcription) -> None:
        self._problem, self._statement = problem, np.zeros(form.is_equality.size, int)
        self.steps = tuning.STEPS
        self.is_bound = np.zeros(form.is_equality.size, bool)  # the row is a bound on a spread
        for i, requirement in enumerate(problem.requirements):
            rows = form.defects + requirement.rows
            self._statement[rows], self.is_bound[rows] = i, requirement.kind in ("cov", "std")

    def charges(self, allowances: Allowances, offer: Offer) -> Charges:
        """A row's stiffness is its firmness times its stake, over the square of the room that its spreads have."""
        rows, prices = allowances.rows, offer.prices[allowances.rows]
        values, is_bound = allowances.values[rows] - offer.targets[rows], self.is_bound[rows]
        largest = np.zeros(self._statement.max() + 1)
        np.maximum.at(largest, self._statement[rows], allowances.sizes[rows])
        least = np.maximum(tuning.KINDRED * largest[self._statement[rows]] * ~is_bound, tuning.LEAST_SIZE)
        sizes = np.maximum(allowances.sizes[rows] + np.maximum(-values, 0.0), least)
        usual = usual_stake(allowances, offer.prices)
        stakes = np.where(prices * sizes > tuning.UNPRICED * usual, prices * sizes, usual)
        stakes = np.maximum(stakes, tuning.LEAST_OF_BOUND * usual * is_bound)
        stiffness = offer.firmness[rows] * stakes / sizes**2 + usual / offer.reach**2 * ~is_bound
        return Charges(values, allowances.by_spread[rows], allowances.by_spread[[-1]].toarray()[0], prices, stiffness)

    def improved(
        self, point: Iterate, allowances: Allowances, offer: Offer, leeway: np.ndarray, tolerance: float
    ) -> tuple[Iterate, float]:
        """The point with its better policy, and what that gains. Each row may miss its target by its ``leeway``."""
        analysis, feedback, rows = point.analysis, point.feedback, allowances.rows
        assert analysis is not None and feedback is not None
        allowances = replace(allowances, frozen=allowances.fuel_sigmas(analysis, self._problem))
        effort = _effort(allowances)
        tolerance = tolerance if allowances.is_priced else min(tolerance, tuning.OF_UNCERTAINTY * effort)
        most = tuning.MOST_STAKE / np.maximum(allowances.sizes[rows], tuning.LEAST_SIZE)
        demands = Demands(
            charges=self.charges(allowances, offer),
            is_hard=offer.firmness[rows] > tuning.HARD / 2,
            leeway=leeway[rows],
            most_prices=most + tuning.MOST_RISE * offer.prices[rows] * (offer.reach == np.inf),
            tolerance=tolerance,
            effort=effort,
            damping=offer.damping,
            updates=offer.updates,
            steps=self.steps,
            totals=self._problem.totals,
        )
        inputs = _inputs(analysis, feedback, allowances, tolerance / (allowances.stake(offer.prices) + effort))
        totals = {total.linear for total in self._problem.totals}  # what has been spent tells nothing of what to do
        has_memory = any(len(term.output.rows) > 1 and term.spread not in totals for term in inputs.terms)
        missed = np.clip(allowances.values[rows] / np.maximum(allowances.sizes[rows], LEAST_DIVISOR), 0.0, 1.0)
        missed = np.minimum(missed * self.is_bound[rows] @ (allowances.by_spread[rows] > 0), 1.0)
        corners = Corners(point.settlement.directions if point.settlement else {}, missed)
        search = Search(inputs, demands, corners, has_memory=has_memory)
        found, gain, unseen = _borne_out(search, inputs, analysis, feedback, demands)
        LOG.info("Riccati: %d sweeps gained %.1e of %.1e", search.evaluations, gain, tolerance)

        prices = np.zeros(offer.prices.size)
        prices[rows] = search.prices
        priced = [(t, positive_part(weight) if t.measure == "norm" else weight) for t, weight in search.priced()]
        restraint = effort + tuning.RESTRAINT * allowances.stake(prices)
        response = partial(_response, search, inputs, allowances, demands, found.spreads)
        is_rough = gain > tuning.OPENED * tolerance
        return replace(
            point,
            analysis=found,
            spreads=found.spreads,
            feedback=feedback.priced(analysis.loop, priced, restraint, search.by_noise),
            settlement=Settlement(
                prices, offer.firmness, search.directions, response, search.unsettled, unseen, is_rough
            ),
        ), gain


def usual_stake(allowances: Allowances, prices: np.ndarray) -> float:
    """What a usual row's allowance costs, at these prices."""
    return (allowances.stake(prices) + _effort(allowances)) / max(allowances.rows.size, FEWEST_ROWS)


def _effort(allowances: Allowances) -> float:
    return TIE_WEIGHT if allowances.is_priced else EFFORT_WEIGHT


def _inputs(analysis: Analysis, feedback: Feedback, allowances: Allowances, accuracy: float) -> SteeringInputs:
    """``accuracy`` is the tolerance as a share of what the spreads cost. It says how round a corner may be left."""
    signs, is_used = allowances.signs, abs(allowances.by_spread).sum(axis=0) > 0
    is_used[allowances.frozen] = False
    terms = [term for term in analysis.terms if is_used[term.spread]]
    is_harmful = np.array([term.weight * signs[term.spread] > 0 for term in terms], bool)
    steps = max(analysis.loop.system.flight.steerable.any(axis=1).sum(), FEWEST_ROWS)
    floor = max(feedback.floor, min(tuning.SMOOTHING_COST * accuracy / steps, tuning.MOST_LAST_FLOOR))
    return SteeringInputs(analysis.loop, terms, feedback.typical, floor, np.ones(signs.size), is_harmful)


def _borne_out(
    search: Search, inputs: SteeringInputs, analysis: Analysis, feedback: Feedback, demands: Demands
) -> tuple[Analysis, float, float]:
    """The true analysis of as much of the search's change as does gain; that gain; and its `Search.unseen` cost."""
    is_steered = np.isin(np.arange(analysis.spreads.size), [term.spread for term in inputs.terms])
    before = search.charges.of(0 * analysis.spreads)[0] + demands.effort * inputs.effort
    for share in tuning.SHARES_OF_POLICY:
        try:
            found = feedback.lincov.analyse(analysis.point, search.policy(share), analysis.loop.open_system)
        except np.linalg.LinAlgError:
            continue
        change = (found.as_modelled({}, analysis.loop.policy) - analysis.spreads) * is_steered
        unseen = search.unseen(share)
        after = search.charges.of(change)[0] + unseen + demands.effort * replace(inputs, loop=found.loop).effort
        if after < before + tuning.FLAT * demands.tolerance:
            return found, before - after, unseen
    return analysis, 0.0, 0.0


def _response(
    search: Search, inputs: SteeringInputs, allowances: Allowances, demands: Demands, values: np.ndarray
) -> Response | None:
    """Of the spreads in rows that are within their allowance of the limit, the dearest first.

    Only so many can answer together. Any other in a row that the path does not keep answers alone, as its stiffness
    says: a subproblem that could not move that row at all would put no true price on it.
    """
    charges = search.charges
    is_near = -charges.rows < allowances.sizes[allowances.rows]
    stakes = (search.prices + charges.stiffness * np.maximum(charges.rows, 0.0) + LEAST_DIVISOR**0.25) * is_near
    worth = stakes @ abs(charges.by_spread) * np.abs(values)
    worth *= np.isin(np.arange(worth.size), [term.spread for term in inputs.terms])
    if not worth.any():
        return None
    spreads, compliance = search.compliance(np.argsort(-worth, kind="stable")[: np.count_nonzero(worth)])
    root = triangular(psd_factor(tuning.COMPLIANCE * compliance))
    most = np.abs(values) / np.sqrt(tuning.FREEST * demands.tolerance)
    root *= np.minimum(most[spreads] / lengths(root), 1.0)[:, None]
    stiffness = (charges.stiffness * is_near * demands.is_hard) @ charges.by_spread.power(2)
    alone = np.setdiff1d(np.flatnonzero(stiffness * worth), spreads)
    roots = root, sparse.diags_array(np.minimum(np.sqrt(tuning.ALONE / stiffness[alone]), most[alone]))
    spreads = np.r_[spreads, alone]
    prices = (search.prices @ charges.by_spread)[spreads]
    return Response(spreads, values[spreads], prices, sparse.block_diag(roots, format="coo"))
