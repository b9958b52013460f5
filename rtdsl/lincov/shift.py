"""How far the expectation of a scalar lies from its nominal value, to second order."""

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rtdsl.compile.chance_constraints import Spread
from rtdsl.compile.layout import ABSENT, padded
from rtdsl.compile.lowering import safe_norm
from rtdsl.compile.problem import Problem
from rtdsl.compile.program import column
from rtdsl.lincov.closed_loop import ClosedLoop
from rtdsl.lincov.system import Linearizer
from rtdsl.numerics.casadi_eval import call, pattern
from rtdsl.transcription.shooting import Steps


@dataclass(frozen=True, eq=False)
class Piece:
    """``weight`` times something of y = mean + ``matrix`` @ deviation[``positions``].

    Without a ``mean`` that is the trace of y's covariance. With one it is E|y| - |mean|, which no Hessian describes
    where the mean is small.
    """

    weight: float
    matrix: np.ndarray
    positions: np.ndarray
    mean: np.ndarray | None = None


def dense_part(matrix: sparse.csr_array, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, in the columns where they have entries, and those columns."""
    entries = slice(matrix.indptr[start], matrix.indptr[stop])
    positions, columns = np.unique(matrix.indices[entries], return_inverse=True)
    dense = np.zeros((stop - start, len(positions)))
    dense[np.repeat(np.arange(stop - start), np.diff(matrix.indptr[start : stop + 1])), columns] = matrix.data[entries]
    return dense, positions


def expected_excess(mean: np.ndarray, covariance: np.ndarray) -> float:
    """E|y| - |mean| for a normal y, from |y| = integral of (1 - exp(-s |y|^2)) s^(-3/2) ds / (2 sqrt(pi))."""
    variances, axes = np.linalg.eigh(covariance)
    variances, squares = np.maximum(variances, 0.0), (mean @ axes) ** 2
    if not variances.any():
        return 0.0
    spacing = 0.25
    s = np.exp(np.arange(-50, 50, spacing))[:, None] / (variances.sum() + squares.sum())
    logarithm = -(np.log1p(2 * s * variances) / 2 + s * squares / (1 + 2 * s * variances)).sum(axis=1)
    difference = np.expm1(-s[:, 0] * squares.sum()) - np.expm1(logarithm)
    return float(spacing * (difference / np.sqrt(s[:, 0])).sum() / (2 * np.sqrt(np.pi)))


class Shift:
    """The scalar's own curvature counts, and so does that of every step, through which the mean state drifts."""

    def __init__(self, problem: Problem, spread: Spread) -> None:
        self._problem, flown, nominal = problem, problem.flown.point, problem.planned.point
        self._starts = np.cumsum([0, *(norm.argument.numel() for norm in spread.norms)])
        symbols, arguments = column([n.symbol for n in spread.norms]), column([n.argument for n in spread.norms])
        means = ca.vertsplit(ca.substitute(arguments, flown, nominal), self._starts.tolist()) if spread.norms else []
        along = column(
            [ca.dot(mean / safe_norm(mean), n.argument) for mean, n in zip(means, spread.norms, strict=True)]
        )
        smooth, by_norm = ca.substitute([spread.output, ca.gradient(spread.output, symbols)], [symbols], [along])
        hessian, gradient = ca.hessian(smooth, flown)
        slopes = ca.jacobian(arguments, flown)
        self._patterns = pattern(hessian), pattern(slopes)
        self._function = problem.observer([ca.densify(gradient), hessian, ca.densify(by_norm), arguments, slopes])

    def expand(
        self, point: np.ndarray, steps: Steps, linearizer: Linearizer, loop: ClosedLoop
    ) -> tuple[float, list[Piece]]:
        """The part that the steps' own noise causes, and the pieces of the rest."""
        layout = self._problem.layout
        gradient, curvature, by_norm, means, slopes = call(self._function, point[: layout.size], point[: layout.size])
        arguments = sparse.csr_array((slopes, tuple(self._patterns[1])), shape=(len(means), layout.size))
        pieces = [
            Piece(weight, *dense_part(arguments, start, stop), means[start:stop])
            for weight, start, stop in zip(by_norm, self._starts[:-1], self._starts[1:], strict=True)
        ]
        adjoint = self._adjoint(padded(gradient), loop)
        hessian = sparse.csr_array((curvature, tuple(self._patterns[0])), shape=(layout.size, layout.size))
        hessian += self._through_steps(point, steps, adjoint, pieces)
        drift = (adjoint * linearizer.noise_drift(loop.system.nominal, loop.held_factor)).sum()
        return float(drift), [*pieces, *_squares(hessian, self._sigmas(loop))]

    def _adjoint(self, gradient: np.ndarray, loop: ClosedLoop) -> np.ndarray:
        """(steps, outputs): what a nudge to a step's outputs does to the scalar, once feedback has answered it."""
        layout, n, slopes = self._problem.layout, loop.system.states, loop.system.slopes
        adjoint = np.hstack([np.zeros((len(layout.steps), n)), gradient[layout.quadrature_index]])
        later = np.r_[gradient[layout.state_index[-1]], np.zeros(loop.policy.memory)]
        for k in reversed(range(len(layout.steps))):
            adjoint[k, :n], sums = later[:n], adjoint[k, n:]
            later = (
                later @ loop.transition[k]
                + (gradient[layout.control_index[k]] + sums @ slopes.control[k, n:]) @ loop.feedback[k]
            )
            later[:n] += gradient[layout.state_index[k]] + sums @ slopes.state[k, n:]
        return adjoint

    def _through_steps(
        self, point: np.ndarray, steps: Steps, adjoint: np.ndarray, pieces: list[Piece]
    ) -> sparse.csr_array:
        """The steps' curvature. The norms of commands in the equations are added to ``pieces``."""
        layout = self._problem.layout
        total, controls = sparse.csr_array((layout.size, layout.size)), layout.unpack(point).controls
        for (stepper, scheme), sweep in zip(steps.modes, steps.sweeps(point), strict=True):
            index, n = list(stepper.mode.steps), stepper.states
            weights, width = adjoint[index, : stepper.outputs.shape[1]], n + controls.shape[1]
            chain = np.tile(np.eye(stepper.inputs.shape[1], width), (len(index), 1, 1))
            for i, command in enumerate(stepper.mode.commands):
                matrix, offset = np.array(command.entries)[:, :-1], np.array(command.entries)[:, -1]
                means = controls[index] @ matrix.T + offset
                chain[:, width + i, n:] = means / np.maximum(np.linalg.norm(means, axis=1), 1e-300)[:, None] @ matrix
                by_norm = np.vecdot(weights, sweep.jacobian[:, :, width + i])
                pieces += map(Piece, by_norm, [matrix] * len(index), layout.control_index[index], means)
            blocks = chain.mT @ stepper.hessian(sweep, weights, scheme, exact=True) @ chain
            rows, columns = np.broadcast_arrays(stepper.inputs[:, :width, None], stepper.inputs[:, None, :width])
            used = (rows != ABSENT) & (columns != ABSENT) & (blocks != 0)
            total += sparse.csr_array((blocks[used], (rows[used], columns[used])), shape=total.shape)
        return total

    def _sigmas(self, loop: ClosedLoop) -> np.ndarray:
        """A typical sigma for each position, which makes a Hessian's eigenvalues comparable; 0 for the globals."""
        layout, n = self._problem.layout, loop.system.states
        largest = np.sqrt(np.diagonal(loop.true_covariance, axis1=1, axis2=2).max(axis=0))
        largest = np.where(largest > 0, largest, 1e-30)
        slopes, sigmas = loop.system.slopes, np.zeros(layout.size + 1)
        sigmas[layout.state_index], sigmas[layout.control_index] = largest[:n], largest[n:]
        sums = np.abs(np.concatenate([slopes.state[:, n:], slopes.control[:, n:]], axis=2)) @ largest
        sigmas[layout.quadrature_index] = sums + np.linalg.norm(loop.process_factor[:, n:], axis=2)
        return sigmas[:-1]


def _squares(hessian: sparse.csr_array, sigmas: np.ndarray) -> Iterator[Piece]:
    """Half the trace of the Hessian times the covariance, as squares that count for and against."""
    hessian = sparse.csr_array(hessian * sigmas[:, None] * sigmas[None, :])
    hessian.eliminate_zeros()
    labels = connected_components(hessian, directed=False)[1]
    for label in np.unique(labels[hessian.indices]):
        positions = np.flatnonzero(labels == label)
        values, vectors = np.linalg.eigh(hessian[positions][:, positions].toarray())
        for sign in (1, -1):
            if (chosen := sign * values > 1e-12 * np.abs(values).max()).any():
                yield Piece(
                    sign / 2,
                    np.sqrt(np.abs(values[chosen]))[:, None] * vectors.T[chosen] / sigmas[positions],
                    positions,
                )
