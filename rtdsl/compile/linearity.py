"""Whether a mission is linear, so that linear covariance analysis is exact for it."""

import casadi as ca

from rtdsl.compile.stochastic_model import StochasticModel


def is_linear_gaussian(flight: StochasticModel) -> bool:
    """Whether the equations and the measurements are affine, and no error's size depends on the flight."""
    if flight.execution or not flight.has_linear_motion:
        return False
    for sensor in flight.sensors:
        state, *others = sensor.read.sx_in()
        values, sigmas = sensor.read(state, *others)
        if not ca.is_linear(values, state) or ca.depends_on(sigmas, state):
            return False
    return True
