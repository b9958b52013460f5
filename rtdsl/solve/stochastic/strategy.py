"""The stage under uncertainty: the trajectory and its policy together, starting from the noise-free optimum."""

import logging
from dataclasses import replace

import numpy as np

from rtdsl.lincov.corners import corner_warnings
from rtdsl.lincov.policy import Policy
from rtdsl.solve.context import FEASIBLE, SolveContext, StageResult
from rtdsl.solve.design import Attempt, Design
from rtdsl.solve.ending import Ending
from rtdsl.solve.guess.warm_start import Start
from rtdsl.solve.polish.lossless import completed, lossless
from rtdsl.solve.stochastic import tuning
from rtdsl.solve.stochastic.attempts import attempts
from rtdsl.solve.stochastic.beginning import begin
from rtdsl.solve.stochastic.escape import better_measured, lagrangian, off_the_saddle
from rtdsl.solve.stochastic.idle_burns import switched_off
from rtdsl.solve.stochastic.iterate import Feedback
from rtdsl.solve.stochastic.navigation_floor import beyond_navigation, explained
from rtdsl.solve.stochastic.scales import cost_share, rescaled
from rtdsl.solve.stochastic.sequential import run_scvx
from rtdsl.solve.stochastic.substeps import finer_steps
from rtdsl.transcription.shooting import Steps

LOG = logging.getLogger(__name__)

NOT_FINITE = (
    "the linearised uncertainty is not finite on the noise-free optimum; check that each measurement and chance "
    "constraint has a derivative there, and that the controls can hold any unstable motion"
)


def solve_robust(context: SolveContext, nominal: StageResult, start: Start | None) -> StageResult:
    problem = context.problem
    outcome, policy = replace(nominal, noise_free_cost=nominal.cost), start.policy_for(problem) if start else None
    if start and policy:
        warm = replace(outcome, point=completed(context, nominal.form.steps, start.overlay(problem, nominal.point)))
        if warm.form.violations(warm.values)[warm.form.is_equality].max() < tuning.SMALL_MISS:
            outcome = warm
        elif policy.memory:  # which counts on the dynamics that it was made for
            policy = None
    return _guarded(context, outcome, policy, is_resumed=False)


def resume(context: SolveContext, design: Design) -> StageResult:
    """Goes on from a design of this very problem."""
    assert design.resumption is not None and design.uncertainty is not None
    program, saved = context.problem.program, design.resumption
    steps = Steps(context.steppers, saved.substeps)
    form = context.form(steps, replace(saved.scales, rows=saved.scales.rows[: program.is_equality.size]))
    point = program.tight(np.r_[design.point, np.zeros(len(program.slacks))])
    outcome = StageResult("converged", "", form, point, saved.multipliers, None, (), saved.noise_free_cost)
    outcome = replace(outcome, attempt=design.uncertainty.attempt)
    return _guarded(context, outcome, design.uncertainty.policy, is_resumed=True)


def _guarded(context: SolveContext, start: StageResult, policy: Policy | None, *, is_resumed: bool) -> StageResult:
    failures, ways = [], attempts(context)
    if start.attempt and (last := (start.attempt.caution, start.attempt.by_riccati)) in ways:
        ways = ways[ways.index(last) :]  # go on in the way that has served
    for caution, by_riccati in ways:
        start = replace(start, attempt=Attempt(caution, by_riccati))
        try:
            begun, feedback = begin(context, start, policy, caution, is_resumed=is_resumed)
            if steps := finer_steps(context, begun, tuning.ASIDE, tuning.COARSE):
                start = start.with_steps(steps)
                begun, feedback = begin(context, start, policy, caution, is_resumed=is_resumed)
            if not is_resumed and (diagnosis := beyond_navigation(context, begun, feedback.lincov)):
                return diagnosis
            swerves = [] if is_resumed else better_measured(context, begun, feedback.lincov)
            starts = [begin(context, each, None, caution, is_resumed=False) for each in swerves] or [(begun, feedback)]
            floor = tuning.LAST_FLOOR if is_resumed else feedback.floor
            found = _optimised(context, [(s, replace(f, floor=floor, by_riccati=by_riccati)) for s, f in starts])
        except np.linalg.LinAlgError as error:
            LOG.info("no first policy was found with a guard of %g: %s", caution, error)
            continue
        if found.status == "converged":
            return _refined(context, found, caution, by_riccati=by_riccati)
        if context.stopping.spent or found.ending is Ending.OUT_OF_ITERATIONS:
            return found
        LOG.info("no optimum was found by %s, with a guard of %g", "sweeps" if by_riccati else "cones", caution)
        failures.append(found)
        if found.status == "infeasible" and not caution:
            break
    feasible = [found for found in failures if found.violation <= FEASIBLE]
    return feasible[0] if feasible else failures[-1] if failures else start.failed(NOT_FINITE)


