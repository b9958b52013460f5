"""Multiple shooting: the defects of all the steps, with sparse first and second derivatives. SI units."""

from collections.abc import Sequence

import numpy as np

from rtdsl.compile.layout import ABSENT, padded
from rtdsl.numerics.runge_kutta import Scheme
from rtdsl.transcription.stepper import Flight, Stepper, Substeps, Sweep, steppers_of

__all__ = ["Stepper", "Steps", "steppers_of"]


class Steps:
    """All the steps, as *defects*: each output of each step, less what the step gives. They follow the modes' order."""

    def __init__(self, steppers: Sequence[Stepper], schemes: Sequence[Scheme | Substeps]) -> None:
        self.steppers = tuple(steppers)
        self.substeps = tuple(
            Substeps.of(scheme, len(stepper.inputs)) if isinstance(scheme, Scheme) else scheme
            for stepper, scheme in zip(steppers, schemes, strict=True)
        )
        self.outputs = np.concatenate([stepper.outputs.ravel() for stepper in steppers])
        self._splits = np.cumsum([stepper.outputs.size for stepper in steppers])[:-1]
        self.needs_exact_curvature = False  # at a close pass, that of a cheaper method may mislead a solver
        self._flown: tuple[np.ndarray, list[Flight], list[Sweep]] | None = None

        rows = np.arange(self.outputs.size)
        slopes = [_pairs(part, stepper.inputs) for part, stepper in zip(self.by_mode(rows), steppers, strict=True)]
        entries = np.hstack([np.stack([rows, self.outputs]), *slopes])
        self._in_jacobian = entries[1] != ABSENT
        self.jacobian_pattern = entries[:, self._in_jacobian]
        curved = [_pairs(stepper.inputs, stepper.inputs) for stepper in steppers if not stepper.is_linear]
        entries = np.hstack([np.zeros((2, 0), int), *curved])
        self._in_hessian = (entries != ABSENT).all(axis=0)
        self.hessian_pattern = entries[:, self._in_hessian]

    @property
    def schemes(self) -> tuple[Scheme, ...]:
        """For each mode, the finest of its segments."""
        return tuple(substeps.scheme for substeps in self.substeps)

    @property
    def count(self) -> int:
        """Of all the substeps."""
        return sum(int(substeps.counts.sum()) for substeps in self.substeps)

    def by_mode(self, defects: np.ndarray) -> list[np.ndarray]:
        """(steps, outputs) for each mode."""
        parts = zip(np.split(defects, self._splits), self.steppers, strict=True)
        return [part.reshape(stepper.outputs.shape) for part, stepper in parts]

    def defects(self, point: np.ndarray) -> np.ndarray:
        return point[self.outputs] - np.concatenate([flight.ends.ravel() for flight in self._at(point)[0]])

    def sweeps(self, point: np.ndarray) -> list[Sweep]:
        flights, sweeps = self._at(point)
        if not sweeps:
            sweeps += [stepper.sweep(flight) for stepper, flight in zip(self.steppers, flights, strict=True)]
        return sweeps

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """The entries at `jacobian_pattern`."""
        slopes = [-sweep.jacobian.ravel() for sweep in self.sweeps(point)]
        return np.concatenate([np.ones(self.outputs.size), *slopes])[self._in_jacobian]

    def hessian_blocks(self, point: np.ndarray, weights: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of the weighted defects: for each nonlinear mode, its inputs and (steps, inputs, inputs)."""
        parts = zip(self.steppers, self.sweeps(point), self.by_mode(-weights), strict=True)
        return [
            (stepper.inputs, stepper.hessian(sweep, part, exact=self.needs_exact_curvature and sweep.is_uneven))
            for stepper, sweep, part in parts
            if not stepper.is_linear
        ]

    def hessian_entries(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """The entries at `hessian_pattern`."""
        return np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)])[self._in_hessian]

    def _at(self, point: np.ndarray) -> tuple[list[Flight], list[Sweep]]:
        if self._flown is None or not np.array_equal(self._flown[0], point):
            self._flown = point.copy(), self._fly(padded(point)), []
        return self._flown[1:]

    def _fly(self, values: np.ndarray) -> list[Flight]:
        pairs = zip(self.steppers, self.substeps, strict=True)
        return [stepper.fly(values[stepper.inputs], substeps) for stepper, substeps in pairs]


def _pairs(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(rows[:, :, None], columns[:, None, :])).reshape(2, -1)
