"""One run of SCvx* on a mission, with or without uncertainty."""

import logging
from dataclasses import replace

import numpy as np

from rtdsl.scvx.loop import Criteria, Ending, Loop
from rtdsl.scvx.penalty import Penalty
from rtdsl.scvx.trust_region import RULES
from rtdsl.scvx.tuning import MOST_SOFT
from rtdsl.solve import diagnosis
from rtdsl.solve.context import FEASIBLE, SolveContext, StageResult
from rtdsl.solve.ending import Ending as StageEnding
from rtdsl.solve.stochastic import tuning
from rtdsl.solve.stochastic.by_cones import ConicScvx
from rtdsl.solve.stochastic.by_riccati import RiccatiScvx
from rtdsl.solve.stochastic.iterate import Feedback, Iterate
from rtdsl.solve.stochastic.local_model import Allowances
from rtdsl.solve.stochastic.scvx_problem import MissionScvx
from rtdsl.transcription.nlp import Transcription

LOG = logging.getLogger(__name__)

ADVICE = {
    "state-feedback": "check the model for errors of very different sizes",
    "block-cholesky": "this policy must cancel uncorrected errors, which may grow too large here; try state-feedback",
}
BEST_SEEN = "this is the best design seen that keeps every constraint, and it may not be optimal"


def solve_sequentially(context: SolveContext, outcome: StageResult) -> StageResult:
    """Without uncertainty."""
    return run_scvx(context, outcome, None)[0]


def run_scvx(
    context: SolveContext,
    outcome: StageResult,
    feedback: Feedback | None,
    ceiling: float = np.inf,
    *,
    is_patient: bool = True,
) -> tuple[StageResult, Feedback | None]:
    """It is given up if the cost, with what is missed at its price, stays above the ``ceiling``. Unless it
    ``is_patient``, it is not even begun from above that.
    """
    form, options = outcome.form, context.options
    mission: MissionScvx
    if feedback and feedback.by_riccati:
        mission = RiccatiScvx(context, outcome, feedback)
    else:
        mission = ConicScvx(context, outcome, feedback)
    written = replace(form, tightening=context.tightening)  # the limits without the reserve
    best, least = mission.start, _rank(written, mission.start)
    too_dear = 0

    def is_dear(point: Iterate) -> bool:
        values = written.values(point.z, point.spreads)
        missed = np.maximum(values[: point.duals.size], 0.0) * ~form.is_equality
        return bool((values[-1] + point.duals @ missed * is_patient) * form.scales.cost > ceiling)

    def watch(point: Iterate, accepted: bool) -> bool:
        nonlocal best, least, too_dear
        too_dear, rank = too_dear + 1 if ceiling < np.inf and is_dear(point) else 0, _rank(written, point)
        context.record(options.method if feedback else "scvx", form, rank[1], mission.violation(point), accepted)
        if rank < least:
            best, least = point, rank
        return bool(context.stopping.spent) or too_dear >= tuning.MOST_TOO_DEAR

    if not is_patient and is_dear(mission.start):
        return outcome.failed("its first policy is too dear"), feedback

    criteria = Criteria(RULES[options.acceptance], FEASIBLE, options.max_iterations)
    finish = Loop(mission, mission.start, _penalty(context, outcome, mission), criteria).run(watch)
    LOG.info("SCvx*: %s", finish.ending.value)
    is_last = finish.ending in (Ending.CONVERGED, Ending.STOPPED) or (
        finish.ending is Ending.INFEASIBLE and least[0] > 0
    )
    point = mission.finished(finish.point if is_last else best)
    found = replace(
        outcome,
        form=mission.required if is_last else written,
        status="converged",
        message="",
        ending=None,
        conflicts=(),
        point=point.z * form.scales.point,
        multipliers=finish.duals,
        analysis=point.analysis,
    )
    match finish.ending:
        case Ending.CONVERGED:
            pass
        case Ending.INFEASIBLE if is_last:
            found = diagnosis.infeasible(context, found)
        case Ending.FAILED:
            found = found.failed(
                f"the convex solver failed again and again; {ADVICE[options.method]}", StageEnding.BROKE_DOWN
            )
        case _:
            is_cut_short = finish.ending is Ending.ITERATIONS
            found = diagnosis.gave_up(
                context, found, StageEnding.OUT_OF_ITERATIONS if is_cut_short else StageEnding.STALLED
            )
    if not is_last and least[0] == 0:
        found = replace(found, message=f"{found.message}; {BEST_SEEN}")
    return found, point.feedback


def _rank(form: Transcription, point: Iterate) -> tuple[float, float]:
    """Feasible points by their cost, and then the others by how far they are from being flown and from the limits."""
    values = form.values(point.z, point.spreads)
    misses = form.violations(values)
    worst = misses.max() + misses[form.is_equality].max() * tuning.WARM_WEIGHT
    return 0.0 if misses.max() <= FEASIBLE else float(worst), float(values[-1])


def _penalty(context: SolveContext, outcome: StageResult, mission: MissionScvx) -> Penalty:
    form, start = outcome.form, mission.start
    weight = context.length * (tuning.COLD_WEIGHT if outcome.multipliers is None else tuning.WARM_WEIGHT)
    stiffness = np.ones(form.is_equality.size)
    if start.analysis:
        weight *= tuning.UNDER_UNCERTAINTY
        entries, (rows, columns) = form.algebra.spread_jacobian(outcome.point, start.spreads, form.tightening)
        allowance = np.bincount(rows, np.abs(entries * start.spreads[columns]), form.algebra.rows + 1)
        rows = np.unique(rows[rows < form.scales.rows.size])
        missed = form.values(start.z, start.spreads)[form.defects + rows]
        size = np.maximum(allowance[rows] / form.scales.rows[rows], missed)
        soft = (
            tuning.ALLOWANCE_WEIGHT
            / np.clip(size, 1e-9, 1.0) ** 2
            / np.maximum(tuning.FAR * (missed - 1) + 1, 1.0) ** 2
        )
        if start.settlement:  # a policy pays these prices, and would be driven to extremes by ones far above its own
            stake = Allowances.at(form, start.z, start.spreads, 0.0).stake(start.duals)
            soft *= np.clip(stake / tuning.MOST_STAKE, tuning.LEAST_STAKE, 1.0)
        stiffness[form.defects + rows] = np.minimum(soft / weight, MOST_SOFT)
    return Penalty(form.is_equality, start.duals, weight, context.options.tau, stiffness)
