"""From a solver's answer to one that is exact: coasts that are zero, and slacks that equal their norms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtdsl.solve.context import FEASIBLE, NEARLY_FEASIBLE, SolveContext, StageResult, with_pinned
from rtdsl.solve.polish.projection import project
from rtdsl.transcription.shooting import Steps

Method = Callable[[SolveContext, StageResult], StageResult]


def completed(context: SolveContext, steps: Steps, point: np.ndarray) -> np.ndarray:
    """The point with the slacks and quadratures that its states and controls give."""
    point, is_sum = (
        context.problem.program.tight(point),
        np.isin(steps.outputs, context.problem.layout.quadrature_index),
    )
    if is_sum.any():
        point[steps.outputs[is_sum]] -= np.nan_to_num(steps.defects(point)[is_sum])
    return point


def cleaned(context: SolveContext, outcome: StageResult) -> StageResult:
    form, layout = outcome.form, context.problem.layout
    targets = np.where(form.is_equality, 0.0, np.minimum(outcome.values[: form.is_equality.size], 0.0))
    for snapping in (layout, None):
        exact = replace(outcome, point=project(form, outcome.z, outcome.spreads, targets, snapping) * form.scales.point)
        if exact.violation <= FEASIBLE / 10:
            return exact
    return outcome if outcome.violation <= FEASIBLE else outcome.failed("the answer could not be made feasible")


def lossless(context: SolveContext, outcome: StageResult, method: Method) -> StageResult:
    """An answer whose slacks equal their norms. Where a loose slack matters, it is pinned and ``method`` goes on."""
    program, jitter = context.problem.program, context.groups.jitter()
    commands = program.first_slack + np.flatnonzero([slack.step is not None for slack in program.slacks])
    for attempt in range(4):
        if outcome.status != "converged":
            return outcome
        tight = replace(outcome, point=program.tight(outcome.point))
        if FEASIBLE < tight.violation < NEARLY_FEASIBLE and not tight.analysis:
            tight = cleaned(context, tight)
            tight = replace(tight, point=program.tight(tight.point))
        if tight.violation <= FEASIBLE and tight.values[-1] <= outcome.values[-1] + 1e-6:
            return tight
        gaps = (outcome.z - tight.z)[commands]
        loose = commands[gaps > (FEASIBLE / 10 if attempt < 2 else -np.inf)]
        point = outcome.point.copy()
        for slack in loose:  # a norm has no slope at zero, so give the control a direction
            controls = context.problem.layout.control_index[program.slacks[slack - program.first_slack].step]
            controls = controls[context.groups.label[controls] == context.groups.label[slack]]
            point[controls] += jitter[controls] * (point[slack] - tight.point[slack]) / 2
        outcome = method(context, replace(outcome, form=with_pinned(outcome.form, loose), point=point))
        if outcome.status == "converged" and not outcome.analysis:
            outcome = cleaned(context, outcome)
    return outcome.failed("the norm of a control could not be made equal to the slack that stands for it")
