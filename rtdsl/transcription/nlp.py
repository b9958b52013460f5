"""The whole nonlinear program in scaled numbers: what IPOPT and the convex subproblems both see."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtdsl.compile.layout import Layout, padded
from rtdsl.compile.program import Program
from rtdsl.transcription.constraints import Algebra
from rtdsl.transcription.shooting import Steps


@dataclass(frozen=True, eq=False)
class Scales:
    """Typical sizes in SI units. A solver's numbers are the SI ones divided by these."""

    point: np.ndarray
    rows: np.ndarray  # the program's
    cost: float

    def of_states_and_controls(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        controls = padded(self.point)[layout.control_index].max(axis=0)
        return self.point[layout.state_index[0]], np.where(controls > 0, controls, 1.0)


@dataclass(frozen=True, eq=False)
class Transcription:
    """The *values* are the defects, the program's rows, any further rows of ``algebra``, and last the cost.

    ``cone_slacks`` has the slack that goes with each of those further rows. ``z`` is the scaled point.
    """

    program: Program
    steps: Steps
    algebra: Algebra
    scales: Scales
    tightening: np.ndarray
    cone_slacks: np.ndarray

    @property
    def defects(self) -> int:
        return self.steps.outputs.size

    @cached_property
    def is_equality(self) -> np.ndarray:
        """Of the defects and the program's rows."""
        return np.r_[np.ones(self.defects, bool), self.program.is_equality]

    @cached_property
    def value_scale(self) -> np.ndarray:
        scales = self.scales
        return np.r_[scales.point[self.steps.outputs], scales.rows, scales.point[self.cone_slacks], scales.cost]

    @cached_property
    def jacobian_pattern(self) -> np.ndarray:
        return np.hstack([self.steps.jacobian_pattern, self.algebra.jacobian_pattern + np.array([[self.defects], [0]])])

    @cached_property
    def hessian_pattern(self) -> np.ndarray:
        return np.hstack([self.steps.hessian_pattern, self.algebra.hessian_pattern])

    def values(self, z: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        point = z * self.scales.point
        return np.r_[self.steps.defects(point), self.algebra.values(point, spreads, self.tightening)] / self.value_scale

    def jacobian(self, z: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """The entries at `jacobian_pattern`."""
        point = z * self.scales.point
        entries = np.r_[self.steps.jacobian(point), self.algebra.jacobian(point, spreads, self.tightening)]
        return entries * self._jacobian_scale

    def hessian_parts(
        self, z: np.ndarray, spreads: np.ndarray, weights: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Of the weighted values: the steps' blocks, and the entries at the algebra's own pattern."""
        point, weights, sizes = z * self.scales.point, weights / self.value_scale, np.append(self.scales.point, 0.0)
        blocks = self.steps.hessian_blocks(point, weights[: self.defects])
        entries = self.algebra.hessian(weights[self.defects :], point, spreads, self.tightening)
        scaled = [block * sizes[inputs][:, :, None] * sizes[inputs][:, None, :] for inputs, block in blocks]
        return scaled, entries * sizes[self.algebra.hessian_pattern].prod(axis=0)

    def violations(self, values: np.ndarray) -> np.ndarray:
        """By how much each defect and row is missed. What is not a number is missed infinitely."""
        rows = values[: self.is_equality.size]
        return np.nan_to_num(np.where(self.is_equality, np.abs(rows), np.maximum(rows, 0.0)), nan=np.inf, posinf=np.inf)

    @cached_property
    def _jacobian_scale(self) -> np.ndarray:
        rows, columns = self.jacobian_pattern
        return self.scales.point[columns] / self.value_scale[rows]
