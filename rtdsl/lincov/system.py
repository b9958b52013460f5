"""The mission linearised along a nominal: A, B, G and C, none of which depends on the policy. SI units."""

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from rtdsl.compile.layout import Trajectory, width
from rtdsl.compile.modes import Mode
from rtdsl.compile.problem import Problem
from rtdsl.compile.stochastic_model import StochasticModel
from rtdsl.numerics.casadi_eval import Batched
from rtdsl.numerics.runge_kutta import TABLEAUS, Scheme
from rtdsl.numerics.sqrt_factors import triangular

# Over a substep, white noise is a sum of Legendre polynomials with independent normal coefficients. Integrating
# that sum is the quadrature of Phi(t_end, s) G(s), exact for up to three integrators in a row.
TERMS = 3


@dataclass(frozen=True, eq=False)
class Jacobians:
    """Of some steps. The *outputs* are the next state, and then what the step adds to each quadrature."""

    ends: np.ndarray  # (steps, outputs)
    state: np.ndarray  # (steps, outputs, states): A
    control: np.ndarray  # (steps, outputs, controls): B
    held: np.ndarray  # (steps, outputs, held): for normal and Gates noise
    white_factor: np.ndarray  # (steps, outputs, outputs)


@dataclass(frozen=True, eq=False)
class Burn:
    """A step's equations use the norm of ``mean + matrix @ correction``, and the next state has ``effect`` times it."""

    mean: np.ndarray
    matrix: np.ndarray
    effect: np.ndarray

    def slope_change(self, control_covariance: np.ndarray) -> np.ndarray:
        """What to add to B. Once corrections are as large as the mean, the norm no longer follows them linearly."""
        size = np.linalg.norm(self.mean)
        if not size:
            return np.zeros((len(self.effect), self.matrix.shape[1]))
        reach = np.hypot(size, np.trace(self.matrix @ control_covariance @ self.matrix.T) ** 0.5)
        return np.outer(self.effect, self.mean @ self.matrix * (1 / reach - 1 / size))

    def residual_weights(self, control_covariance: np.ndarray) -> np.ndarray:
        """W such that the trace of W times the covariance is the second moment of what the slope misses.

        During a coast a correction in any direction burns fuel. Were that left out, the mass would seem to be known
        almost exactly, and a policy would answer its errors with huge gains. This is exact for a coast, and has the
        right order for a burn.
        """
        spread, square = self.matrix @ control_covariance @ self.matrix.T, self.mean @ self.mean
        if not square:
            return self.matrix.T @ self.matrix
        across = np.eye(len(spread)) - np.outer(self.mean, self.mean) / (square + np.trace(spread))
        missed = max(np.trace(across @ spread), 0.0)
        return self.matrix.T @ across @ self.matrix * missed / (missed + 2 * square)


@dataclass(frozen=True, eq=False)
class LinearSystem:
    flight: StochasticModel
    nominal: Trajectory
    slopes: Jacobians
    sensing: tuple[np.ndarray, ...]  # for each row, (measurements, states): C
    sensor_sigma: tuple[np.ndarray, ...]  # for each row, (measurements,)
    burns: tuple[list[Burn], ...]  # for each step

    @property
    def states(self) -> int:
        return self.nominal.states.shape[1]


