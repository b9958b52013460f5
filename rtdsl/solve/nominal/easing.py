"""How far one limit of a conflict must be eased, if all the other constraints are to stay as they are."""

import logging
from dataclasses import replace

import numpy as np

from rtdsl.compile.requirements import Requirement
from rtdsl.solve import diagnosis
from rtdsl.solve.context import FEASIBLE, SolveContext, StageResult
from rtdsl.solve.ending import Ending
from rtdsl.solve.nominal import tuning
from rtdsl.solve.nominal.interior_point import least_violation

logger = logging.getLogger(__name__)


def with_easings(context: SolveContext, conflict: StageResult) -> StageResult:
    """The verdict, with that amount in its message for each of the most missed limits for which it is found."""
    blamed = diagnosis.blamed(context, conflict)
    if len(blamed) < 2:
        return conflict
    limits = [r for r in blamed if not r.is_firm and not conflict.form.program.is_equality[r.rows].any()]
    easings = [text for limit in limits[: tuning.EASED_ALONE] if (text := _easing(context, conflict, limit))]
    return replace(conflict, message=f"{conflict.message}. Ease {', or '.join(easings)}") if easings else conflict


def _easing(context: SolveContext, conflict: StageResult, limit: Requirement) -> str:
    if context.stopping.spent:
        return ""
    logger.info("looking for the least violation of %s alone", limit.name)
    with context.stopping.allowing(tuning.EASING_ITERATIONS * conflict.form.steps.count):
        least = least_violation(context, conflict, only=limit)
    misses, rows = least.form.violations(least.values), least.form.defects + limit.rows
    own, others = misses[rows].max(), np.delete(misses, rows.ravel()).max()
    if least.ending is not Ending.OPTIMAL or own <= FEASIBLE or others > min(FEASIBLE, diagnosis.BLAMED * own):
        return ""
    needed = diagnosis.conflicts_of(context, least, [limit])[0]
    return f"{limit.name} alone by about {needed.amount:.3g} {needed.unit}".strip()
