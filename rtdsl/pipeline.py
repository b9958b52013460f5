"""From a problem to a result, for a single solve and for each point of a sweep."""

import time
from dataclasses import replace

from rtdsl.compile import Problem
from rtdsl.numerics.casadi_eval import CASADI_LOCK
from rtdsl.options import Options
from rtdsl.output.progress import ProgressLine
from rtdsl.output.result import Result
from rtdsl.solve import Start, solve
from rtdsl.solve.refinement import ONLY_WITHOUT_NOISE, reviewed
from rtdsl.solve.throughout import held_throughout
from rtdsl.workers import Workers


def solve_problem(
    problem: Problem, options: Options, *, start: Result | None, workers: Workers, line: ProgressLine | None = None
) -> Result:
    began = time.perf_counter()
    origin = Start(start.problem, start.design) if start else None
    progress, flown = (line.iteration, line.flights) if line else (None, None)
    if not problem.is_uncertain:  # so that a quick solve does not wait for Monte Carlo's imports
        with CASADI_LOCK:
            deadline = time.monotonic() + options.time_limit
            design = solve(problem, options, start=origin, progress=progress, workers=workers)
            problem, design = reviewed(problem, design, options, deadline, progress)
            design = held_throughout(problem, design, options, deadline, progress)
        return Result(problem, design, None, (), options, time.perf_counter() - began)

    from rtdsl.tighten import solve_and_verify

    with CASADI_LOCK:
        found = solve_and_verify(problem, options, start=origin, workers=workers, progress=progress, flown=flown)
    design = replace(found.design, warnings=found.design.warnings + (ONLY_WITHOUT_NOISE,) * bool(options.refine))
    return Result(problem, design, found.verification, found.tightenings, options, time.perf_counter() - began)
