"""The three ways in which the noise-free stage uses IPOPT: from afar, from nearby, and to find a conflict."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtdsl.solve import diagnosis
from rtdsl.solve.context import NEARLY_FEASIBLE, SolveContext, StageResult
from rtdsl.solve.nominal.ipopt import Answer, Nlp, run_ipopt
from rtdsl.solve.nominal.nlp_form import Interior, elastic, interior_form
from rtdsl.solve.nominal.presolve import find_bounds, slack_bounds
from rtdsl.solve.polish.projection import covered

SOFT_WEIGHT = 15.0  # of the squared misses beside a cost of 1, for each step: their errors add up
SOFT_BARRIER, WARM_BARRIER = 1e-2, 1e-4
ELASTIC_COST = 1e-6
SOFT_STAGES, SOFT_ITERATIONS, STIFFENING = 4, 60, 20.0
SMALL_MISSES = 0.05  # twice their penalty, which is about what the cost gains by them
ROUGH: dict[str, Any] = {
    "mu_target": SOFT_BARRIER,
    "tol": 10 * SOFT_BARRIER,
    "constr_viol_tol": 1e-2,
    "dual_inf_tol": 1e3,
    "compl_inf_tol": 1e3,
    "diverging_iterates_tol": 1e4,
}
JAMMED = 40  # iterations in which an infeasible point gets no closer


def cold_start(context: SolveContext, outcome: StageResult, to_beat: float = np.inf) -> StageResult:
    """First with every row soft, as SCvx*'s virtual buffers make them. Where a poor guess makes the linearised rows
    contradict the bounds, plain IPOPT takes ever shorter steps and may never recover. The rows stiffen
    until missing them gains little.

    The soft problem is a relaxation, so there is no point in going on if it costs more than ``to_beat``.
    """
    if (interior := _interior(context, outcome)) is None:
        return outcome.failed("two bounds contradict each other")
    z = _centred(outcome, interior.nlp)
    settings = ROUGH | {"max_iter": min(context.options.max_iterations, SOFT_ITERATIONS)}
    for stage in range(SOFT_STAGES):
        weight = SOFT_WEIGHT * STIFFENING**stage * context.length
        softness = np.where(interior.kept[:-1] < outcome.form.is_equality.size, weight**-0.5, 0.0)
        relaxed = elastic(interior.nlp, softness, 1.0)
        soft = _run(context, interior, relaxed, _with_misses(interior.nlp, z, softness), "nominal", **settings)
        misses = soft.x[z.size :]
        if relaxed.values(soft.x)[-1] > to_beat / outcome.form.scales.cost + (0.1 if soft.is_optimal else 0.5):
            return outcome.failed("another guess did better")
        if np.abs(misses).max() > weight**0.5 or soft.status == "Diverging_Iterates":  # missing the rows pays too well
            return _hard(context, outcome, interior, z, 1.0)
        z, settings = soft.x[: z.size], settings | _warm(SOFT_BARRIER)
        if misses @ misses < SMALL_MISSES or context.stopping.spent:
            break
    return _hard(context, outcome, interior, z, SOFT_BARRIER)


def warm_start(context: SolveContext, outcome: StageResult) -> StageResult:
    if (interior := _interior(context, outcome)) is None:
        return outcome.failed("two bounds contradict each other")
    found = _hard(context, outcome, interior, outcome.z, WARM_BARRIER if outcome.violation < 1e-4 else SOFT_BARRIER)
    return found if found.status == "converged" or context.stopping.spent else cold_start(context, outcome)


def least_violation(context: SolveContext, outcome: StageResult) -> StageResult:
    """Misses the constraints as little as the dynamics allow. That is either a feasible start or a diagnosis."""
    form = outcome.form
    interior = interior_form(form, slack_bounds(form.program))
    softness = np.zeros(interior.transcription.value_scale.size)
    for requirement in context.problem.requirements:
        softness[form.defects + requirement.rows] = 0.0 if requirement.is_firm else len(requirement.rows) ** 0.5
    softness = softness[interior.kept[:-1]]
    x = _with_misses(interior.nlp, _centred(outcome, interior.nlp), softness)
    for cost_weight, settings in ((1e-2, {"tol": 1e-3}), (ELASTIC_COST, _warm(WARM_BARRIER))):
        answer = _run(context, interior, elastic(interior.nlp, softness, cost_weight), x, "feasibility", **settings)
        x, found = answer.x, replace(outcome, point=answer.x[: outcome.z.size] * form.scales.point)
        if context.stopping.spent:
            return found.failed(context.stopping.spent)
        if found.violation < NEARLY_FEASIBLE:
            break
    if found.violation < 10 * NEARLY_FEASIBLE:
        solved = warm_start(context, found)
        if solved.status == "converged" or not answer.is_optimal or found.violation < 10 * ELASTIC_COST:
            return solved
    if answer.is_optimal:
        return diagnosis.infeasible(context, found)
    return found.failed(diagnosis.stopped(context, found, answer.status))


def _interior(context: SolveContext, outcome: StageResult) -> Interior | None:
    form = outcome.form
    is_usual = form.algebra is context.algebra
    bounds = context.bounds if is_usual else find_bounds(form.program, form.algebra, form.tightening)
    return None if bounds.conflict else interior_form(form, bounds)


def _hard(
    context: SolveContext, outcome: StageResult, interior: Interior, z: np.ndarray, barrier: float
) -> StageResult:
    form, answer = outcome.form, _run(context, interior, interior.nlp, z, **_warm(barrier))
    z = covered(form, answer.x, form.values(answer.x, context.no_spreads))
    found = StageResult(
        "converged", "", form, z * form.scales.point, interior.multipliers(answer.x, answer.multipliers)
    )
    if answer.is_optimal and found.violation < NEARLY_FEASIBLE:
        return found
    return found.failed(context.stopping.spent or diagnosis.stopped(context, found, answer.status))


def _warm(barrier: float) -> dict[str, Any]:
    pushes = dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), barrier / 100)
    return {"mu_init": barrier, "bound_mult_init_method": "mu-based", "constr_mult_init_max": 1e6, **pushes}


def _centred(outcome: StageResult, nlp: Nlp) -> np.ndarray:
    """With room in each cone, since the barrier crawls from a start on the surface."""
    z, slacks = outcome.z, np.unique(outcome.form.cone_slacks)
    z[slacks] = np.minimum(z[slacks] + 0.3, np.maximum(z[slacks], (z[slacks] + nlp.upper[slacks]) / 2))
    return z


def _with_misses(nlp: Nlp, z: np.ndarray, softness: np.ndarray) -> np.ndarray:
    misses = np.where(nlp.is_equality, nlp.values(z)[:-1], 0.0)
    return np.r_[z, misses[softness > 0] / softness[softness > 0]]


def _run(
    context: SolveContext, interior: Interior, nlp: Nlp, start: np.ndarray, stage: str = "nominal", **settings: Any
) -> Answer:
    """``nlp`` is the interior form's own, or an elastic one."""
    own, least = interior.nlp, [np.inf]

    def largest(values: np.ndarray) -> float:
        return float(np.where(own.is_equality, np.abs(values[:-1]), values[:-1]).max(initial=0.0))

    def watch(x: np.ndarray, values: np.ndarray) -> bool:
        shown = values if nlp is own else own.values(x[: own.lower.size])
        context.record(stage, interior.transcription, shown[-1], largest(shown))
        least.append(min(least[-1], largest(values)))
        is_jammed = len(least) > JAMMED and least[-1] > max(least[-JAMMED] / 2, NEARLY_FEASIBLE)
        return bool(context.stopping.spent) or (is_jammed and nlp is own)

    weight = context.length  # the barrier has a term for each step, and the cost must weigh as much as they all do
    return run_ipopt(
        nlp, start, watch, **({"max_iter": context.options.max_iterations, "obj_scaling_factor": weight} | settings)
    )
