"""What the gains act on: the `Whitened` estimate, and where corrections have execution errors, the estimate's error.

New noise p in the truth reaches the estimate only as it is measured. The filter's gains are held, which to first order
loses nothing, since they are the best ones. With L the share of a prior error that a row's measurements reveal,

    d[k+1] = A d + B u + L (A e + p),      e[k+1] = (I - L) (A e + p).

Only the change from the reference is in e: the reference's own error is a constant in each output. So a few burns
keep e in a few directions, however many biases there are, and the plant has its coordinates along those.
"""

import numpy as np

from rtdsl.lincov.closed_loop import ClosedLoop
from rtdsl.lincov.outputs import Output
from rtdsl.lincov.policy import Policy
from rtdsl.numerics.sqrt_factors import RANK, lengths
from rtdsl.subproblem.policies.steering import SteeringInputs
from rtdsl.subproblem.policies.whitened import Whitened


class Plant:
    """Its state has ``size`` entries, of which the gains see the first ``known``."""

    def __init__(self, inputs: SteeringInputs, *, has_memory: bool) -> None:
        loop, self._whitened, self._has_memory = inputs.loop, Whitened(inputs, 0.0), has_memory
        whitened, n, system = self._whitened, loop.system.states, loop.system
        own, hidden = whitened.size, _hidden(loop) if system.execution else np.zeros(0)
        axes, along = _error_axes(loop, hidden) if hidden.any() else (np.zeros((len(whitened.noise), n, 0)), None)
        self._axes: np.ndarray = axes
        errors = axes.shape[2]
        self.size, self.known, self.effort = own + errors, own if has_memory else n, whitened.effort
        self.commands = whitened.commands[:-1]

        def wider(array: np.ndarray, *axes: int) -> np.ndarray:
            for axis in axes:
                array = np.insert(array, np.full(errors, own), 0.0, axis)
            return array

        self.state, self.control = map(np.ascontiguousarray, np.split(wider(whitened.moved, 1, 2), [self.size], axis=2))
        self.noise, self.joint_factor = wider(whitened.noise, 1, 2), wider(whitened.joint_factor, 2)
        self.into_estimate = self.into_prior = wider(whitened.inverse[1:, :, :n], 1)
        if along is not None:
            revealed = self.into_estimate[:, :own] @ (np.eye(n) - hidden)
            self.into_prior = np.concatenate([revealed, along[1:] @ hidden], axis=1)
            self.state[:, :, own:] = self.into_prior @ system.slopes.state[:, :n] @ self._axes[:-1]
            self.joint_factor[:, :n, own : self.size] = self._axes[:-1]
        self.start = np.zeros(self.control.mT.shape)
        self.start[:, :, : self.known] = np.linalg.solve(
            whitened.centre[:, : self.known, : self.known], whitened.centre[:, : self.known, own:]
        ).mT

    def reading(self, output: Output) -> np.ndarray:
        """The output, in the state and the whitened command of its last row."""
        estimated, own = self._whitened.reading(output), self._whitened.size
        axes = self._axes[output.rows[-1]]
        return np.hstack([estimated[:, :own], output.weights[-1][:, : len(axes)] @ axes, estimated[:, own:]])

    def natural_size(self, readings: np.ndarray) -> np.ndarray:
        """Of these outputs, if the parts of the reference's estimate did not cancel."""
        return np.linalg.norm(readings[:, :, : self._whitened.size], axis=(1, 2))

    def policy(self, gains: np.ndarray) -> Policy:
        return self._whitened.policy(self.commands @ gains[:, :, : self._whitened.size], has_memory=self._has_memory)


def _hidden(loop: ClosedLoop) -> np.ndarray:
    """(steps, states, states): I - L, as the regression of the error that is left on the prior error."""
    gained, left = loop.updates.innovation_factor[1:], loop.updates.error_factor[1:]
    prior = np.concatenate([gained, left], axis=2)
    scale = lengths(prior)[:, :, None]
    return left @ np.linalg.pinv(prior / scale, RANK)[:, gained.shape[2] :] / scale.mT


def _error_axes(loop: ClosedLoop, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(rows, states, some): axes that span what execution errors can do to e; and the map from e to its coordinates."""
    system, n = loop.system, loop.system.states
    noises = np.concatenate([system.slopes.held[:, :n, error.noise] for error in system.execution], axis=2)
    steps, columns = np.nonzero(noises.any(axis=1))
    if steps.size >= n:
        return (np.tile(np.eye(n), (len(hidden) + 1, 1, 1)),) * 2
    reached = np.zeros((len(hidden) + 1, n, steps.size))
    for k, transition in enumerate(system.slopes.state[:, :n]):
        reached[k + 1] = hidden[k] @ (transition @ reached[k] + noises[k][:, columns] * (steps == k))
    scale = lengths(loop.prior_factor[:, :n])[:, :, None]
    axes = np.linalg.qr(reached / scale)[0]
    return scale * axes, (axes / scale).mT
