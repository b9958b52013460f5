"""Constraints between nodes, on the nominal and in flight."""

from statistics import NormalDist

import numpy as np
import pytest

from rtdsl.montecarlo import monte_carlo
from rtdsl.options import Options
from rtdsl.output.result import Result

LINE = """state r[2]; control u[2]; noise w[2] = white(0.01); dynamics { r' = u + w }
timeline { event a at 0; phase p in 1 segment; event m at 1; phase q in 1 segment; event b at 2 }
"""
PASS = {"start": [-3.0, 0.0], "control": np.array([2.0, 0.0]), "tolerance": 1e-7, "covariance": 1e-4 * np.eye(2)}


def nominal_warnings(pair):
    return Result(*pair, None, (), Options(), 0.0).warnings


@pytest.mark.parametrize(
    ("statement", "said"),
    [
        ("always { norm(r) >= 0.9 }", "by 0.9 between nodes 1 and 2 (in q, 50% of the way)"),
        ("during q { norm(r - [0.43, 0]) >= 0.02 }", "between nodes 1 and 2 (in q, 7"),  # far thinner than a segment
        ("always { norm(r - b.r + u / 4) >= 0.3 }", "by 0.3 between nodes 1 and 2 (in q, 75% of the way)"),
        ("always { r.y >= sin(pi * t) - 0.5 }", "by 0.5 between nodes 0 and 1 (in p, 50% of the way)"),
        ("param c = 0; during q { set c = 0.5 }; always { norm(r) >= c }", "by 0.5 between nodes 1 and 2"),
    ],
)
def test_the_nominal_is_checked_between_nodes(by_hand, statement, said):
    (warning,) = nominal_warnings(by_hand(LINE + statement, **PASS))
    assert said in warning


@pytest.mark.parametrize(
    "statement",
    ["at m, b { norm(r) >= 0.9 }", "during p { norm(r) >= 0.9 }", "always { r.x <= 1; r.y == 0; norm(u) <= 2 }"],
)
def test_what_is_kept_or_has_no_stretch_is_not_warned_of(by_hand, statement):
    assert not nominal_warnings(by_hand(LINE + statement, **PASS))


def test_a_phase_that_a_scope_leaves_out_is_not_watched(by_hand):
    text = LINE.replace("event b at 2", "event b at 2; phase s in 1 segment; event c at 3")
    assert not nominal_warnings(by_hand(text + "during p, s { norm(r) >= 0.9 }", **PASS))


def test_flights_through_a_zone_are_counted_though_the_nodes_are_clear(by_hand):
    run = monte_carlo(*by_hand(LINE + "always { prob(norm(r) >= 0.9) >= 99% }", **PASS), samples=500, seed=0)
    assert (run.verdict, run.checks[0].seen, run.checks[0].ever) == ("pass", 0, 1)
    assert "100% of the flights keep it at every node but break it on the way" in run.warnings[-1]


@pytest.mark.parametrize("segments", [1, 10])
def test_a_wiener_process_ever_crosses_a_wall_twice_as_often_as_it_ends_beyond_it(by_hand, segments):
    text = f"""state x; noise w = white(1); dynamics {{ x' = w }}; always {{ prob(x <= 1.5) >= 90% }}
    timeline {{ event a at 0; phase p in {segments} segments; event b at 1 }}"""
    (check,) = monte_carlo(*by_hand(text), samples=30_000, seed=0).checks
    assert [check.seen, check.ever] == pytest.approx(NormalDist().cdf(-1.5) * np.array([1, 2]), rel=0.05)


def test_ever_counts_a_flight_once_over_all_nodes(by_hand):
    text = LINE.replace("white(0.01)", "normal(1)") + "at m, b { prob(r.y <= 0) >= 50% }"
    (check,) = monte_carlo(*by_hand(text, gain=-np.eye(2)), samples=8000, seed=0).checks
    assert check.ever == pytest.approx(0.75, abs=0.02)
