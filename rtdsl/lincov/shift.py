"""How far the expectation of a scalar lies from its nominal value.

With H its Hessian, P the covariance of the flight, y_j the arguments of its norms, and a[k] the costate of step k:

    E f - f = tr(H P) / 2 + sum of c_j (E|y_j| - |y_j|) + sum of a[k] . b[k]

The last is the drift b of the mean state, through each step's curvature, noise and fuel. A norm is kept apart,
because no Hessian describes it where its mean is small.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rtdsl.compile.chance_constraints import Spread
from rtdsl.compile.layout import ABSENT, Layout, padded
from rtdsl.compile.lowering import safe_norm
from rtdsl.compile.problem import Problem
from rtdsl.compile.program import column
from rtdsl.lincov.closed_loop import ClosedLoop
from rtdsl.lincov.drift import Drift
from rtdsl.lincov.norms import Kink, Norm
from rtdsl.lincov.outputs import Outputs, dense_part
from rtdsl.lincov.system import Linearizer
from rtdsl.lincov.terms import Term
from rtdsl.numerics.casadi_eval import call, pattern
from rtdsl.transcription.shooting import Steps

NO_SIGMA = 1e-30  # stands for the sigma of what has no spread, so that scaling by it can be undone
FLAT = 1e-12  # of a Hessian's largest eigenvalue: a smaller one is rounding


@dataclass(frozen=True, eq=False)
class Expansion:
    """A shift at one point. ``norms`` are the scalar's own, with the weights ``by_norm``."""

    value: float
    terms: list[Term]
    kinks: list[Kink]
    norms: list[Norm]
    by_norm: np.ndarray
    gradient: np.ndarray  # of the scalar, in the flat vector
    drift: Drift


@dataclass(frozen=True, eq=False)
class Pull:
    """A shift's slopes at fixed covariances: in the point, and by way of the costate in A, B and the gains."""

    point: np.ndarray
    state: np.ndarray  # (steps, outputs, states)
    control: np.ndarray  # (steps, outputs, controls)
    gain: np.ndarray  # (steps, controls, states)


