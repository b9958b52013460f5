"""From a solver's answer to one that is exact: coasts that are zero, and slacks that equal their norms."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtdsl.compile.layout import padded
from rtdsl.solve.context import FEASIBLE, NEARLY_FEASIBLE, SolveContext, StageResult, with_pinned
from rtdsl.solve.polish.projection import least_misses, project
from rtdsl.transcription.shooting import Steps
from rtdsl.transcription.step_selection import integration_errors

logger = logging.getLogger(__name__)

DOUBT = 4.0  # times an estimate of an error, which is no bound
PINNINGS = 4  # rounds; the last two pin every command
WOBBLE = 0.1  # of a direction, since the best controls may all lie off the line of the relaxed ones
COST_RISE = 1e-6  # of its scale, which a barrier leaves in the slacks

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


def resolution(outcome: StageResult) -> float:
    """The sum of the violations that rounding and the integrator's own error could account for."""
    form = outcome.form
    errors = integration_errors(form.steps, outcome.point) / form.value_scale[: form.defects]
    sizes = np.maximum(np.abs(outcome.z[form.steps.outputs]), 1.0)
    return float(DOUBT * (np.nan_to_num(errors).sum() + np.finfo(float).eps * sizes.sum()))


def is_exact(outcome: StageResult) -> bool:
    """Whether the constraints are met as well as the arithmetic allows."""
    missed = outcome.form.violations(outcome.values).sum()
    return bool(
        missed <= DOUBT * np.finfo(float).eps * outcome.form.defects or missed <= min(resolution(outcome), FEASIBLE)
    )


def cleaned(context: SolveContext, outcome: StageResult) -> StageResult:
    """Projected onto its constraints. Tiny controls become zero if the constraints can be met as well without them."""
    form, layout = outcome.form, context.problem.layout
    targets = np.where(form.is_equality, 0.0, np.minimum(outcome.values[: form.is_equality.size], 0.0))
    found = []
    for snapping in (layout, None):
        z = project(form, outcome.z, outcome.spreads, targets, snapping)
        found.append(replace(outcome, point=z * form.scales.point))
        if is_exact(found[-1]):
            return found[-1]
    if not outcome.analysis and (near := least_misses(form, outcome.z, np.ones(targets.size))) is not None:
        found.append(replace(outcome, point=near * form.scales.point))
    least = min(result.violation for result in [*found, outcome])
    best = next(result for result in [*found, outcome] if result.violation <= DOUBT * least)
    return best if best.violation <= FEASIBLE else outcome.failed("the answer could not be made feasible")


def lossless(context: SolveContext, outcome: StageResult, method: Method) -> StageResult:
    """An answer whose slacks equal their norms. Where a loose slack matters, it is pinned and ``method`` goes on."""
    program = context.problem.program
    for attempt in range(PINNINGS):
        if outcome.status != "converged":
            return outcome
        tight = replace(outcome, point=program.tight(outcome.point))
        if not tight.analysis and tight.violation < NEARLY_FEASIBLE and not is_exact(tight):
            tight = cleaned(context, tight)
            tight = replace(tight, point=program.tight(tight.point))
        if tight.violation <= FEASIBLE and tight.values[-1] <= outcome.values[-1] + COST_RISE:
            return tight
        outcome = method(context, pinned(context, outcome, every=attempt >= PINNINGS - 2))
        if outcome.status == "converged" and not outcome.analysis:
            outcome = cleaned(context, outcome)
    return outcome.failed("the norm of a control could not be made equal to the slack that stands for it")


def pinned(context: SolveContext, outcome: StageResult, *, every: bool) -> StageResult:
    """The start from which the slacks of commands must equal their norms: ``every`` one that can gain by being loose,
    or only those that are. A norm that is bounded away from zero is smooth, and is always pinned.
    """
    program, form, point = context.problem.program, outcome.form, outcome.point.copy()
    tight = program.tight(point)
    rows, columns = form.jacobian_pattern
    is_own = (rows < form.defects + program.tightening.numel()) | (rows == form.value_scale.size - 1)
    slopes = form.jacobian(outcome.z, outcome.spreads)
    gains = is_own & np.where(rows < form.defects, slopes != 0, slopes < 0)
    commands = program.first_slack + np.flatnonzero([slack.step is not None for slack in program.slacks])
    commands = np.setdiff1d(np.intersect1d(commands, columns[gains]), form.program.pins)
    is_loose = ((point - tight) / form.scales.point)[commands] > FEASIBLE / 10
    chosen = commands[every | is_loose | (context.bounds.lower[commands] > 0)]
    logger.info("slacks are above their norms, so %d are pinned", chosen.size)
    jitter, groups, index = context.groups.jitter(), context.groups, context.problem.layout.control_index
    for slack in chosen[tight[chosen] < point[chosen] / 2]:
        # A norm has no slope at zero, so the control takes a direction: its own, or that of the nearest that has one.
        step = program.slacks[slack - program.first_slack].step
        family = index[:, groups.label[index[step]] == groups.label[slack]]
        sizes = np.linalg.norm(padded(outcome.point)[family], axis=1)
        nearest = np.where(sizes > 0, np.abs(np.arange(len(sizes)) - step), np.inf).argmin()
        direction = padded(outcome.point)[family[nearest]] / (sizes[nearest] or 1.0)
        point[family[step]] = (direction + WOBBLE * jitter[family[step]]) * (point[slack] + tight[slack]) / 2
    return replace(outcome, form=with_pinned(form, chosen), point=point)
