"""Switching off the burns that are not needed.

A burn fires its fixed errors however small it is, so a subproblem, which is continuous, cannot see the gain of leaving
it out altogether.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtdsl.lincov.analysis import Analysis
from rtdsl.lincov.lqr import regulate
from rtdsl.lincov.policy import Policy
from rtdsl.solve.context import StageResult
from rtdsl.solve.stochastic import tuning
from rtdsl.solve.stochastic.escape import lagrangian
from rtdsl.solve.stochastic.iterate import Feedback


class _Burn(NamedTuple):
    size: float  # in its fixed errors
    step: int
    controls: slice
    is_idle: bool
    is_planned: bool  # whether its nominal is the most of it


def switched_off(outcome: StageResult, feedback: Feedback, *, is_bold: bool) -> tuple[StageResult, Feedback] | None:
    """A start without the burns that do next to nothing; or if ``is_bold``, without those that seem to do more harm
    than good at the present prices. None if there are none.
    """
    analysis = outcome.analysis
    assert analysis is not None
    before = steerable = analysis.loop.system.flight.steerable
    burns, spared = _small_burns(analysis, feedback), set[tuple[int, int]]()
    least = _worth(outcome, feedback, steerable) if is_bold and burns else np.inf
    for burn in burns:
        fewer, control = steerable.copy(), burn.controls.start
        fewer[burn.step, burn.controls] = False
        if burn.is_idle:
            steerable = fewer
        elif is_bold and (burn.step, control) not in spared:
            worth = _worth(outcome, feedback, fewer)
            if worth < least - tuning.OPTIMAL_UNDER_UNCERTAINTY[1]:
                steerable, least = fewer, worth
                if burn.is_planned:  # prices tell only of passing its work to the burns beside it
                    left = np.flatnonzero(fewer[:, control])
                    beside = *left[left < burn.step][-1:], *left[left > burn.step][:1]
                    spared |= {(int(step), control) for step in beside}
    if np.array_equal(steerable, before):
        return None
    try:
        started = _without(outcome, feedback, steerable)
    except np.linalg.LinAlgError:
        return None
    return started, replace(feedback, lincov=feedback.lincov.steering(steerable))


def _small_burns(analysis: Analysis, feedback: Feedback) -> list[_Burn]:
    """Those that are not large beside their fixed errors, least first."""
    found, steerable = [], analysis.loop.system.flight.steerable
    for error in analysis.loop.system.execution:
        sigma = np.sqrt(np.trace(analysis.loop.control_covariance[:, error.command, error.command], axis1=1, axis2=2))
        fixed, typical = error.sigmas[:, 2:].max(axis=1), feedback.typical[error.command].max()
        mean = np.linalg.norm(error.mean, axis=1)
        size, is_correction = np.hypot(mean, sigma), mean <= tuning.IDLE * np.minimum(fixed, typical)
        is_idle = is_correction & (sigma < np.minimum(tuning.IDLE * typical, fixed))
        for k in np.flatnonzero(steerable[:, error.command].any(axis=1) & (size < tuning.SMALL_BURN * fixed)).tolist():
            found.append(_Burn(size[k] / fixed[k], k, error.command, bool(is_idle[k]), bool(mean[k] > sigma[k])))
    return sorted(found, key=lambda burn: burn.size)


def _worth(outcome: StageResult, feedback: Feedback, steerable: np.ndarray) -> float:
    try:
        return lagrangian(_without(outcome, feedback, steerable))
    except np.linalg.LinAlgError:
        return np.inf


def _without(outcome: StageResult, feedback: Feedback, steerable: np.ndarray) -> StageResult:
    """With feedback on these controls alone. The others' work passes to them as it would in a regulator."""
    analysis, lincov, layout = outcome.analysis, feedback.lincov.steering(steerable), feedback.lincov.problem.layout
    assert analysis is not None
    policy, system, point = analysis.loop.policy, analysis.loop.system, outcome.point.copy()
    point[layout.control_index[system.flight.steerable & ~steerable]] = 0.0
    point = lincov.problem.program.tight(point)
    gain, kept = policy.gain, steerable[:, :, None]
    if feedback.pricing:
        weights = feedback.pricing.weights(lincov, analysis.jacobian)
        gain = gain + regulate(replace(system, flight=lincov.linearizer.flight), weights) - regulate(system, weights)
    policy = Policy(gain * kept, policy.recall * kept, policy.record, policy.carry)
    fewer = lincov.linearizer.at(layout.unpack(point), analysis.loop.open_system.slopes)
    return replace(
        outcome, point=point, analysis=lincov.analyse(point, policy, replace(fewer, curvature=system.curvature))
    )
