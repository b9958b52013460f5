"""The spreads of a trajectory under a policy, and the terms through which another policy would change them."""

from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np
from scipy import sparse

from rtdsl.compile.problem import Problem
from rtdsl.compile.program import column
from rtdsl.lincov.closed_loop import ClosedLoop, close_loop
from rtdsl.lincov.outputs import Covariance, Output, Outputs, covariances
from rtdsl.lincov.policy import Policy
from rtdsl.lincov.shift import Piece, Shift, dense_part, expected_excess
from rtdsl.lincov.system import Linearizer, LinearSystem
from rtdsl.numerics.casadi_eval import call, pattern
from rtdsl.numerics.sqrt_factors import positive_part
from rtdsl.transcription.shooting import Steps

Measure = Literal["sigma", "variance", "trace"]


def measure_of(measure: Measure, covariance: np.ndarray) -> float:
    if measure == "trace":
        return float(np.trace(covariance))
    largest = max(float(np.linalg.eigvalsh(covariance)[-1]), 0.0)
    return largest if measure == "variance" else largest**0.5


@dataclass(frozen=True, eq=False)
class Term:
    """The spread with this index changes by ``weight`` times the change in a measure of the output's covariance."""

    spread: int
    weight: float
    measure: Measure
    output: Output
    covariance: Covariance

    @property
    def unsteered(self) -> np.ndarray:
        """What the navigation error adds to the covariance, which a subproblem holds constant."""
        extra = self.covariance.true - self.covariance.estimated
        return extra if self.output.is_local else positive_part(extra)

    @property
    def reference(self) -> float:
        return measure_of(self.measure, self.covariance.estimated + self.unsteered)


@dataclass(frozen=True, eq=False)
class Analysis:
    loop: ClosedLoop
    spreads: np.ndarray
    terms: tuple[Term, ...]


class CovarianceAnalysis:
    def __init__(self, problem: Problem, steps: Steps) -> None:
        self._problem, self._steps = problem, steps
        self.linearizer = Linearizer(problem, steps.schemes)
        self._shifts = {i: Shift(problem, s) for i, s in enumerate(problem.spreads) if s.kind == "shift"}
        outputs = [ca.SX(0, 1) if s.kind == "shift" else s.output for s in problem.spreads]
        self._starts = np.cumsum([0, *(output.numel() for output in outputs)])
        jacobian = ca.jacobian(column(outputs), problem.flown.point)
        self._pattern, self._jacobian = pattern(jacobian), problem.observer([jacobian])

    def system(self, point: np.ndarray) -> LinearSystem:
        return self.linearizer.at(self._problem.layout.unpack(point))

    def analyse(self, point: np.ndarray, policy: Policy, system: LinearSystem | None = None) -> Analysis:
        """Raises `numpy.linalg.LinAlgError` if the covariances are not finite."""
        layout, flat = self._problem.layout, point[: self._problem.layout.size]
        loop = close_loop(system or self.system(point), policy)
        entries = call(self._jacobian, flat, flat)[0]
        jacobian = sparse.csr_array((entries, tuple(self._pattern)), shape=(self._starts[-1], layout.size))
        spreads = np.zeros(len(self._problem.spreads))
        pieces: list[tuple[int, Piece]] = []
        for i in range(len(spreads)):
            if i in self._shifts:
                spreads[i], parts = self._shifts[i].expand(point, self._steps, self.linearizer, loop)
            else:
                parts = [Piece(1.0, *dense_part(jacobian, self._starts[i], self._starts[i + 1]))]
            pieces += [(i, part) for part in parts if part.weight]

        maker = Outputs(layout, loop.system)
        made = [(i, piece, found) for i, piece in pieces if (found := maker.of(piece.matrix, piece.positions))]
        covariance = covariances(loop, list(dict.fromkeys(output for _, _, (output, _) in made)))
        terms = []
        for i, piece, (output, factor) in made:
            kind = self._problem.spreads[i].kind
            measure = "trace" if kind == "shift" else kind
            weight = piece.weight * factor ** (1 if measure == "sigma" else 2)
            if piece.mean is None:
                spreads[i] += weight * measure_of(measure, covariance[output].true)
            else:
                excess, slope = _excess(piece, factor**2 * covariance[output].true, maker)
                spreads[i] += piece.weight * excess
                weight *= slope
            terms.append(Term(i, weight, measure, output, covariance[output]))
        if not np.isfinite(spreads).all() or not np.isfinite(loop.true_covariance).all():
            raise np.linalg.LinAlgError
        return Analysis(loop, spreads, tuple(terms))


def _excess(piece: Piece, covariance: np.ndarray, maker: Outputs) -> tuple[float, float]:
    """E|y| - |mean|, and for its slope in the trace, that of Jensen's bound sqrt(|mean|^2 + trace)."""
    assert piece.mean is not None
    rows = np.flatnonzero(maker.random_rows(piece.matrix, piece.positions))
    whole = np.zeros((len(piece.mean), len(piece.mean)))
    whole[np.ix_(rows, rows)] = covariance
    size = np.sqrt(piece.mean @ piece.mean + np.trace(whole))
    return expected_excess(piece.mean, whole), 0.5 / size if size else 0.0
