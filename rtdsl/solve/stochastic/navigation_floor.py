"""Bounds that are below the navigation error, which no policy can steer a state closer than."""

from dataclasses import replace

import numpy as np

from rtdsl.lincov.analysis import CovarianceAnalysis
from rtdsl.lincov.policy import Policy
from rtdsl.solve import diagnosis
from rtdsl.solve.context import SolveContext, StageResult
from rtdsl.solve.polish.margins import margins_at

PROBE = 0.2  # of the scales: how far the path is moved, to see what that does to the navigation error
FAR = 10.0  # times what such a move does, in the logarithm: a miss that is larger is beyond any likely path
ROUNDING = 1e-9


def beyond_navigation(context: SolveContext, outcome: StageResult, lincov: CovarianceAnalysis) -> StageResult | None:
    """The diagnosis, if a bound is out of reach and there is no use in looking for a path that is measured better."""
    problem, floors = context.problem, navigation_floors(lincov, outcome.point)
    if floors.max(initial=0.0) <= 1 or problem.layout.variables or not problem.flight.has_uniform_sensors:
        return None
    move = PROBE * context.groups.jitter() * outcome.form.scales.point
    try:
        moved = [navigation_floors(lincov, outcome.point + sign * move)[floors.argmax()] for sign in (1, -1)]
    except np.linalg.LinAlgError:
        return None
    change = np.abs(np.log(np.array(moved) / floors.max())).max()
    if change < ROUNDING:
        return _diagnosis(context, outcome, floors, "by any feedback")
    is_far = FAR * change < np.log(floors.max()) and not problem.layout.free_times
    return _diagnosis(context, outcome, floors, "along this path") if is_far else None


def explained(context: SolveContext, outcome: StageResult, lincov: CovarianceAnalysis) -> StageResult:
    """An infeasible outcome, with the navigation error as its cause if it is."""
    floors = navigation_floors(lincov, outcome.point)
    return _diagnosis(context, outcome, floors, "along this path") if floors.max(initial=0.0) > 1 else outcome


def navigation_floors(lincov: CovarianceAnalysis, point: np.ndarray) -> np.ndarray:
    """For each spread that is a variance over its bound, what the navigation error alone makes it; else 0."""
    system = replace(lincov.system(point), execution=())
    quiet = lincov.analyse(point, Policy.of_gains(np.zeros((*system.flight.steerable.shape, system.states))), system)
    floors = np.zeros(quiet.spreads.size)
    for term in quiet.terms:
        if term.measure == "variance" and term.output.is_local:
            on_state, error = term.output.weights[0][:, : system.states], quiet.loop.error_covariance
            floors[term.spread] = term.weight * term.of(on_state @ error[term.output.rows[0]] @ on_state.T)
    return floors


def _diagnosis(context: SolveContext, outcome: StageResult, floors: np.ndarray, extent: str) -> StageResult:
    problem = context.problem
    margins = margins_at(problem, outcome.point, floors)
    conflicts = [
        diagnosis.conflict(requirement, int(margins[requirement.rows].argmin()), 0, margins)
        for requirement in problem.requirements
        if requirement.kind in ("cov", "std") and margins[requirement.rows].min() < 0
    ]
    worst = conflicts[0]
    place = "" if worst.node is None else f" at {problem.describe_node(worst.node)}"
    message = (
        f"{worst.name} (line {worst.line}) cannot be met {extent}: navigation error alone exceeds it{place}, by "
        f"{f'{worst.amount:.4g} {worst.unit}'.strip()}. Ease the bound, or measure better"
    )
    return replace(outcome, status="infeasible", message=message, conflicts=tuple(conflicts))
