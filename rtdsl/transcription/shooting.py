"""The noise-free steps x+ = F(x, u, variables) of multiple shooting, with first and second derivatives. SI units.

CasADi differentiates one substep, and NumPy chains the substeps, so a finer scheme needs no new function.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import casadi as ca
import numpy as np

from rtdsl.compile.layout import ABSENT, padded, width
from rtdsl.compile.modes import Mode
from rtdsl.compile.problem import Problem
from rtdsl.numerics.casadi_eval import Batched
from rtdsl.numerics.runge_kutta import TABLEAUS, Scheme

CURVATURE_ORDER = 4  # second derivatives only steer the solver, so a cheap tableau serves


@dataclass(frozen=True, eq=False)
class Sweep:
    """A pass through the substeps of all the steps of a mode."""

    ends: np.ndarray  # (steps, outputs)
    jacobian: np.ndarray  # (steps, outputs, inputs)
    starts: list[np.ndarray]  # for each substep, (steps, inputs)
    sensitivities: list[np.ndarray]  # for each substep, (steps, states, inputs): of its start to the step's inputs
    slopes: list[np.ndarray]  # for each substep, (steps, outputs, inputs): its own Jacobian


class Stepper:
    """The steps of one mode. ``inputs`` and ``outputs`` are (steps, size) positions in the program's point.

    The inputs are the state, the control, the commands' norms and the globals that matter. The outputs are the next
    state and the quadratures.
    """

    def __init__(self, problem: Problem, mode: Mode, command_slacks: np.ndarray) -> None:
        layout, steps = problem.layout, np.array(mode.steps)
        self.mode, self.states = mode, width(layout.states)
        start, length = layout.clock[steps], layout.clock[steps + 1] - layout.clock[steps]
        used = np.abs(length[:, 1:]).sum(axis=0) + np.asarray(ca.DM(mode.planned.jac_sparsity(0, 4), 1)).sum(axis=0)
        self._globals = np.flatnonzero(used + np.abs(start[:, 1:]).sum(axis=0) * mode.planned.jac_sparsity(0, 3).nnz())
        self._clock = np.stack([start, length], axis=1)[:, :, np.r_[0, 1 + self._globals]]
        shared = np.tile(layout.global_index[self._globals], (len(steps), 1))
        self.inputs = np.hstack([layout.state_index[steps], layout.control_index[steps], command_slacks, shared])
        self.outputs = layout.state_index[steps + 1]
        if not mode.is_jump:
            self.outputs = np.hstack([self.outputs, layout.quadrature_index[steps]])
        self._function = cache(self._build)

    def fly(self, inputs: np.ndarray, scheme: Scheme, which: slice = slice(None), backward: bool = False) -> np.ndarray:
        """The outputs of the steps ``which``. Flown ``backward``, the inputs have the state at each step's end."""
        inputs, sums = inputs.copy(), 0.0
        for i in range(scheme.substeps):
            clock = self._substep_clock(scheme.substeps - 1 - i if backward else i, scheme)[which]
            if backward:
                clock = np.stack([clock.sum(axis=1), -clock[:, 1]], axis=1)
            ends = self._function(scheme.order, 0)(inputs, clock)[0][:, :, 0]
            inputs[:, : self.states], sums = ends[:, : self.states], sums + ends[:, self.states :]
        return np.hstack([inputs[:, : self.states], sums])

    def sweep(self, inputs: np.ndarray, scheme: Scheme) -> Sweep:
        n = self.states
        ends, jacobian = np.zeros(self.outputs.shape), np.zeros((*self.outputs.shape, inputs.shape[1]))
        jacobian[:, :n, :n] = np.eye(n)
        starts, sensitivities, slopes = [], [], []
        for i in range(scheme.substeps):
            value, slope = self._function(scheme.order, 1)(inputs, self._substep_clock(i, scheme))
            starts.append(inputs)
            sensitivities.append(jacobian[:, :n])
            slopes.append(slope)
            chained = slope[:, :, :n] @ jacobian[:, :n]
            chained[:, :, n:] += slope[:, :, n:]
            chained[:, n:] += jacobian[:, n:]
            value[:, n:, 0] += ends[:, n:]
            ends, jacobian = value[:, :, 0], chained
            inputs = np.hstack([ends[:, :n], inputs[:, n:]])
        return Sweep(ends, jacobian, starts, sensitivities, slopes)

    def hessian(self, sweep: Sweep, weights: np.ndarray, scheme: Scheme, *, exact: bool = False) -> np.ndarray:
        """(steps, inputs, inputs), of the outputs' sum with these ``weights``."""
        n, (count, size) = self.states, self.inputs.shape
        total, weights = np.zeros((count, size, size)), weights.copy()
        if self.is_linear:
            return total
        function = self._function(scheme.order if exact else CURVATURE_ORDER, 2)
        chain = np.tile(np.eye(size), (count, 1, 1))
        for i in reversed(range(scheme.substeps)):
            chain[:, :n] = sweep.sensitivities[i]
            total += chain.mT @ function(sweep.starts[i], self._substep_clock(i, scheme), weights)[0] @ chain
            weights[:, :n] = (weights[:, None] @ sweep.slopes[i][:, :, :n])[:, 0]
        return total

    def stiffness(self, inputs: np.ndarray) -> np.ndarray:
        """(steps,) the length of each segment in its fastest time constant."""
        sliver, n = Scheme(8, 100_000), self.states
        slope = self._function(sliver.order, 1)(inputs, self._substep_clock(0, sliver))[1][:, :n, :n]
        return (
            np.abs(np.linalg.eigvals(np.nan_to_num(slope - np.eye(n), posinf=0.0, neginf=0.0))).max(axis=1)
            * sliver.substeps
        )

    @cached_property
    def is_linear(self) -> bool:
        inputs, _, ends = self._substep(CURVATURE_ORDER)
        return not any(ca.which_depends(ends, inputs, 2, True))

    def _substep_clock(self, index: int, scheme: Scheme) -> np.ndarray:
        length = self._clock[:, 1] / scheme.substeps
        return np.stack([self._clock[:, 0] + index * length, length], axis=1)

    def _substep(self, order: int) -> tuple[ca.SX, ca.SX, ca.SX]:
        planned = self.mode.planned
        state, control, norms = (ca.SX.sym("input", planned.numel_in(i)) for i in range(3))
        shared, globals_ = ca.SX.sym("global", len(self._globals)), ca.SX.zeros(planned.numel_in(4))
        for i, position in enumerate(self._globals):
            globals_[int(position)] = shared[i]
        clock = ca.SX.sym("clock", self._clock.shape[2], 2)
        is_used = self._clock.any(axis=0).astype(float)
        is_used[0] += is_used[1]
        start, length = ca.vertsplit((clock * ca.DM((is_used.T > 0) * 1.0)).T @ ca.vertcat(1, shared))

        def rates(value: ca.SX, share: float) -> ca.SX:
            return planned(value[: self.states], control, norms, start + share * length, globals_)

        first = ca.vertcat(state, ca.SX.zeros(self.outputs.shape[1] - self.states))
        ends = rates(first, 0.0) if self.mode.is_jump else TABLEAUS[order].advance(rates, first, length)
        return ca.vertcat(state, control, norms, shared), ca.vec(clock), ends

    def _build(self, order: int, derivative: int) -> Batched:
        inputs, clock, ends = self._substep(order)
        if derivative == 2:
            weights = ca.SX.sym("weight", ends.numel())
            return Batched([inputs, clock, weights], [ca.hessian(ca.dot(weights, ends), inputs)[0]])
        return Batched([inputs, clock], [ends, ca.jacobian(ends, inputs)] if derivative else [ends])


