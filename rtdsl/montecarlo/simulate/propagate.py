"""One step for a batch of flights: the truth with its noise, the filter's prediction, and the filter's spread.

The flights are the last axis of every array. Along each substep, white noise is the first terms of its Legendre
series. That is a smooth forcing, so an ordinary Runge-Kutta scheme gives the covariance to high order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from rtdsl.compile.modes import Mode
from rtdsl.montecarlo.simulate.factors import triangular
from rtdsl.numerics.numpy_eval import Known, Tape, Value, record, stacked
from rtdsl.numerics.runge_kutta import Scheme, Tableau

WHITE_TERMS = 3

Rates = Callable[[np.ndarray, float, np.ndarray], None]
"""Takes the values and the share of the substep gone, and writes the change over a whole substep at that rate."""


@dataclass(frozen=True, eq=False)
class Leg:
    """What one step is given, apart from the state."""

    start: Value
    duration: Value
    command: np.ndarray  # (controls, flights)
    held_factor: np.ndarray  # (held, held, flights), of the held noise's covariance
    white_sigma: np.ndarray  # (white, 1 or flights)
    nominal: np.ndarray  # (states, 1 or flights)


@dataclass(frozen=True, eq=False)
class Motion:
    """A mode's equations. Each tape takes the state, the command and the nominal state.

    ``noisy`` also takes the held noise, the white noise and its spectral density, and gives the integrands too.
    ``linear`` gives what ``plain`` does, and then the Jacobian's ``entries`` by the states, held and white noise.
    """

    is_jump: bool
    has_correction: bool  # Ito's, which is only right if the scheme integrates products of the noise's terms exactly
    noisy: Tape
    plain: Tape
    linear: Tape
    entries: tuple[tuple[int, int], ...]

    @staticmethod
    def of(mode: Mode, globals_: np.ndarray) -> "Motion":
        state, control, held, white, time, fixed, nominal = mode.flown.sx_in()
        density, noise, size = ca.SX.sym("density", white.numel()), ca.vertcat(held, white), state.numel()
        column = mode.flown(state, control, held, white, time, fixed, nominal)
        correction = _ito_correction(column, state, white, density)
        jacobian = ca.jacobian(column[:size], ca.vertcat(state, noise))
        plain, jacobian = ca.substitute([column[:size], jacobian], [noise], [ca.SX.zeros(noise.numel())])
        jacobian = ca.sparsify(jacobian)
        linear = ca.cse(ca.vertcat(plain, *jacobian.nonzeros()))
        inputs, known = [state, control, nominal], Known(fixed, globals_)
        return Motion(
            is_jump=mode.is_jump,
            has_correction=not correction.is_zero(),
            noisy=record([*inputs, held, white, density], column - correction, known, time),
            plain=record(inputs, plain, known, time),
            linear=record(inputs, linear, known, time),
            entries=tuple(zip(*jacobian.sparsity().get_triplet(), strict=True)),
        )

    def fly(self, state: np.ndarray, leg: Leg, scheme: Scheme, draw: Callable[[int], np.ndarray]) -> np.ndarray:
        """The true state after the step, and below it what a segment adds to each integral.

        ``draw(n)`` gives standard normals, (n, flights).
        """
        size, flights = state.shape
        held = np.einsum("ijn,jn->in", leg.held_factor, draw(len(leg.held_factor)))
        given, density = [*leg.command, *leg.nominal, *held], list(leg.white_sigma**2)
        if self.is_jump:
            return stacked(self.noisy(state, given, [0.0] * len(density), density, time=leg.start), flights)
        step = leg.duration / scheme.substeps

        def rates(values: np.ndarray, share: float, change: np.ndarray) -> None:
            white = np.dot(_legendre(share), series).reshape(-1, flights)
            _scale(self.noisy(values[:size], given, white, density, time=start + share * step), step, change)

        values = np.zeros((len(self.noisy.outputs), flights))
        values[:size] = state
        for substep in range(scheme.substeps):
            normals = draw(WHITE_TERMS * len(density)).reshape(WHITE_TERMS, -1, flights)
            start, series = leg.start + substep * step, (normals * _white_size(leg, step)).reshape(WHITE_TERMS, -1)
            values = _advance(scheme.tableau, rates, values)
        return values

    def predict(self, state: np.ndarray, leg: Leg, scheme: Scheme) -> np.ndarray:
        """The state after the step, without noise."""
        given = [*leg.command, *leg.nominal]
        if self.is_jump:
            return stacked(self.plain(state, given, time=leg.start), state.shape[1])
        step = leg.duration / scheme.substeps

        def rates(values: np.ndarray, share: float, change: np.ndarray) -> None:
            _scale(self.plain(values, given, time=start + share * step), step, change)

        for substep in range(scheme.substeps):
            start = leg.start + substep * step
            state = _advance(scheme.tableau, rates, state)
        return state

    def spread(self, state: np.ndarray, factor: np.ndarray, leg: Leg, scheme: Scheme, terms: int) -> np.ndarray:
        """A covariance's square factor (states, states, flights), carried through the step linearised at ``state``."""
        wide, held = self.responses(state, factor, leg, scheme, terms), len(leg.held_factor)
        wide[:, :held] = np.einsum("ijn,jkn->ikn", wide[:, :held], leg.held_factor)
        return triangular(wide)

    def responses(self, state: np.ndarray, factor: np.ndarray, leg: Leg, scheme: Scheme, terms: int) -> np.ndarray:
        """(states, columns, flights): how the end moves with each held noise, then with each column of ``factor``.

        White noise, taken to this many ``terms``, adds more columns and mixes them with the factor's.
        """
        (size, flights), held = state.shape, len(leg.held_factor)
        white = len(leg.white_sigma) if leg.white_sigma.any() and not self.is_jump else 0
        given, step = [*leg.command, *leg.nominal], 1.0 if self.is_jump else leg.duration / scheme.substeps
        first_factor, first_white = 1 + held, 1 + held + size  # column 0 is the state itself
        values = np.zeros((size, first_white + terms * white, flights))
        values[:, 0], values[:, first_factor:first_white] = state, factor
        product, white_size = np.empty_like(values[0, 1:]), _white_size(leg, step)

        def rates(values: np.ndarray, share: float, change: np.ndarray) -> None:
            outputs = self.linear(values[:, 0], given, time=start + share * step)
            change[:, 1:] = 0.0
            _scale(outputs[:size], step, change[:, 0])
            shape = _legendre(share)[:terms, None]
            for (i, j), slope in zip(self.entries, outputs[size:], strict=True):
                if j < size:
                    change[i, 1:] += np.multiply(values[j, 1:], slope * step, out=product)
                elif j < size + held:
                    change[i, 1 + j - size] += slope * step
                elif white:
                    noise = j - size - held
                    change[i, first_white + noise :: white] += shape * (slope * step * white_size[noise])

        start = leg.start
        if self.is_jump:
            rates(values.copy(), 0.0, values)
            return values[:, 1:]
        for substep in range(scheme.substeps):
            if substep and white:
                values[:, first_factor:first_white] = triangular(values[:, first_factor:])
                values[:, first_white:] = 0.0
            start = leg.start + substep * step
            values = _advance(scheme.tableau, rates, values)
        return values[:, 1:]


