"""Tight margins, the reserve and the guard, as a user meets them."""

import json
from functools import cache

import numpy as np
import pytest
from scipy import stats

import rtdsl
from rtdsl.cli import execute
from rtdsl.solve.stochastic import strategy

# Each burn takes back the noise since the last, so the burns are independent normals of these sizes about these means.
BURNS = """
state x[{size}]; impulse d[{size}]; noise w[{size}] = white(1)
dynamics {{ x' = w + {drift} }}
timeline {{ event a at 0; phase p in {count} segments; event b at {count} }}
always {{ jump x = x + d; after(x) == 0; std(after(x)) <= 0.01 }}
at a {{ x == 0 }}
minimize quantile(99%, total(norm(d)))
"""
TRANSFER = """
state r[2]; state v[2]; state m; control u[2]; noise w[2] = white(0.01)
dynamics { r' = v; v' = u + w; m' = -norm(u) / 20 }
timeline { event a at 0; phase p in 6 segments; event b at 6 }
always { engine: prob(norm(u) <= 1) >= 99% }
at a { r == 0; v == 0; m == 1; disperse r sigma 0.2; disperse v sigma 0.02 }
at b { r == [5, 0]; v == 0; std(r) <= 0.05 }
"""
DV99 = "minimize quantile(99%, integral(norm(u)))"
TRIM = """
state v[2]; state m; impulse dv[2]; noise e[2] = gates(dv, magnitude = 2%, pointing = 1 deg)
dynamics { v' = 0; m' = 0 }
timeline { event main at 0; phase p in 1 segment; event trim at 1; phase q in 1 segment; event b at 2 }
at main, trim { jump v = v + dv + e; jump m = m * exp(-norm(dv) / 4) }
at main { v == 0; m == 1 }
at b { v == [1, 0]; std(v) <= 0.002 }
maximize quantile(99%, b.m)
"""
# The path is along x. A sideways dispersion of 0.1 must be cut to 0.02 in the one segment there is.
FULL_THROTTLE = """
state r[2]; control u[2]; dynamics { r' = u }
timeline { event a at 0; phase p in 1 segment; event b at 1 }
always { engine: prob(norm(u) <= 1) >= 99% }
at a { r == 0; disperse r sigma [0, 0.1] }
at b { r.y == 0; std(r.y) <= 0.02 }
maximize b.r.x
"""
WALL = """
state x; control u; noise w = white(0.1); dynamics { x' = u + w }
timeline { event a at 0; phase p in 1 segment; event b at 1 }
at a { x == 0 }; at b { wall: prob(x >= 10) >= 99% }
minimize mean(integral(u^2))
"""
# To first order y has no spread, whatever that of x, so that no feedback at all would seem the cheapest.
CURVED = """
state x; state y; control u; dynamics { x' = u; y' = x^2 }
timeline { event a at 0; phase p in 6 segments; event b at 6 }
at a { x == 0; y == 0; disperse x sigma 0.3; disperse y sigma 0.1 }
at b { x == 0; delivery: std(y) <= 0.4 }
minimize mean(integral(u^2))
"""


@cache
def solved(text, **options):
    solution = rtdsl.parse(text).solve(**{"samples": 0, "jobs": 1} | options)
    assert solution.status == "converged", solution.message
    return solution


def dv99(solution):
    """From the same draws for every design, since each segment lasts 1."""
    commands = solution.monte_carlo(4000, seed=5, keep=True, jobs=1).flights("u")
    return np.quantile(np.linalg.norm(commands, axis=2).sum(axis=1), 0.99)


@pytest.mark.parametrize(("size", "count", "drift"), [(1, 1, 0), (3, 1, 0), (1, 8, 0), (2, 4, 1), (2, 4, 10)])
def test_the_objective_is_the_quantile_of_the_total(size, count, drift):
    burns = drift + 0.99 * np.random.default_rng(0).standard_normal((200_000, count, size))
    noise_free, quantile = count * drift * size**0.5, np.quantile(np.linalg.norm(burns, axis=2).sum(axis=1), 0.99)
    found = solved(BURNS.format(size=size, count=count, drift=[drift] * size), max_tightenings=0)
    assert found.objective == pytest.approx(quantile, rel=0.03)
    assert found.objective - noise_free == pytest.approx(quantile - noise_free, rel=0.15)


