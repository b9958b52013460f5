"""The covariances that whitened gains K give, and the slopes in K of a weighted sum of them.

With T = A + B K, J = [I; K], and W[k] the weight on the joint covariance J X J' of state and command:

    X[k+1] = T X[k] T' + N N',      S[k] = J' W[k] J + T' S[k+1] T,
    slope[k] = 2 (W_u J + B' S[k+1] T) X[k],      H[k] = W_uu + B' S[k+1] B.

A change dK then costs slope . dK + tr(dK' H dK X), which is least for Riccati's own update of the gains (Kleinman, IEEE
Trans. Automatic Control 13, 1968; as a Gauss-Newton step in Fazel, Ge, Kakade and Mesbahi, ICML 2018).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rtdsl.lincov.closed_loop import ClosedLoop
from rtdsl.numerics.floors import LEAST_ROOT
from rtdsl.numerics.sqrt_factors import gram
from rtdsl.subproblem.riccati.own_noise import BurnNoise, sources_of
from rtdsl.subproblem.riccati.plant import Plant
from rtdsl.subproblem.riccati.readings import Lift

CONDITION = 1e-13  # of a matrix's largest eigenvalue: a smaller one is rounding


@dataclass(frozen=True, eq=False)
class Flow:
    """What some gains do."""

    lift: Lift  # J
    closed: np.ndarray  # (steps, size, size): T
    state: np.ndarray  # (rows, size, size): X
    joint: np.ndarray  # (rows, size + slots, size + slots): J X J'
    readings: np.ndarray  # (steps, some, size): the true states and the command that the sources of noise depend on
    control: np.ndarray  # (steps, size, slots): B
    kept: list[list[Any]]  # for each step, of each source that acts in it

    @property
    def gains(self) -> np.ndarray:
        return self.lift.gains


@dataclass(frozen=True, eq=False)
class Metric:
    """Roots of inv(2 H) and inv(X), between which a slope becomes that in coordinates of unit curvature."""

    left: np.ndarray
    right: np.ndarray

    def whiten(self, slope: np.ndarray) -> np.ndarray:
        return self.left.mT @ slope @ self.right

    def step(self, slope: np.ndarray) -> np.ndarray:
        return self.left @ self.whiten(slope) @ self.right.mT


class Sweeps:
    def __init__(self, loop: ClosedLoop, plant: Plant) -> None:
        self._plant, self._size, self._known, self.start = plant, plant.size, plant.known, plant.start
        (steps, size, _), n = plant.control.shape, loop.system.states
        self.mask = np.asarray(plant.commands.any(axis=1))[:, :, None] & (np.arange(size) < plant.known)
        sources, seen = sources_of(loop, plant)
        self._seen, self._factor = (slice(None), seen[:, None], seen), plant.joint_factor[:, seen]
        self._whole, covariance = loop.true_covariance[:-1].shape, loop.true_covariance[:-1][self._seen]
        self._sources = [[source for source in sources if source.acts[k]] for k in range(steps)]
        error, self._noise = np.zeros(self._whole), plant.noise.copy()
        error[:, :n, :n] = loop.error_covariance[:-1]
        self._error = np.ascontiguousarray(error[self._seen])
        for k, acting in enumerate(self._sources):  # the reference's noise has their part already
            for source in acting:
                self._noise[k + 1] -= source.noise(k, covariance[k])[0]

    def forward(self, gains: np.ndarray) -> Flow:
        plant, size, lift = self._plant, self._size, Lift(gains)
        closed, control = plant.control @ gains, plant.control.copy()
        closed += plant.state
        state, states, kept = self._noise[0], np.empty(self._noise.shape), list[list[Any]]()
        readings = lift.reading(self._factor)
        for k, (transition, reading, noise) in enumerate(zip(closed, readings, self._noise[1:], strict=True)):
            states[k] = state
            kept.append([])
            if self._sources[k]:
                covariance = reading.dot(state).dot(reading.T) + self._error[k]
            for source in self._sources[k]:
                more, found = source.noise(k, covariance)
                noise = noise + more
                kept[k].append(found)
                if isinstance(source, BurnNoise):
                    change = (source.inverse_rho(found) - source.reference[k]) * source.effect[k, :, None]
                    transition += change * source.along[k].dot(reading)
                    control[k] += change * source.along[k].dot(self._factor[k, :, size:])
            state = transition.dot(state).dot(transition.T) + noise
        states[-1] = state
        return Flow(lift, closed, states, lift.joint(states), readings, control, kept)

    def backward(self, flow: Flow, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slope and H; and the weights that the sources of noise add on each step's true state and command."""
        own, closed, factor = flow.lift.weight(weights), flow.closed, self._factor
        to_go, later, added = own[-1], [], np.zeros(self._error.shape)
        for k in reversed(range(len(closed))):
            later.append(to_go)
            transition, reading, weight = closed[k], flow.readings[k], added[k]
            through = to_go.dot(transition)
            for source, kept in zip(self._sources[k], flow.kept[k], strict=True):
                source.add_weight(k, kept, to_go, weight)
                if isinstance(source, BurnNoise):
                    price = 2 * source.effect[k].dot(through).dot(flow.state[k]).dot(source.along[k].dot(reading))
                    source.add_rho_weight(kept, price, weight)
            to_go = transition.T.dot(through) + own[k]
            if flow.kept[k]:
                to_go += reading.T.dot(weight).dot(reading)
        on_commands = weights[:-1, self._size :] + factor[:, :, self._size :].mT @ added @ factor
        whole = np.zeros(self._whole)
        whole[self._seen] = added
        return *self._slope(flow, on_commands, np.array(later[::-1])), whole

    def slopes(self, flow: Flow, weights: np.ndarray) -> np.ndarray:
        """Of several sums at once, ``weights`` being (sums, rows, ...). The noise is held, unless the gains
        reach a sum only through that.
        """
        to_go = flow.lift.weight(weights)
        for k in reversed(range(1, len(flow.closed))):
            to_go[:, k] += flow.closed[k].T @ to_go[:, k + 1] @ flow.closed[k]
        found = self._slope(flow, weights[:, :-1, self._size :], to_go[:, 1:])[0]
        for i in np.flatnonzero(~found.any(axis=(1, 2, 3)) & any(self._sources)):
            found[i] = self.backward(flow, weights[i])[0]
        return found

    def _slope(self, flow: Flow, on_commands: np.ndarray, to_go: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        through = flow.control.mT @ to_go
        slope = 2 * (flow.lift.reading(on_commands) + through @ flow.closed) @ flow.state[:-1]
        return slope * self.mask, on_commands[..., self._size :] + through @ flow.control

    def metric(self, flow: Flow, hessian: np.ndarray, damping: float = 0.0, most: float = np.inf) -> Metric:
        """With ``damping``, H and X are raised all round by that share of their usual size (Levenberg), and H by no
        more than ``most``.
        """
        known, right, is_used = self._known, np.zeros(flow.closed.shape), self.mask[:, :, 0]
        usual = np.abs(np.diagonal(hessian, axis1=1, axis2=2)[is_used]).sum() / max(is_used.sum(), 1)
        hessian = hessian + min(damping * usual, most) * np.eye(hessian.shape[1])
        right[:, :known, :known] = _inverse_root(flow.state[:-1, :known, :known] + damping * np.eye(known))
        return Metric(_inverse_root(2 * hessian) * self.mask[:, :, :1], right)


def absolute(matrices: np.ndarray) -> np.ndarray:
    """With their eigenvalues made positive."""
    scale, values, axes = _decomposed(matrices)
    return gram(scale * axes * np.sqrt(values)[:, None])


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """R, for which R R' is the inverse of each `absolute` matrix."""
    scale, values, axes = _decomposed(matrices)
    return axes / np.sqrt(values)[:, None] / scale


def _decomposed(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scale that makes the diagonal 1, and at that scale the eigenvalues' sizes and their axes."""
    scale = np.maximum(np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2))), LEAST_ROOT**0.5)[:, :, None]
    values, axes = np.linalg.eigh(matrices / scale / scale.mT)
    return scale, np.maximum(np.abs(values), CONDITION), axes