def _ito_correction(column: ca.SX, state: ca.SX, white: ca.SX, density: ca.SX) -> ca.SX:
    """Smooth noise converges to Stratonovich's integral (Wong and Zakai), which drifts from Ito's by this."""
    correction = ca.SX(column.numel(), 1)
    for j in range(white.numel()):
        gain = ca.jacobian(column, white[j])
        correction += density[j] / 2 * (ca.jacobian(gain, state) @ gain[: state.numel()])
    return correction


def _white_size(leg: Leg, step: Value) -> np.ndarray:
    """The sigma of each Legendre coefficient."""
    return leg.white_sigma / np.sqrt(np.maximum(step, np.finfo(float).tiny))


def _legendre(share: float) -> np.ndarray:
    """The first polynomials that are orthonormal on [0, 1]."""
    x = 2 * share - 1
    return np.array([1.0, 3**0.5 * x, 5**0.5 * (3 * x * x - 1) / 2])


def _scale(rates: Sequence[Value], step: Value, change: np.ndarray) -> None:
    for rate, row in zip(rates, change, strict=True):
        np.multiply(rate, step, out=row)


def _advance(tableau: Tableau, rates: Rates, start: np.ndarray) -> np.ndarray:
    """`Tableau.advance`, with each sum over the stages as one matrix product."""
    stages = np.empty((1 + len(tableau.weights), *start.shape))
    table, values = stages.reshape(len(stages), -1), start.copy()
    stages[0] = start
    for change, row, blend in zip(stages[1:], tableau.coupling, _blends(tableau), strict=True):
        rates(values, sum(row), change)
        np.dot(blend, table[: len(blend)], out=values.reshape(-1))
    return values


@cache
def _blends(tableau: Tableau) -> list[np.ndarray]:
    return [np.array([1.0, *row]) for row in (*tableau.coupling[1:], tableau.weights)]
