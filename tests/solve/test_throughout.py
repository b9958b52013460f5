"""Constraints that hold at every instant, against closed forms and dense simulations of their own."""

from statistics import NormalDist

import numpy as np
import pytest
from scipy.linalg import expm

import rtdsl
from rtdsl import resources
from rtdsl.language import parse

WALL = """state x; variable wall; noise w = white(1); dynamics { x' = w }
timeline { event a at 0; phase p in SEGMENTS segments; event b at 1 }
at a { x == 0 }
throughout { below: prob(x <= wall) >= 99% }
minimize wall
"""
CART = """state x; state v; control u; dynamics { x' = v; v' = u }
timeline { event a at 0; phase p in 7 segments; event b at 1 }
minimize integral(u^2) / 2
"""
BOUNCE = CART + "at a { x == 0; v == 1 }; at b { x == 0; v == -1 }\n"
SHARE = np.linspace(0, 1, 2001)[:, None]


def solve(text, **options):
    return rtdsl.parse(text).solve(jobs=1, **options)


def cart_path(solution):
    """x, v and u, each (instants, segments)."""
    assert solution.status == "converged", solution.message
    x, v, u = solution.mean("x")[:-1], solution.mean("v")[:-1], solution.mean("u")
    t = SHARE * np.diff(solution.times)
    return x + v * t + u * t**2 / 2, v + u * t, u + 0 * t


@pytest.mark.parametrize("segments", [1, 10])
def test_a_wall_over_a_wiener_process_is_where_reflection_puts_it(segments):
    solution = solve(WALL.replace("SEGMENTS", str(segments)))
    assert 2.55 <= solution.objective <= 2.9
    (check,) = solution.monte_carlo(samples=100_000, seed=5).checks
    assert check.seen == pytest.approx(200 * NormalDist().cdf(-solution.objective), rel=0.15)


def test_what_is_not_enforced_is_not_claimed():
    text = WALL.replace("SEGMENTS", "10")
    assert solve(text, max_tightenings=0).verification.verdict == "fail"
    assert any("not over the whole stretch" in warning for warning in solve(text, samples=0).warnings)


def test_the_risk_of_a_command_is_that_of_all_its_segments():
    solution = solve(
        """state x; control u; variable most; noise w = white(1); dynamics { x' = u + w }
        timeline { event a at 0; phase p in 6 segments; event b at 1 }
        at a { x == 0 }; at b { x == 0; std(x) <= 0.6 }
        throughout { limit: prob(u <= most) >= 95% }
        minimize most"""
    )
    random, x, ever = np.random.default_rng(0), np.zeros(100_000), False
    for step in range(6):
        u = solution.mean("u")[step] + solution.gain("u", step).item() * (x - solution.mean("x")[step])
        x, ever = x + u / 6 + random.normal(0, 6**-0.5, len(x)), ever | (u > solution.objective)
    assert 0.02 < ever.mean() <= 0.05


def test_a_noise_free_path_touches_its_limit_between_nodes():
    """Bryson and Denham's problem, whose least cost for a limit l from 1/6 to 1/4 is 2 + 6 (1 - 4 l)^2."""
    assert cart_path(solve(BOUNCE + "always { x <= 0.2 }"))[0].max() > 0.202
    solution = solve(BOUNCE + "throughout p { x <= 0.2 }")
    assert 0.1995 < cart_path(solution)[0].max() <= 0.20001
    assert 2.24 <= solution.objective <= 2.27


def test_a_limit_with_a_control_holds_to_the_end_of_each_segment():
    solution = solve(CART + "at a { x == 0; v == 0 }; at b { x == 1; v == 0 }; throughout { u * v <= 2.5 }")
    _, v, u = cart_path(solution)
    assert 2.4 < (u * v).max() <= 2.5001


def test_a_path_may_end_on_its_limit():
    text = CART + "at a { x == 1; v == -6 }; at b { x == 0; v == 0 }\n"
    assert cart_path(solve(text + "always { x >= 0 }"))[0].min() < -1e-3
    assert cart_path(solve(text + "throughout { x >= 0 }"))[0].min() > -2e-5


def test_a_limit_holds_just_after_a_jump():
    solution = solve(
        """state x; state v; impulse dv; dynamics { x' = v; v' = -1 }
        timeline { event a at 0; phase p in 4 segments; event b at 1 }
        always { jump v = v + dv }; at a { x == 0; v == 0 }
        throughout { v <= 1 }
        maximize b.x - total(dv^2) / 100"""
    )
    assert solution.status == "converged", solution.message
    assert 0.98 < solution.mean("v").max() <= 1.0001


def test_a_path_that_cannot_be_held_is_not_converged():
    solution = solve(BOUNCE.replace("7 segments", "1 segment") + "throughout { low: x <= 0.2 }")
    assert solution.status == "not_converged"
    assert "the nominal breaks low (line 5) between nodes 0 and 1" in solution.message


