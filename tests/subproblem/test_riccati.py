"""The policy that Riccati sweeps find, against the textbook regulator and against the semidefinite form."""

import numpy as np
import pytest

import rtdsl
from rtdsl.solve.stochastic import strategy
from rtdsl.subproblem.riccati import search

STEPS, FINAL_WEIGHT = 6, 20.0
CART = f"""
state x; state v; control u; noise w = white(0.1); dynamics {{ x' = v; v' = u + w }}
timeline {{ event a at 0; phase p in {STEPS} segments; event b at {STEPS} }}
always {{ measure x sigma 0.2 }}
at a {{ x == 2; v == 0; disperse x sigma 0.5; disperse v sigma 0.3 }}
"""
ENERGY = "minimize mean(integral(u^2))"
LIMITS = {
    "a sigma": f"at b {{ x == 0; std(x) <= 0.4 }}; {ENERGY}",
    "a covariance": f"at b {{ x == 0; v == 0; cov(x, v) <= diag(0.45, 0.25)^2 }}; {ENERGY}",
    "a wall": f"always {{ prob(x >= -1) >= 99% }}; at b {{ x == 0 }}; {ENERGY}",
    "a limit on the command": f"always {{ prob(u >= -0.3) >= 95% }}; at b {{ x == 0; std(x) <= 0.45 }}; {ENERGY}",
    "a sum of bounds": "at b { x == 0; std(x) <= 0.45 }; minimize quantile(99%, integral(abs(u)))",
}


@pytest.fixture
def solve(monkeypatch):
    """With no other way to fall back on."""

    def solve(text, *, by_sweeps):
        monkeypatch.setattr(strategy, "attempts", lambda _: [(0.0, by_sweeps)])
        solution = rtdsl.parse(text).solve(samples=0, margins="bound", max_tightenings=0)
        assert solution.status == "converged", solution.message
        assert all(constraint.met for constraint in solution.constraints)
        return solution

    return solve


def regulator():
    """The gains of LQG control, and what they cost beyond the mean's own cost; and that cost."""
    a, b, white = np.array([[1, 1], [0, 1.0]]), np.array([[0.5], [1]]), 0.1**2 * np.array([[1 / 3, 0.5], [0.5, 1]])
    to_go, gains = FINAL_WEIGHT * np.eye(2), []
    for _ in range(STEPS):
        gains.insert(0, -np.linalg.solve(1 + b.T @ to_go @ b, b.T @ to_go @ a))
        to_go = a.T @ to_go @ (a + b @ gains[0])
    error, estimates, cost = np.diag([0.5, 0.3]) ** 2, np.zeros((2, 2)), 0.0
    for gain in gains:
        learnt = np.outer(error[0], error[0]) / (error[0, 0] + 0.2**2)
        estimates, error = estimates + learnt, error - learnt
        cost += (gain @ estimates @ gain.T).item()
        estimates, error = (a + b @ gain) @ estimates @ (a + b @ gain).T, a @ error @ a.T + white
    return np.array(gains), cost + FINAL_WEIGHT * np.trace(estimates + error), 2**2 * to_go[0, 0]


@pytest.mark.parametrize("by_sweeps", [True, False], ids=["sweeps", "cones"])
def test_a_quadratic_cost_gives_the_textbook_regulator(solve, by_sweeps):
    found = solve(f"{CART} minimize mean(integral(u^2) + {FINAL_WEIGHT} * (b.x^2 + b.v^2))", by_sweeps=by_sweeps)
    gains, of_noise, of_mean = regulator()
    assert found.objective == pytest.approx(of_noise + of_mean, rel=1e-4)
    # The first estimate has no spread in v, so that its gain is free.
    assert np.array([found.gain("u", k) for k in range(1, STEPS)]) == pytest.approx(gains[1:], abs=0.01)


@pytest.mark.parametrize("name", LIMITS)
def test_sweeps_and_cones_find_one_optimum(solve, name):
    sweeps, cones = (solve(CART + LIMITS[name], by_sweeps=way) for way in (True, False))
    added = cones.objective - rtdsl.parse(CART + LIMITS[name]).solve(deterministic=True).objective
    assert added > 0.1 * cones.objective
    assert sweeps.objective == pytest.approx(cones.objective, abs=0.01 * added)


def test_more_active_limits_than_can_answer_together_are_all_met(solve, monkeypatch):
    """By symmetry the nominal can make no room, so each limit's price has to come from the policy."""
    monkeypatch.setattr(search, "MOST_ANSWERS", 4)
    ring = """
        state x[4]; state v[4]; control u[4]; noise w[4] = white(0.1); dynamics { x' = v; v' = u + w }
        timeline { event a at 0; phase p in 10 segments; event b at 10 }
        at a { x == 0; v == 0; disperse x sigma 0.1; disperse v sigma 0.05 }
        always { measure x sigma 0.02; for i in 0:4 { prob(abs(x[i] - x[i - 1]) <= 0.9) >= 99% } }
        minimize mean(integral(dot(u, u)))
    """
    sweeps, cones = (solve(ring, by_sweeps=way) for way in (True, False))
    assert sweeps.objective == pytest.approx(cones.objective, rel=0.01)
