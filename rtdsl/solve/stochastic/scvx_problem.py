"""The mission as SCvx* sees it: its local model, and the covariances of a point that a step has led to.

How a step is proposed depends on where the policy is found: see `by_cones` and `by_riccati`.
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from rtdsl.lincov.analysis import Analysis
from rtdsl.lincov.differences import Differences
from rtdsl.lincov.norms import Kink
from rtdsl.lincov.policy import Policy
from rtdsl.lincov.sensitivities import Sensitivities
from rtdsl.scvx.loop import Proposal
from rtdsl.scvx.penalty import Merit, Penalty
from rtdsl.solve.context import FEASIBLE, SolveContext, StageResult
from rtdsl.solve.polish.projection import covered, project
from rtdsl.solve.stochastic import tuning
from rtdsl.solve.stochastic.coupling import Groups, couple
from rtdsl.solve.stochastic.iterate import Feedback, Iterate
from rtdsl.solve.stochastic.judge import Judge
from rtdsl.solve.stochastic.local_model import Allowances, backed_off, fadings, local_model, typical_corrections
from rtdsl.solve.stochastic.reserve import Reserve
from rtdsl.solve.stochastic.secant import Secant
from rtdsl.subproblem.assemble import Solved
from rtdsl.subproblem.backend import ConicSolver
from rtdsl.subproblem.mean import LocalModel
from rtdsl.subproblem.spreads import METHODS
from rtdsl.transcription.nlp import Transcription

UNDERFLOWING = 1e-30  # an idle control falls with each step, until its square is zero and it has no direction


class MissionScvx(ABC):
    def __init__(self, context: SolveContext, start: StageResult, feedback: Feedback | None) -> None:
        self._context, self._form, self._layout = context, start.form, context.problem.layout
        self._baseline = start.noise_free_cost / start.form.scales.cost
        self._reserve, self._method = Reserve.of(context), METHODS[context.options.method]
        self._sensitivities = Sensitivities(feedback.lincov) if feedback and self._method.follows_path else None
        self._solver = ConicSolver()
        self._secant: Secant | None = None
        self._radius = 0.0  # of the last subproblem
        self._missed = np.inf  # the last reference's violation: a small one that grows needs more backoff too
        self._modelled: tuple[Iterate, LocalModel] | None = None
        backoff = tuning.LEAST_BACKOFF / (tuning.EXACT_BACKOFF if context.is_exact else 1)
        duals = start.multipliers_for(start.form)
        first = Iterate(self._tight(start.z, start.analysis), start.spreads, duals, start.analysis, feedback, backoff)
        self.start = self._differenced(first if feedback and feedback.calibrations else self._calibrated(first))

    @property
    def required(self) -> Transcription:
        return self._reserve.required(self._form)

    def tolerance(self, merit: Merit) -> float:
        if self.start.analysis is None:
            return tuning.OPTIMAL
        problem, added, finer = self._context.problem, abs(merit.cost - self._baseline), 1.0
        size, (least, most) = max(min(abs(merit.cost), 1.0), added, tuning.RESCALE), tuning.OPTIMAL_UNDER_UNCERTAINTY
        if problem.totals:
            least, most = tuning.OPTIMAL_OF_TOTAL
            least = max(tuning.OPTIMAL_UNDER_UNCERTAINTY[0], min(least, tuning.OF_TOTAL * added / size))
        elif not problem.flight.has_linear_motion:
            least, most = tuning.OPTIMAL_IF_NONLINEAR
        elif self._context.is_exact:
            finer = tuning.FINER_IF_EXACT
        wanted = finer * max(tuning.OF_UNCERTAINTY * added, least * size)
        return float(np.clip(wanted, tuning.POLICY_ACCURACY, most * size))

    def violation(self, point: Iterate) -> float:
        return float(self._form.violations(self.required.values(point.z, point.spreads)).max())

    @abstractmethod
    def propose(
        self, reference: Iterate, penalty: Penalty, radius: float, damping: float
    ) -> Proposal[Iterate] | None: ...

    def adopt(self, candidate: Iterate) -> Iterate:
        if candidate.analysis is None or (feedback := candidate.feedback) is None:
            return candidate
        is_rough = candidate.moved > tuning.SMALL_MOVE
        adopted = self._mended(self._differenced(self._refreshed(candidate, is_rough=is_rough)))
        before, self._missed = self._missed, self.violation(adopted)
        is_left = self._missed > tuning.SMALL_MISS or self._missed > max(before, FEASIBLE)
        if candidate.moved < tuning.SMALL_MOVE and feedback.floor == tuning.LAST_FLOOR and is_left:
            return replace(adopted, backoff=min(3 * adopted.backoff, tuning.MOST_BACKOFF))
        return adopted

    def finished(self, point: Iterate) -> Iterate:
        """With the tails of the totals as they are at this very point, so that the costs of runs can be compared."""
        if point.analysis is None or point.feedback is None or not self._context.problem.totals:
            return point
        lincov = point.feedback.lincov.calibrated(point.analysis)
        analysis = lincov.of_loop(point.analysis.point, point.analysis.loop)
        feedback = replace(point.feedback, lincov=lincov)
        return replace(point, analysis=analysis, spreads=analysis.spreads, feedback=feedback)

    def _refreshed(self, point: Iterate, *, is_rough: bool) -> Iterate:
        """With what is held through a step found anew: the size of a correction, the reserve, and the tails."""
        analysis, feedback = point.analysis, point.feedback
        assert analysis is not None and feedback is not None
        typical = typical_corrections(self._layout, analysis)
        typical = np.where(typical > tuning.UNUSED * feedback.typical, typical, feedback.typical)
        typical = np.maximum(typical, feedback.least_typical)
        may_grow = feedback.floor > tuning.LAST_FLOOR or (point.settlement is not None and is_rough)
        added = abs(self._values(point)[-1] - self._baseline)
        tightening = self._reserve.tightening(
            self._form, point.z, point.spreads, point.duals, added, may_grow=may_grow, norms=analysis.norms.terms
        )
        self._form = replace(self._form, tightening=tightening)
        floor = max(tuning.FLOOR_FALL * feedback.floor, tuning.LAST_FLOOR)
        point = replace(point, feedback=replace(feedback, typical=typical, floor=floor))
        return self._calibrated(point) if is_rough or (point.settlement and point.settlement.is_rough) else point

    def _calibrated(self, point: Iterate) -> Iterate:
        analysis, feedback = point.analysis, point.feedback
        if analysis is None or feedback is None or not self._context.problem.totals:
            return point
        lincov = feedback.lincov.calibrated(analysis, 1 / (1 + tuning.SETTLING_TAILS * feedback.calibrations))
        analysis = lincov.of_loop(analysis.point, analysis.loop)
        by_spread = abs(Allowances.at(self._form, point.z, point.spreads, 0.0).by_spread[[-1]])
        change, size = by_spread @ np.abs(analysis.spreads - point.spreads), by_spread @ point.spreads
        if feedback.calibrations and change < tuning.TRUE_ENOUGH * size:
            return point
        feedback = replace(feedback, lincov=lincov, calibrations=feedback.calibrations + 1)
        return replace(point, analysis=analysis, spreads=analysis.spreads, feedback=feedback)

    def _model(self, point: Iterate, penalty: Penalty) -> LocalModel:
        """That of a rejected step serves again."""
        if self._modelled is None or self._modelled[0] is not point:
            problem, allowances = (
                self._context.problem,
                Allowances.at(self._form, point.z, point.spreads, point.backoff),
            )
            model = local_model(self._form, point.z, allowances, point.backoff, point.duals)
            prices = np.r_[
                point.settlement.prices if point.settlement else point.duals, np.zeros(model.cone_slacks.size), 1.0
            ]
            if point.moved == np.inf and not point.settlement:  # no subproblem has priced what the first policy misses
                prices[: model.rows] += penalty.weights * np.maximum(model.values[: model.rows], 0.0)
            if (analysis := point.analysis) and (feedback := point.feedback):
                is_off = problem.flight.steerable & ~analysis.loop.system.flight.steerable
                allowances = replace(allowances, frozen=allowances.fuel_sigmas(analysis, problem))
                model = replace(
                    model,
                    kinks=self._kinks(analysis),
                    held=self._layout.control_index[is_off],
                    frozen=allowances.frozen,
                    by_step=analysis.norms.by_point @ sparse.diags_array(model.scale) if analysis.norms.terms else None,
                )
                groups = Groups.of(problem, analysis, allowances, prices, may_reshape=not point.settlement)
                if groups and self._sensitivities and feedback.pricing and feedback.differences:
                    arguments = (analysis, feedback.pricing, model, groups, feedback.differences)
                    coupled = couple(problem, self._sensitivities, *arguments, has_policy=not point.settlement)
                    model = replace(model, coupling=coupled)
            if coupling := model.coupling:
                last = self._secant or Secant(point.z, coupling.total, np.zeros(point.z.size))
                self._secant = last.moved(self._layout, point.z, coupling.total, self._radius)
                model = replace(model, curvature=model.curvature + sparse.diags_array(self._secant.curvature))
                if point.settlement and point.analysis:
                    slope = coupling.total + (
                        0.0 if model.by_step is None else prices @ model.by_spread @ model.by_step
                    )
                    model = replace(model, fadings=fadings(self._layout, point.analysis, model, slope))
            self._modelled = point, model
        return self._modelled[1]

    def _moved(
        self,
        reference: Iterate,
        model: LocalModel,
        solved: Solved,
        penalty: Penalty,
        judge: Judge,
        share: float,
        *,
        closes: bool = True,
        reach: float = np.inf,
    ) -> tuple[Iterate, Merit]:
        """A share of the step, corrected if that is better, with the spreads as predicted. A correction may
        move no position by more than ``reach``.
        """
        form, spreads = self._form, reference.spreads + share * solved.spread_change
        z = self._tight(reference.z + share * solved.step, reference.analysis)
        z[model.held] = z[np.abs(z) < UNDERFLOWING] = 0.0
        z = covered(form, z, form.values(z, spreads))
        targets = share * solved.predicted.residuals + (1 - share) * model.values[: model.rows]
        moved = float(np.abs(share * solved.step[: model.trusted]).max())
        plain = replace(reference, z=z, spreads=spreads, moved=moved)
        corrected = self._corrected(plain, targets)
        if np.abs(corrected.z - z)[: model.trusted].max() > reach:
            corrected = plain
        before, after = (judge(*[self._values(point)] * 2) for point in (plain, corrected))
        is_close = (
            closes
            and penalty.largest(before) < tuning.SMALL_MISS
            and self.violation(corrected) <= self.violation(plain)
        )
        return (corrected, after) if penalty.total(after) < penalty.total(before) or is_close else (plain, before)

    def _analysed(self, point: Iterate, policy: Policy, *, follows: bool = True) -> Iterate:
        """The point with its own analysis. ``policy`` is for the path that it has the analysis of now."""
        assert point.analysis is not None and point.feedback is not None
        lincov, there = point.feedback.lincov, point.z * self._form.scales.point
        system = lincov.system(there, point.analysis.loop.system.curvature)
        if follows and point.feedback.pricing:
            policy = point.feedback.pricing.followed(lincov, policy, point.analysis, there, system)
        analysis = lincov.analyse(there, policy, system)
        return replace(point, analysis=analysis, spreads=analysis.spreads)

    def _differenced(self, point: Iterate) -> Iterate:
        """With the differences of the linearisation here, and with the curvature that they show in its analysis."""
        analysis, feedback = point.analysis, point.feedback
        if analysis is None or feedback is None or not self._method.follows_path:
            return point
        lincov, system = feedback.lincov, analysis.loop.open_system
        differences = Differences.at(
            lincov.linearizer, analysis.point, system, self._form.scales.point, feedback.differences
        )
        point = replace(point, feedback=replace(feedback, differences=differences))
        if (
            not differences.integrated
            and point.moved < np.inf
            and (curvature := differences.curvature(feedback.caution))
        ):
            with suppress(np.linalg.LinAlgError):
                analysis = lincov.analyse(analysis.point, analysis.loop.policy, replace(system, curvature=curvature))
        return replace(point, analysis=analysis, spreads=analysis.spreads)

    def _mended(self, point: Iterate, rounds: int = tuning.MOST_MENDS) -> Iterate:
        """The nominal, moved to make room for the spreads as they have turned out, if that is all that is amiss."""
        violation = self.violation(point)
        if not (FEASIBLE < violation < tuning.MENDABLE and rounds and self._method.follows_path):
            return point
        assert point.analysis is not None
        rows = self._values(point)[: self._form.is_equality.size]
        moved = self._corrected(point, np.where(self._form.is_equality, 0.0, np.minimum(rows, 0.0)))
        if not self.violation(moved) < violation / 2:
            return point
        # Gains that follow the path keep a tight bound, and gains that are held keep the commands' spreads.
        for follows in (False, True):
            with suppress(np.linalg.LinAlgError):
                mended = self._analysed(moved, point.analysis.loop.policy, follows=follows)
                if self.violation(mended) < violation / (1 if follows else 2):
                    return self._mended(mended, rounds - 1)
        return point

    def _values(self, point: Iterate) -> np.ndarray:
        return backed_off(self._form, point.z, point.spreads, point.backoff)

    def _corrected(self, point: Iterate, targets: np.ndarray) -> Iterate:
        """Takes back the second-order error of the step. Near the end it also takes back the buffers."""
        is_small = np.abs(targets) < tuning.SMALL_MISS
        targets = np.where(is_small & (self._form.is_equality | (targets > 0)), 0.0, targets)
        spreads, found = (1 + point.backoff) * point.spreads, []
        for layout in (self._layout, None):  # tiny controls become zero, unless the equations need them
            z = project(self._form, point.z, spreads, targets, layout, FEASIBLE / 1000)
            misses = (self._form.values(z, spreads)[: targets.size] - targets)[self._form.is_equality]
            found.append((np.abs(misses).max(), z))
            if not FEASIBLE / 2 < found[-1][0] < 10 * tuning.SMALL_MISS:
                break
        return replace(point, z=found[-1][1] if found[-1][0] < found[0][0] / 2 else found[0][1])

    def _kinks(self, analysis: Analysis) -> list[Kink]:
        """A kink and a sigma are modelled apart, which is safe only if each step is judged by its own covariances."""
        return analysis.kinks if self._method.follows_path else []

    def _tight(self, z: np.ndarray, analysis: Analysis | None) -> np.ndarray:
        """With the slacks of the rounded norms equal to them: nothing else keeps those from floating."""
        if not analysis or not (kinks := self._kinks(analysis)):
            return z
        scale, z, positions = self._form.scales.point, z.copy(), np.concatenate([kink.positions for kink in kinks])
        z[positions] = (self._form.program.tight(z * scale) / scale)[positions]
        return z
