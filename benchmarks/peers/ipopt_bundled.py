"""Known answers of the bundled noise-free models, in CasADi and IPOPT alone, each on its model's mesh.

`python benchmarks/peers/ipopt_bundled.py NAME` prints the result as one line of JSON.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np
from casadi import cos, inf, pi, sin
from ipopt_classics import DEG, FREE, Classic, solve

G = 9.80665


def thrusting(rates: Callable, guess: np.ndarray, duration: float, limits: tuple[float, float]) -> tuple:
    """Multiple shooting by RK4, with a thrust vector and its size. ``guess`` has a row for each node."""
    x, u = ca.SX.sym("x", guess.shape[1]), ca.SX.sym("u", 4)
    segments, end = len(guess) - 1, x
    h = duration / segments / 8
    for _ in range(8):
        k1 = rates(end, u[:3], u[3])
        k2 = rates(end + h / 2 * k1, u[:3], u[3])
        k3 = rates(end + h / 2 * k2, u[:3], u[3])
        end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(end + h * k3, u[:3], u[3]))
    opti = ca.Opti()
    states, directions, sizes = opti.variable(*guess.T.shape), opti.variable(3, segments), opti.variable(1, segments)
    thrust = directions * ca.repmat(sizes, 3)
    flown = ca.Function("segment", [x, u], [end]).map(segments)(states[:, :-1], ca.vertcat(thrust, sizes))
    opti.subject_to([states[:, 1:] == flown, states[:, 0] == guess[0], states[:6, -1] == guess[-1, :6]])
    opti.subject_to([ca.sum1(directions**2) <= 1, opti.bounded(limits[0], sizes, limits[1])])
    opti.set_initial(states, guess.T)
    opti.set_initial(sizes, np.mean(limits))
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0.0}
    opti.solver("ipopt", {"print_time": False}, settings)
    return opti, states, sizes


def result(opti: ca.Opti, cost: ca.MX, unit: float) -> dict:
    opti.minimize(cost)
    found = opti.solve()
    return {"objective": unit * found.value(cost), "converged": True, "iterations": found.stats()["iter_count"]}


def mars_landing() -> dict:
    """In km, 100 s and tonnes."""
    exhaust = 225 * G * cos(27 * DEG) / 10

    def rates(x: ca.SX, thrust: ca.SX, size: ca.SX) -> ca.SX:
        return ca.vertcat(x[3:6], ca.DM([-37.114, 0, 0]) + thrust / x[6], -size / exhaust)

    guess = np.linspace([1.5, 0, 2, -7.5, 0, 10, 1.905], [0, 0, 0, 0, 0, 0, 1.5], 82)
    opti, x, _ = thrusting(rates, guess, 0.81, (49.72, 132.6))
    opti.subject_to(np.tan(4 * DEG) * ca.sqrt(ca.sum1(x[1:3, 1:-1] ** 2)) <= x[0, 1:-1])
    return result(opti, x[6, 0] - x[6, -1], 1000)


def earth_mars() -> dict:
    """In canonical units and tonnes, from a guess that is straight in polar coordinates."""
    length = 149597870.7
    speed = (132712440018 / length) ** 0.5
    units = np.repeat([length, speed], 3)
    first = np.array([-140699693, -51614428, 980, 9.774596, -28.07828, 4.337725e-4]) / units
    last = np.array([-172682023, 176959469, 7948912, -16.427384, -14.860506, 9.21486e-2]) / units
    angle = np.linspace(np.arctan2(first[1], first[0]), np.arctan2(last[1], last[0]), 101)
    radius, flat = np.linspace(1, np.hypot(*last[:2]), 101), np.zeros(101)
    along = np.array([-np.sin(angle), np.cos(angle), flat]) / radius**0.5
    guess = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), flat, *along, flat + 1])
    guess[0, :6], guess[-1, :6] = first, last

    def rates(x: ca.SX, thrust: ca.SX, size: ca.SX) -> ca.SX:
        return ca.vertcat(x[3:6], -x[:3] / ca.norm_2(x[:3]) ** 3 + thrust / x[6], -size * speed / (2 * G))

    opti, x, _ = thrusting(rates, guess, 348.795 * 86400 * speed / length, (0, 0.5e-6 * length / speed**2))
    return result(opti, -x[6, -1], -1000)


BRACHISTOCHRONE = Classic(
    lambda x, u, t: [x[2] * sin(u[0]), -x[2] * cos(u[0]), G * cos(u[0])],
    [0, 10, 0], [10, 5, FREE], (0.5, 2, 10), [pi / 4], (0, pi), final=lambda x, t: t, segments=40,
)  # fmt: skip
BRYSON_DENHAM = Classic(
    lambda x, u, t: [x[1], u[0]],
    [0, 1], [0, -1], (1, 1, 1), [0], (-inf, inf), (-inf, [1 / 9, inf]), running=lambda x, u: u[0] ** 2 / 2, segments=90,
)  # fmt: skip
BUNDLED = {
    "brachistochrone": partial(solve, BRACHISTOCHRONE),
    "bryson_denham": partial(solve, BRYSON_DENHAM),
    "mars_landing": mars_landing,
    "earth_mars": earth_mars,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=BUNDLED)
    print(json.dumps(BUNDLED[parser.parse_args().name]()))