def test_only_the_phases_named_are_held():
    text = BOUNCE.replace("phase p in 7 segments", "phase p in 1 segment; event m at 0.2; phase q in 4 segments")
    assert cart_path(solve(text + "throughout p { x <= 0.2 }"))[0].max() == pytest.approx(0.25, abs=1e-4)


def test_it_is_saved_and_derived(tmp_path):
    solution = solve(WALL.replace("SEGMENTS", "2"))
    solution.save(tmp_path / "wall.rtsol")
    opened = rtdsl.read_solution(tmp_path / "wall.rtsol")
    assert opened.summary() == solution.summary()
    (check,) = opened.monte_carlo(samples=5000, seed=1).checks
    assert check.seen == check.ever > 0
    solution.model.derive().write(tmp_path / "wall.md")
    assert "that of the whole stretch" in " ".join((tmp_path / "wall.md").read_text().split())


@pytest.mark.parametrize(
    "text",
    [
        "variable throughout\nthroughout <= 1; throughout ≥ 0\nalways { throughout <= x }",
        "let throughout(y) = 2 * y\nthroughout(b.x) <= 1",
        "throughout: b.x <= 1",
        "param throughout = 1\nthroughout\n{ x <= throughout }",
    ],
)
def test_the_word_is_still_a_name(text):
    assert parse(CART + text).constraints


def test_the_station_approach_keeps_out_in_a_dense_simulation():
    """Clohessy and Wiltshire's equations every half second, with an extended Kalman filter and the solution's gains."""
    solution = rtdsl.load(resources.folder("models") / "station_approach.rtm").solve(jobs=1)
    assert solution.verification.verdict == "pass"
    random, flights, parts, n = np.random.default_rng(1), 60_000, 120, np.sqrt(398600.4418 / 6790**3)
    rates = np.eye(6, k=3)
    rates[3, 0], rates[3, 4], rates[4, 3], rates[5, 2] = 3 * n**2, 2 * n, -2 * n, -(n**2)
    nominal, burns = np.hstack([solution.mean("r"), solution.mean("v")]), solution.mean("dv")
    h, density = solution.times[-1] / 20 / parts, 1e-5**2 * 60
    flows = [expm(rates * h * i) for i in range(parts + 1)]
    drag = sum(flow[:, 3:] @ flow[:, 3:].T for flow in flows[:-1]) * density * h

    def measured(x):
        distance = np.linalg.norm(x[:, :3], axis=1)
        return np.column_stack([distance, np.arctan2(x[:, 0], x[:, 1]), np.arcsin(x[:, 2] / distance)])

    def sigmas(x):
        return np.column_stack([0.5 + 0.002 * measured(x)[:, 0], np.full((flights, 2), np.radians(0.1))])

    def wrapped(difference):
        difference[:, 1] = (difference[:, 1] + np.pi) % (2 * np.pi) - np.pi
        return difference

    spread, knowledge = np.repeat([10, 0.02], 3), np.repeat([3, 0.01], 3)
    estimate = nominal[0] + np.sqrt(spread**2 - knowledge**2) * random.normal(size=(flights, 6))
    truth = estimate + knowledge * random.normal(size=(flights, 6))
    covariance, nearest = np.tile(np.diag(knowledge**2), (flights, 1, 1)), np.full(flights, np.inf)
    for row in range(0, 40, 2):
        slopes = np.stack([wrapped(measured(estimate + d) - measured(estimate)) / 1e-4 for d in 1e-4 * np.eye(6)], 2)
        total = slopes @ covariance @ slopes.mT + sigmas(estimate)[:, None] ** 2 * np.eye(3)
        gain = np.linalg.solve(total, slopes @ covariance).mT
        seen = measured(truth) + sigmas(truth) * random.normal(size=(flights, 3))
        estimate = estimate + (gain @ wrapped(seen - measured(estimate))[..., None])[..., 0]
        covariance = covariance - gain @ total @ gain.mT

        burn = burns[row] + (estimate - nominal[row]) @ solution.gain("dv", row).T
        size = np.linalg.norm(burn, axis=1)[:, None, None]
        along = burn[:, :, None] * burn[:, None, :] / np.maximum(size, 1e-30) ** 2
        error = size * (0.02 * along + np.radians(1) * (np.eye(3) - along))
        truth[:, 3:] += burn + (error @ random.normal(size=(flights, 3, 1)))[..., 0]
        estimate[:, 3:] += burn
        covariance[:, 3:, 3:] += error @ error

        for flow in flows[:-1]:  # over one segment drag moves a flight by 2 cm, so it is added at the end
            position = flow[:3] @ truth.T
            nearest = np.minimum(nearest, (position**2).sum(axis=0))
        truth = truth @ flows[-1].T + random.multivariate_normal(np.zeros(6), drag, flights)
        estimate, covariance = estimate @ flows[-1].T, flows[-1] @ covariance @ flows[-1].T + drag
    assert np.mean(nearest < 200**2) <= 0.001
    assert np.quantile(nearest, 0.001) < 201**2  # it does press on the limit
