"""Running SCvx* on a mission, with or without uncertainty."""

from dataclasses import replace

from rtdsl.lincov.analysis import CovarianceAnalysis
from rtdsl.scvx.loop import Criteria, Loop
from rtdsl.scvx.penalty import Penalty
from rtdsl.scvx.trust_region import RULES
from rtdsl.solve import diagnosis
from rtdsl.solve.context import FEASIBLE, SolveContext, StageResult
from rtdsl.solve.stochastic.scvx_problem import Iterate, MissionScvx

COLD_WEIGHT, WARM_WEIGHT = 3.0, 5e3  # for each step
ADVICE = {
    "state-feedback": "check the model for errors of very different sizes",
    "block-cholesky": "this policy must cancel uncorrected errors, which may grow too large here; try state-feedback",
}


def solve_sequentially(
    context: SolveContext, outcome: StageResult, lincov: CovarianceAnalysis | None = None, *, is_warm: bool = False
) -> StageResult:
    form, options, analysis = outcome.form, context.options, outcome.analysis
    mission = MissionScvx(context, outcome, lincov)
    start = mission.first(outcome, is_warm=is_warm)
    weight = context.length * (COLD_WEIGHT if outcome.multipliers is None else WARM_WEIGHT)
    penalty = Penalty(form.is_equality, start.duals, weight, options.tau)
    criteria = Criteria(RULES[options.acceptance], FEASIBLE, options.max_iterations)

    def watch(point: Iterate, accepted: bool) -> bool:
        cost = form.values(point.z, point.spreads)[-1]
        context.record(options.method if analysis else "scvx", form, cost, mission.violation(point), accepted)
        return bool(context.stopping.spent)

    finish = Loop(mission, start, penalty, criteria).run(watch)
    found = replace(
        outcome,
        form=mission.required,
        status="converged",
        message="",
        point=finish.point.z * form.scales.point,
        multipliers=finish.duals,
        analysis=finish.point.analysis,
    )
    match finish.ending:
        case "converged":
            return found
        case "infeasible":
            return diagnosis.infeasible(context, found)
        case "stopped":
            return found.failed(context.stopping.spent)
        case "failed":
            return found.failed(f"the convex solver failed again and again; {ADVICE[options.method]}")
    return found.failed(
        diagnosis.stopped(context, found, "Maximum_Iterations_Exceeded" * (finish.ending == "iterations"))
    )
