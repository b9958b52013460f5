"""Small missions under uncertainty with answers in closed form, and the solver's ways of recovering."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from rtdsl.montecarlo import monte_carlo
from rtdsl.scvx.tuning import MOST_FAILURES
from rtdsl.solve import solve
from rtdsl.subproblem.backend import ConicSolver, ConicStatus
from rtdsl.transcription.shooting import Steps
from rtdsl.transcription.step_selection import integration_errors
from rtdsl.transcription.stepper import steppers_of

Z95 = norm.ppf(0.975)
ONE_STEP = "timeline { event a at 0; phase p in 1 segment; event b at 2 }\n"
KNOWN = {
    "a burn whose time is free": (
        """state y; state w; impulse kick; dynamics { y' = w; w' = 0 }
        timeline { event a at 0; phase p in 1 segment; event fix between 2 and 7; phase q in 1 segment; event b at 8 }
        at a { y == 0; w == 0; disperse y sigma 4 }; at fix { jump w = w + kick }; at b { y == 0; std(y) <= 1 }
        minimize quantile(95%, total(abs(kick)))""",
        Z95 * (4 - 1) / (8 - 2),
    ),
    "least time, with a nominal that does nothing": (
        """state y; control rate; dynamics { y' = rate }
        timeline { event a at 0; phase p in 3 segments; event b between 0.5 and 30 }
        always { prob(abs(rate) <= 2) >= 95% }; at a { y == 0; disperse y sigma 5 }; at b { y == 0; std(y) <= 1 }
        minimize b.t""",
        Z95 * (5 - 1) / 2,
    ),
    "a variable that scales a spread": (
        ONE_STEP
        + """state y; variable gain; dynamics { y' = 0 }; at a { y == 0; disperse y sigma 3 }
        minimize mean((gain - 2)^2 + (gain * b.y)^2)""",
        4 * 9 / 10,
    ),
    "noise that grows with the command": (
        ONE_STEP
        + """state y; control rate; noise slip = normal(0.5); dynamics { y' = rate * (1 + slip) }; at a { y == 0 }
        minimize mean((b.y - 3)^2)""",
        9 * 0.25 / 1.25,
    ),
}
# Only a look from off the axis tells the range, and straight ahead is a saddle: both sides are as good.
SADDLE = """
state r[2]; control u[2]; dynamics { r' = u }
timeline { event a at 0; phase p in 1 segment; event look at 1; phase q in 1 segment; event b at 2 }
at a { r == 0; disperse r sigma [1, 0] }
at look { measure r.x sigma 1 / sqrt(0.01 + 100 * r.y^2) }
at b { r == [2, 0]; std(r.x) <= 0.2 }
minimize mean(integral(dot(u, u)))
"""
CORRECTIONS = """
state r[2] : km; state v[2] : m/s; impulse dv[2] : m/s
noise e[2] = gates(dv, fixed_magnitude = 5 cm/s, fixed_pointing = 5 cm/s)
dynamics { r' = v; v' = 0 }
timeline { event a at 0 s; phase p in 4 segments; event b at 4000 s }
always { jump v = v + dv + e }
at a { r == 0; v == 0 }; at b { r == [0, 20] km }
minimize mean(total(norm(dv)))
report miss = std(b.r.x)
"""
TRACKED = """
param sharp = 1
state r[2] : km; state v[2] : m/s; impulse dv[2] : m/s
dynamics { r' = v; v' = 0 }
timeline { event a at 0 s; phase p in 6 segments; event fix at 6e4 s; phase q in 1 segment; event b at 1e5 s }
let west = r - [-3e3, 0] km; let east = r - [3e3, 0] km
at a { r == START; v == [0, 100] m/s; disperse r sigma 50 km }
during p { measure norm(west) sigma 300 m / sharp; measure norm(east) sigma 300 m / sharp }
at fix { jump v = v + dv }; at b { std(r) <= 5 km }
minimize quantile(99%, total(norm(dv)))
"""


def converged(solve_text, text, **options):
    problem, design = solve_text(text, **options)
    assert design.status == "converged", design.message
    return problem, design


@pytest.mark.parametrize("name", KNOWN)
def test_the_optimum_is_that_of_the_real_problem(solve_text, name):
    text, answer = KNOWN[name]
    assert converged(solve_text, text, margins="bound")[1].objective == pytest.approx(answer, rel=2e-3)


@pytest.mark.parametrize("name", KNOWN)
def test_tight_margins_find_the_same_optimum_where_the_bound_is_exact(solve_text, name):
    """A total's formula is an approximation, so the burn is judged by its own sigma."""
    text, answer = KNOWN[name]
    report = f"\nreport cost = {Z95} * std(total(kick))" * ("kick" in text)
    design = converged(solve_text, text + report, max_tightenings=0)[1]
    assert design.reports.get("cost", design.objective) == pytest.approx(answer, rel=2e-3)


def test_a_nominal_at_rest_has_the_substeps_that_its_flights_need(solve_text):
    text = """state y; state w; dynamics { y' = w; w' = -y }; at a { y == 0; w == 0; disperse y sigma 1 }
        report left = std(b.y)"""
    assert converged(solve_text, ONE_STEP + text)[1].reports["left"] == pytest.approx(abs(np.cos(2)), rel=1e-5)


def test_a_bound_that_needs_no_feedback_costs_nothing(solve_text):
    text = """state y; control rate; noise gust = white(0.2); dynamics { y' = rate + gust }
        timeline { event a at 0; phase p in 4 segments; event b at 2 }
        at a { y == 0; disperse y sigma 0.3 }; at b { y == 0; std(y) <= 2 }; minimize mean(integral(rate^2))"""
    assert converged(solve_text, text)[1].objective < 1e-7


def test_a_miss_that_no_step_takes_back_is_covered_by_the_backoff(solve_text):
    text = """state r[3]; control u[3]; dynamics { r' = u }; minimize mean(integral(dot(u, u)))
        at a { r == [0, 0, 10]; disperse r sigma [1, 1, 1e-3] }
        at b { r == [0, 0, 10]; prob(r.z >= cos(0.1) * norm(r)) >= 99% }"""
    design = converged(solve_text, ONE_STEP.replace("b at 2", "b at 1") + text)[1]
    assert np.all(design.margins >= -design.tolerances)


def test_a_mission_leaves_a_saddle_to_be_measured_better(solve_text):
    def cost(aside):
        left = 1 / (1.01 + 100 * aside**2)
        return 2 + 2 * aside**2 + (np.sqrt(1 - left) - np.sqrt(0.2**2 - left)) ** 2

    best = minimize_scalar(cost, bounds=(0.49, 2), method="bounded").fun
    assert converged(solve_text, SADDLE)[1].objective == pytest.approx(best, rel=2e-3)


def test_a_jump_has_no_error_of_integration(solve_text):
    problem, design = converged(solve_text, CORRECTIONS, deterministic=True)
    point = problem.program.tight(np.r_[design.point, np.zeros(len(problem.program.slacks))])
    assert integration_errors(Steps(steppers_of(problem), design.schemes), point).max() < 1e-9


def test_burns_that_are_not_needed_fire_no_errors(solve_text):
    assert converged(solve_text, CORRECTIONS)[1].reports["miss"] == pytest.approx(0.05 * 4000, rel=1e-2)


def test_sharper_tracking_is_no_worse_in_design_or_in_flight(solve_text):
    costs = []
    for sharp in (1, 1000):
        text = TRACKED.replace("START", "[0, 4e3] km").replace("sharp = 1", f"sharp = {sharp}")
        problem, design = converged(solve_text, text)
        flown = monte_carlo(problem, design, samples=2000, seed=3)
        assert flown.checks[0].seen <= 1.05 * flown.checks[0].limit
        costs.append(design.objective)
    assert costs[1] <= costs[0] * (1 + 1e-3)


def test_a_range_from_where_it_is_measured_is_warned_of(solve_text):
    design = solve_text(TRACKED.replace("START", "[3e3, 0] km"))[1]
    assert any("(line 8) has no derivative" in warning for warning in design.warnings)


@pytest.mark.parametrize(("sigma", "extent"), [("0.5", "by any feedback"), ("0.5 + 1 / (1 + y^2)", "along this path")])
def test_a_bound_below_the_navigation_error_says_how_far_that_is_known(solve_text, sigma, extent):
    text = f"""state y; control rate; dynamics {{ y' = rate }}; always {{ measure y sigma {sigma} }}
        at a {{ y == 1; disperse y sigma 1 }}; at b {{ y == 2; near: std(y) <= 0.1 }}
        minimize mean(integral(rate^2))"""
    design = solve_text(ONE_STEP + text)[1]
    assert design.status == "infeasible"
    assert f"near (line 3) cannot be met {extent}" in design.message


def test_a_panic_of_the_conic_solver_is_a_failed_attempt(solved, monkeypatch):
    (problem, expected), real, calls = solved("corridor"), SolvingChain.solve_via_data, itertools.count()

    def panicking(*arguments, **options):
        if next(calls) % 3 == 1:
            raise type("PanicException", (BaseException,), {})("assertion failed")
        return real(*arguments, **options)

    monkeypatch.setattr(SolvingChain, "solve_via_data", panicking)
    design = solve(problem, problem.model.options)
    assert next(calls) > 2
    assert (design.status, design.objective) == ("converged", pytest.approx(expected.objective, rel=1e-5))


def test_a_solve_that_fails_gives_the_best_feasible_design_and_says_so(solved, monkeypatch):
    problem, expected = solved("rendezvous", options={"margins": "bound"})
    real, calls = ConicSolver.solve, itertools.count()
    monkeypatch.setattr(ConicSolver, "solve", lambda *given: real(*given) if next(calls) < 1 else ConicStatus.FAILED)
    design = solve(problem, replace(problem.model.options, margins="bound"))
    assert design.status == "not_converged"
    assert "the best design seen that keeps every constraint" in design.message
    assert np.all(design.margins >= -design.tolerances)
    assert expected.objective < design.objective < 1.1 * expected.objective


def test_a_convex_solver_that_has_broken_down_is_not_given_more_starts(solve_text, monkeypatch):
    calls = []
    monkeypatch.setattr(ConicSolver, "solve", lambda *_: calls.append(None) or ConicStatus.FAILED)
    assert "the convex solver failed" in solve_text(CORRECTIONS)[1].message
    assert len(calls) == 2 * MOST_FAILURES  # one start by sweeps, and one by cones


BEARINGS = """
state r[2]; state v[2]; control u[2]; noise w[2] = white(0.003); dynamics { r' = v; v' = u + w }
timeline { event a at 0; phase p in 8 segments; event b at 1 }
always { measure atan2(r.y, r.x) sigma 0.001 }
at a { r == [1, 0]; v == [-0.8, 0]; disperse r sigma [0.02, 0.002]; disperse v sigma 0.005 }
at b { r == [0.2, 0]; v == [-0.8, 0]; std(r) <= 0.006 }
minimize mean(integral(dot(u, u)))
"""


def test_a_bound_that_only_a_swerve_can_meet_is_not_called_infeasible(solve_text):
    problem, design = converged(solve_text, BEARINGS)
    assert np.abs(problem.layout.unpack(design.point).states[:, 1]).max() > 0.01


@pytest.mark.parametrize("camera", [2e-4, 5e-4])
def test_a_coast_along_the_line_of_sight_is_left_for_a_dog_leg(solve_text, camera):
    """Bearings alone tell nothing of the range on the noise-free optimum, and no small manoeuvre has a slope."""
    _, design = solve_text(f"""
        state r[2]; state v[2]; control u[2]; noise w[2] = white(2e-3); noise e[2] = gates(u, magnitude = 1%)
        dynamics {{ r' = v; v' = u + e + w }}
        timeline {{ event a at 0; phase p in 10 segments; event b at 1 }}
        always {{ measure atan2(r.y, r.x) sigma {camera} }}
        at a {{ r == [7, 0]; v == [-6, 0]; disperse r sigma [0.3, 0.03]; disperse v sigma 0.1 }}
        at b {{ r == [1, 0]; v == [-6, 0]; std(r) <= 0.06 }}
        minimize mean(integral(norm(u)))
    """)
    assert design.status == "converged", design.message
    assert len(design.history) < 40


def test_planned_burns_that_are_small_beside_their_fixed_errors_are_gathered_into_fewer(solve_text):
    problem, design = solve_text("""
        state h; impulse dv; noise e = gates(dv, fixed_magnitude = 1); noise drag = bias(0.1)
        dynamics { h' = -1 + drag }
        timeline { event a at 0; phase p in 8 segments; event b at 8 }
        always { measure h sigma 0.05; prob(h >= -3) >= 99%; prob(h <= 5) >= 99% }
        during p { jump h = h + dv + e }; at a { h == 0; disperse h sigma 0.2 }
        minimize mean(total(abs(dv)))
    """)
    assert design.status == "converged"
    assert np.count_nonzero(problem.layout.unpack(design.point).controls) <= 5
