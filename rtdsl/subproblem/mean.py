"""The subproblem's mean trajectory: linearised rows with virtual buffers, exact cones, and a trust region."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from rtdsl.scvx.penalty import Penalty
from rtdsl.subproblem.cones import Cones


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The scaled program near ``z``. ``values`` are the rows, the cones' arguments, and last the cost."""

    z: np.ndarray
    values: np.ndarray
    jacobian: sparse.csr_array
    by_spread: sparse.csr_array
    curvature: sparse.csr_array  # of the Lagrangian, positive semidefinite
    cone_slacks: np.ndarray  # for each of the cones' arguments
    trusted: int  # the trust region holds the positions before this one

    @property
    def rows(self) -> int:
        return self.values.size - self.cone_slacks.size - 1


def add_cones(model: LocalModel, step: np.ndarray, cones: Cones) -> None:
    slacks, starts, sizes = np.unique(model.cone_slacks, return_index=True, return_counts=True)
    for size in np.unique(sizes):
        chosen, cone = sizes == size, cones.second_order(size + 1)
        arguments = model.rows + starts[chosen, None] + np.arange(size)
        rows = cone.extend(np.column_stack([model.z[slacks[chosen]], model.values[arguments]]))
        slopes = model.jacobian[arguments.ravel()].tocoo()
        cone.add(rows[:, 0], step[slacks[chosen]], 1.0)
        cone.add(rows[:, 1:].ravel()[slopes.row], step[slopes.col], slopes.data)


class VirtualBuffer:
    """Rows that may be missed, at the penalty's price."""

    def __init__(self, rows: cp.Expression, penalty: Penalty) -> None:
        # In units of weight^(-1/2), so that a high weight does not spoil the solver's scaling.
        unit, self._is_equality = penalty.weight**-0.5, penalty.is_equality
        buffer = cp.Variable(len(self._is_equality))
        self.price = unit * penalty.multipliers @ buffer + cp.sum_squares(buffer) / 2
        if penalty.tau < 2:
            powers = cp.power(cp.abs(buffer), penalty.tau, approx=False)
            self.price += cp.sum(powers) * penalty.weight ** (penalty.tau / 2 - 1) / penalty.tau
        missed, others = rows - unit * buffer, np.flatnonzero(~self._is_equality)
        self.constraints = [missed[np.flatnonzero(self._is_equality)] == 0]
        if others.size:
            self.constraints += [missed[others] <= 0, buffer[others] >= 0]

    def duals(self) -> np.ndarray:
        duals = np.zeros(len(self._is_equality))
        for chosen, constraint in zip((self._is_equality, ~self._is_equality), self.constraints, strict=False):
            duals[chosen] = constraint.dual_value
        return duals
