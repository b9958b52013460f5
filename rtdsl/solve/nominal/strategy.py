"""The noise-free optimum: the answer of a deterministic run, and the start of one under uncertainty."""

from dataclasses import replace
from functools import partial

import numpy as np

from rtdsl.solve import diagnosis
from rtdsl.solve.context import FEASIBLE, SolveContext, StageResult
from rtdsl.solve.guess.sketch import flown_guess, guesses
from rtdsl.solve.guess.warm_start import Start
from rtdsl.solve.nominal.interior_point import cold_start, least_violation, warm_start
from rtdsl.solve.polish.lossless import Method, cleaned, completed, lossless
from rtdsl.transcription.scaling import guess_sizes
from rtdsl.transcription.step_selection import accurate_steps, stable_steps

SEARCH_ERROR = 3e-4  # of all the steps together, relative to the scales, while far from the answer
FINAL_ERROR = 1e-10  # of each step
OFF_SCALE = 100


def solve_nominal(context: SolveContext, start: Start | None) -> StageResult:
    points = list(guesses(context))
    if start is not None:
        warm = _attempt(context, prepared(context, start.overlay(context.problem, points[0]), nudge=0.0), _polish)
        if warm.status == "converged" or context.stopping.spent:
            return warm
    beginnings, solver = [prepared(context, point) for point in points], context.options.solver
    found: list[StageResult] = []
    for beginning in beginnings:
        best = min((outcome.cost for outcome in found if outcome.status == "converged"), default=np.inf)
        found.append(
            _attempt(context, beginning, _convexified if solver == "scvx" else partial(cold_start, to_beat=best))
        )

    def is_over() -> bool:
        return bool(context.stopping.spent) or any(o.status == "converged" or diagnosis.is_unbounded(o) for o in found)

    if not is_over() and solver != "scvx":
        found += [_attempt(context, beginning, least_violation) for beginning in beginnings[:3]]
    if not is_over() and not any(outcome.status == "infeasible" for outcome in found):
        found.append(_attempt(context, prepared(context, flown_guess(context)), least_violation))
    if not is_over() and solver == "auto" and not any(outcome.status == "infeasible" for outcome in found):
        found.append(_attempt(context, beginnings[0], _convexified))
    return min(found, key=_rank)


def _rank(outcome: StageResult) -> tuple[int, float]:
    if outcome.status == "converged":
        return 0, outcome.cost
    return 1 if diagnosis.is_unbounded(outcome) else 2 if outcome.status == "infeasible" else 3, outcome.violation


def prepared(context: SolveContext, point: np.ndarray, nudge: float = 1e-3) -> StageResult:
    """Scales and integrators for a start point. The ``nudge`` breaks symmetries, and moves it off singular zeros."""
    groups, program, bounds = context.groups, context.problem.program, context.bounds
    point = np.nan_to_num(program.tight(point))
    rough = stable_steps(context.steppers, point)
    sizes = guess_sizes(groups, rough, point, bounds.limits)
    scale = groups.spread_out(sizes, point)
    moved = point + nudge * groups.jitter() * scale * (groups.label[:-1] < len(sizes))
    point = completed(context, rough, np.where((bounds.lower < moved) & (moved < bounds.upper), moved, point))
    form = context.transcribe(rough, sizes, point)
    steps = accurate_steps(context.steppers, point, form.scales.point, SEARCH_ERROR / context.length, most=64)
    return StageResult("not_converged", "", replace(form, steps=steps), point)


def _attempt(context: SolveContext, beginning: StageResult, method: Method) -> StageResult:
    if reason := context.stopping.spent or diagnosis.not_a_number(context, beginning):
        return beginning.failed(reason)
    outcome = _refined(context, method(context, beginning))
    if outcome.status == "converged" and (rescaled := _rescaled(context, outcome)):
        again = _refined(context, _polish(context, rescaled))
        outcome = again if again.status == "converged" or np.abs(outcome.z).max() > OFF_SCALE else outcome
    return lossless(context, cleaned(context, outcome) if outcome.status == "converged" else outcome, _polish)


def _refined(context: SolveContext, outcome: StageResult) -> StageResult:
    """The answer with integrators chosen for it, solved again if they move it by much beside its cost."""
    for _ in range(3):
        if outcome.status != "converged":
            return outcome
        scale = np.maximum(outcome.form.scales.point, np.abs(outcome.point))
        steps = accurate_steps(context.steppers, outcome.point, scale, FINAL_ERROR)
        outcome = replace(outcome, form=replace(outcome.form, steps=steps))
        count = outcome.form.defects
        moved = np.abs(outcome.multipliers_for(outcome.form)[:count] * outcome.values[:count]).sum()
        if outcome.violation < FEASIBLE and moved <= 1e-3 * abs(outcome.values[-1]) + 1e-9:
            return outcome
        outcome = _polish(context, outcome)
    return outcome


def _rescaled(context: SolveContext, outcome: StageResult) -> StageResult | None:
    """The answer in its own scales, if those of the guess were so wrong that the tolerances meant little."""
    groups, old = context.groups, outcome.form
    sizes, largest = groups.sizes(old.scales.point), groups.largest(outcome.point)
    is_small = (largest < sizes / OFF_SCALE) & (largest > 1e-6 * sizes) & (abs(outcome.values[-1]) < 1e-3)
    if not (is_off := is_small | (largest > OFF_SCALE * sizes)).any():
        return None
    form = context.transcribe(old.steps, np.where(is_off, largest, sizes), outcome.point)
    return replace(outcome, form=form, multipliers=outcome.multipliers_for(form))


def _polish(context: SolveContext, outcome: StageResult) -> StageResult:
    return (_convexified if context.options.solver == "scvx" else warm_start)(context, outcome)


def _convexified(context: SolveContext, outcome: StageResult) -> StageResult:
    from rtdsl.solve.stochastic.sequential import solve_sequentially  # CVXPY takes a second to import

    return solve_sequentially(context, outcome)
