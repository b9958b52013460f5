"""The mission as SCvx* sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtdsl.lincov.analysis import Analysis, CovarianceAnalysis, Term
from rtdsl.lincov.policy import Policy
from rtdsl.scvx.loop import Proposal
from rtdsl.scvx.penalty import Merit, Penalty
from rtdsl.solve.context import SolveContext, StageResult
from rtdsl.solve.polish.projection import covered, project
from rtdsl.solve.stochastic.local_model import backed_off, local_model, steerable_terms, typical_corrections
from rtdsl.solve.stochastic.reserve import Reserve
from rtdsl.subproblem.assemble import solve_subproblem
from rtdsl.subproblem.mean import LocalModel
from rtdsl.subproblem.policies.steering import SteeringInputs
from rtdsl.subproblem.spreads import METHODS
from rtdsl.transcription.nlp import Transcription

OPTIMAL = 1e-7  # what a subproblem may still gain, as a share of the cost's scale
OPTIMAL_UNDER_UNCERTAINTY = 1e-5, 2e-4
# Constraints are designed for spreads larger by this share, so that a last small move breaks none.
LEAST_BACKOFF, MOST_BACKOFF = 1e-4, 5e-3
FIRST_FLOOR, LAST_FLOOR, FLOOR_FALL = 0.03, 2.5e-4, 0.2
NONSENSE = 1e6  # times the violation that the subproblem expected
MOMENTUM = 0.7  # tangents are laid this far ahead, in the logarithm, of where each sigma is heading


@dataclass(frozen=True, eq=False)
class Iterate:
    """``analysis`` is of this trajectory and ``policy`` in a reference; a candidate still has its reference's."""

    z: np.ndarray
    spreads: np.ndarray
    duals: np.ndarray
    policy: Policy | None = None
    analysis: Analysis | None = None
    typical: np.ndarray | None = None  # (controls,) the sigma of a large correction
    floor: float = FIRST_FLOOR
    backoff: float = LEAST_BACKOFF
    moved: float = np.inf  # the length of the step that led here
    earlier_spreads: np.ndarray | None = None


