"""The mission with further states that add up the outputs which span several rows, so that those become local."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtdsl.lincov.closed_loop import ClosedLoop, close_loop
from rtdsl.lincov.outputs import Output
from rtdsl.lincov.policy import Policy


@dataclass(frozen=True, eq=False)
class Augmented:
    """With d a row's state and command, and q the step's quadratures, the sums y follow

        y[k+1] = y[k] + weights[k] d[k] + (the noise in sums[k] q[k]).

    The filter estimates them too, and the policy ignores them. ``lift`` (steps, states + sums, outputs) takes a step's
    outputs to what they add to the states and the sums.
    """

    loop: ClosedLoop
    lift: np.ndarray
    places: dict[Output, slice]  # among the states and the sums


def augment(loop: ClosedLoop, outputs: Sequence[Output]) -> Augmented:
    system, policy = loop.open_system, loop.policy
    slopes, n, (steps, height, _) = system.slopes, system.states, system.slopes.state.shape
    ends = n + np.cumsum([0, *(output.size for output in outputs)])
    places, size = {output: slice(*ends[i : i + 2]) for i, output in enumerate(outputs)}, int(ends[-1])
    lift, weights = np.zeros((steps + 1, size, height)), np.zeros((steps + 1, size, loop.true_covariance.shape[1]))
    lift[:, :n, :n] = np.eye(n)
    for output, place in places.items():
        lift[output.rows, place, n:], weights[output.rows, place] = output.sums, output.weights
    if not outputs:
        return Augmented(loop, lift[:-1], places)

    def wider(array: np.ndarray, *axes: int) -> np.ndarray:
        return np.pad(array, [(0, (size - n) * (axis - array.ndim in axes)) for axis in range(array.ndim)])

    lift, weights, flight = lift[:-1], weights[:-1], system.flight
    weights[:, :n] = np.concatenate([slopes.state, slopes.control], axis=2)[:, :n]
    state = wider(weights[:, :, :n], -1) + np.diag(np.arange(size) >= n)
    curvature = None
    if system.curvature:
        spread = np.eye(size + slopes.control.shape[2])[:, np.r_[:n, size : size + slopes.control.shape[2]]]
        curvature = replace(system.curvature, hessian=spread @ system.curvature.hessian @ spread.T, states=size)
    widened = replace(
        system,
        flight=replace(
            flight, known_factor=wider(flight.known_factor, -1, -2), unknown_factor=wider(flight.unknown_factor, -1, -2)
        ),
        nominal=replace(system.nominal, states=wider(system.nominal.states, -1)),
        slopes=replace(
            slopes,
            state=state,
            control=weights[:, :, n:],
            held=lift @ slopes.held,
            white_factor=lift @ slopes.white_factor,
        ),
        measurements=tuple(replace(each, gradient=wider(each.gradient, -1)) for each in system.measurements),
        burns=tuple(
            replace(burn, effect=wider(burn.effect, -1), is_direct=wider(burn.is_direct, -1)) for burn in system.burns
        ),
        curvature=curvature,
        tracking=system.tracking and replace(system.tracking, lift=lift),
        prediction_error=wider(system.prediction_error, -1),
    )
    ignoring = Policy(wider(policy.gain, -1), policy.recall, wider(policy.record, -1), policy.carry)
    return Augmented(close_loop(widened, ignoring), lift, places)
