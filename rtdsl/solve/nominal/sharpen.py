"""From the optimum that a search found to an answer: accurately integrated, in its own scales, and exactly feasible."""

import logging
from dataclasses import replace

import numpy as np

from rtdsl.compile.layout import ABSENT
from rtdsl.solve.context import FEASIBLE, NEARLY_FEASIBLE, SolveContext, StageResult, with_pinned
from rtdsl.solve.ending import Ending
from rtdsl.solve.nominal import tuning
from rtdsl.solve.nominal.interior_point import gradual, warm
from rtdsl.solve.polish.lossless import cleaned, completed, lossless
from rtdsl.solve.polish.projection import project
from rtdsl.transcription.step_selection import accurate_steps

logger = logging.getLogger(__name__)


def sharpened(context: SolveContext, found: StageResult) -> StageResult:
    """``found`` has converged, or `is_quiet`."""
    is_enough = context.problem.is_uncertain and found.status == "converged"  # the next stage has its own scales
    if is_quiet(context, found) and context.options.solver != "scvx" and not is_enough:
        found = _zoomed(context, found)
    elif found.status == "converged":
        found = _refined(context, _in_own_scales(context, found))
    return lossless(context, cleaned(context, found) if found.status == "converged" else found, _solved_again)


def is_quiet(context: SolveContext, found: StageResult) -> bool:
    """Whether a point is all but feasible, with controls too small for the solver's tolerances to see."""
    limit = 1 / tuning.OFF_SCALE if abs(found.values[-1]) < tuning.QUIET else tuning.QUIET
    return found.violation < NEARLY_FEASIBLE and _activity(context, found) < limit


def convexified(context: SolveContext, start: StageResult) -> StageResult:
    """SCvx*, in place of IPOPT."""
    from rtdsl.solve.stochastic.sequential import solve_sequentially  # CVXPY takes a second to import

    found = solve_sequentially(context, start)
    logger.info("SCvx*: %s, cost %.8g, violation %.1e", found.status, found.cost, found.violation)
    return found


def _solved_again(context: SolveContext, start: StageResult) -> StageResult:
    if context.options.solver == "scvx":
        return convexified(context, start)
    found = warm(context, start, tuning.FINAL_ERROR)
    if found.status != "converged" and not context.stopping.spent:
        logger.info("the warm start failed, so the soft stages follow")
        found = gradual(context, start)
    return _integrated(context, found, tuning.FINAL_ERROR) if found.status == "converged" else found


def _integrated(context: SolveContext, found: StageResult, error: float) -> StageResult:
    scale = np.maximum(found.form.scales.point, np.abs(found.point))
    return found.with_steps(accurate_steps(context.steppers, found.point, scale, error))


def _refined(context: SolveContext, found: StageResult) -> StageResult:
    """With the final integrator. A projection closes the defects that this leaves, unless they matter to the cost."""
    found = _integrated(context, found, tuning.FINAL_ERROR)
    count = found.form.is_equality.size
    moved = np.abs(found.multipliers_for(found.form) * found.form.violations(found.values))[:count].sum()
    if found.status != "converged" or (moved <= tuning.RESOLVE_SHARE * abs(found.values[-1]) + tuning.IDLE):
        projected = cleaned(context, found) if found.status == "converged" else found
        if projected.status == found.status:
            return projected
    logger.info("solving again with the final integrator")
    return _solved_again(context, found)