def test_a_bounded_design_flies_for_less_than_it_prints():
    bound = solved(TRANSFER + DV99, margins="bound")
    assert dv99(bound) < bound.objective


@pytest.mark.parametrize(
    ("objective", "as_dv"),
    [
        (DV99, lambda total: total),
        ("minimize quantile(99%, a.m - b.m)", lambda fuel: 20 * fuel),
        ("maximize quantile(99%, b.m)", lambda mass: 20 * (1 - mass)),
    ],
    ids=["total", "fuel", "final mass"],
)
def test_each_spelling_flies_as_it_prints_and_for_less_than_with_the_bound(objective, as_dv):
    tight, bound = solved(TRANSFER + objective), solved(TRANSFER + objective, margins="bound")
    noise_free = solved(TRANSFER + DV99, deterministic=True).objective
    assert tight.monte_carlo(4000, jobs=1).passed
    assert dv99(tight) < dv99(bound)
    assert as_dv(tight.objective) - noise_free == pytest.approx(dv99(tight) - noise_free, rel=0.15)


def test_a_final_mass_after_a_trim_prints_what_it_flies():
    """The total's formula is 14% off in what uncertainty costs, which is too little of the mass for a warning."""
    solution, noise_free = solved(TRIM), np.exp(-1 / 4)
    flown = solution.monte_carlo(20_000, jobs=1).objective
    assert noise_free - solution.objective == pytest.approx(noise_free - flown, rel=0.05)


def test_steering_at_full_throttle_costs_only_to_second_order():
    tight, bound = (solved(FULL_THROTTLE, margins=margins, max_tightenings=0) for margins in ("tight", "bound"))
    correction = 0.1 - 0.02
    assert tight.objective == pytest.approx(np.sqrt(1 - stats.chi2.isf(0.01, 1) * correction**2), abs=1e-3)
    assert bound.objective <= 1 - stats.norm.isf(0.005) * correction + 1e-3


def risk_at_the_wall(solution):
    return stats.norm.cdf(10, solution.nominal("x")[-1], solution.std("x")[-1])


def test_the_reserve_aims_inside_a_risk_so_that_flights_can_confirm_it():
    solution = solved(WALL)
    assert 0.003 < risk_at_the_wall(solution) < 0.009
    assert solution.monte_carlo(100_000, jobs=1).checks[0].outcome == "confirmed"


@pytest.mark.parametrize("words", [["--no-tighten"], ["--margins", "bound"]], ids=" ".join)
def test_without_the_reserve_a_risk_sits_on_its_limit(words, tmp_path):
    (model := tmp_path / "wall.rtm").write_text(WALL, encoding="utf-8")
    assert execute(["run", str(model), "--samples", "0", "--out", str(tmp_path / "wall.rts"), *words]) == 0
    assert risk_at_the_wall(rtdsl.read_solution(tmp_path / "wall.rts")) == pytest.approx(0.01, rel=0.02)


def test_the_guard_keeps_a_design_where_the_flights_follow_it():
    guarded, unguarded = solved(CURVED), solved(CURVED, max_tightenings=0)
    assert guarded.monte_carlo(2000, jobs=1).checks[0].outcome == "confirmed"
    assert unguarded.monte_carlo(2000, jobs=1).checks[0].outcome == "refuted"
    assert guarded.std("y")[-1] == pytest.approx(0.1, rel=1e-3)  # the guard is no part of the prediction


def test_block_cholesky_keeps_the_bound():
    usual, bound = (solved(TRANSFER + DV99, method="block-cholesky", margins=each) for each in ("auto", "bound"))
    assert json.loads(usual.to_json())["objective_bound"] == "upper"
    assert usual.objective == bound.objective


def test_block_cholesky_with_tight_margins_is_refused():
    with pytest.raises(rtdsl.InputError, match='block-cholesky method has only the margins "bound"'):
        solved(TRANSFER + DV99, method="block-cholesky", margins="tight")


def test_too_many_states_are_refused_at_the_largest_declaration_before_anything_is_compiled(monkeypatch):
    model = rtdsl.parse(TRANSFER.replace("u + w;", "u + w + drift[0:2];") + "\nnoise drift[116] = bias(0.001)\n" + DV99)
    assert model.solve(deterministic=True).status == "converged"
    monkeypatch.setattr("rtdsl.compile.compile_model", None)
    with pytest.raises(rtdsl.ModelError, match=r"(?s)at most 120 states.*has 121.*noise drift"):
        model.solve()


