"""How many flights are made by default, and what the verdict then says to people."""

from dataclasses import replace
from statistics import NormalDist

import pytest

from rtdsl.montecarlo import monte_carlo
from rtdsl.montecarlo.run import Trial
from rtdsl.montecarlo.stages import plan
from rtdsl.montecarlo.tuning import MOST_FLIGHTS
from rtdsl.options import ENOUGH_SAMPLES, Options
from rtdsl.output.result import Result
from rtdsl.output.summary import summary
from rtdsl.output.tables import as_text

STILL = """state x; dynamics { x' = 0 }; timeline { event a at 0; phase p in 1 segment; event b at 1 }
at a { disperse x sigma 1 }
"""


def wall(allowed, true):
    return STILL + f"at b {{ wall: prob(x <= {-NormalDist().inv_cdf(true)}) >= 1 - {allowed} }}"


def said(pair, samples):
    run = monte_carlo(*pair, samples=samples, seed=0)
    return as_text(summary(Result(*pair, run, (), Options(), 0.0)))


@pytest.mark.parametrize(("risk", "flights"), [(1e-2, 2000), (1e-3, 3300), (1e-4, 33_000)])
def test_the_default_is_enough_to_confirm_a_risk(by_hand, risk, flights):
    run = monte_carlo(*by_hand(wall(risk, 1e-12)), samples=ENOUGH_SAMPLES, seed=0)
    assert (run.samples, run.checks[0].outcome) == (flights, "confirmed")


def test_a_risk_in_doubt_gets_more_flights_which_a_plain_run_repeats(by_hand):
    pair = by_hand(wall(1e-3, 4e-4))
    staged = monte_carlo(*pair, samples=ENOUGH_SAMPLES, seed=0)
    assert (staged.samples > 3300, staged.checks[0].outcome) == (True, "confirmed")
    assert staged.checks[0].seen == monte_carlo(*pair, samples=staged.samples, seed=0).checks[0].seen


def test_stages_confirm_a_false_promise_less_than_once_in_20_runs(by_hand, monkeypatch):
    monkeypatch.setattr("rtdsl.montecarlo.tuning.MOST_FLIGHTS", 8000)  # two stages
    trial = Trial.of(*by_hand(wall(1e-3, 1.01e-3)), seed=0)
    runs = (replace(trial, campaign=replace(trial.campaign, seed=seed)) for seed in range(150))
    outcomes = [one.run(ENOUGH_SAMPLES, None, None)[1].checks[0].outcome for one in runs]
    assert outcomes.count("confirmed") <= 12  # 7.5 are allowed on average
    assert outcomes.count("refuted") <= 2


@pytest.mark.parametrize("work", [1, 1e4, 1e5, 1e8])
def test_the_stages_share_the_error_rates_and_keep_to_the_cap(work):
    looks = plan([1e-3, 1e-9], work)
    assert sum(look.share for look in looks) == pytest.approx(1)
    assert 3300 <= looks[0].flights <= looks[-1].flights <= MOST_FLIGHTS


def test_flights_that_could_not_refute_a_promise_are_inconclusive(by_hand):
    text = said(by_hand(wall(1e-9, 1e-6)), 2000)
    assert "inconclusive (too rare for Monte Carlo to confirm)" in text
    assert "Monte Carlo: pass, but inconclusive." in text
    assert "1 of 1 is confirmed with 95% confidence" in said(by_hand(wall(1e-2, 1e-6)), 2000)


def test_no_count_is_advised_for_a_spread_that_sits_on_its_limit(by_hand):
    (check,) = monte_carlo(*by_hand(STILL + "at b { std(x) <= 1 }"), samples=2000, seed=0).checks
    (check,) = monte_carlo(*by_hand(STILL + f"at b {{ std(x) <= {check.seen + 1e-9} }}"), samples=2000, seed=0).checks
    assert (check.outcome, check.samples_needed, check.is_inconclusive) == ("consistent", None, False)


def test_the_time_limit_ends_a_run_with_the_flights_that_it_has(by_hand):
    run = monte_carlo(*by_hand(wall(1e-2, 1e-3)), samples=10_000_000, seed=0, time_limit=0.0)
    assert run.samples == 2000
    assert "the time limit stopped Monte Carlo after 2,000 of 10,000,000 flights" in run.warnings


def test_the_tolerance_is_no_share_of_a_large_coordinate(by_hand):
    pair = by_hand(STILL + "at b { prob(abs(x - 1e8) <= 1) >= 99% }", start=1e8, tolerance=10.0)
    assert monte_carlo(*pair, samples=2000, seed=0).checks[0].seen == pytest.approx(0.317, abs=0.03)
