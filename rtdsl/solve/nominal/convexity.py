"""Problems that are convex, in which one search for the least violation proves that there is no solution."""

import logging
from dataclasses import replace

import casadi as ca
import numpy as np

from rtdsl.compile.program import column, depends
from rtdsl.solve import diagnosis
from rtdsl.solve.context import SolveContext, StageResult
from rtdsl.solve.ending import Ending
from rtdsl.solve.nominal import tuning
from rtdsl.solve.polish.lossless import resolution
from rtdsl.solve.polish.projection import least_misses
from rtdsl.transcription.step_selection import accurate_steps

logger = logging.getLogger(__name__)

STEPWISE = {ca.OP_SIGN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_IF_ELSE_ZERO}


def is_convex(context: SolveContext) -> bool:
    """Whether the constraints are: linear equations of motion, and rows and cones of linear expressions."""
    program, layout = context.problem.program, context.problem.layout
    rows = column([program.nominal, program.cone_arguments])
    sums = layout.quadrature_index[layout.quadrature_index >= 0]
    if depends(rows, program.point, order=2).any() or depends(rows, program.point[sums.tolist()]).any():
        return False
    # A step function has no slope, and so passes for linear.
    functions = [ca.Function("rows", [program.point, program.tightening], [rows])]
    functions += [stepper.mode.planned for stepper in context.steppers]
    has_steps = any(f.instruction_id(i) in STEPWISE for f in functions for i in range(f.n_instructions()))
    return not has_steps and all(stepper.has_linear_states for stepper in context.steppers)


def settled(context: SolveContext, near: StageResult) -> StageResult | None:
    """The nearby point that obeys the equations of motion and misses the constraints least, if one is found."""
    weights = np.full(near.form.is_equality.size, np.inf)
    for requirement in context.problem.requirements:
        weights[near.form.defects + requirement.rows] = np.inf if requirement.is_firm else 1 / len(requirement.rows)
    z = least_misses(near.form, near.z, weights)
    return None if z is None else replace(near, point=z * near.form.scales.point)


def proved_conflict(context: SolveContext, near: StageResult) -> StageResult | None:
    """The conflict of a convex problem, from a point ``near`` the least violation; None if there is no proof.

    Where the sum of the squared misses is stationary and above the rounding, the misses are a certificate (Farkas).
    """
    if context.stopping.spent or near.form.program is not context.problem.program or not is_convex(context):
        return None
    near = near.with_steps(accurate_steps(context.steppers, near.point, near.form.scales.point, tuning.FINEST_ERROR))
    if (least := settled(context, near)) is None:
        return None
    misses = least.form.violations(least.values)
    if misses.sum() <= resolution(least):
        return None
    logger.info("the problem is convex, and its constraints are missed by %.1e at the least", misses.max())
    found = diagnosis.infeasible(context, replace(least, ending=Ending.PROVED_INFEASIBLE), is_proved=True, least=0.0)
    return found if found.status == "infeasible" else None
