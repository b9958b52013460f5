"""What the mesh costs a noise-free objective: a warning when that is much, and finer meshes on request."""

import logging
import time
from dataclasses import replace

from rtdsl.compile import Problem, compile_model
from rtdsl.errors import InputError
from rtdsl.language.mesh import remeshed
from rtdsl.options import Options
from rtdsl.solve.design import Design, Progress
from rtdsl.solve.driver import solve_from
from rtdsl.solve.guess.warm_start import Start

logger = logging.getLogger(__name__)

COSTLY = 0.01  # of the objective: a mesh that costs more gets a warning
SUSPECT, EVIDENT = 0.004, 0.03  # an estimate between these is checked on a finer mesh: it may be out by a factor of two
GOOD_ENOUGH = 0.001  # refinement stops when the mesh costs less
WORTH_HALVING = 0.1  # of the costliest phase: one that costs less keeps its segments
CHECK_ITERATIONS = 100  # for each run on the finer mesh, when only a warning is at stake
ONLY_WITHOUT_NOISE = "the mesh was not refined: under uncertainty its nodes are where the mission measures and corrects"


def reviewed(
    problem: Problem, design: Design, options: Options, deadline: float, progress: Progress | None = None
) -> tuple[Problem, Design]:
    """The design, refined as often as the options allow, and with a warning if its mesh still costs much."""
    for _ in range(options.refine):
        if _share(design) <= GOOD_ENOUGH:
            break
        if (finer := _finer(problem, design, options, deadline, progress)) is None or finer[1].status != "converged":
            design = replace(design, is_interrupted=bool(finer and finer[1].is_interrupted))
            return problem, _warned(design, "the solve on a finer mesh failed, so this is the last one that converged")
        problem, design = finer[0], replace(finer[1], history=design.history + finer[1].history)
    if _share(design) <= SUSPECT:
        return problem, design
    advice = "use more segments, or --refine"
    estimated = f"the mesh costs the objective an estimated {_share(design):.1%}; {advice}"
    if _share(design) > EVIDENT:
        return problem, _warned(design, estimated)
    brief = replace(options, max_iterations=min(options.max_iterations, CHECK_ITERATIONS))
    finer, goal = _finer(problem, design, brief, deadline, progress), problem.model.objective
    assert goal is not None
    design = replace(design, is_interrupted=bool(finer and finer[1].is_interrupted))
    if finer and finer[1].status == "converged":
        other, segments = finer[1].objective, finer[0].model.timeline.nodes - 1
        gain = (other - design.objective) * (1 if goal.maximize else -1) / abs(other or design.objective)
        if gain > COSTLY * 3 / 4:  # the first halving gains three quarters of all that there is to gain
            figure = f"{other / goal.unit.factor:.6g} {goal.unit.text}".strip()
            warning = f"the mesh costs the objective {gain:.1%} or more: {segments} segments give {figure}; {advice}"
            return problem, _warned(design, warning)
    elif _share(design) > COSTLY:
        return problem, _warned(design, estimated)
    return problem, design


def _share(design: Design) -> float:
    return sum(design.mesh_costs) / abs(design.objective) if design.objective else 0.0


def _finer(
    problem: Problem, design: Design, options: Options, deadline: float, progress: Progress | None
) -> tuple[Problem, Design] | None:
    """With the segments of the costly phases halved; None if that would be another mission, or too large a one."""
    model, least = problem.model, WORTH_HALVING * max(design.mesh_costs)
    pairs = zip(model.timeline.phases, design.mesh_costs, strict=True)
    counts = [len(phase.segments) * (2 if cost >= least else 1) for phase, cost in pairs]
    logger.info(
        "the mesh costs an estimated %.2g of the objective, so %d segments are tried", _share(design), sum(counts)
    )
    try:
        finer = compile_model(remeshed(model, counts), deterministic=True)
    except InputError:
        return None
    if len(finer.model.jumps) != len(model.jumps):
        return None
    rest = replace(options, time_limit=max(deadline - time.monotonic(), 0.0))
    return finer, solve_from(finer, rest, Start(problem, design), progress)


def _warned(design: Design, warning: str) -> Design:
    return replace(design, warnings=(*design.warnings, warning))
