"""An aimed flyby, against the hyperbola's formulas."""

from dataclasses import replace

import numpy as np
import pytest

from rtdsl.montecarlo import monte_carlo

MU = 42828e9
MODEL = """frame ecliptic around sun
body mars = ephemeris("MARS BARYCENTER", mu = 42828 km^3/s^2)
state r[3] : km\nstate v[3] : km/s\ncontrol u[3] : m/s^2
dynamics { r' = v; v' = u }
timeline { event mga at 2031-08-15; phase away in 1 segment; event end at mga + 1 s }
at mga {
  disperse r sigma 100 km
  measure r sigma 2 km
  flyby(mars, r, v, min_periapsis = 3900 km, risk = 1%, mapping = "bplane")
}
"""


def test_each_flight_turns_by_its_own_aim_point_and_the_filter_follows(by_hand):
    problem, design = by_hand(MODEL, start=1.0)
    mars = problem.tracks["mars"].states(np.array([problem.model.timeline.epoch]))[0]
    speed, turn = 3000.0, 2 * np.arcsin(1 / (1 + 4e6 * 3000.0**2 / MU))  # a periapsis of 4000 km
    incoming, outgoing = speed * np.array([1.0, 0, 0]), speed * np.array([np.cos(turn), np.sin(turn), 0])
    states = mars + np.array([np.r_[0, 0, 0, incoming], np.r_[0, 0, 0, outgoing], np.r_[outgoing, outgoing]])
    point = problem.layout.pack(states, np.zeros((2, 3)), np.array([0, 0, -np.tan(turn / 2)]))
    run = monte_carlo(problem, replace(design, point=point, state_scale=np.abs(mars)), samples=4000, seed=0)

    flights, (flyby,) = run.flights, run.flights.flybys
    axis = MU / speed**2
    aim = np.array([0, -axis / np.tan(turn / 2), 0]) + (flights.states[:, 0, :3] - mars[:3]) * [0, 1, 1]
    miss = np.linalg.norm(aim, axis=1)
    assert flyby.b_vector[:200] == pytest.approx(aim, abs=0.1)
    assert flyby.periapsis[:200] == pytest.approx(np.hypot(axis, miss) - axis)
    assert (flights.states[:, 1, 3] - mars[3]) / speed == pytest.approx(np.cos(2 * np.arctan(axis / miss)))
    assert run.checks[0].seen == np.mean(flyby.periapsis < 3.9e6) > 0.05

    spread, error = (
        np.trace(second[1, 3:, 3:]) ** 0.5 for second in (run.moments.state_second, run.moments.error_second)
    )
    assert error / spread == pytest.approx(2 / 100, rel=0.05)