def _refined(context: SolveContext, found: StageResult, caution: float, *, by_riccati: bool) -> StageResult:
    """Solved again, if the path has moved to where its substeps are too few."""
    if found.analysis is None or (steps := finer_steps(context, found, 0.0, tuning.TOO_COARSE)) is None:
        return found
    LOG.info("solving again with more substeps")
    start = replace(found.with_steps(steps), warnings=())
    try:
        begun, feedback = begin(context, start, found.analysis.loop.policy, caution, is_resumed=True)
        return _optimised(context, [(begun, replace(feedback, floor=tuning.LAST_FLOOR, by_riccati=by_riccati))])
    except np.linalg.LinAlgError:
        return found.failed(NOT_FINITE)


def _optimised(context: SolveContext, starts: list[tuple[StageResult, Feedback]]) -> StageResult:
    search = _Search(context, *starts[0])
    for other in starts[1:]:
        if not context.stopping.spent:
            search.improved("from another swerve", *other, is_far=True)
    for _ in range(tuning.MOST_ESCAPES):
        start = off_the_saddle(context, search.best, search.feedback) if search.may_go_on else None
        if start is None or not search.improved("from a swerve off a saddle", start, search.feedback):
            break
    tried = None
    for is_bold in (False, *[True] * tuning.MOST_ESCAPES):
        fewer = switched_off(search.best, search.feedback, is_bold=is_bold) if search.may_go_on else None
        before, tried = tried, fewer and fewer[1].lincov.linearizer.flight.steerable.tobytes()
        is_better = fewer and tried != before and search.improved("with fewer burns", *fewer, is_tie_better=True)
        if is_bold and not is_better:
            break
    for _ in range(tuning.MOST_ESCAPES):
        if search.best.status != "converged" or cost_share(search.best) > tuning.RESCALE:
            break
        finer = rescaled(context, search.best, search.feedback.typical)
        is_finer = finer.form.scales.cost < tuning.RESCALE * search.best.form.scales.cost
        if not is_finer or not search.improved("in a finer scale of cost", finer, search.feedback, is_tie_better=True):
            break

    outcome, lincov = lossless(context, search.best, search.run), search.feedback.lincov
    assert outcome.analysis is not None
    if outcome.analysis.loop.system.curvature:  # it guards the design, and is no part of what is predicted
        bare = replace(outcome, analysis=lincov.analyse(outcome.point, outcome.analysis.loop.policy))
        outcome = replace(bare, guard_stake=(lagrangian(outcome) - lagrangian(bare)) * outcome.form.scales.cost)
        LOG.info("the guard's noise costs %.3g, of %.6g", outcome.guard_stake, outcome.cost)
    if outcome.status == "infeasible":
        outcome = explained(context, outcome, lincov)
    assert outcome.analysis is not None
    return replace(outcome, warnings=(*outcome.warnings, *corner_warnings(context.problem, outcome.analysis.loop)))


class _Search:
    """Runs of SCvx*, and the best of them."""

    def __init__(self, context: SolveContext, start: StageResult, feedback: Feedback) -> None:
        self._context, self.feedback = context, feedback
        self.best = self.run(context, start)

    @property
    def may_go_on(self) -> bool:
        return not self._context.stopping.spent and self.best.ending not in (
            Ending.OUT_OF_ITERATIONS,
            Ending.BROKE_DOWN,
        )

    def run(self, context: SolveContext, start: StageResult) -> StageResult:
        found, feedback = run_scvx(context, start, self.feedback)
        self.feedback = feedback or self.feedback
        return found

    def improved(
        self, how: str, start: StageResult, feedback: Feedback, *, is_tie_better: bool = False, is_far: bool = False
    ) -> bool:
        """A run is given up once it stays well behind the best, unless it ``is_far`` behind from the start."""
        LOG.info("solving again %s", how)
        if self.best.status != "converged":  # the prices of a conflict mean nothing elsewhere
            start = replace(start, multipliers=0 * start.multipliers_for(start.form))
        has_ceiling = self.best.status == "converged" and not is_far
        added = abs(self.best.cost - self.best.noise_free_cost) if has_ceiling else np.inf
        try:
            ceiling = self.best.cost + tuning.TOO_DEAR * added + tuning.LEAST_STAKE * self.best.form.scales.cost
            found, after = run_scvx(self._context, start, feedback, ceiling)
        except np.linalg.LinAlgError:
            return False
        if self.best.status == "converged":
            tie = tuning.OPTIMAL_UNDER_UNCERTAINTY[1] * self.best.form.scales.cost * is_tie_better
            is_better = found.status == "converged" and found.cost < self.best.cost + tie
        else:
            is_better = found.status == "converged" or found.violation < self.best.violation
        if is_better:
            self.best, self.feedback = found, after or feedback
        return is_better
