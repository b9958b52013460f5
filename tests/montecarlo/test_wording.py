"""What the output says of figures that the flights cannot back."""

import re
from dataclasses import replace

import pytest

import rtdsl
from rtdsl.compile import compile_model
from rtdsl.language import parse
from rtdsl.montecarlo import monte_carlo
from rtdsl.options import Options
from rtdsl.output.result import Result
from rtdsl.output.summary import summary
from rtdsl.output.tables import as_text
from rtdsl.solve import solve
from rtdsl.solve.stochastic.tuning import FIRM
from rtdsl.tighten import solve_and_verify

TIMELINE = "timeline { event a at 0; phase p in 1 segment; event b at 1 }\n"
STILL = TIMELINE + "state x; dynamics { x' = 0 }; at a { disperse x sigma 0.5 }\n"
MOVED = TIMELINE + "state x; control u; dynamics { x' = u }; at a { x == 0; disperse x sigma 1 }\n"


def said(problem, design, run):
    return as_text(summary(Result(problem, design, run, (), Options(), 0.0)))


@pytest.mark.parametrize(
    ("value", "warning"),
    [
        ("mean(1 / b.x)", "r (line 3): its `mean` is dominated by 5"),
        ("2 * std(1 / b.x)", "r (line 3): its `std` is dominated by 5"),
        ("quantile(99.9999%, b.x)", "r (line 3): 2,000 flights are too few for a quantile at 99.9999%"),
        ("quantile(0.01%, b.x)", "too few for a quantile at 0.01%"),
        ("mean(exp(b.x)) + std(b.x^2) + quantile(99%, 1 / b.x)", None),
    ],
)
def test_a_statistic_that_rests_on_a_few_flights(by_hand, value, warning):
    run = monte_carlo(*by_hand(STILL + f"report r = {value}", start=1.0, covariance=0.25), samples=2000, seed=0)
    assert [warning in text for text in run.warnings] == [True] * bool(warning)


def test_a_limit_that_is_broken_on_the_way_passes_only_at_the_nodes(by_hand):
    swing = "state x; state v; dynamics { x' = v; v' = -pi^2 * x }; at a { disperse v sigma pi }\n"
    pair = by_hand(TIMELINE + swing + "always { prob(x <= 1) >= 99% }")
    run = monte_carlo(*pair, samples=2000, seed=0)
    assert run.verdict == "pass"
    assert "Monte Carlo: pass at the nodes." in said(*pair, run)


def test_no_count_is_advised_for_a_limit_that_the_design_sits_on():
    problem = compile_model(parse(MOVED + "always { open_loop u }; at b { prob(x <= 5) >= 95% }; maximize b.x"))
    design = solve(problem, Options(max_tightenings=0))
    runs = (monte_carlo(problem, design, samples=2000, seed=seed) for seed in range(20))
    text = said(problem, design, next(run for run in runs if run.checks[0].samples_needed))
    assert "consistent (on its limit)" in text


def test_the_solvers_reserve_is_not_called_a_tightening():
    bent = MOVED.replace("x' = u", "x' = u + 0.01 * x^2")
    problem = compile_model(parse(bent + "at b { x == 5; std(x) <= 0.5 }; minimize mean(integral(u^2))"))
    assert "(reserve)" in said(problem, solve(problem, Options()), None)


def test_no_reserve_is_claimed_at_a_node_that_has_none():
    text = """state x; control u; noise w = white(0.1); dynamics { x' = u + w }
        timeline { event a at 0; phase p in 3 segments; event b at 3 }
        always { full: prob(u <= 1) >= 99% }; at a { x == 0 }; at b { std(x) <= 0.15 }; maximize b.x"""
    problem = compile_model(parse(text))
    design = solve(problem, Options())
    assert design.tightening.any()
    assert re.search(r"full +3 +\S+ \(active\)", said(problem, design, None))


@pytest.mark.parametrize(
    ("noise", "rounds", "word"), [("w", 4, "reserve"), ("w", 0, "active"), ("w + 9 * w^3", 4, "tightened")]
)
def test_a_risk_is_called_tightened_only_if_the_flights_moved_it(noise, rounds, word):
    dynamics = f"state x; control u; noise w = normal(0.3); dynamics {{ x' = u + {noise} }}\n"
    problem = compile_model(parse(TIMELINE + dynamics + "at a { x == 0 }; at b { prob(x <= 1) >= 95% }; maximize b.x"))
    options = Options(max_tightenings=rounds)
    verified = solve_and_verify(problem, options)
    text = as_text(summary(Result(problem, verified.design, verified.verification, verified.tightenings, options, 0.0)))
    assert [each for each in ("active", "reserve", "tightened") if f"({each})" in text] == [word]


@pytest.fixture(scope="module")
def reserved():
    bent = MOVED.replace("x' = u", "x' = u + 0.01 * x^2")
    problem = compile_model(parse(bent + "at b { x == 5; std(x) <= 0.5 }; minimize mean(integral(u^2))"))
    return problem, solve(problem, Options())


def test_a_limit_with_a_reserve_is_not_also_on_its_limit(reserved):
    problem, design = reserved
    runs = (monte_carlo(problem, design, samples=1000, seed=seed) for seed in range(40))
    text = said(problem, design, next(run for run in runs if run.checks[0].seen > run.checks[0].limit and run.passed))
    assert "(reserve)" in text and "consistent (too little room to confirm it)" in text


@pytest.mark.parametrize(("room", "is_marked"), [(1.04, True), (2, False)])
def test_a_limit_at_its_reserve_is_marked_though_it_has_no_price(reserved, room, is_marked):
    problem, design = reserved
    free = replace(design, prices=0 * design.prices, margins=room * design.tightening / FIRM)
    assert ("(reserve)" in said(problem, free, None)) == is_marked


def test_a_priced_limit_with_room_to_spare_is_only_nearly_active():
    problem = compile_model(parse(MOVED + "at b { x <= 5 }; maximize b.x"), deterministic=True)
    design = solve(problem, Options())
    short = replace(design, margins=design.margins + 0.02 * (design.prices > 0))
    assert "0 (active)" in said(problem, design, None)
    assert "0.02 (nearly active)" in said(problem, short, None)


def test_room_for_the_path_between_nodes_is_not_called_a_tightening():
    text = """state x; state v; control u; noise w = white(0.01); dynamics { x' = v; v' = u + w }
        timeline { event a at 0; phase p in 3 segments; event b at 1 }
        at a { x == 0; v == 1 }; at b { x == 0; v == -1 }
        throughout { prob(x <= 0.22) >= 99% }; minimize mean(integral(u^2))"""
    problem = compile_model(parse(text))
    assert "(throughout)" in said(problem, solve(problem, Options()), None)


def test_flights_that_navigate_better_than_predicted_are_not_told_to_measure_more():
    """From close by, the filter underweights a range."""
    solution = rtdsl.parse("""
        state r[2]; dynamics { r' = 0 }
        timeline { event a at 0; phase p in 4 segments; event b at 4 }
        at a { r == [1, 0]; disperse r sigma 0.05 }
        always { measure [norm(r), atan2(r.y, r.x)] sigma 1e-4 }
        at b { std(r) <= 1 }
    """).solve(samples=2000, jobs=1)
    (warning,) = [each for each in solution.verification.warnings if "navigation error" in each]
    assert "navigate better than predicted" in warning and "more measurements" not in warning
