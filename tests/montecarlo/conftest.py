"""Designs made by hand, so that Monte Carlo is held against known answers and not against the solver."""

import numpy as np
import pytest

from rtdsl.compile import compile_model
from rtdsl.language import parse
from rtdsl.lincov.policy import Policy
from rtdsl.numerics.runge_kutta import Scheme
from rtdsl.solve.design import Design, Uncertainty

FINE = Scheme(8, 1)


def _by_hand(text, *, start=0.0, control=0.0, gain=0.0, scheme=FINE, covariance=0.0, tolerance=0.0):
    """The nominal flies ``control`` from ``start``. ``gain`` is a policy, or spreads over (steps, controls, states)."""
    problem = compile_model(parse(text))
    layout, modes = problem.layout, problem.flight.modes
    (rows, size), (steps, controls) = layout.state_index.shape, layout.acts.shape
    states, commands, times = np.zeros((rows, size)), control * layout.acts, layout.clock[:, 0]
    states[0], quadratures = start, np.zeros(layout.quadrature_index.shape)
    for step in range(steps):
        mode = next(mode for mode in modes if step in mode.steps)
        time, length = times[step], (times[step + 1] - times[step]) / 20

        def column(state, share, mode=mode, step=step, length=length):
            return mode.flown(state[:size], commands[step], 0, 0, time + share * length, 0, 0).full()[:, 0]  # noqa: B023

        state = column(states[step], 0) if mode.is_jump else np.r_[states[step], quadratures[step]]
        for _ in range(0 if mode.is_jump else 20):
            state, time = FINE.tableau.advance(column, state, length), time + length
        states[step + 1] = state[:size]
        quadratures[step] = 0 if mode.is_jump else state[size:]
    point = layout.pack(states, commands, np.zeros(layout.global_index.size))
    point[layout.quadrature_index[layout.quadrature_index >= 0]] = quadratures[layout.quadrature_index >= 0]

    policy = gain if isinstance(gain, Policy) else Policy.of_gains(gain + np.zeros((steps, controls, size)))
    covariances, nothing = covariance + np.zeros((rows, size, size)), np.zeros(problem.program.tightening.numel())
    design = Design(
        status="converged",
        message="",
        point=point,
        schemes=(scheme,) * len(modes),
        state_scale=np.maximum(np.abs(states).max(axis=0), 1.0),
        control_scale=np.ones(controls),
        uncertainty=Uncertainty("by hand", policy, covariances, 0 * covariances, np.zeros((steps, controls, controls))),
        objective=0.0,
        reports={},
        margins=nothing,
        tolerances=nothing + tolerance,
        prices=nothing,
        tightening=nothing,
        history=(),
    )
    return problem, design


@pytest.fixture(scope="session")
def by_hand():
    return _by_hand