class Linearizer:
    def __init__(self, problem: Problem, schemes: tuple[Scheme, ...]) -> None:
        self.problem, layout = problem, problem.layout
        # Noise is rougher than the nominal, so it always gets the higher order.
        self.substeps = {m: 1 if m.is_jump else s.substeps for m, s in zip(problem.flight.modes, schemes, strict=True)}
        self._states, self._outputs = width(layout.states), width(layout.states) + len(layout.integrals)
        self._function = cache(self._build)
        self._by_norm = {mode: _by_norm(mode.planned) for mode in problem.flight.modes if mode.commands}
        self._readers = [_reader(sensor.read) for sensor in problem.flight.sensors]

    def at(self, nominal: Trajectory) -> LinearSystem:
        flight, rows = self.problem.flight, len(nominal.times)
        parts = [self.slopes(mode, nominal, np.array(mode.steps), 1.0) for mode in flight.modes]
        order = np.argsort(np.concatenate([mode.steps for mode in flight.modes]))
        slopes = Jacobians(
            **{name: np.concatenate([vars(part)[name] for part in parts])[order] for name in vars(parts[0])}
        )
        exact = np.eye(0 if flight.sensors else flight.true_states, self._states)
        sensing, sigma = [exact] * rows, [np.zeros(len(exact))] * rows
        for sensor, reader in zip(flight.sensors, self._readers, strict=True):
            index = list(sensor.rows)
            found = reader(nominal.states[index], nominal.times[index], np.tile(nominal.globals, (len(index), 1)))
            for row, jacobian, size in zip(index, *found, strict=True):
                sensing[row], sigma[row] = jacobian, size[:, 0]
        return LinearSystem(flight, nominal, slopes, tuple(sensing), tuple(sigma), self._burns(nominal))

    def slopes(self, mode: Mode, nominal: Trajectory, steps: np.ndarray, shares: np.ndarray | float) -> Jacobians:
        """Of these shares of the steps."""
        n, flight = self._states, self.problem.flight
        m, h = nominal.controls.shape[1], flight.held_sigma.shape[1]
        length = np.diff(nominal.times)[steps] * shares / self.substeps[mode]
        amplitude = np.tile(flight.white_sigma[steps] / np.sqrt(np.maximum(length, 1e-300))[:, None], TERMS)
        ends, chained = np.zeros((len(steps), self._outputs)), np.zeros((len(steps), self._outputs, n + m + h))
        ends[:, :n], chained[:, :n, :n] = nominal.states[steps], np.eye(n)
        white = np.zeros((len(steps), self._outputs, 0))
        for i in range(self.substeps[mode]):
            inputs = np.hstack([ends[:, :n], nominal.controls[steps], np.zeros((len(steps), h + amplitude.shape[1]))])
            value, slope = self._function(mode, True)(inputs, self._context(nominal, steps, length, i))
            carry = np.concatenate([slope[:, :, :n], np.tile(np.eye(self._outputs)[:, n:], (len(steps), 1, 1))], axis=2)
            chained = carry @ chained
            chained[:, :, n:] += slope[:, :, n : n + m + h]
            white = triangular(carry @ white, slope[:, :, n + m + h :] * amplitude[:, None])
            value[:, n:, 0] += ends[:, n:]
            ends = value[:, :, 0]
        return Jacobians(ends, chained[:, :, :n], chained[:, :, n : n + m], chained[:, :, n + m :], white)

    def noise_drift(self, nominal: Trajectory, held_factor: np.ndarray) -> np.ndarray:
        """(steps, outputs): how far a step's own noise moves the mean of its outputs, to second order.

        The polynomials leave out a part of the white noise that halves with the substep, so this extrapolates.
        """
        return 2 * self._drift(nominal, held_factor, 2) - self._drift(nominal, held_factor, 1)

    def _drift(self, nominal: Trajectory, held_factor: np.ndarray, refinement: int) -> np.ndarray:
        flight, n = self.problem.flight, self._states
        drift = np.zeros((len(nominal.controls), self._outputs))
        for mode in flight.modes:
            substeps = 1 if mode.is_jump else refinement * -(-self.substeps[mode] // 2)
            h, w = held_factor.shape[1], flight.white_sigma.shape[1] * TERMS
            directions = np.eye(h + substeps * w)
            normals = np.vstack([directions, -directions, np.zeros(len(directions))])
            steps = np.repeat(mode.steps, len(normals))
            normals = np.tile(normals, (len(mode.steps), 1))
            length = np.diff(nominal.times)[steps] / substeps
            amplitude = np.tile(flight.white_sigma[steps] / np.sqrt(np.maximum(length, 1e-300))[:, None], TERMS)
            held = (held_factor[steps] @ normals[:, :h, None])[:, :, 0]
            state, sums = nominal.states[steps], 0.0
            for i in range(substeps):
                inputs = np.hstack([state, nominal.controls[steps], held, amplitude * normals[:, h + i * w :][:, :w]])
                ends = self._function(mode, False)(inputs, self._context(nominal, steps, length, i))[0][:, :, 0]
                state, sums = ends[:, :n], sums + ends[:, n:]
            ends = np.hstack([state, sums]).reshape(len(mode.steps), -1, self._outputs)
            drift[list(mode.steps)] = (ends[:, :-1] - ends[:, -1:]).sum(axis=1) / 2
        return drift

    def _burns(self, nominal: Trajectory) -> tuple[list[Burn], ...]:
        burns: tuple[list[Burn], ...] = tuple([] for _ in nominal.controls)
        for mode, by_norm in self._by_norm.items():
            steps, maps = list(mode.steps), [np.array(command.entries) for command in mode.commands]
            means = [nominal.controls[steps] @ affine[:, :-1].T + affine[:, -1] for affine in maps]
            norms = np.column_stack([np.linalg.norm(mean, axis=1) for mean in means])
            shared = np.tile(nominal.globals, (len(steps), 1))
            rates = by_norm(nominal.states[steps], nominal.controls[steps], norms, nominal.times[steps], shared)[0]
            for i, step in enumerate(steps):
                effects = rates[i, : self._states] * (
                    1.0 if mode.is_jump else nominal.times[step + 1] - nominal.times[step]
                )
                burns[step].extend(Burn(means[j][i], maps[j][:, :-1], effects[:, j]) for j in range(len(maps)))
        return burns

    def _context(self, nominal: Trajectory, steps: np.ndarray, length: np.ndarray, substep: int) -> np.ndarray:
        shared = np.tile(nominal.globals, (len(steps), 1))
        return np.column_stack([nominal.times[steps] + substep * length, length, shared, nominal.states[steps]])

    def _build(self, mode: Mode, differentiate: bool) -> Batched:
        n = self._states
        state, control, held, white, start, globals_, nominal = (
            ca.SX.sym("input", mode.flown.numel_in(i)) for i in range(7)
        )
        coefficients, length = ca.SX.sym("white", white.numel(), TERMS), ca.SX.sym("length")

        def rates(value: ca.SX, share: float) -> ca.SX:
            basis = legendre.legvander(2 * share - 1, TERMS - 1)[0] * np.sqrt(2 * np.arange(TERMS) + 1)
            return mode.flown(value[:n], control, held, coefficients @ basis, start + share * length, globals_, nominal)

        if mode.is_jump:
            ends = ca.vertcat(rates(state, 0.0), ca.SX.zeros(self._outputs - n))
        else:
            ends = TABLEAUS[8].advance(rates, ca.vertcat(state, ca.SX.zeros(self._outputs - n)), length)
        inputs = ca.vertcat(state, control, held, ca.vec(coefficients))
        outputs = [ends, ca.jacobian(ends, inputs)] if differentiate else [ends]
        return Batched([inputs, ca.vertcat(start, length, globals_, nominal)], outputs)


def _by_norm(planned: ca.Function) -> Batched:
    inputs = planned.sx_in()
    return Batched(inputs, [ca.jacobian(planned(*inputs), inputs[2])])


def _reader(read: ca.Function) -> Batched:
    inputs = read.sx_in()
    values, sigma = read(*inputs)
    return Batched(inputs, [ca.jacobian(values, inputs[0]), sigma])
