"""Going on without the guard, where it is dear.

The guard takes each step's second-order terms for fresh noise. Where they cancel from step to step, as those of
passing a periapsis early or late do, it pays to avoid what would do no harm.
"""

import logging
from dataclasses import replace

import numpy as np

from rtdsl.lincov.corners import corner_warnings
from rtdsl.solve.context import SolveContext, StageResult
from rtdsl.solve.design import Attempt
from rtdsl.solve.polish.lossless import lossless
from rtdsl.solve.stochastic import tuning
from rtdsl.solve.stochastic.beginning import begin
from rtdsl.solve.stochastic.sequential import run_scvx

LOG = logging.getLogger(__name__)


def without_guard(context: SolveContext, guarded: StageResult) -> StageResult | None:
    """The optimum without the guard, if that is much cheaper. Only flights can tell whether it keeps its promises."""
    worth = tuning.DEAR_GUARD * abs(guarded.cost)
    is_guarded = guarded.status == "converged" and guarded.guard_stake > tuning.GUARD_FELT * worth
    if not is_guarded or guarded.cost - guarded.noise_free_cost < tuning.GUARD_SHARE * worth or context.stopping.spent:
        return None
    assert guarded.analysis is not None
    start = replace(guarded, attempt=Attempt(0.0, by_riccati=True), warnings=(), guard_stake=0.0)
    try:
        begun, feedback = begin(context, start, guarded.analysis.loop.policy, 0.0, is_resumed=True)
        LOG.info("solving again without the guard")
        feedback = replace(feedback, by_riccati=True)
        found, after = run_scvx(context, begun, feedback, guarded.cost - worth, is_patient=False)
    except np.linalg.LinAlgError:
        return None
    if found.status != "converged" or found.cost > guarded.cost - worth or after is None:
        return None
    found = lossless(context, found, lambda context, start: run_scvx(context, start, after)[0])
    assert found.analysis is not None
    return replace(found, warnings=(*found.warnings, *corner_warnings(context.problem, found.analysis.loop)))
