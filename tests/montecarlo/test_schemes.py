"""The short cuts in integration, against flights that take none."""

from dataclasses import replace

import numpy as np
import pytest

from rtdsl.montecarlo.simulate.simulator import build_simulator
from rtdsl.numerics.runge_kutta import Scheme

ORBIT = """state r[2]\nstate v[2]\ncontrol u[2]\nnoise e[2] = gates(u, magnitude = 2%, pointing = 1 deg)
noise w[2] = normal(1e-4)
dynamics { r' = v; v' = -r / norm(r)^3 + u + e + w }
timeline { event start at 0; phase spiral in 8 segments; event finish at 6 }
at start { r == [1, 0]; v == [0, 1]; disperse r sigma 1e-3; disperse v sigma 1e-3 }
always { measure r sigma 1e-4; guess r = [cos(t), sin(t)]; guess v = [-sin(t), cos(t)] }
at finish { norm(r) == 1.3; std(r) <= 2e-3 }
minimize mean(integral(dot(u, u)))
"""
FLIGHTS = 200


@pytest.fixture(scope="module")
def simulators(solve_text):
    problem, design = solve_text(ORBIT)
    quick, fine = build_simulator(problem, design, design.uncertainty), Scheme(8, 8)
    stages = [replace(s, scheme=fine, filter_scheme=fine, offset=0 * s.offset, frozen=None) for s in quick.stages]
    return quick, replace(quick, stages=tuple(stages))


def fly(simulator, size):
    random = np.random.default_rng(0)
    return simulator.fly(FLIGHTS, lambda count: size * random.standard_normal((count, FLIGHTS)))


@pytest.mark.parametrize("size", [1, 10])  # the larger errors leave the reach of the nominal's Jacobians
def test_short_cuts_move_the_flights_by_a_small_part_of_a_sigma(simulators, size):
    assert any(stage.frozen for stage in simulators[0].stages)
    quick, exact = (fly(simulator, size) for simulator in simulators)
    assert np.all((quick.states - exact.states).std(axis=2) <= 0.01 * exact.states.std(axis=2))
    error = exact.estimates - exact.states
    assert np.all((quick.estimates - quick.states - error).std(axis=2) <= 0.03 * error.std(axis=2))


def test_without_errors_a_flight_is_the_nominal(simulators):
    quick = simulators[0]
    assert fly(quick, 0).states[..., 0] == pytest.approx(quick.nominal.states, abs=1e-7)
