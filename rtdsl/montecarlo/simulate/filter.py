"""The measurement update of the extended Kalman filter, for a batch of flights along the last axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import accumulate, combinations_with_replacement, pairwise

import casadi as ca
import numpy as np

from rtdsl.compile.sensors import Sensor
from rtdsl.lincov.kalman import NO_SLOPE, UNDERWEIGHT
from rtdsl.montecarlo.simulate.factors import Factor, Gradient, Sight
from rtdsl.montecarlo.tuning import FAINT, FLAT, USUAL
from rtdsl.numerics.numpy_eval import Known, Tape, Value, record, split, stacked

RESOLUTION = 1e-11  # of a state's typical size: how well the filter takes an exactly known state to be known

# A filter takes a sigma at its estimate. But it can tell data that are this many times worse, as when a station has
# lost sight of a spacecraft that is thought to be just above its horizon.
LOST = 10.0
KEPT_TAPES = 64  # one for each set of stations that are in view together


@dataclass(frozen=True, eq=False)
class Instrument:
    """``read`` gives the values and their sigmas. ``linear`` gives those, then the gradients' nonzeros by row.

    ``columns`` has, for each value, the states on which it depends. ``curved`` gives, for each value, the upper
    triangle of the Hessian in the states ``bends``.
    """

    read: Tape
    linear: Tape
    columns: tuple[tuple[int, ...], ...]
    is_angle: np.ndarray
    curved: Tape
    bends: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(sensor: Sensor, globals_: np.ndarray) -> "Instrument":
        state, time, fixed = sensor.read.sx_in()
        read, known = ca.vertcat(*sensor.read(state, time, fixed)), Known(fixed, globals_)
        # An ephemeris is most of the graph, and is stood in for while the rest is differentiated.
        varying, stand_ins, parts = split(read, ca.vertcat(fixed, time))
        varying, count = ca.cse(varying), len(sensor.is_angle)
        gradients = ca.jacobian(varying[:count], state).T
        hessians = [ca.jacobian(gradients[:, i], state) for i in range(count)]
        bends = [sorted(set(hessian.row())) for hessian in hessians]
        upper = [
            each[pair]
            for each, bend in zip(hessians, bends, strict=True)
            for pair in combinations_with_replacement(bend, 2)
        ]

        def tape(*outputs: ca.SX) -> Tape:
            column = ca.cse(ca.vertcat(ca.SX(0, 1), *outputs))
            return record([state], ca.substitute(column, stand_ins, parts), known, time)

        return Instrument(
            read=tape(varying),
            linear=tape(varying, *gradients.nonzeros()),
            columns=tuple(tuple(gradients[:, i].row()) for i in range(count)),
            is_angle=sensor.is_angle,
            curved=tape(*upper),
            bends=tuple(map(tuple, bends)),
        )

    def update(
        self,
        truth: np.ndarray,
        estimate: np.ndarray,
        factor: Factor,
        time: float,
        draw: Callable[[int], np.ndarray],
        considered: np.ndarray,
    ) -> np.ndarray:
        """The estimate after measuring ``truth``. Its error's ``factor`` is updated in place.

        The values are taken one at a time, all linearised at the prior, which equals taking them together. The
        estimate may go on beyond the truth's states.
        """
        count, at, flights = len(self.columns), estimate[: len(truth)], estimate.shape[1]
        true, true_sigmas = stacked(self.read(truth, time=time), flights).reshape(2, count, flights)
        linear, ends = (
            stacked(self.linear(at, time=time), flights),
            accumulate([0, count, count, *map(len, self.columns)]),
        )
        expected, sigmas, *slopes = (linear[start:end] for start, end in pairwise(ends))
        residuals = true + true_sigmas * draw(count) - expected
        for i in np.flatnonzero(self.is_angle):
            residuals[i] = (residuals[i] + np.pi) % (2 * np.pi) - np.pi
        sigmas = np.where(np.abs(true_sigmas) > LOST * np.abs(sigmas), true_sigmas, sigmas)
        if not np.abs(linear[2 * count :]).max(initial=0.0) < NO_SLOPE:
            for each in slopes:
                each[:, ~(np.abs(each) < NO_SLOPE).all(axis=0)] = 0.0
        is_lost = ~np.isfinite(residuals + sigmas).all(axis=0)
        at, sigmas, *slopes = map(factor.of_flights, (at, sigmas, *slopes))
        few = np.flatnonzero(np.isfinite(at.sum(axis=0)))[:USUAL]
        usual, least = factor.usual(few), np.fmin.reduce(np.abs(sigmas), axis=1)
        used = [
            i
            for i, (columns, slope) in enumerate(zip(self.columns, slopes, strict=True))
            if (np.abs(np.vecmat(slope[:, few].T, usual[:, list(columns)])) > FAINT * least[i]).any()
        ]
        sights = [factor.sight(Gradient(self.columns[i], slopes[i])) for i in used]
        sizes = np.fmax.reduce(np.linalg.norm(usual, axis=2), axis=0, initial=0.0)
        added = self._second_order(used, at, factor, time, sizes, FLAT * least)
        noises = [sigmas[i] ** 2 + more for i, more in zip(used, added, strict=True)]
        estimate = _corrected(estimate, factor, sights, noises, residuals[used], considered)
        if len(used) < count:  # a value that is not a number loses its flight, however faint it is
            estimate[:, is_lost] = np.nan
        return estimate

    def _second_order(
        self,
        used: Sequence[int],
        estimate: np.ndarray,
        factor: Factor,
        time: float,
        sizes: np.ndarray,
        flat: np.ndarray,
    ) -> list[Value]:
        """What these values' curvature adds to their variances, as in `Measurements.variance`. A state is left out
        if, at these ``sizes`` of the errors, none of its terms bends a value by more than that one's ``flat``.
        """
        if not any(self.bends[i] for i in used):
            return [0.0] * len(used)
        starts = [0, *accumulate(len(bend) * (len(bend) + 1) // 2 for bend in self.bends)]
        wanted = tuple(k for i in used for k in range(starts[i], starts[i + 1]))
        entries = stacked(_only(self.curved, wanted)(estimate, time=time), estimate.shape[1])
        entries[~(np.abs(entries) < NO_SLOPE)] = 0.0
        largest, first, hessians = np.abs(entries).max(axis=1), 0, []
        for i in used:
            bend, place = np.array(self.bends[i], int), first + _upper_places(len(self.bends[i]))
            is_felt = (largest[place] * np.outer(sizes[bend], sizes[bend]) > flat[i]).any(axis=0)
            hessians.append((tuple(bend[is_felt].tolist()), entries[place[np.ix_(is_felt, is_felt)]]))
            first += starts[i + 1] - starts[i]
        covariances = factor.covariances(bend for bend, _ in hessians)
        products = (np.einsum("ijn,jkn->ikn", hessian, covariances[bend]) for bend, hessian in hessians)
        return [UNDERWEIGHT / 2 * np.maximum(np.einsum("ijn,jin->n", each, each), 0.0) for each in products]


@cache
def _upper_places(size: int) -> np.ndarray:
    """(size, size): where each entry of a symmetric matrix is, among those of its upper triangle."""
    places, upper = np.zeros((size, size), int), np.triu_indices(size)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    return places


@lru_cache(KEPT_TAPES)
def _only(tape: Tape, wanted: tuple[int, ...]) -> Tape:
    """The tape with just these outputs, and the operations that they need."""
    outputs = tuple(tape.outputs[i] for i in wanted)
    needed, kept = set(outputs), []
    for operation in reversed(tape.operations):
        if operation[1] in needed:
            needed.remove(operation[1])
            needed.update(operation[2:])
            kept.append(operation)
    return replace(tape, operations=tuple(reversed(kept)), outputs=outputs)


def see_exactly(
    truth: np.ndarray, estimate: np.ndarray, factor: Factor, sizes: np.ndarray, doubt: float, considered: np.ndarray
) -> np.ndarray:
    """The estimate once the first states are revealed, from which the biases after them are inferred.

    The filter takes those states to be known to `RESOLUTION`, so that it draws no conclusion from rounding errors,
    and each prediction to be off by the share ``doubt`` of its sigma.
    """
    count, ones = len(sizes), factor.of_flights(np.ones((1, estimate.shape[1])))
    sights = [factor.sight(Gradient([i], ones)) for i in range(count)]
    noises = [
        (RESOLUTION * size) ** 2 + doubt**2 * factor.variance(sight) for size, sight in zip(sizes, sights, strict=True)
    ]
    estimate = _corrected(estimate, factor, sights, noises, truth[:count] - estimate[:count], considered)
    factor.reveal(count)
    estimate[:count] = truth[:count]
    return estimate


def _corrected(
    estimate: np.ndarray,
    factor: Factor,
    sights: Sequence[Sight],
    noises: Sequence[np.ndarray],
    residuals: np.ndarray,
    considered: np.ndarray,
) -> np.ndarray:
    """Kalman's update, made Schmidt's: what the ``considered`` states' estimate would gain goes back to the error."""
    (gains, variances), correction = factor.absorb(sights, noises), np.zeros_like(estimate)
    for sight, gain, residual in zip(sights, gains, residuals, strict=True):
        correction += gain * (residual - sight.gradient.times(correction))
    if considered.size and sights:
        factor.widen(considered, gains[:, considered].swapaxes(0, 1) * np.sqrt(variances))
    estimate = estimate + correction
    estimate[considered] = 0.0
    return estimate
