"""A first policy: a linear-quadratic regulator of the model's own outputs, as firm as its constraints need."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rtdsl.lincov.analysis import Analysis, CovarianceAnalysis
from rtdsl.lincov.closed_loop import close_loop
from rtdsl.lincov.lqr import regulate
from rtdsl.lincov.policy import Policy
from rtdsl.lincov.pricing import Pricing
from rtdsl.lincov.system import LinearSystem
from rtdsl.solve.context import StageResult
from rtdsl.solve.stochastic import tuning

WILD = 2e3  # more than the logarithm of any finite cost and violation


def first_policy(
    lincov: CovarianceAnalysis, outcome: StageResult, system: LinearSystem, least: np.ndarray
) -> tuple[Analysis, Pricing]:
    """The best of a few regulators, by cost and violation. Raises `numpy.linalg.LinAlgError` if none is finite."""
    form, layout = outcome.form, lincov.problem.layout
    state_scale, control_scale = form.scales.of_states_and_controls(layout)
    control_scale = np.maximum(control_scale, least)
    n, on_commands = system.states, np.diag(np.r_[0 * state_scale, 1 / control_scale**2])
    weights = np.tile(np.diag(np.r_[tuning.STATE_WEIGHT / state_scale**2, 0 * control_scale]), (layout.rows, 1, 1))

    def tried(price: float) -> tuple[float, Analysis, Pricing]:
        steady = weights + price * on_commands
        policy = Policy.of_gains(regulate(system, steady))
        try:
            analysis = lincov.analyse(outcome.point, policy, system)
        except np.linalg.LinAlgError:  # the curvature's noise has fed on itself
            analysis = lincov.analyse(outcome.point, policy, replace(system, curvature=None))
        values = form.values(outcome.z, analysis.spreads)
        misses, none = np.log1p(form.violations(values)), sparse.csr_array((lincov.jacobian.shape[0],) * 2)
        pricing = Pricing(steady, none, {}, analysis.loop.control_covariance)
        is_wild = system.curvature and not analysis.loop.system.curvature
        return (
            float(np.arcsinh(values[-1]) + misses.max() + misses.mean() + (WILD if is_wild else 0.0)),
            analysis,
            pricing,
        )

    _, loose, pricing = tried(1.0)
    if not system.flight.steerable.any():
        return loose, pricing
    entries, (rows, columns) = form.algebra.spread_jacobian(outcome.point, loose.spreads, form.tightening)
    slopes = np.bincount(columns, np.abs(entries) / form.value_scale[rows + form.defects], len(loose.spreads))
    for term in loose.terms:
        on_state, slope = term.output.weights[-1][:, :n], slopes[term.spread] * abs(term.weight)
        weights[term.output.rows[-1], :n, :n] += (slope**2 if term.is_root else slope) * on_state.T @ on_state

    best = tried(1.0)
    for factor in (1 / tuning.PRICE_STEP, tuning.PRICE_STEP):  # downhill, toward firmer or else toward gentler
        for power in range(1, tuning.MOST_TRIES):
            if not (trial := tried(factor**power))[0] < best[0] - tuning.WORTH_TRYING:
                break
            best = trial
        if power > 1:
            break
    return best[1:]


def least_corrections(system: LinearSystem) -> np.ndarray:
    """(controls,) the command that, in the step where it does most, moves the flight by as much as it would disperse.

    This is what a correction must amount to in order to matter, whatever the policy does. It is 0 for a control that
    moves nothing that is dispersed.
    """
    n, control = system.states, system.slopes.control
    loop = close_loop(system, Policy.of_gains(np.zeros((*system.flight.steerable.shape, n))))
    variance = np.diagonal(loop.state_covariance, axis1=1, axis2=2).max(axis=0)
    weights = np.diag(1 / np.where(variance > 0, variance, np.inf))
    to_go, most = weights, np.zeros(control.shape[2])
    for k in reversed(range(len(control))):
        most = np.maximum(most, np.diagonal(control[k, :n].T @ to_go @ control[k, :n]))
        to_go = weights + loop.transition[k].T @ to_go @ loop.transition[k]
    return np.where(most > 0, most, np.inf) ** -0.5
