"""The flights against answers that are known in closed form, or from a textbook Kalman filter."""

import numpy as np
import pytest
from scipy.linalg import expm

from rtdsl.lincov.policy import Policy
from rtdsl.montecarlo import monte_carlo
from rtdsl.numerics.runge_kutta import Scheme

SAMPLES = 20_000
CLOSE = 0.045  # over four standard errors of a variance
ONE_SEGMENT = "timeline { event start at 0; phase run in 1 segment; event finish at 1 }\n"


def moments(pair, samples=SAMPLES):
    return monte_carlo(*pair, samples=samples, seed=1).moments


def assert_same_covariance(seen, expected):
    sigma = np.sqrt(np.diagonal(expected, axis1=-2, axis2=-1))
    assert np.all(np.abs(seen - expected) <= CLOSE * sigma[..., :, None] * sigma[..., None, :] + 1e-12)


def van_loan(slope, density, time):
    blocks = expm(np.block([[-slope, density], [0 * slope, slope.T]]) * time)
    size = len(slope)
    return blocks[size:, size:].T @ blocks[:size, size:]


@pytest.mark.parametrize(
    ("rates", "slope"),
    [
        ("[x[1], x[2], w]", [[0, 1, 0], [0, 0, 1], [0, 0, 0]]),
        ("[x[1], -400 * x[0] + w, -30 * x[2] + w]", [[0, 1, 0], [-400, 0, 0], [0, 0, -30]]),
    ],
)
def test_white_noise_has_its_covariance_though_the_nominal_needs_one_rough_step(by_hand, rates, slope):
    text = f"state x[3]\ncontrol u\nnoise w = white(0.3)\ndynamics {{ x' = {rates} + [0, 0, u] }}\n" + ONE_SEGMENT
    gain = np.array([0, "-400" in rates, 1.0])
    expected = van_loan(np.array(slope, float), 0.09 * np.outer(gain, gain), 1.0)
    assert_same_covariance(moments(by_hand(text, scheme=Scheme(4, 1))).state_second[-1], expected)


def test_noise_whose_gain_depends_on_the_state_is_itos(by_hand):
    text = "state x\ncontrol u\nnoise w = white(0.4)\ndynamics { x' = u + x * w }\n" + ONE_SEGMENT
    seen = moments(by_hand(text, start=1.0))
    assert abs(seen.state_mean[-1, 0]) < 0.012  # Stratonovich's would be 0.083
    assert seen.state_second[-1, 0, 0] == pytest.approx(np.expm1(0.16), rel=0.08)


def test_normal_noise_is_drawn_for_each_step_and_a_bias_once(by_hand):
    text = """state x[2]\ncontrol u\nnoise a = normal(2)\nnoise b = bias(3)
    dynamics { x' = [a + u, b] }
    timeline { event start at 0; phase run in 4 segments; event finish at 4 }"""
    assert_same_covariance(moments(by_hand(text)).state_second[-1, :2, :2], np.diag([4 * 2**2, (4 * 3) ** 2]))


GATES = """state v[3]\nimpulse dv[3]
noise e[3] = gates(dv, magnitude = 10%, pointing = 0.02, fixed_magnitude = FIXED)
dynamics { v' = 0 }
at start { jump v = v + dv + e; disperse v sigma SIGMA }
"""


def test_gates_errors_lie_along_and_across_the_command(by_hand):
    text = GATES.replace("FIXED", "0.3").replace("SIGMA", "0") + ONE_SEGMENT
    command = np.array([0.0, 3.0, 4.0])
    along = np.outer(command, command) / 25
    expected = (0.5**2 + 0.3**2) * along + 0.1**2 * (np.eye(3) - along)
    assert_same_covariance(moments(by_hand(text, control=command)).state_second[-1], expected)
    assert not moments(by_hand(text), 100).state_second.any()  # an engine that is off makes no error


def test_a_correction_makes_errors_too(by_hand):
    text = GATES.replace("FIXED", "0").replace("SIGMA", "[2, 0, 0]") + ONE_SEGMENT
    left = moments(by_hand(text, gain=-np.eye(3))).state_second[-1]
    assert np.diag(left) == pytest.approx(np.array([0.2, 0.04, 0.04]) ** 2, rel=0.09)


TRACKED = """state p\nstate v\ncontrol u\nnoise w = white(0.2)\nnoise b = bias(0.3)
dynamics { p' = v; v' = u + w + b }
timeline { event start at 0; phase run in 6 segments; event finish at 6 }
at start { disperse p sigma 2 knowledge 1; disperse v sigma 0.5 }
"""


