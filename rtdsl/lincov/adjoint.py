"""The adjoint of the covariance recursions: one backward sweep gives a weighted spread's slope in every matrix.

The weighted spread is the sum over the rows of tr(W[k] Sigma[k]), with Sigma the joint covariance of the true state
and the command. Several are swept at once, along a leading axis. The gains are held; `following` lets them move.
"""

from dataclasses import dataclass

import numpy as np

from rtdsl.lincov.closed_loop import ClosedLoop
from rtdsl.lincov.tracking_adjoint import TrackingAdjoint
from rtdsl.numerics.sqrt_factors import gram


@dataclass(frozen=True, eq=False)
class Adjoint:
    """Slopes, each (sums, steps, ...) in the shape of what it is a slope in."""

    state: np.ndarray  # A
    control: np.ndarray  # B
    gain: np.ndarray  # K
    process: np.ndarray  # the covariance G G' of a step's noise
    known: np.ndarray  # the covariance N N' of what its burns add
    command: np.ndarray  # the command's covariance, by way of its execution errors and of B
    curved: np.ndarray  # the joint covariance of state and command, by way of the step's curvature
    sensing: list[np.ndarray]  # for each row, (sums, measurements, states): C
    variance: list[np.ndarray]  # for each row, (sums, measurements): R
    tracking: TrackingAdjoint | None = None  # has the slopes in the filter's own pieces, and then ``process`` is zero


def sweep_back(loop: ClosedLoop, weights: np.ndarray, on_control: np.ndarray) -> Adjoint:
    """``weights`` is (sums, rows, states + controls, states + controls), and ``on_control`` a further slope in B,
    which depends on the command's covariance where fuel burns. With X the estimate's covariance, P and E the error's
    before and after a measurement, F the feedback and J = I - L C, the recursions are

        P[k+1] = A E[k] A' + G G',      X[k+1] = T X[k] T' + P[k+1] - E[k+1] + N N',
        dE = J dP J' - L dC E - E dC' L' + L dR L'.

    The last has no term in dL, because the Kalman gain makes E least. A bar marks the slope in a matrix:

        Xbar[k] = [I; F]' W [I; F] + F' Ubar F + T' Xbar[k+1] T,      D = W_xx + A' Pbar[k+1] A - Xbar[k],
        Pbar[k] = Xbar[k] + J' D J.
    """
    system, (sums, rows) = loop.system, weights.shape[:2]
    n, slopes, size = system.states, system.slopes, loop.estimate_factor.shape[1]
    m, estimate = slopes.control.shape[2], gram(loop.estimate_factor)
    state, process, known = np.zeros((3, sums, rows - 1, n, n))
    control, gain = np.zeros((sums, rows - 1, n, m)), np.zeros((sums, rows - 1, m, n))
    command, sensing, variance = np.zeros((sums, rows - 1, m, m)), [], []
    curved = np.zeros(weights[:, :-1].shape)
    on_estimate, on_prior = np.zeros((sums, size, size)), np.zeros((sums, n, n))
    tracking = TrackingAdjoint(loop.navigator, sums) if loop.navigator else None
    for k in reversed(range(rows)):
        weight = weights[:, k]
        if system.curvature and k < rows - 1:
            curved[:, k] = system.curvature.slope(k, loop.true_covariance[k], on_estimate[:, :n, :n])
            weight = weight + curved[:, k]
        error, on_error = loop.error_covariance[k], weight[:, :n, :n]
        joint = np.eye(n + m, size) * (np.arange(n + m) < n)[:, None]
        if k < rows - 1:
            feedback, transition, a = loop.feedback[k], loop.transition[k], slopes.state[k, :n]
            joint[n:] = feedback
            on_transition = 2 * on_estimate[:, :n] @ (transition @ estimate[k])
            process[:, k], known[:, k] = on_prior, on_estimate[:, :n, :n]
            state[:, k] = on_transition[:, :, :n] + 2 * on_prior @ (a @ error)
            control[:, k] = on_transition @ feedback.T
            on_held = tracking.held[:, k] if tracking else on_held_noise(loop, on_prior, k)
            command[:, k] = _by_command(loop, k, on_held, control[:, k] + on_control[:, k])
            on_command = command[:, k] + _by_burn_noise(loop, k, known[:, k])
            on_feedback = (weight[:, n:] @ joint + on_command @ feedback) @ estimate[k, :, :n]
            gain[:, k] = slopes.control[k, :n].T @ on_transition[:, :, :n] + 2 * on_feedback
            on_estimate = transition.T @ on_estimate @ transition + feedback.T @ on_command @ feedback
            on_error = on_error + a.T @ on_prior @ a
        on_estimate = on_estimate + joint.T @ weight @ joint

        if tracking:
            on_gradient, on_variance = tracking.back_from(k, on_error, on_estimate[:, :n, :n])
            sensing.append(on_gradient)
            variance.append(on_variance)
            continue
        difference, kalman = on_error - on_estimate[:, :n, :n], loop.kalman_gains[k]
        kept, through_gain = np.eye(n) - loop.updates.absorbed[k], kalman.T @ difference
        sensing.append(-2 * through_gain @ error)
        variance.append((through_gain * kalman.T).sum(axis=2))
        on_prior = on_estimate[:, :n, :n] + kept.T @ difference @ kept
        system.measurements[k].pull_back(variance[-1], loop.prior_factor[k], on_prior)
        on_prior += on_prior * np.diag(system.prediction_error**2)
    if tracking:
        state += tracking.state
    return Adjoint(state, control, gain, process, known, command, curved, sensing[::-1], variance[::-1], tracking)


def on_held_noise(loop: ClosedLoop, process: np.ndarray, steps: int | slice = slice(None)) -> np.ndarray:
    """The slope in the covariance of the held noise, from that in the covariance of the steps' whole noise."""
    held = loop.system.slopes.held[steps, : process.shape[-1]]
    return held.mT @ process @ held


def _by_command(loop: ClosedLoop, k: int, held: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Ubar: a correction has execution errors, and changes how the fuel follows it."""
    spread = loop.control_covariance[k]
    total = np.zeros((len(held), *spread.shape))
    for error in loop.system.execution:
        on_noise = held[:, error.noise, error.noise]
        total[:, error.command, error.command] += error.slope(k, spread, on_noise)
    for burn in loop.system.burns:
        if burn.effect[k].any():
            total += burn.control_slope(k, spread, control)
    return total


def _by_burn_noise(loop: ClosedLoop, k: int, known: np.ndarray) -> np.ndarray | float:
    """The rest of Ubar."""
    burns = [(burn, burn.effect[k]) for burn in loop.system.burns if burn.effect[k].any()]
    spread = loop.control_covariance[k]
    return sum((effect @ known @ effect)[:, None, None] * burn.noise_slope(k, spread) for burn, effect in burns)
