"""The mission linearised along a nominal: A, B, G and C, none of which depends on the policy. SI units."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache

import casadi as ca
import numpy as np

from rtdsl.compile.layout import Trajectory, width
from rtdsl.compile.lifting import Command
from rtdsl.compile.modes import Mode
from rtdsl.compile.pieces import EXACT, Pieces, cut_into_pieces
from rtdsl.compile.problem import Problem
from rtdsl.compile.stochastic_model import StochasticModel
from rtdsl.lincov.command_errors import Burn, Execution, Steps
from rtdsl.lincov.curvature import Curvature
from rtdsl.lincov.kalman import PREDICTION_ERROR, Measurements
from rtdsl.lincov.reader import Reader
from rtdsl.lincov.tracking import Tracking
from rtdsl.numerics.casadi_eval import Batched
from rtdsl.numerics.runge_kutta import TABLEAUS, Scheme
from rtdsl.numerics.sqrt_factors import triangular
from rtdsl.numerics.switches import Substep
from rtdsl.numerics.white_noise import TERMS, basis_at, coefficient_sigma
from rtdsl.transcription.stepper import Method, Substeps


@dataclass(frozen=True, eq=False)
class Jacobians:
    """Of some steps. The *outputs* are the next state, and then what the step adds to each quadrature."""

    ends: np.ndarray  # (steps, outputs)
    state: np.ndarray  # (steps, outputs, states): A
    control: np.ndarray  # (steps, outputs, controls): B
    held: np.ndarray  # (steps, outputs, held): for normal and Gates noise
    white_factor: np.ndarray  # (steps, outputs, outputs)


@dataclass(frozen=True, eq=False)
class LinearSystem:
    flight: StochasticModel
    nominal: Trajectory
    slopes: Jacobians
    measurements: tuple[Measurements, ...]  # for each row
    execution: tuple[Execution, ...]
    burns: tuple[Burn, ...]
    prediction_error: np.ndarray  # (states,) the share of each prior sigma that is added to it as noise
    curvature: Curvature | None = None
    tracking: Tracking | None = None  # if the flight `is_tracked`

    @property
    def states(self) -> int:
        return self.nominal.states.shape[1]

    def control_at(self, spread: np.ndarray) -> np.ndarray:
        """B, for commands that have this covariance in each step."""
        control = self.slopes.control.copy()
        for burn in self.burns:
            control[:, : self.states] += burn.control_change(slice(None), spread)
        return control

    def held_covariance(self, steps: Steps, spread: np.ndarray) -> np.ndarray:
        """Of the normal and Gates noise of these steps, whose commands have the covariance ``spread``."""
        sigma = self.flight.held_sigma[steps]
        covariance = sigma[..., None] ** 2 * np.eye(sigma.shape[-1])
        for error in self.execution:
            covariance[..., error.noise, error.noise] = error.covariance(steps, spread)
        return covariance

    def firing_like(self, other: "LinearSystem", spread: np.ndarray) -> np.ndarray:
        """`held_covariance` of all the steps, with fixed errors in just those where the other's commands fire."""
        firing = tuple(a.only(b.fires(spread)) for a, b in zip(self.execution, other.execution, strict=True))
        return replace(self, execution=firing).held_covariance(slice(None), spread)