@pytest.mark.parametrize(
    ("measure", "seen", "noise"),
    [("always { measure p sigma 0.4 }", np.eye(3)[:1], 0.16 * np.eye(1)), ("", np.eye(3)[:2], 1e-14 * np.eye(2))],
)
def test_filter_and_feedback_match_the_textbook_recursion(by_hand, measure, seen, noise):
    slope, push, gain = np.diag([1.0, 1.0], 1), np.array([[0.5], [1.0], [0.0]]), -np.array([[0.4, 0.9, 1.0]])
    step, disturbance = expm(slope), van_loan(slope, np.diag([0, 0.04, 0]), 1.0)
    estimate, error = np.diag([3.0, 0, 0]), np.diag([1, 0.25, 0.09])
    flown = moments(by_hand(TRACKED + measure, gain=gain))
    for row in range(7):
        learnt = error @ seen.T @ np.linalg.solve(seen @ error @ seen.T + noise, seen @ error)
        estimate, error = estimate + learnt, error - learnt
        assert_same_covariance(flown.error_second[row], np.where(np.abs(error) > 1e-12, error, 0))
        assert_same_covariance(flown.state_second[row], estimate + error)
        if row < 6:
            assert_same_covariance(flown.control_second[row], gain @ estimate @ gain.T)
        closed = step + push @ gain
        estimate, error = closed @ estimate @ closed.T, step @ error @ step.T + disturbance


def test_a_policy_with_memory_commands_what_its_history_gains_say(by_hand):
    random = np.random.default_rng(0)
    policy = Policy(*(0.3 * random.normal(size=(6, *shape)) for shape in [(1, 3), (1, 2), (2, 3), (2, 2)]))
    pair = by_hand(TRACKED + "always { measure p sigma 0.4 }", gain=policy)
    flights = monte_carlo(*pair, samples=5, seed=0).flights
    for step in range(6):
        expected = sum(flights.estimates[:, row] @ policy.history_gain(step, row).T for row in range(step + 1))
        assert flights.commands[:, step] == pytest.approx(expected)


def test_the_filter_survives_a_measurement_a_billion_times_finer_than_the_dispersion(by_hand):
    text = """state p\nstate v\ncontrol u\ndynamics { p' = v; v' = u }
    at start { disperse p sigma 1e5; disperse v sigma 1e5 }
    always { measure p sigma 1e-4 }\n"""
    error = moments(by_hand(text + ONE_SEGMENT, covariance=1e10 * np.eye(2))).error_second[-1]
    assert_same_covariance(error, 1e-8 * np.array([[1, 1], [1, 2]]))


def test_a_bearing_wraps_round(by_hand):
    text = """state p[2]\ncontrol u[2]\ndynamics { p' = u }
    at start { disperse p sigma 0.1; measure atan2(p.y, p.x) sigma 0.001 }\n"""
    error = moments(by_hand(text + ONE_SEGMENT, start=[-100.0, 0.0])).error_second[0]
    assert_same_covariance(error, np.diag([0.01, 0.005]))


def test_equations_may_depend_on_time(by_hand):
    text = """state x\ncontrol u\nnoise w = white(1)\ndynamics { x' = u + cos(3 * t) * w }
    timeline { event start at 0; phase run in 2 segments; event finish at 4 }"""
    assert moments(by_hand(text)).state_second[-1, 0, 0] == pytest.approx(2 + np.sin(24) / 12, rel=CLOSE)


def test_sample_values_are_those_of_the_whole_expression(by_hand):
    text = """state x\ncontrol u\ndynamics { x' = u }
    at start { disperse x sigma 2 }
    maximize quantile(90%, 3 - finish.x) - mean(integral(x^2))
    report spread = 2 * std(finish.x)
    report low = quantile(10%, finish.x)
    report plain = [finish.x^2, 7]\n"""
    run = monte_carlo(*by_hand(text + ONE_SEGMENT, gain=-0.5), samples=SAMPLES, seed=0)
    assert run.objective == pytest.approx(3 - 1.2816 - 4 * 7 / 12, abs=0.1)
    assert run.reports["spread"] == pytest.approx(2, rel=0.02)
    assert run.reports["low"] == pytest.approx(-1.2816, abs=0.04)
    assert run.reports["plain"] == pytest.approx([1, 7], rel=CLOSE)
    first = run.flights.states[:, 0, 0]
    assert run.flights.cost[: len(first)] == pytest.approx(3 - first / 2 - 7 / 12 * first**2)
