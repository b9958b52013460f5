"""The noise that a flight's own deviations make: by the curvature of the motion, by execution errors, and by fuel.

Each source is a function of P, the covariance of some of a step's true states and of its command, and adds to the next
whitened covariance. ``add_weight`` is its adjoint: it adds the slope in P of that noise, weighted by ``to_go``.
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from rtdsl.lincov.closed_loop import ClosedLoop
from rtdsl.lincov.command_errors import Burn, Execution
from rtdsl.numerics.floors import LEAST_DIVISOR, LEAST_ROOT
from rtdsl.numerics.sqrt_factors import gram
from rtdsl.subproblem.riccati.plant import Plant

MOST_DIRECTIONS = 8  # of the guard's noise, which are followed each on its own
UNFELT = 1e-4  # of the variance of that noise: a bias whose terms make less is not followed in it


class Source(Protocol):
    acts: np.ndarray  # (steps,) of bool

    def noise(self, k: int, covariance: np.ndarray) -> tuple[np.ndarray, Any]:
        """And what `add_weight` needs."""

    def add_weight(self, k: int, kept: Any, to_go: np.ndarray, weight: np.ndarray) -> None: ...


class GuardNoise:
    """`rtdsl.lincov.curvature`, with H[a] the Hessian of the step's output a:

        M[a, b] = tr(H[a] P H[b] P) / 2 + tr(H[a] P) tr(H[b] P) / 4.

    That is n^4 work for n outputs. So only the noisiest directions have it, and the others grow in step with those.
    """

    def __init__(self, loop: ClosedLoop, plant: Plant, seen: np.ndarray) -> None:
        curvature, into = loop.system.curvature, plant.into_estimate
        assert curvature is not None
        mixed = curvature.hessian[:, :, seen[:, None], seen]
        steps, n, width, _ = mixed.shape
        self.acts, count = np.asarray(mixed.any(axis=(1, 2, 3))), min(n, MOST_DIRECTIONS)
        self._into, self._rest = into[:, :, curvature.bent], None
        if n > count:
            variances, axes = np.linalg.eigh(gram(into @ loop.guard_factor))
            self._into, others = np.ascontiguousarray(axes[:, :, -count:]), axes[:, :, :-count]
            mixed = self._into.mT @ into[:, :, curvature.bent] @ mixed.reshape(steps, n, -1)
            live = np.maximum(variances[:, -count:].sum(axis=1), LEAST_DIVISOR)[:, None, None]
            self._rest = (others * variances[:, None, :-count]) @ others.mT / live
        hessian = curvature.caution / 2**0.5 * mixed.reshape(steps, count, width, width)
        self._stacked, self._flat = hessian.reshape(steps, -1, width), hessian.reshape(steps, count, -1) / 2**0.5
        self._shape = count, width, width

    def noise(self, k: int, covariance: np.ndarray) -> tuple[np.ndarray, Any]:
        count, into = self._shape[0], self._into[k]
        product, means = self._stacked[k].dot(covariance), self._flat[k].dot(covariance.ravel())
        turned = product.reshape(self._shape).transpose(0, 2, 1).reshape(count, -1)
        moments = product.reshape(count, -1).dot(turned.T) + means[:, None] * means
        noise = into.dot(moments).dot(into.T)
        return noise if self._rest is None else noise + moments.trace() * self._rest[k], (turned, means)

    def add_weight(self, k: int, kept: Any, to_go: np.ndarray, weight: np.ndarray) -> None:
        (turned, means), into, (count, width, _) = kept, self._into[k], self._shape
        prices = into.T.dot(to_go + to_go).dot(into)
        if self._rest is not None:
            prices += 2 * np.vdot(to_go, self._rest[k]) * np.eye(count)
        weight += self._stacked[k].T.dot(prices.dot(turned).reshape(-1, width))
        weight += prices.dot(means).dot(self._flat[k]).reshape(width, width)


class ExecutionNoise:
    """`Execution`. The proportional errors are linear in the command's covariance U. The fixed ones go from those of
    the nominal's direction to the same all round, as its share |u|^2 / (|u|^2 + tr U) falls.
    """

    def __init__(self, loop: ClosedLoop, plant: Plant, error: Execution, first: int) -> None:
        """The command is in P from the entry ``first``."""
        n, size, steps = loop.system.states, error.mean.shape[1], slice(None)
        basis = np.eye(size * size).reshape(-1, 1, size, size)
        each, unit = (
            error.proportional_slope(steps, (basis + basis.mT) / 2),
            np.tile(np.eye(size), (len(error.mean), 1, 1)),
        )
        aimless = replace(error, mean=0 * error.mean).fixed(steps, unit)[0]
        self._squares = np.vecdot(error.mean, error.mean)
        aimed = (error.fixed(steps, 0 * unit)[0] - aimless) * (self._squares > LEAST_ROOT)[:, None, None]
        into = plant.into_prior @ loop.system.slopes.held[:, :n, error.noise]
        self._map = np.ascontiguousarray((into @ each @ into.mT).reshape(size * size, len(into), -1).swapaxes(0, 1))
        self._block = slice(first + error.command.start, first + error.command.stop)
        self._shapes = [(into.shape[1],) * 2, (size,) * 2]
        self._aimed, self._is_aimed = into @ aimed @ into.mT, aimed.any(axis=(1, 2))
        self.acts = (self._map.any(axis=(1, 2)) | self._is_aimed) & loop.system.flight.steerable[:, error.command].any(
            axis=1
        )

    def noise(self, k: int, covariance: np.ndarray) -> tuple[np.ndarray, Any]:
        own = covariance[self._block, self._block]
        noise = own.ravel().dot(self._map[k]).reshape(self._shapes[0])
        if not self._is_aimed[k]:
            return noise, None
        whole = self._squares[k] + max(own.trace(), 0.0)
        return noise + self._squares[k] / whole * self._aimed[k], self._squares[k] / whole / whole

    def add_weight(self, k: int, kept: Any, to_go: np.ndarray, weight: np.ndarray) -> None:
        slope = self._map[k].dot(to_go.ravel()).reshape(self._shapes[1])
        if kept is not None:
            slope -= kept * np.vdot(self._aimed[k], to_go) * np.eye(len(slope))
        weight[self._block, self._block] += slope


class BurnNoise:
    """A `Burn`: its noise, and the 1 / rho by which the fuel follows a correction, which changes B."""

    def __init__(self, loop: ClosedLoop, plant: Plant, burn: Burn, first: int) -> None:
        matrix = np.pad(burn.matrix, ((0, 0), (first, 0)))
        self.effect, self.along = np.matvec(plant.into_estimate, burn.effect), burn.mean @ matrix
        self.acts = burn.effect.any(axis=1) & (loop.system.flight.steerable @ burn.matrix.any(axis=0))
        self._trace, self._along = matrix.T @ matrix, self.along[:, :, None] * self.along[:, None]
        self._squares, self._noise = (
            np.vecdot(burn.mean, burn.mean).tolist(),
            self.effect[:, :, None] * self.effect[:, None],
        )
        covariances = np.pad(loop.control_covariance, ((0, 0), (first, 0), (first, 0)))
        self.reference = [self.inverse_rho(self.noise(k, each)[1]) for k, each in enumerate(covariances)]

    def noise(self, k: int, covariance: np.ndarray) -> tuple[np.ndarray, Any]:
        square, trace = self._squares[k], max(float(np.vdot(self._trace, covariance)), 0.0)
        inverse = 1 / max(square + trace, LEAST_ROOT)
        along = float(np.vdot(self._along[k], covariance)) * inverse
        missed = max(trace - along, 0.0)
        share = missed / max(missed + 2 * square, LEAST_ROOT)
        return missed * share * self._noise[k], (inverse, along, share * (2 - share))

    def add_weight(self, k: int, kept: Any, to_go: np.ndarray, weight: np.ndarray) -> None:
        inverse, along, by_missed = kept
        price = by_missed * np.vdot(self._noise[k], to_go)
        weight += price * (1 + along * inverse) * self._trace - price * inverse * self._along[k]

    @staticmethod
    def inverse_rho(kept: Any) -> float:
        return float(kept[0] ** 0.5)

    def add_rho_weight(self, kept: Any, price: float, weight: np.ndarray) -> None:
        """``price`` is the slope in 1 / rho."""
        weight -= price * kept[0] ** 1.5 / 2 * self._trace


def sources_of(loop: ClosedLoop, plant: Plant) -> tuple[list[Source], np.ndarray]:
    """And the entries of the true state and command that are in their P."""
    system, states = loop.system, _felt(loop)
    seen = np.r_[states, system.states : loop.true_covariance.shape[1]]
    found: list[Source] = [GuardNoise(loop, plant, seen)] if system.curvature else []
    found += [ExecutionNoise(loop, plant, error, states.size) for error in system.execution]
    return found + [BurnNoise(loop, plant, burn, states.size) for burn in system.burns], seen


def _felt(loop: ClosedLoop) -> np.ndarray:
    """The states on which the guard's noise depends. No policy changes the sigma of a bias."""
    system = loop.system
    if system.curvature is None:
        return np.zeros(0, int)
    variances = np.diagonal(loop.true_covariance[:-1], axis1=1, axis2=2)
    terms = np.einsum("kiab,ka,kb->ia", system.curvature.hessian**2, variances, variances, optimize=True)
    is_felt = (terms > UNFELT * terms.sum(axis=1, keepdims=True)).any(axis=0)[: system.states]
    return np.flatnonzero(is_felt | (np.arange(system.states) < system.flight.true_states))
