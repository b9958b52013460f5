"""Predicted covariances against a plain linear simulation with a textbook Kalman filter."""

import numpy as np
import pytest
from scipy.stats import foldnorm, ncx2

from rtdsl.lincov import linear_flights
from rtdsl.lincov.interpolation import between
from rtdsl.lincov.kalman import Measurements, measure
from rtdsl.lincov.norm_statistics import expected_norm
from rtdsl.numerics.sqrt_factors import triangular

SAMPLES, STEP = 200_000, 0.5
A, B = np.array([[1, STEP], [0, 1]]), np.array([[STEP**2 / 2], [STEP]])
WHITE = 0.1**2 * np.array([[STEP**3 / 3, STEP**2 / 2], [STEP**2 / 2, STEP]])
MODEL = """
state x; state v; control u
noise w = white(0.1)
noise e = gates(u, magnitude = 20%)
dynamics { x' = v; v' = u + e + w }
timeline { event start at 0; phase run in 6 segments; event finish at 3 }
always { measure x sigma 0.05 }
at start { x == 1; v == 0; disperse x sigma 0.5 knowledge 0.3; disperse v sigma 0.2 }
at finish { x == 0; v == 0; std(x) <= 0.15; gone: prob(x - start.x <= 0.2) >= 99% }
minimize mean(integral(u^2))
report travel = std(finish.x - start.x)
"""


def simulate(problem, design):
    """Flies Lemma 2's gains, which act on the whole history of estimates."""
    random, uncertainty = np.random.default_rng(0), design.uncertainty
    commands = problem.layout.unpack(design.point).controls
    estimate = random.normal(size=(SAMPLES, 2)) * [0.4, 0]
    state, error = estimate + random.normal(size=(SAMPLES, 2)) * [0.3, 0.2], np.diag([0.3, 0.2]) ** 2
    states, estimates = [], []
    for k in range(7):
        gain = error[:, 0] / (error[0, 0] + 0.05**2)
        estimate = estimate + np.outer(state[:, 0] + 0.05 * random.normal(size=SAMPLES) - estimate[:, 0], gain)
        error = error - np.outer(gain, error[0])
        states.append(state)
        estimates.append(estimate)
        if k < 6:
            correction = sum(estimates[j] @ uncertainty.policy.history_gain(k, j).T for j in range(k + 1))
            missed = 0.2 * (commands[k] + correction) * random.normal(size=(SAMPLES, 1))
            state = state @ A.T + (correction + missed) @ B.T + random.multivariate_normal([0, 0], WHITE, SAMPLES)
            estimate, error = estimate @ A.T + correction @ B.T, A @ error @ A.T + WHITE + B @ B.T * missed.var()
    return np.array(states), np.array(estimates)


def assert_same(predicted, samples):
    sigma = np.sqrt(np.diagonal(predicted, axis1=1, axis2=2))
    scale = sigma[:, :, None] * sigma[:, None, :]
    np.testing.assert_allclose(samples.mT @ samples / SAMPLES / scale, predicted / scale, atol=0.02)


@pytest.mark.parametrize("method", ["state-feedback", "block-cholesky"])
def test_predictions_match_a_linear_simulation(solve_text, method):
    problem, design = solve_text(MODEL, method=method, max_tightenings=0)
    assert design.status == "converged"
    states, estimates = simulate(problem, design)
    assert_same(design.uncertainty.state_covariance, states)
    assert_same(design.uncertainty.error_covariance, states - estimates)
    assert design.reports["travel"] == pytest.approx(np.std(states[-1, :, 0] - states[0, :, 0]), rel=0.01)
    assert np.mean(states[-1, :, 0] - states[0, :, 0] > 1.2) == pytest.approx(0.01, abs=0.001)


def test_lemma_2_turns_the_papers_gains_into_gains_on_the_estimates(solved):
    """K-hat = K (I + B K)^-1, with K block diagonal."""
    problem, design = solved("oscillator", method="block-cholesky")
    policy, count, rate, step = design.uncertainty.policy, 25, 0.5, 0.2
    cosh, sinh = np.cosh(rate * step), np.sinh(rate * step)
    a, b = np.array([[cosh, sinh / rate], [rate * sinh, cosh]]), np.array([[(cosh - 1) / rate**2], [sinh / rate]])
    assert len(problem.layout.steps) == count

    def lower(block, shape):
        return np.block([[block(k, j) if j <= k else np.zeros(shape) for j in range(count)] for k in range(count)])

    stacked_b = lower(lambda k, j: np.linalg.matrix_power(a, k - j - 1) @ b * (j < k), (2, 1))
    stacked_k = lower(lambda k, j: policy.gain[k] * (j == k), (1, 2))
    expected = stacked_k @ np.linalg.inv(np.eye(2 * count) + stacked_b @ stacked_k)
    np.testing.assert_allclose(lower(policy.history_gain, (1, 2)), expected, atol=1e-7 * np.abs(expected).max())


def test_between_nodes_joins_the_nodes(solved):
    problem, design = solved("corridor")
    states, covariances = between(problem, design, 4, np.array([0.0, 1.0]))
    np.testing.assert_allclose(states, problem.layout.unpack(design.point).states[4:6], atol=1e-7)
    np.testing.assert_allclose(covariances, design.uncertainty.state_covariance[4:6], atol=1e-12)


def test_an_exact_measurement_taken_twice_is_no_trouble():
    prior = np.array([[2.0, 0.0], [1.0, 1.0]])
    update, _ = measure(prior, Measurements(np.array([[1.0, 0.0], [1.0, 0.0]]), np.zeros(2)))
    np.testing.assert_allclose(update.error_factor @ update.error_factor.T, [[0, 0], [0, 1]], atol=1e-12)
    np.testing.assert_allclose(update.innovation_factor @ update.innovation_factor.T, [[4, 2], [2, 1]])


@pytest.mark.parametrize("mean", [0.0, 0.7, 5.0])
def test_expected_norm(mean):
    assert mean + expected_norm(np.array([[mean]]), np.array([[[4.0]]])).excess[0] == pytest.approx(
        foldnorm.mean(mean / 2, scale=2)
    )
    expected = ncx2.expect(np.sqrt, args=(3, mean**2))
    assert mean + expected_norm(np.array([[0, mean, 0]]), np.eye(3)[None]).excess[0] == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize("most", [0, 1000])
def test_principal_axes_keep_the_covariance_by_either_way(monkeypatch, most):
    monkeypatch.setattr(linear_flights, "MOST_BY_SVD", most)
    random = np.random.default_rng(0)
    sigma = np.logspace(-6, 6, 9)[:, None]
    factor = sigma * random.normal(size=(9, 4)) @ random.normal(size=(4, 20))
    found = linear_flights._principal(factor)
    assert found.shape == (9, 4)
    assert found @ found.T / sigma / sigma.T == pytest.approx(factor @ factor.T / sigma / sigma.T, abs=1e-9)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_factor_with_mostly_empty_rows_is_still_triangular(batch):
    wide = np.zeros((*batch, 20, 7))
    wide[..., [2, 11, 12, 19], :] = np.random.default_rng(0).standard_normal((*batch, 4, 7))
    factor = triangular(wide)
    assert factor @ factor.mT == pytest.approx(wide @ wide.mT, abs=1e-12)
    assert factor.shape == (*batch, 20, 20) and not np.triu(factor, 1).any()
    assert not triangular(0 * wide).any()
