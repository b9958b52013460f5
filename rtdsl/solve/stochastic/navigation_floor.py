"""Bounds that no policy could meet, found before any subproblem is solved."""

from dataclasses import replace

import numpy as np

from rtdsl.lincov.analysis import measure_of
from rtdsl.lincov.closed_loop import close_loop
from rtdsl.solve import diagnosis
from rtdsl.solve.context import SolveContext, StageResult
from rtdsl.solve.polish.margins import margins_at
from rtdsl.solve.stochastic.lqr import no_feedback


def beyond_navigation(context: SolveContext, outcome: StageResult) -> StageResult | None:
    """No policy steers the true state closer than it is known. This takes a flight with no execution errors."""
    assert outcome.analysis is not None
    problem, analysis = context.problem, outcome.analysis
    system = analysis.loop.system
    quiet = close_loop(replace(system, flight=replace(system.flight, execution=())), no_feedback(system))
    terms = [term for term in analysis.terms if term.measure == "variance" and term.output.is_local]
    spreads = np.zeros(len(analysis.spreads))
    for term in terms:
        weights, n = term.output.weights[0], system.states
        spreads[term.spread] = term.weight * measure_of(
            "variance", weights[:, :n] @ quiet.error_covariance[term.output.rows[0]] @ weights[:, :n].T
        )
    margins = margins_at(problem, outcome.point, spreads)
    conflicts = [
        diagnosis.conflict(requirement, int(margins[requirement.rows].argmin()), 0, margins)
        for requirement in problem.requirements
        if requirement.kind in ("cov", "std") and margins[requirement.rows].min() < 0
    ]
    if not conflicts:
        return None
    worst = conflicts[0]
    place = "" if worst.node is None else f" at {problem.describe_node(worst.node)}"
    message = (
        f"{worst.name} (line {worst.line}) cannot be met by any feedback: navigation error alone exceeds it{place}, by "
        f"{f'{worst.amount:.4g} {worst.unit}'.strip()}. Ease the bound, or measure better"
    )
    return replace(outcome, status="infeasible", message=message, conflicts=tuple(conflicts))