class Shift:
    def __init__(self, problem: Problem, steps: Steps, linearizer: Linearizer, index: int, spread: Spread) -> None:
        self._problem, self._steps, self._linearizer, self._index = problem, steps, linearizer, index
        flown, nominal = problem.flown.point, problem.planned.point
        self._starts = np.cumsum([0, *(norm.argument.numel() for norm in spread.norms)]).tolist()
        symbols, arguments = column([n.symbol for n in spread.norms]), column([n.argument for n in spread.norms])
        slopes = ca.jacobian(arguments, flown)
        lifted = ca.jacobian(column([norm.lifted for norm in spread.norms]), problem.program.point)
        self._slope_pattern, self._lifted_pattern = pattern(slopes), pattern(lifted)
        self._arguments = problem.observer([arguments, slopes])
        self._lifted = ca.Function("lifted", [problem.program.point], [lifted])

        # Each norm follows its argument along a direction that is given: the slope of its expectation.
        self._directions, means = ca.SX.sym("direction", arguments.numel()), ca.substitute(arguments, flown, nominal)
        parts = [slice(start, stop) for start, stop in pairwise(self._starts)]
        along = [safe_norm(means[p]) + ca.dot(self._directions[p], arguments[p] - means[p]) for p in parts]
        by_symbol = ca.gradient(spread.output, symbols)
        smooth, by_norm = ca.substitute([spread.output, by_symbol], [symbols], [column(along)])
        hessian, gradient = ca.hessian(smooth, flown)
        self._hessian_pattern = pattern(hessian)
        self._parts = [ca.densify(gradient), hessian, ca.densify(by_norm), arguments, slopes]
        self._derivatives = problem.observer(self._parts[:3], self._directions)

    def expand(self, point: np.ndarray, loop: ClosedLoop, outputs: Outputs) -> Expansion:
        layout, norms = self._problem.layout, self._norms(point, outputs)
        flat = point[: layout.size]
        gradient, curvature, by_norm = call(self._derivatives, flat, flat, _directions(norms))
        drift = Drift(self._problem, self._steps, self._linearizer, point, loop, outputs, padded(gradient))
        hessian = sparse.csr_array((curvature, tuple(self._hessian_pattern)), shape=(layout.size, layout.size))
        parts = _squares(hessian + drift.hessian, _sigmas(layout, loop))
        squares = [(sign, found) for sign, matrix, positions in parts if (found := outputs.of(matrix, positions))]
        covariances = outputs.covariances([output for _, (output, _) in squares])
        terms = [
            Term(self._index, sign / 2 * factor**2, "trace", output, covariance)
            for (sign, (output, factor)), covariance in zip(squares, covariances, strict=True)
        ]
        value = drift.of_noise + sum(term.value(term.direction()) for term in terms)
        weighted = [(weight, norm) for weight, norm in (*zip(by_norm, norms, strict=True), *drift.norms) if weight]
        value += sum(weight * norm.expected.excess for weight, norm in weighted)
        terms += [term for weight, norm in weighted if (term := norm.term(self._index, weight))]
        kinks = [kink for weight, norm in weighted if (kink := norm.kink(self._index, weight))]
        return Expansion(float(value), terms, kinks, norms, by_norm, gradient, drift)

    def pull(self, point: np.ndarray, expansion: Expansion, outputs: Outputs, steps: np.ndarray) -> Pull:
        """``steps`` has a small change for each position of the point."""
        layout, drift, norms = self._problem.layout, expansion.drift, expansion.norms
        flat, mean = point[: layout.size], drift.mean
        covariance = sparse.lil_array((layout.size, layout.size))
        structure = sparse.csr_array(
            (np.ones(self._hessian_pattern.shape[1]), tuple(self._hessian_pattern)), covariance.shape
        )
        for positions in _blocks(structure):
            covariance[np.ix_(positions, positions)] = outputs.of_deviation(positions)
        on_slopes = sparse.lil_array((self._starts[-1], layout.size))
        for weight, norm, start in zip(expansion.by_norm, norms, self._starts, strict=False):
            crossed = norm.expected.by_covariance @ norm.matrix @ outputs.of_deviation(norm.positions)
            on_slopes[start : start + len(crossed), norm.positions] = 2 * weight * crossed
        weights = [
            mean,
            _entries(covariance, self._hessian_pattern) / 2,
            [norm.expected.excess for norm in norms],
            *(weight * norm.by_mean for weight, norm in zip(expansion.by_norm, norms, strict=True)),
            _entries(on_slopes, self._slope_pattern),
        ]
        slope = drift.slope(expansion.value, steps)
        slope[: layout.size] += call(self._pulled, flat, flat, _directions(norms), np.concatenate(weights))[0]
        states, controls = mean[layout.state_index[:-1]][:, None], padded(mean)[layout.control_index][:, None]
        costate = drift.costate[:, :, None]
        return Pull(slope, costate * states, costate * controls, drift.on_command[:, :, None] * states)

    @cached_property
    def _pulled(self) -> ca.Function:
        entries = column([entry for part in self._parts for entry in part.nonzeros()])
        weights, problem = ca.SX.sym("weight", entries.numel()), self._problem
        total = ca.dot(weights, entries)
        slope = ca.gradient(total, problem.flown.point) + ca.gradient(total, problem.planned.point)
        return problem.observer([ca.densify(slope)], self._directions, weights)

    def _norms(self, point: np.ndarray, outputs: Outputs) -> list[Norm]:
        flat, starts = point[: self._problem.layout.size], self._starts
        means, entries = call(self._arguments, flat, flat)
        slopes = sparse.csr_array((entries, tuple(self._slope_pattern)), shape=(len(means), flat.size))
        entries = call(self._lifted, point)[0]
        lifted = sparse.csr_array((entries, tuple(self._lifted_pattern)), shape=(len(starts) - 1, point.size))
        return [
            Norm.of(means[start:stop], *dense_part(slopes, start, stop), outputs, dense_part(lifted, i, i + 1))
            for i, (start, stop) in enumerate(pairwise(starts))
        ]


def _directions(norms: list[Norm]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(norm.expected.by_mean for norm in norms)])


def _entries(matrix: sparse.lil_array, places: np.ndarray) -> np.ndarray:
    return matrix.tocsr()[places[0], places[1]] if places.size else np.zeros(0)


def _sigmas(layout: Layout, loop: ClosedLoop) -> np.ndarray:
    """A typical sigma for each position, which makes a Hessian's eigenvalues comparable; 0 for the globals."""
    n = loop.system.states
    largest = np.sqrt(np.diagonal(loop.true_covariance, axis1=1, axis2=2).max(axis=0))
    largest = np.where(largest > 0, largest, NO_SIGMA)
    slopes, sigmas = loop.system.slopes, np.zeros(layout.size + 1)
    sigmas[layout.state_index], sigmas[layout.control_index] = largest[:n], largest[n:]
    sums = np.abs(np.concatenate([slopes.state[:, n:], slopes.control[:, n:]], axis=2)) @ largest
    sigmas[layout.quadrature_index] = sums + np.linalg.norm(loop.process_factor[:, n:], axis=2)
    return sigmas[:ABSENT]


def _blocks(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The sets of positions that a symmetric matrix joins."""
    labels = connected_components(matrix, directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels[matrix.indices])]


def _squares(hessian: sparse.csr_array, sigmas: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """A quadratic form as squares that count for and against: a sign, and a matrix with its positions."""
    rows, columns, entries = sparse.find(hessian)
    hessian = sparse.csr_array((entries * sigmas[rows] * sigmas[columns], (rows, columns)), shape=hessian.shape)
    hessian.eliminate_zeros()
    for positions in _blocks(hessian):
        values, vectors = np.linalg.eigh(hessian[positions][:, positions].toarray())
        for sign in (1, -1):
            if (chosen := sign * values > FLAT * np.abs(values).max()).any():
                yield sign, np.sqrt(np.abs(values[chosen]))[:, None] * vectors.T[chosen] / sigmas[positions], positions