class MissionScvx:
    def __init__(self, context: SolveContext, start: StageResult, lincov: CovarianceAnalysis | None) -> None:
        self._setting, self._form, self._analyst = context, start.form, lincov
        self._baseline, self._rows = start.noise_free_cost / start.form.scales.cost, start.form.is_equality.size
        self._reserve = Reserve.of(context, start.point)

    @property
    def required(self) -> Transcription:
        return self._reserve.required(self._form)

    def first(self, start: StageResult, *, is_warm: bool) -> Iterate:
        layout, analysis = self._setting.problem.layout, start.analysis
        iterate = Iterate(start.z, start.spreads, start.multipliers_for(self._form))
        if analysis is None:
            return iterate
        typical, usual = typical_corrections(layout, analysis), self._form.scales.of_states_and_controls(layout)[1]
        return replace(
            iterate,
            policy=analysis.loop.policy,
            analysis=analysis,
            typical=np.where(typical > 0, typical, 1e-3 * usual),
            floor=LAST_FLOOR if is_warm else FIRST_FLOOR,
            backoff=LEAST_BACKOFF / 10 if self._setting.is_linear else LEAST_BACKOFF,
        )

    def merit(self, point: Iterate) -> Merit:
        values = backed_off(self._form, point.z, point.spreads, point.backoff)
        return Merit(values[-1], values[: self._rows])

    def tolerance(self, merit: Merit) -> float:
        """Under uncertainty a hundredth of what that costs, which is finer than linear covariance analysis can tell."""
        if self._analyst is None:
            return OPTIMAL
        return float(np.clip(abs(merit.cost - self._baseline) / 100, *OPTIMAL_UNDER_UNCERTAINTY))

    def violation(self, point: Iterate) -> float:
        return float(self._form.violations(self.required.values(point.z, point.spreads)).max())

    def propose(self, reference: Iterate, penalty: Penalty, radius: float) -> Proposal[Iterate] | None:
        method = self._setting.options.method
        try:
            model = local_model(self._form, reference.z, reference.spreads, reference.backoff, reference.duals)
            inputs = self._inputs(reference, model)
            solved = solve_subproblem(model, penalty, radius, method, inputs, self._accuracy(reference))
        except np.linalg.LinAlgError:
            return None
        if solved is None:
            return None
        z, spreads = reference.z + solved.step, reference.spreads + solved.spread_change
        plain = replace(reference, z=covered(self._form, z, self._form.values(z, spreads)), spreads=spreads)
        corrected = replace(plain, z=self._corrected(plain, solved.predicted))
        before, after = (penalty.total(self.merit(point)) for point in (plain, corrected))
        is_close = penalty.largest(self.merit(plain)) < 1e-5 and self.violation(corrected) <= self.violation(plain)
        best = corrected if after < before or is_close else plain
        step = solved.step[: model.trusted]
        is_floored = inputs and METHODS[method].is_tangent and _has_roots(inputs.terms) and inputs.floor > LAST_FLOOR
        return Proposal(
            candidate=replace(
                best, duals=solved.duals, moved=float(np.abs(step).max()), policy=solved.policy or reference.policy
            ),
            predicted=solved.predicted,
            actual=self.merit(best),
            step=step,
            duals=solved.duals,
            radius_dual=solved.radius_dual,
            bluntness=np.inf if is_floored else solved.unsettled,
        )

    def adopt(self, candidate: Iterate) -> Iterate | None:
        if self._analyst is None or candidate.policy is None:
            return candidate
        try:
            analysis = self._analyst.analyse(candidate.z * self._form.scales.point, candidate.policy)
        except np.linalg.LinAlgError:
            return None
        typical = typical_corrections(self._setting.problem.layout, analysis)
        if candidate.typical is not None:  # a control that is unused now must be able to come back
            typical = np.maximum(typical, np.where(typical > 1e-2 * candidate.typical, 0.0, candidate.typical))
        earlier = candidate.analysis.spreads if candidate.analysis and candidate.floor < FIRST_FLOOR else None
        tightening = self._reserve.tightening(self._form, candidate.duals, may_grow=candidate.floor > LAST_FLOOR)
        self._form = replace(self._form, tightening=tightening)
        floor = max(FLOOR_FALL * candidate.floor, LAST_FLOOR)
        adopted = replace(
            candidate,
            spreads=analysis.spreads,
            analysis=analysis,
            typical=typical,
            floor=floor,
            earlier_spreads=earlier,
        )
        if (violation := self.violation(adopted)) > NONSENSE * max(self.violation(candidate), 1.0):
            return None
        if candidate.moved < 1e-3 and floor == candidate.floor and violation > 1e-5:
            return replace(adopted, backoff=min(3 * adopted.backoff, MOST_BACKOFF))
        return adopted

    def _accuracy(self, reference: Iterate) -> float:
        """The first few subproblems under uncertainty only point the way."""
        return 1e-9 if reference.analysis is None else 1e-7 * max(reference.floor / LAST_FLOOR / 2, 1.0)

    def _corrected(self, point: Iterate, predicted: Merit) -> np.ndarray:
        """Takes back the second-order error of the step. Near the end it also takes back the buffers."""
        form, targets = self._form, predicted.residuals
        is_small = np.abs(targets) < 1e-5
        targets = np.where(is_small & (form.is_equality | (targets > 0)), 0.0, targets)
        return project(form, point.z, (1 + point.backoff) * point.spreads, targets, self._setting.problem.layout)

    def _inputs(self, point: Iterate, model: LocalModel) -> SteeringInputs | None:
        layout, flight = self._setting.problem.layout, self._setting.problem.flight
        if point.analysis is None or point.typical is None or not flight.steerable.any():
            return None
        terms = steerable_terms(point.analysis, model.by_spread)
        control_scale = self._form.scales.of_states_and_controls(layout)[1]
        ratios = np.ones(point.spreads.size) if point.earlier_spreads is None else point.spreads / point.earlier_spreads
        trend = np.clip(np.nan_to_num(ratios, nan=1.0), 1 / 3, 3) ** MOMENTUM
        return SteeringInputs(
            point.analysis.loop, terms, point.typical, point.floor, trend, layout.control_index, control_scale
        )


def _has_roots(terms: Sequence[Term]) -> bool:
    return any(term.measure == "sigma" for term in terms)
