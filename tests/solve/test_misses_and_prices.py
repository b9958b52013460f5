"""The message, the conflicts and the table of constraints tell one story, and every price shown means something."""

import re

import numpy as np
import pytest

SLEW = """
state q[4]; state w[3]; control u[3]
dynamics {{ q' = 0.5 * [[0, -w.x, -w.y, -w.z], [w.x, 0, w.z, -w.y], [w.y, -w.z, 0, w.x], [w.z, w.y, -w.x, 0]] @ q
           w' = u }}
timeline {{ event a at 0; phase p in 12 segments; event b at 2 }}
at a {{ home: q == [1, 0, 0, 0]; w == 0 }}; at b {{ target: q == {target}; rest: w == 0 }}
minimize integral(dot(u, u))"""

DRAG = """
state h : km; state lead : deg; control area : m^2
param mu = 398600.4418 km^3/s^2
let a = 6378 km + h
let rho = 3e-12 kg/m^3 * exp(-(h - 400 km) / 60 km)
dynamics {{ h' = -2.2 * area / 5 kg * rho * sqrt(mu * a); lead' = sqrt(mu / a^3) - sqrt(mu / (6778 km)^3) }}
timeline {{ event s0 at 0 s; phase drift in 10 segments; event s1 between 1 day and 60 day }}
always {{ 0.03 m^2 <= area <= 0.2 m^2 }}
at s0 {{ h == 400 km; lead == 0 }}
at s1 {{ lead == 180 deg; floor: h >= {floor} km }}
minimize s1.t in day"""


def broken(problem, design):
    return {r.name for r in problem.requirements if (design.margins < -design.tolerances)[r.rows].any()}


def prices(problem, design):
    return {r.name: design.prices[r.rows].sum() for r in problem.requirements}


@pytest.mark.parametrize("half", [0.707, 0.7071])
def test_a_rounded_quaternion_is_named_at_once(solve_text, half):
    problem, design = solve_text(SLEW.format(target=[half, 0, half, 0]))
    assert design.status == "not_converged"
    assert re.search(r"target \(line 6\) by \d.*unit\(", design.message)
    assert {c.name for c in design.conflicts} == broken(problem, design) == {"home", "target"}
    assert max(c.amount for c in design.conflicts) == pytest.approx((1 - half * 2**0.5) / 2, rel=0.05)
    assert len(design.history) < 200


def test_a_normalised_quaternion_converges_and_has_no_price(solve_text):
    problem, design = solve_text(SLEW.format(target="unit([0.7071, 0, 0.7071, 0])"))
    assert design.status == "converged"
    assert {name for name, price in prices(problem, design).items() if np.isnan(price)} == {"home", "target"}


def test_the_price_goes_to_the_tightest_of_several_bounds(solve_text):
    problem, design = solve_text("""
        state x; control u; dynamics { x' = u }
        timeline { event a at 0; phase go in 5 segments; event b between 10 and 20 }
        always { abs(u) <= 1 }; at a { x == 0 }; at b { x == 5 }; minimize b.t""")
    found = prices(problem, design)
    assert (found["window of b"], found["duration of go"]) == (pytest.approx(1, rel=1e-4), 0)


def test_a_conflict_lists_all_that_is_broken_and_what_one_limit_needs_alone(solve_text):
    problem, design = solve_text(DRAG.format(floor=398))
    assert design.status == "infeasible"
    assert {c.name for c in design.conflicts} == broken(problem, design)
    assert "misses apply together" in design.message
    alone = float(re.search(r"floor alone by about (\S+) km", design.message)[1])
    assert solve_text(DRAG.format(floor=398 - 1.01 * alone))[1].status == "converged"
    assert solve_text(DRAG.format(floor=398 - 0.95 * alone))[1].status != "converged"