def steppers_of(problem: Problem) -> tuple[Stepper, ...]:
    pairs = zip(problem.flight.modes, problem.command_slacks, strict=True)
    return tuple(Stepper(problem, mode, slacks) for mode, slacks in pairs)


class Steps:
    """All the steps, as *defects*: each output of each step, less what the step gives. They follow the modes' order."""

    def __init__(self, steppers: Sequence[Stepper], schemes: Sequence[Scheme]) -> None:
        self.steppers, self.schemes = tuple(steppers), tuple(schemes)
        self.modes = list(zip(self.steppers, self.schemes, strict=True))
        self.outputs = np.concatenate([stepper.outputs.ravel() for stepper in steppers])
        self._splits = np.cumsum([stepper.outputs.size for stepper in steppers])[:-1]
        self._swept: tuple[np.ndarray, list[Sweep]] | None = None

        rows = np.arange(self.outputs.size)
        slopes = [_pairs(part, stepper.inputs) for part, stepper in zip(self.by_mode(rows), steppers, strict=True)]
        entries = np.hstack([np.stack([rows, self.outputs]), *slopes])
        self._in_jacobian = entries[1] != ABSENT
        self.jacobian_pattern = entries[:, self._in_jacobian]
        curved = [_pairs(stepper.inputs, stepper.inputs) for stepper in steppers if not stepper.is_linear]
        entries = np.hstack([np.zeros((2, 0), int), *curved])
        self._in_hessian = (entries != ABSENT).all(axis=0)
        self.hessian_pattern = entries[:, self._in_hessian]

    def by_mode(self, defects: np.ndarray) -> list[np.ndarray]:
        """(steps, outputs) for each mode."""
        parts = zip(np.split(defects, self._splits), self.steppers, strict=True)
        return [part.reshape(stepper.outputs.shape) for part, stepper in parts]

    def defects(self, point: np.ndarray) -> np.ndarray:
        ends = [stepper.fly(padded(point)[stepper.inputs], scheme).ravel() for stepper, scheme in self.modes]
        return point[self.outputs] - np.concatenate(ends)

    def sweeps(self, point: np.ndarray) -> list[Sweep]:
        if self._swept is None or not np.array_equal(self._swept[0], point):
            values = padded(point)
            self._swept = (
                point.copy(),
                [stepper.sweep(values[stepper.inputs], scheme) for stepper, scheme in self.modes],
            )
        return self._swept[1]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """The entries at `jacobian_pattern`."""
        slopes = [-sweep.jacobian.ravel() for sweep in self.sweeps(point)]
        return np.concatenate([np.ones(self.outputs.size), *slopes])[self._in_jacobian]

    def hessian_blocks(self, point: np.ndarray, weights: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of the weighted defects: for each nonlinear mode, its inputs and (steps, inputs, inputs)."""
        parts = zip(self.modes, self.sweeps(point), self.by_mode(-weights), strict=True)
        return [
            (stepper.inputs, stepper.hessian(sweep, part, scheme))
            for (stepper, scheme), sweep, part in parts
            if not stepper.is_linear
        ]

    def hessian_entries(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """The entries at `hessian_pattern`."""
        return np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)])[self._in_hessian]


def _pairs(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(rows[:, :, None], columns[:, None, :])).reshape(2, -1)