def _in_own_scales(context: SolveContext, found: StageResult) -> StageResult:
    """Solved again, while the scales are so wrong that the tolerances mean little."""
    groups, bounds = context.groups, context.bounds
    has_pins = groups.largest(np.where(bounds.is_fixed, bounds.lower, 0.0)) > 0  # so that what is small is not noise
    for _ in range(tuning.RESCALINGS + 1):
        sizes, largest = groups.sizes(found.form.scales.point), groups.largest(found.point)
        is_faint = abs(found.values[-1]) < tuning.QUIET and not is_quiet(context, found)
        is_small = (largest < sizes / tuning.OFF_SCALE) & (has_pins | is_faint & (largest > sizes * tuning.QUIET**2))
        is_large = largest > tuning.OFF_SCALE * sizes
        if not (is_small | is_large).any():
            return found
        logger.info("solving again in the scales of the answer")
        again = _solved_again(context, _resized(context, found, np.where(is_small | is_large, largest, sizes)))
        if again.status != "converged":
            is_void = is_large.any() or np.any(has_pins & (largest < sizes / tuning.OFF_SCALE**2))
            return again if is_void else found
        found = again
        if not np.any(is_large | is_small & has_pins):
            return found
    return found.failed("the sizes of the answer do not settle; give a closer guess")


def _resized(context: SolveContext, found: StageResult, sizes: np.ndarray, zoom: float = 1.0) -> StageResult:
    form, pins = context.transcribe(found.form.steps, sizes, found.point, zoom), found.form.program.pins
    return found.in_form(with_pinned(form, np.array(pins)) if pins else form)


def _activity(context: SolveContext, found: StageResult) -> float:
    """The largest control, relative to its scale; 1 if there are none."""
    index = context.problem.layout.control_index
    return float(np.abs(found.z[index[index != ABSENT]]).max()) if np.any(index != ABSENT) else 1.0


def _with_least_control(context: SolveContext, found: StageResult) -> StageResult | None:
    """With only as much control as the constraints need, if that costs no more. A barrier leaves far more."""
    index, point = context.problem.layout.control_index, found.point.copy()
    point[index[index != ABSENT]] = 0.0
    form, spreads = found.form, context.no_spreads
    z = completed(context, form.steps, point) / form.scales.point
    targets = np.where(form.is_equality, 0.0, np.minimum(found.values[: form.is_equality.size], 0.0))
    idle = replace(found, point=project(form, z, spreads, targets, context.problem.layout) * form.scales.point)
    if idle.violation < tuning.DEEPEST_ZOOM:  # the integrator's own error may be all that is left, or may hide it
        idle = _integrated(context, idle, tuning.FINEST_ERROR)
    bare = cleaned(context, idle)
    bare = replace(bare, point=form.program.tight(bare.point))
    return bare if bare.status == "converged" and bare.values[-1] <= found.values[-1] + FEASIBLE else None


def _zoomed(context: SolveContext, found: StageResult) -> StageResult:
    """Solved with every scale shrunk to what the controls do, as for a correction of 10 km at 1 au.

    A mission that meets everything with no control at all is left as it is.
    """
    groups, plain, zoom = context.groups, found.form, 1.0
    sizes = groups.sizes(plain.scales.point)
    while is_quiet(context, found) and zoom > tuning.DEEPEST_ZOOM:
        whole = _integrated(context, found.in_form(replace(plain, steps=found.form.steps)), tuning.FINAL_ERROR)
        if found.status == "converged" and (bare := _with_least_control(context, whole)):
            if _activity(context, bare) < tuning.DEEPEST_ZOOM:
                return bare
            whole = bare
        zoom = max(min(_activity(context, whole), zoom / tuning.OFF_SCALE), tuning.DEEPEST_ZOOM)
        logger.info("the controls are small, so the scales shrink to %.1e of their size", zoom)
        error = tuning.FINAL_ERROR if zoom > tuning.DEEP_ZOOM else tuning.FINEST_ERROR
        start = _resized(context, _integrated(context, whole, error), sizes, zoom)
        again = warm(context, start, error / zoom, max(FEASIBLE, tuning.FINEST_ERROR / zoom))
        if again.status != "converged":
            found = again if again.ending is Ending.STOPPED else found
            break
        found = again
    if found.status != "converged":
        return found.in_form(replace(plain, steps=found.form.steps))
    if found.form.scales is plain.scales:
        return _refined(context, found)
    is_control = np.array([name in context.problem.layout.controls for name in groups.members])
    return _resized(context, found, np.where(is_control, zoom, 1.0) * sizes)
