"""The measurement update of the extended Kalman filter, for a batch of flights along the last axis."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from rtdsl.compile.stochastic_model import Sensor
from rtdsl.montecarlo.simulate.factors import absorb
from rtdsl.numerics.numpy_eval import Known, Tape, record

RESOLUTION = 1e-11  # of a state's typical size: how well the filter takes an exactly known state to be known


@dataclass(frozen=True, eq=False)
class Instrument:
    """``read`` gives the values and their sigmas. ``linear`` gives those, then the gradients' nonzeros by row.

    ``columns`` has, for each value, the states on which it depends.
    """

    read: Tape
    linear: Tape
    columns: tuple[tuple[int, ...], ...]
    is_angle: np.ndarray

    @staticmethod
    def of(sensor: Sensor, globals_: np.ndarray) -> "Instrument":
        state, time, fixed = sensor.read.sx_in()
        values, sigmas = sensor.read(state, time, fixed)
        gradients, known = ca.jacobian(values, state).T, Known(fixed, globals_)
        return Instrument(
            read=record([state], ca.vertcat(values, sigmas), known, time),
            linear=record([state], ca.cse(ca.vertcat(values, sigmas, *gradients.nonzeros())), known, time),
            columns=tuple(tuple(gradients[:, i].row()) for i in range(values.numel())),
            is_angle=sensor.is_angle,
        )

    def update(
        self,
        truth: np.ndarray,
        estimate: np.ndarray,
        factor: np.ndarray,
        time: float,
        draw: Callable[[int], np.ndarray],
    ) -> np.ndarray:
        """The estimate after measuring ``truth``. Its error's ``factor`` is updated in place.

        The values are taken one at a time, all linearised at the prior, which equals taking them together.
        """
        count = len(self.columns)
        true, expected = self.read(truth, time=time), self.linear(estimate, time=time)
        slopes, correction = iter(expected[2 * count :]), np.zeros_like(estimate)
        for i, normal in enumerate(draw(count)):
            residual = true[i] + true[count + i] * normal - expected[i]
            if self.is_angle[i]:
                residual = (residual + np.pi) % (2 * np.pi) - np.pi
            seen = np.zeros_like(estimate)
            for j, slope in zip(self.columns[i], slopes, strict=False):
                seen += slope * factor[j]
                residual -= slope * correction[j]
            correction += absorb(factor, seen, expected[count + i]) * residual
        return estimate + correction


def see_exactly(truth: np.ndarray, estimate: np.ndarray, factor: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The estimate once the first states are revealed, from which the biases after them are inferred.

    The filter takes those states to be known to `RESOLUTION`, so that it draws no conclusion from rounding errors.
    """
    estimate = estimate.copy()
    for i, sigma in enumerate(RESOLUTION * sizes):
        estimate += absorb(factor, factor[i].copy(), sigma) * (truth[i] - estimate[i])
    estimate[: len(sizes)] = truth[: len(sizes)]
    return estimate
