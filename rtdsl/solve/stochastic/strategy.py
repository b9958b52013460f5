"""The trajectory and its policy together, starting from the noise-free optimum."""

from dataclasses import replace
from functools import partial

import numpy as np

from rtdsl.lincov.analysis import CovarianceAnalysis
from rtdsl.solve.context import SolveContext, StageResult
from rtdsl.solve.design import Design
from rtdsl.solve.guess.warm_start import Start
from rtdsl.solve.polish.lossless import completed, lossless
from rtdsl.solve.stochastic.local_model import typical_corrections
from rtdsl.solve.stochastic.lqr import first_policy
from rtdsl.solve.stochastic.navigation_floor import beyond_navigation
from rtdsl.solve.stochastic.sequential import solve_sequentially
from rtdsl.transcription.scaling import influence
from rtdsl.transcription.shooting import Steps

NOT_FINITE = (
    "the linearised uncertainty is not finite on the noise-free optimum; check that each measurement and chance "
    "constraint has a derivative there, and that the controls can hold any unstable motion"
)


def solve_robust(context: SolveContext, nominal: StageResult, start: Start | None) -> StageResult:
    problem, lincov = context.problem, CovarianceAnalysis(context.problem, nominal.form.steps)
    outcome, policy = replace(nominal, noise_free_cost=nominal.cost), start.policy_for(problem) if start else None
    is_flyable = False
    if start and policy:
        warm = replace(outcome, point=completed(context, nominal.form.steps, start.overlay(problem, nominal.point)))
        if is_flyable := bool(warm.form.violations(warm.values)[warm.form.is_equality].max() < 1e-5):
            outcome = warm
    try:
        # A policy with memory counts on the dynamics it was made for.
        if policy and (is_flyable or not policy.memory):
            outcome = replace(outcome, analysis=lincov.analyse(outcome.point, policy))
        else:
            outcome = replace(outcome, analysis=first_policy(lincov, outcome))
    except np.linalg.LinAlgError:
        return nominal.failed(NOT_FINITE)
    return beyond_navigation(context, outcome) or _iterate(context, outcome, lincov, is_warm=False)


def resume(context: SolveContext, design: Design) -> StageResult:
    """Goes on from a design of this very problem."""
    assert design.resumption is not None and design.uncertainty is not None
    program, saved = context.problem.program, design.resumption
    steps = Steps(context.steppers, design.schemes)
    form = context.form(steps, replace(saved.scales, rows=saved.scales.rows[: program.is_equality.size]))
    point, lincov = (
        program.tight(np.r_[design.point, np.zeros(len(program.slacks))]),
        CovarianceAnalysis(context.problem, steps),
    )
    analysis = lincov.analyse(point, design.uncertainty.policy)
    outcome = StageResult("converged", "", form, point, saved.multipliers, analysis, (), saved.noise_free_cost)
    return _iterate(context, outcome, lincov, is_warm=True)


def _iterate(context: SolveContext, outcome: StageResult, lincov: CovarianceAnalysis, *, is_warm: bool) -> StageResult:
    """Runs again, in new scales, while the cost falls far below the scale that its tolerance was taken from."""
    for attempt in range(3):
        outcome = solve_sequentially(context, _rescaled(context, outcome), lincov, is_warm=is_warm or attempt > 0)
        if outcome.status != "converged" or _cost_scale(outcome) > 0.2 * outcome.form.scales.cost:
            break
    return lossless(context, outcome, partial(solve_sequentially, lincov=lincov, is_warm=True))


def _cost_scale(outcome: StageResult) -> float:
    """The cost itself, or what uncertainty adds to it; a cost that is nothing at all keeps its scale."""
    form = outcome.form
    added = abs(outcome.values[-1] - form.values(outcome.z, 0 * outcome.spreads)[-1])
    share = max(min(abs(outcome.values[-1]), 1.0), added)
    return form.scales.cost * (max(share, 1e-12) if added else max(share, 1e-2))


def _rescaled(context: SolveContext, outcome: StageResult) -> StageResult:
    """Scales for the moves that are left. In station-keeping those are as small as the errors, whatever the orbit."""
    assert outcome.analysis is not None
    groups, form, layout = context.groups, outcome.form, context.problem.layout
    old = groups.sizes(form.scales.point)
    names, largest, reach = list(groups.members), groups.largest(outcome.point), np.zeros(len(old))
    corrections = typical_corrections(layout, outcome.analysis)
    for name, part in layout.controls.items():
        i = names.index(name)
        used = max(largest[i], 3 * corrections[part].max())
        reach[i] = used if used > 1e-14 * old[i] else old[i]
    least = np.where(reach > 0, 0.0, 1e-7 * old)  # a state may be all but out of the controls' reach
    table = influence(groups, form.steps, outcome.point)
    for turn in range(len(old)):  # a control reaches a position mostly by way of the velocity
        reach = np.where((reach == 0) | (turn < 2), np.maximum(reach, np.minimum(table @ reach, old)), reach)
    sizes = np.where((reach > 0) & (np.abs(np.log10(reach / old)) > 1), np.maximum(reach, least), old)
    if not np.array_equal(sizes, old):
        form = replace(form, scales=context.transcribe(form.steps, sizes, outcome.point).scales)
    rescaled = replace(outcome, form=form)
    form = replace(form, scales=replace(form.scales, cost=_cost_scale(rescaled)))
    return replace(outcome, form=form, multipliers=outcome.multipliers_for(form))
