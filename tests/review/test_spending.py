"""Manoeuvres and budgets, against the arrays, the flights and closed forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import rtdsl
from rtdsl.output.review import Review

PUSH = """
state r[2] : m; state v[2] : m/s
{declarations}
dynamics {{ r' = v; v' = {push} }}
timeline {{ event start at 0 s; phase go in 4 segments; event stop at 10 s }}
at start {{ r == 0; v == 0 }}
always {{ {commands} }}
"""


def of_flights(amounts):
    return approx((amounts.mean(), amounts.std(ddof=1), np.sort(amounts)[round(0.99 * len(amounts)) - 1]), rel=1e-9)


def figures(statistics):
    return statistics.mean, statistics.sigma, statistics.p99


def test_each_impulse_has_the_figures_of_its_arrays_and_flights(approach):
    solution, run = approach
    biased, tcm = solution.review.manoeuvres
    assert (biased.name, biased.kind, biased.date, biased.unit) == ("tcm1", "impulse", "2030-01-01T06:00:00", "m/s")
    assert (biased.deterministic, tcm.deterministic) == (approx(5**0.5), 0)
    for each in (biased, tcm):
        assert figures(each.sampled) == of_flights(np.linalg.norm(run.flights("dv")[:, each.first_step], axis=1))
        mean, covariance = solution.mean("dv")[each.first_step], solution.covariance("dv")[each.first_step]
        sizes = np.linalg.norm(np.random.default_rng(1).multivariate_normal(mean, covariance, 400_000), axis=1)
        assert figures(each.lincov) == approx((sizes.mean(), sizes.std(), np.quantile(sizes, 0.99)), rel=0.01)
        assert (each.lincov.flights, each.sampled.flights) == (None, 2000)


def test_the_budget_is_of_each_flights_own_sum(approach):
    solution, run = approach
    (budget,) = solution.review.budget
    assert figures(budget.sampled) == of_flights(np.linalg.norm(run.flights("dv"), axis=2).sum(axis=1))
    assert figures(budget.lincov) == approx([solution.reports[x] for x in ("mean_dv", "sigma_dv", "dv_99")], rel=0.005)
    assert budget.lincov.statistical == approx(budget.lincov.p99 - 5**0.5)
    assert budget.lincov.p99 < sum(each.lincov.p99 for each in solution.review.manoeuvres)


def test_a_thrust_gives_the_rocket_equation(tug):
    solution, run = tug
    arcs, (speed, propellant), mass = solution.review.manoeuvres, solution.review.budget, solution.mean("m")
    assert [(arc.kind, arc.time, arc.duration) for arc in arcs] == [("arc", 0, 40), ("arc", 120, 40)]
    assert arcs[0].deterministic == approx(300 * np.log(mass[0] / mass[2]), rel=1e-6)
    assert speed.deterministic == approx(300 * np.log(mass[0] / mass[-1]), rel=1e-6)
    assert (propellant.name, propellant.unit, propellant.deterministic) == ("propellant", "kg", approx(100 - mass[-1]))
    left = run.flights("m")[:, -1]
    assert figures(propellant.sampled) == of_flights(100 - left)
    assert speed.sampled.mean == approx((300 * np.log(100 / left)).mean(), rel=1e-4)


def test_the_propellant_has_the_spread_of_the_final_mass():
    """With an error of speed to take out. The tug's own corrections cancel in the total, to a ten-millionth."""
    text = (Path(__file__).parent / "models" / "tug.rtm").read_text()
    text += "at start { disperse v sigma 5 cm/s }; at stop { std(v) <= 2 cm/s }"
    solution = rtdsl.parse(text).solve(samples=0, max_tightenings=0)
    propellant = solution.review.budget[1].lincov
    assert propellant.sigma > 1e-3
    assert propellant.sigma == approx(solution.std("m")[-1], rel=0.03)
    assert propellant.p99 == approx(solution.reports["fuel_99"], abs=0.1 * propellant.sigma)


