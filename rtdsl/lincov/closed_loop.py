"""Linear covariance analysis: the square-root Kalman filter and a policy, carried along together.

They cannot be carried apart, because a correction has execution errors of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtdsl.astro.gates import fixed_covariance, proportional_covariance
from rtdsl.lincov.policy import Policy
from rtdsl.lincov.system import LinearSystem
from rtdsl.numerics.sqrt_factors import RANK, gram, lengths, psd_factor, triangular


@dataclass(frozen=True, eq=False)
class Update:
    """A measurement, with e the error before it and w standard normal: the estimate gains absorbed e + noise w.

    Each array is (states, states), or in a `ClosedLoop` (rows, states, states).
    """

    innovation_factor: np.ndarray  # W: of what the estimate gains
    error_factor: np.ndarray  # E: of the error that is left
    absorbed: np.ndarray  # L C
    noise_factor: np.ndarray  # L R^(1/2)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    system: LinearSystem
    policy: Policy
    updates: Update
    transition: np.ndarray  # (steps, states + memory, states + memory), between measurements
    estimate_factor: np.ndarray  # (rows, states + memory, states + memory): of the estimate and the policy's memory
    known_factor: np.ndarray  # (rows, states, states): of what reaches the truth and the estimate alike
    held_factor: np.ndarray  # (steps, held, held)
    process_factor: np.ndarray  # (steps, outputs, noises): G

    @cached_property
    def feedback(self) -> np.ndarray:
        """(steps, controls, states + memory)"""
        return np.concatenate([self.policy.gain, self.policy.recall], axis=2)

    @cached_property
    def joint_factor(self) -> np.ndarray:
        """(rows, states + controls, any): of the estimate and the command. The last row commands nothing."""
        commands = self.feedback @ self.estimate_factor[:-1]
        commands = np.concatenate([commands, np.zeros_like(commands[:1])])
        return np.concatenate([self.estimate_factor[:, : self.system.states], commands], axis=1)

    @cached_property
    def error_covariance(self) -> np.ndarray:
        return gram(self.updates.error_factor)

    @cached_property
    def true_covariance(self) -> np.ndarray:
        """(rows, states + controls, states + controls): of the true state and the command."""
        joint, n = gram(self.joint_factor), self.system.states
        joint[:, :n, :n] += self.error_covariance
        return joint

    @property
    def state_covariance(self) -> np.ndarray:
        return self.true_covariance[:, : self.system.states, : self.system.states]

    @property
    def control_covariance(self) -> np.ndarray:
        return self.true_covariance[:-1, self.system.states :, self.system.states :]


def close_loop(system: LinearSystem, policy: Policy) -> ClosedLoop:
    n, flight = system.states, system.flight
    slopes = replace(system.slopes, control=system.slopes.control.copy())
    feedback, into_state = np.concatenate([policy.gain, policy.recall], axis=2), np.eye(n + policy.memory, n)
    updates = [measure(flight.unknown_factor, system.sensing[0], system.sensor_sigma[0])]
    estimates = [triangular(into_state @ flight.known_factor, into_state @ updates[0].innovation_factor)]
    known, held, process, transitions = [flight.known_factor], [], [], []
    for k, burns in enumerate(system.burns):
        spent = gram(feedback[k] @ estimates[k])
        missed = [b.effect[:, None] * max(np.vdot(b.residual_weights(spent), spent), 0.0) ** 0.5 for b in burns]
        known.append(triangular(*missed) if burns else np.zeros((n, n)))
        slopes.control[k, :n] += sum(burn.slope_change(spent) for burn in burns)
        held.append(held_factor(system, k, spent))
        process.append(np.hstack([slopes.held[k] @ held[k], slopes.white_factor[k]]))
        prior = np.hstack([slopes.state[k, :n] @ updates[k].error_factor, process[k][:n]])
        updates.append(measure(prior, system.sensing[k + 1], system.sensor_sigma[k + 1]))
        steered = slopes.state[k, :n] @ into_state.T + slopes.control[k, :n] @ feedback[k]
        transitions.append(np.vstack([steered, np.hstack([policy.record[k], policy.carry[k]])]))
        added = into_state @ np.hstack([updates[-1].innovation_factor, known[-1]])
        estimates.append(triangular(transitions[k] @ estimates[k], added))
    stacked = Update(**{name: np.array([vars(update)[name] for update in updates]) for name in vars(updates[0])})
    arrays = map(np.array, (transitions, estimates, known, held, process))
    return ClosedLoop(replace(system, slopes=slopes), policy, stacked, *arrays)


def held_factor(system: LinearSystem, step: int, control_covariance: np.ndarray) -> np.ndarray:
    """Of a step's normal and Gates noise. The Gates errors are those of the whole command, corrections included."""
    factor = np.diag(system.flight.held_sigma[step])
    for error in system.flight.execution:
        terms, mean = error.terms[step], system.nominal.controls[step, error.command]
        spread = control_covariance[error.command, error.command]
        second_moment = np.outer(mean, mean) + spread
        if (size := np.trace(second_moment)) > 0:
            covariance = proportional_covariance(terms, second_moment)
            if terms.fixed_magnitude or terms.fixed_pointing:
                aimless = (
                    np.trace(spread) / size
                )  # the more of the command is correction, the less its direction is known
                covariance += (1 - aimless) * fixed_covariance(terms, mean) + aimless * fixed_covariance(
                    terms, 0 * mean
                )
            factor[error.noise, error.noise] = psd_factor(covariance)
    return factor


def measure(prior_factor: np.ndarray, sensing: np.ndarray, sigma: np.ndarray) -> Update:
    """Splits the prior error into what the measurement reveals and what it does not, by an orthogonal change of noise.

    An SVD stands where the usual filter has a QR, because exact or repeated measurements make the innovation singular.
    """
    n, count = len(prior_factor), len(sigma)
    if not count:
        return Update(np.zeros((n, n)), triangular(prior_factor), np.zeros((n, n)), np.zeros((n, n)))
    innovation = np.hstack([np.diag(sigma), sensing @ prior_factor])
    sizes = lengths(innovation)
    left, singular, right = np.linalg.svd(innovation / sizes[:, None])
    rank = int((singular > RANK * singular[0]).sum())
    revealed, hidden = np.split(prior_factor @ right[:, count:].T, [rank], axis=1)
    hidden[np.linalg.norm(hidden, axis=1) < RANK * lengths(prior_factor)] = 0.0
    gain = revealed / singular[:rank] @ left[:, :rank].T / sizes
    return Update(_square(revealed), _square(hidden), gain @ sensing, _square(gain * sigma))


def _square(factor: np.ndarray) -> np.ndarray:
    return factor if factor.shape[0] == factor.shape[1] else triangular(factor)