@pytest.mark.parametrize(
    ("more", "options", "side"),
    [
        ("", {}, None),
        ("", {"margins": "bound"}, "upper"),
        ("", {"method": "block-cholesky", "margins": "auto"}, "upper"),
        ('\noptions { margins = "bound" }', {"margins": "tight"}, None),
    ],
    ids=["default", "bound", "block-cholesky", "against the model's own"],
)
def test_margins_survive_saving(more, options, side, tmp_path):
    solution = solved(TRANSFER + DV99 + more, **options)
    solution.save(tmp_path / "transfer.rts")
    before, after = (json.loads(each.to_json()) for each in (solution, rtdsl.read_solution(tmp_path / "transfer.rts")))
    assert after["objective_bound"] == side
    assert [after[key] for key in ("objective", "constraints")] == [before[key] for key in ("objective", "constraints")]


def test_many_corrections_are_kept_from_being_large_in_the_same_flights():
    """The bound counts each correction alone, and so does the share of the tail that each is given."""
    model = rtdsl.parse("""
        state r[2]; state v[2]; impulse dv[2]; noise w[2] = white(1); dynamics { r' = v; v' = w }
        timeline { event a at 0; phase p in 9 segments; event last at 9; phase q in 1 segment; event b at 10 }
        always { measure r sigma 0.2 }; during p { jump v = v + dv }
        at a { r == 0; v == 0; disperse r sigma 2; disperse v sigma 1 }
        at b { r == 0; std(r) <= 1.5 }
        minimize quantile(99%, total(norm(dv)))
    """)
    tight, bound = (model.solve(samples=0, margins=margins) for margins in ("tight", "bound"))
    flown, bounded = (each.monte_carlo(20_000, jobs=1).objective for each in (tight, bound))
    assert flown < 0.95 * bounded
    assert tight.objective == pytest.approx(flown, rel=0.02)


def test_a_run_ends_with_the_tails_of_its_own_design(monkeypatch):
    """They lag behind while it goes on, and the costs of two runs decide which design is kept."""
    ends, run = [], strategy.run_scvx
    monkeypatch.setattr(strategy, "run_scvx", lambda *given: ends.append(run(*given)) or ends[-1])
    rtdsl.parse(TRANSFER + DV99).solve(samples=0)
    found, feedback = ends[0]
    again = feedback.lincov.calibrated(found.analysis).of_loop(found.point, found.analysis.loop)
    assert found.spreads == pytest.approx(again.spreads, rel=1e-6)


@pytest.mark.parametrize("room", [1.0, 1.2])
def test_a_policy_is_followed_down_a_long_valley(room):
    """Corrections along the thrust that cancel in the total are all but free, and a short descent does not find them.

    The dates' states and the spacecraft's size are after Benedikter and others' planar transfer to Mars.
    """
    model = rtdsl.parse(
        f"param room = {room}"
        + """
        state r[2] : km; state v[2] : km/s; state m : kg; control force[2] : N
        noise jitter[2] = white(0.09 N * (1 s)^0.5)
        let gravity = -132712440018 km^3/s^2 * r / norm(r)^3
        dynamics { r' = v; v' = gravity + (force + jitter) / m; m' = -norm(force) / (29.42 km/s) }
        timeline { event earth at 0 day; phase transfer in 40 segments; event mars at 348.79 day }
        always { prob(norm(force) <= 5 N) >= 95%; guess orbit(r, v, revolutions = 0) }
        at earth { r == [-140.7e6, -51.614e6] km; v == [9.7746, -28.0783] km/s; m == 5000 kg }
        at earth { disperse r sigma 10 km; disperse v sigma 100 m/s }
        at mars { r == [-172.682e6, 176.959e6] km; v == [-16.4274, -14.8605] km/s }
        at mars { cov(r, v) <= diag(room * 3.16e5 km, room * 100 m/s)^2 }
        minimize quantile(95%, integral(norm(force))) / (29.42 km/s) in kg
    """
    )
    added = model.solve(samples=0).objective - model.solve(deterministic=True).objective
    assert added < 0.6