@pytest.mark.parametrize(
    ("declarations", "push", "commands", "expected"),
    [
        ("control a : m/s^2; control b : m/s^2", "[a, b]", "a == 3 m/s^2; b == 4 m/s^2", {"delta-v": 50}),
        ("control T[2] : kN", "T / 500 kg", "T == [3, 4] kN", {"delta-v": 100}),
        ("control k; control turn", "2 m/s^2 * k * [cos(turn), sin(turn)]", "k == 0.5; turn == 1", {"delta-v": 10}),
        (
            "control up : m/s^2; control down : m/s^2",
            "[0, up - down]",
            "up == 3 m/s^2; down == 1 m/s^2",
            {"delta-v of up": 30, "delta-v of down": 10, "delta-v": 40},
        ),
        ("control turn", "2 m/s^2 * [cos(turn), sin(turn)]", "turn == 1", {}),
    ],
)
def test_the_equations_say_which_controls_give_delta_v(declarations, push, commands, expected):
    review = rtdsl.parse(PUSH.format(declarations=declarations, push=push, commands=commands)).solve().review
    assert {line.name: line.deterministic for line in review.budget} == approx(expected)
    assert all(line.lincov is None and line.sampled is None for line in (*review.budget, *review.manoeuvres))
    assert (review.deliveries, review.bplanes) == ((), ())


def test_a_burn_with_no_feedback_has_no_spread():
    text = PUSH.format(declarations="control a[2] : m/s^2", push="a", commands="a == [0.1, 0.7] m/s^2; open_loop a")
    (budget,) = rtdsl.parse(text + "at start { disperse r sigma 1 m }").solve(samples=100).review.budget
    assert [(each.sigma, each.statistical) for each in (budget.lincov, budget.sampled)] == [(0, 0), (0, 0)]


def test_a_coast_is_listed_if_feedback_thrusts_in_it(hover):
    solution, run = hover
    (coast,) = solution.review.manoeuvres
    assert (coast.kind, coast.duration, coast.deterministic) == ("coast", 100, 0)
    assert figures(coast.sampled) == of_flights(np.abs(run.flights("T")).sum(axis=1) * 20 / 100)


def test_a_coast_with_only_stray_thrust_is_left_out(tug):
    result, point = tug[0]._result, tug[0]._result.design.point.copy()
    point[result.problem.layout.control_index[3, 0]] = 2e-3  # newtons, which give 2e-5 of the delta-v
    review = Review(replace(result, design=replace(result.design, point=point), verification=None))
    assert [arc.kind for arc in review.manoeuvres] == ["arc", "arc"]


@pytest.mark.parametrize("name", ["approach", "tug", "hover"])
def test_flights_that_go_step_by_step_agree_with_the_columns(name, request, monkeypatch):
    """To four standard errors of 4,096 pairs: 1/64 sigma for a mean, and about 0.06 sigma for a skewed percentile."""
    solution = request.getfixturevalue(name)[0]
    expected = [each.lincov for each in (*solution.review.manoeuvres, *solution.review.budget)]
    monkeypatch.setattr("rtdsl.output.review.spending.MOST_STEPS", 0)
    monkeypatch.delattr("rtdsl.output.review.spending.flight_columns")
    review = Review(solution._result)
    for each, exact in zip((*review.manoeuvres, *review.budget), expected, strict=True):
        assert (each.lincov.mean, each.lincov.sigma) == approx((exact.mean, exact.sigma), abs=exact.sigma / 16)
        assert each.lincov.p99 == approx(exact.p99, abs=exact.sigma / 4)


def test_a_saved_solution_keeps_the_figures_of_all_its_flights(approach, tmp_path):
    approach[0].save(tmp_path / "approach.rts")
    assert rtdsl.read_solution(tmp_path / "approach.rts").review.budget == approach[0].review.budget


def test_a_file_of_the_first_release_has_those_of_the_flights_that_it_kept(released):
    (budget,) = released.review.budget
    commands = released._result.verification.flights.commands
    assert budget.sampled.flights == 60
    assert budget.sampled.mean == approx((np.linalg.norm(commands, axis=2) @ np.diff(released.times)).mean())
    assert budget.deterministic == approx(1e3 * released.reports["nominal_dv"])
    assert sum(arc.deterministic for arc in released.review.manoeuvres) == approx(budget.deterministic, rel=1e-4)
