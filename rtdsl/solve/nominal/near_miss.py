"""Trajectories that miss their constraints by a hair, and that no small change mends."""

import logging
from dataclasses import replace

import numpy as np

from rtdsl.solve import diagnosis
from rtdsl.solve.context import FEASIBLE, SolveContext, StageResult
from rtdsl.solve.ending import Ending
from rtdsl.solve.nominal import tuning
from rtdsl.solve.nominal.convexity import is_convex, settled
from rtdsl.solve.polish.lossless import resolution
from rtdsl.solve.polish.repeats import unmendable
from rtdsl.transcription.step_selection import accurate_steps

logger = logging.getLogger(__name__)

REPEATED = (
    "Equalities that repeat one another must agree exactly: give their values in full, "
    "as unit([...]) does for a quaternion, or leave one out"
)
NEARBY = "No small change mends that: ease a limit, or try another guess"


def disagreement(context: SolveContext, near: StageResult) -> StageResult | None:
    """The failure of a point at which repeated equalities disagree, if they do. A convex problem gets a proof."""
    if not FEASIBLE < near.violation < tuning.NEAR_MISS or not _disagrees(near) or is_convex(context):
        return None
    near = _integrated(context, near)  # a rough integrator does not keep what the equations conserve
    if not _disagrees(near) or (found := _named(context, near, REPEATED)) is None:
        return None
    logger.info("repeated equalities disagree by %.1e", found.violation)
    return replace(found, ending=Ending.DISAGREEING)


def explained(context: SolveContext, failure: StageResult) -> StageResult:
    """A failure that is all but feasible, with the constraints that it misses if they are why it failed."""
    if failure.ending not in (None, Ending.STALLED) or not FEASIBLE < failure.violation < tuning.NEAR_MISS:
        return failure
    return _named(context, _integrated(context, failure), NEARBY) or failure


def _integrated(context: SolveContext, near: StageResult) -> StageResult:
    scale = np.maximum(near.form.scales.point, np.abs(near.point))
    return near.with_steps(accurate_steps(context.steppers, near.point, scale, tuning.FINEST_ERROR))


def _disagrees(near: StageResult) -> bool:
    return bool(np.abs(unmendable(near, near.values)).max() > FEASIBLE)


def _named(context: SolveContext, near: StageResult, advice: str) -> StageResult | None:
    """With the misses moved from the equations of motion to the constraints; None if they vanish on the way."""
    least = settled(context, near)
    if least is None or not max(FEASIBLE, resolution(least)) < least.violation < np.inf:
        return None
    return diagnosis.nearly_met(context, least, advice)
