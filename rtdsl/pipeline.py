"""From a problem to a result, for a single solve and for each point of a sweep."""

import time

from rtdsl.compile import Problem
from rtdsl.options import Options
from rtdsl.output.progress import ProgressLine
from rtdsl.output.result import Result
from rtdsl.solve import Start, solve
from rtdsl.workers import Workers


def solve_problem(
    problem: Problem, options: Options, *, start: Result | None, workers: Workers, line: ProgressLine | None = None
) -> Result:
    began = time.perf_counter()
    origin = Start(start.problem, start.design) if start else None
    progress, flown = (line.iteration, line.flights) if line else (None, None)
    if not problem.is_uncertain:  # so that a quick solve does not wait for Monte Carlo's imports
        design = solve(problem, options, start=origin, progress=progress)
        return Result(problem, design, None, (), options, time.perf_counter() - began)

    from rtdsl.tighten import solve_and_verify

    found = solve_and_verify(problem, options, start=origin, workers=workers, progress=progress, flown=flown)
    return Result(problem, found.design, found.verification, found.tightenings, options, time.perf_counter() - began)