class Linearizer:
    def __init__(self, problem: Problem, schemes: tuple[Scheme, ...], by_segment: Sequence[Substeps] = ()) -> None:
        """``by_segment`` lets each segment have only the substeps that it needs."""
        self.problem, self.flight, layout = problem, problem.flight, problem.layout
        # Noise is rougher than the nominal, so it always gets the higher order.
        self.substeps = {m: 1 if m.is_jump else s.substeps for m, s in zip(problem.flight.modes, schemes, strict=True)}
        self._counts = np.ones(len(layout.steps), int)
        for i, (mode, most) in enumerate(self.substeps.items()):
            is_graded = bool(by_segment) and not mode.is_jump and by_segment[i].method is not Method.STIFF
            self._counts[list(mode.steps)] = by_segment[i].counts if is_graded else most
            if mode.flown_switches:
                fewest = mode.flown_switches.noise_substeps(white=3)
                self._counts[list(mode.steps)] = np.maximum(self._counts[list(mode.steps)], fewest)
        self._states, self._outputs = width(layout.states), width(layout.states) + len(layout.integrals)
        self._is_correlated = False
        self._function = cache(self._build)
        self._white_drift: tuple[Trajectory, np.ndarray] | None = None
        self._by_norm = {mode: _by_norm(mode.planned) for mode in problem.flight.modes if mode.commands}
        self._readers = [Reader(sensor.read) for sensor in problem.flight.sensors]
        self._inner_readers = [Reader(sensor.read) for sensor in problem.flight.inner_sensors]

    def as_flown(self) -> "Linearizer":
        """The same, with the correlation of a Schmidt filter's estimate and error, which the optimiser leaves out."""
        other = copy(self)
        other._is_correlated = bool(self.flight.considered.size)
        return other

    def at(
        self, nominal: Trajectory, slopes: Jacobians | None = None, like: LinearSystem | None = None
    ) -> LinearSystem:
        """``slopes`` spares the integration, where they are known to be the same. ``like`` is a system very near,
        whose pieces this one must match.
        """
        flight = self.flight
        execution = tuple(Execution.of(error, nominal.controls, nominal.times) for error in flight.execution)
        error = PREDICTION_ERROR * flight.doubts_predictions * (np.arange(self._states) < flight.true_states)
        slopes = slopes or self._all_slopes(nominal)
        tracking = self.tracking(nominal, like.tracking if like else None) if flight.is_tracked else None
        measurements, burns = self._measurements(nominal), self._burns(nominal, slopes)
        return LinearSystem(flight, nominal, slopes, measurements, execution, burns, error, tracking=tracking)

    def tracking(self, nominal: Trajectory, like: Tracking | None = None) -> Tracking:
        """Each step is flown from piece to piece, and then all the pieces are linearised at once."""
        flight, pieces = self.flight, cut_into_pieces(self.flight, nominal.times)
        if like and not np.array_equal(pieces.step, like.pieces.step):
            pieces = like.pieces
        states, times = nominal.states[np.r_[pieces.step, -1]], pieces.times(nominal.times)
        fine = replace(nominal, times=times, states=states, controls=nominal.controls[pieces.step])
        counts = np.ceil(self._counts[pieces.step] * (pieces.end - pieces.start)).astype(int).clip(1)
        calm, parts = flight.held_sigma.shape[1] + TERMS * flight.white_sigma.shape[1], []
        for mode in flight.modes:
            own = np.flatnonzero(np.isin(pieces.step, mode.steps))
            live = own[pieces.start[own] == 0]
            while (live := live[pieces.end[live] < 1]).size:
                noises = [np.zeros((len(live), calm))] * counts[live].max()
                ends = self._fly(mode, fine, live, counts[live], np.diff(times)[live] / counts[live], noises)
                live = live + 1
                states[live] = ends[:, : self._states]
            parts.append((own, self._slopes(mode, fine, own, 1.0, counts[own], flight.white_sigma[pieces.step[own]])))
        return Tracking(pieces, _in_order(parts), self._inner(pieces, fine), self._is_correlated)

    def _inner(self, pieces: Pieces, fine: Trajectory) -> tuple[Measurements | None, ...]:
        count = self.flight.true_states
        exact = Measurements(np.eye(count, self._states), np.zeros(count))
        found = [exact if sensor == EXACT else None for sensor in pieces.sensor]
        for i, reader in enumerate(self._inner_readers):
            index = np.flatnonzero(pieces.sensor == i)
            for piece, taken in zip(index, reader(fine, index + 1), strict=True):
                found[piece] = taken
        return tuple(found)

    def _all_slopes(self, nominal: Trajectory) -> Jacobians:
        modes = self.problem.flight.modes
        return _in_order([(mode.steps, self.slopes(mode, nominal, np.array(mode.steps), 1.0)) for mode in modes])

    def _measurements(self, nominal: Trajectory) -> tuple[Measurements, ...]:
        flight = self.problem.flight
        exact = np.eye(0 if flight.is_measured else flight.true_states, self._states)
        found = [Measurements(exact, np.zeros(len(exact)))] * len(nominal.times)
        for sensor, reader in zip(flight.sensors, self._readers, strict=True):
            for row, taken in zip(sensor.rows, reader(nominal, np.array(sensor.rows)), strict=True):
                found[row] = taken
        return tuple(found)

    def slopes(self, mode: Mode, nominal: Trajectory, steps: np.ndarray, shares: np.ndarray | float) -> Jacobians:
        """Of these shares of the steps."""
        return self._slopes(mode, nominal, steps, shares, self._counts[steps], self.flight.white_sigma[steps])

    def _slopes(
        self,
        mode: Mode,
        nominal: Trajectory,
        steps: np.ndarray,
        shares: np.ndarray | float,
        counts: np.ndarray,
        white_sigma: np.ndarray,
    ) -> Jacobians:
        n, flight = self._states, self.problem.flight
        m, h = nominal.controls.shape[1], flight.held_sigma.shape[1]
        length = np.diff(nominal.times)[steps] * shares / counts
        amplitude = np.tile(coefficient_sigma(white_sigma, length[:, None]), TERMS)
        chained = np.zeros((len(steps), self._outputs, n + m + h))
        chained[:, :n, :n] = np.eye(n)
        white, carry = np.zeros((2, len(steps), self._outputs, self._outputs))
        carry[:] = np.eye(self._outputs)

        def chain(live: np.ndarray, slope: np.ndarray) -> None:
            if flight.markov and not mode.is_jump:
                slope = flight.markov.through(slope, n + m + h, flight.white_sigma.shape[1], length[live])
            carry[live, :, :n] = slope[:, :, :n]
            chained[live] = carry[live] @ chained[live]
            chained[live, :, n:] += slope[:, :, n : n + m + h]
            if amplitude.size:
                white[live] = triangular(carry[live] @ white[live], slope[:, :, n + m + h :] * amplitude[live, None])

        calm = [np.zeros((len(steps), h + amplitude.shape[1]))] * counts.max()
        ends = self._fly(mode, nominal, steps, counts, length, calm, chain)
        return Jacobians(ends, chained[:, :, :n], chained[:, :, n : n + m], chained[:, :, n + m :], white)

    def noise_drift(self, nominal: Trajectory, held_factor: np.ndarray) -> np.ndarray:
        """(steps, outputs): how far a step's own noise moves the mean of its outputs, to second order.

        The polynomials leave out a part of the white noise that halves with the substep, so this extrapolates.
        That part is the dear one and is the same for every policy, so it is kept for the last nominal.
        """
        drift = self._drift(nominal, held_factor, 2) if held_factor.any() else 0.0
        if self._white_drift is None or self._white_drift[0] is not nominal:
            self._white_drift = nominal, 2 * self._drift(nominal, None, 2) - self._drift(nominal, None, 1)
        return drift + self._white_drift[1]

    def _drift(self, nominal: Trajectory, held_factor: np.ndarray | None, refinement: int) -> np.ndarray:
        """By the held noise that has this factor, or with None by the white noise."""
        flight = self.problem.flight
        drift = np.zeros((len(nominal.controls), self._outputs))
        for mode in flight.modes:
            substeps = 1 if mode.is_jump else refinement * -(-self.substeps[mode] // 2)
            h, w = flight.held_sigma.shape[1], flight.white_sigma.shape[1] * TERMS
            directions = np.eye(h + substeps * w)[slice(h, None) if held_factor is None else slice(h)]
            if not len(directions):
                continue
            normals = np.vstack([directions, -directions, np.zeros(h + substeps * w)])
            steps = np.repeat(mode.steps, len(normals))
            normals = np.tile(normals, (len(mode.steps), 1))
            length = np.diff(nominal.times)[steps] / substeps
            amplitude = np.tile(coefficient_sigma(flight.white_sigma[steps], length[:, None]), TERMS)
            held = normals[:, :h] if held_factor is None else np.matvec(held_factor[steps], normals[:, :h])
            noises = (np.hstack([held, amplitude * normals[:, h + i * w :][:, :w]]) for i in range(substeps))
            ends = self._fly(mode, nominal, steps, np.full(len(steps), substeps), length, noises)
            ends = ends.reshape(len(mode.steps), -1, self._outputs)
            drift[list(mode.steps)] = (ends[:, :-1] - ends[:, -1:]).sum(axis=1) / 2
        return drift

    def _burns(self, nominal: Trajectory, slopes: Jacobians) -> tuple[Burn, ...]:
        burns: dict[Command, Burn] = {}
        times = self.problem.layout.held_clock @ np.r_[1.0, nominal.globals]
        for mode, by_norm in self._by_norm.items():
            steps = list(mode.steps)
            for command in mode.commands:
                affine = np.array(command.entries)
                mean = nominal.controls @ affine[:, :-1].T + affine[:, -1]
                burns.setdefault(
                    command,
                    Burn(mean, affine[:, :-1], np.zeros((len(mean), self._states)), np.zeros(self._states, bool)),
                )
            norms = np.column_stack([np.linalg.norm(burns[command].mean[steps], axis=1) for command in mode.commands])
            shared = np.tile(nominal.globals, (len(steps), 1))
            rates = by_norm(nominal.states[steps], nominal.controls[steps], norms, times[steps], shared)[0]
            lengths = 1.0 if mode.is_jump else np.diff(nominal.times)[steps, None]
            for j, command in enumerate(mode.commands):
                direct = rates[:, : self._states, j] * lengths
                burns[command].is_direct[direct.any(axis=0)] = True
                carried = (slopes.state[steps, : self._states] @ direct[:, :, None])[:, :, 0]
                burns[command].effect[steps] = direct if mode.is_jump else (direct + carried) / 2
        return tuple(burns.values())

    def _fly(
        self,
        mode: Mode,
        nominal: Trajectory,
        steps: np.ndarray,
        counts: np.ndarray,
        length: np.ndarray,
        noises: Iterable[np.ndarray],
        chain: Callable[[np.ndarray, np.ndarray], None] | None = None,
    ) -> np.ndarray:
        """(steps, outputs), after each step's own count of substeps of its own ``length``.

        ``noises`` has, for each substep, the held noise and then the white noise's coefficients. ``chain`` is given the
        steps that take each substep, and its Jacobians.
        """
        n, advance = self._states, self._function(mode, chain is not None)
        markov, is_stirred = None if mode.is_jump else self.flight.markov, False  # it is zero until noise stirs it
        fixed = np.column_stack([length, np.tile(nominal.globals, (len(steps), 1)), nominal.states[steps]])
        ends = np.zeros((len(steps), self._outputs))
        ends[:, :n] = nominal.states[steps]
        for i, noise in enumerate(noises):
            live = np.flatnonzero(counts > i)
            inputs = np.hstack([ends[:, :n], nominal.controls[steps], noise])
            if markov and (is_stirred := is_stirred or bool(noise.any())):
                white = self.flight.white_sigma.shape[1]
                last = markov.enter(inputs.T, inputs.T[-TERMS * white :].reshape(TERMS, white, -1), length).T
            value, *slopes = advance(inputs[live], np.column_stack([nominal.times[steps] + i * length, fixed])[live])
            if chain:
                chain(live, slopes[0])
            value[:, n:, 0] += ends[live, n:]
            ends[live] = value[:, :, 0]
            if markov and is_stirred:
                ends[np.ix_(live, markov.states)] = last[live]
        return ends

    def _build(self, mode: Mode, differentiate: bool) -> Callable[..., list[np.ndarray]]:
        n = self._states
        state, control, held, white, start, globals_, nominal = (
            ca.SX.sym("input", mode.flown.numel_in(i)) for i in range(7)
        )
        coefficients, length = ca.SX.sym("white", white.numel(), TERMS), ca.SX.sym("length")

        inputs = ca.vertcat(state, control, held, ca.vec(coefficients))
        symbols, sums = [inputs, ca.vertcat(start, length, globals_, nominal)], ca.SX.zeros(self._outputs - n)

        def arguments(value: ca.SX, share: ca.SX) -> list[ca.SX]:
            return [value[:n], control, held, coefficients @ basis_at(share), start + share * length, globals_, nominal]

        def outputs(ends: ca.SX) -> list[ca.SX]:
            return [ends, ca.jacobian(ends, inputs)] if differentiate else [ends]

        if mode.is_jump:
            return Batched(symbols, outputs(ca.vertcat(mode.flown(*arguments(state, 0.0)), sums)))
        first = ca.vertcat(state, sums)
        return Substep(mode.flown, mode.flown_switches, arguments, TABLEAUS[8].advance, first, length).batched(
            symbols, outputs
        )


def _in_order(parts: Sequence[tuple[Sequence[int] | np.ndarray, Jacobians]]) -> Jacobians:
    """From the Jacobians of some steps at a time, each with the indices of those."""
    order = np.argsort(np.concatenate([index for index, _ in parts]))
    return Jacobians(
        **{name: np.concatenate([vars(part)[name] for _, part in parts])[order] for name in vars(parts[0][1])}
    )


def _by_norm(planned: ca.Function) -> Batched:
    inputs = planned.sx_in()
    return Batched(inputs, [ca.jacobian(planned(*inputs), inputs[2])])
