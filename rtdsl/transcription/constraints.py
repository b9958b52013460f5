"""A cost and rows in a program's symbols, as numbers with sparse derivatives. SI units."""

from functools import cached_property

import casadi as ca
import numpy as np

from rtdsl.compile.program import Program
from rtdsl.numerics.casadi_eval import call, pattern


class Algebra:
    """The values are ``rows`` and then the program's cost. Methods take the point, spreads and tightening."""

    def __init__(self, program: Program, rows: ca.SX) -> None:
        self._program = program
        self._inputs = [program.point, program.spreads, program.tightening]
        self._values = ca.densify(ca.vertcat(rows, program.cost))
        jacobian = _jacobian(self._values, program.point)
        self.rows = int(rows.numel())
        self.jacobian_pattern = pattern(jacobian)
        self._evaluate = ca.Function("values", self._inputs, [self._values])
        self._differentiate = ca.Function("jacobian", self._inputs, [jacobian])

    def values(self, *inputs: np.ndarray) -> np.ndarray:
        return call(self._evaluate, *inputs)[0]

    def jacobian(self, *inputs: np.ndarray) -> np.ndarray:
        """The entries at `jacobian_pattern`."""
        return call(self._differentiate, *inputs)[0]

    def hessian(self, weights: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        """The entries at `hessian_pattern`, of the weighted sum of the values."""
        return call(self._hessian[0], weights, *inputs)[0]

    @property
    def hessian_pattern(self) -> np.ndarray:
        return self._hessian[1]

    def spread_jacobian(self, *inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Entries, and their pattern."""
        return call(self._by_spread[0], *inputs)[0], self._by_spread[1]

    @cached_property
    def _hessian(self) -> tuple[ca.Function, np.ndarray]:
        weights = ca.SX.sym("weight", self._values.numel())
        hessian = ca.hessian(ca.dot(weights, self._values), self._program.point)[0]
        return ca.Function("hessian", [weights, *self._inputs], [hessian]), pattern(hessian)

    @cached_property
    def _by_spread(self) -> tuple[ca.Function, np.ndarray]:
        jacobian = _jacobian(self._values, self._program.spreads)
        return ca.Function("by_spread", self._inputs, [jacobian]), pattern(jacobian)


def _jacobian(values: ca.SX, symbols: ca.SX) -> ca.SX:
    # The cost's row is dense, and so is a free time's column: together they would defeat the colouring.
    return ca.vertcat(ca.jacobian(values[:-1, :], symbols), ca.jacobian(values[-1], symbols))
