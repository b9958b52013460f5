"""One solve, from start to end."""

import numpy as np

from rtdsl.compile.problem import Problem
from rtdsl.options import Options
from rtdsl.solve.context import SolveContext, StageResult
from rtdsl.solve.design import Design, Progress
from rtdsl.solve.guess.warm_start import Start
from rtdsl.solve.nominal.strategy import solve_nominal
from rtdsl.solve.polish.finish import finish
from rtdsl.solve.stopping import Stopping


def solve(
    problem: Problem,
    options: Options,
    *,
    start: Start | None = None,
    tightening: np.ndarray | None = None,
    progress: Progress | None = None,
) -> Design:
    """Whatever goes wrong with the numbers, and at Ctrl-C or the time limit, the design's status says so."""
    if tightening is None:
        tightening = np.zeros(problem.program.tightening.numel())
    context = SolveContext(problem, options, tightening, Stopping(options, progress))
    with context.stopping.catching_interrupts(), np.errstate(all="ignore"):
        return finish(context, _solved(context, start))


def _solved(context: SolveContext, start: Start | None) -> StageResult:
    if not context.problem.is_uncertain:
        return solve_nominal(context, start)
    from rtdsl.solve.stochastic import strategy  # CVXPY takes a second to import

    if start and start.problem is context.problem and start.design.resumption:
        return strategy.resume(context, start.design)
    nominal = solve_nominal(context, start)
    return strategy.solve_robust(context, nominal, start) if nominal.status == "converged" else nominal
