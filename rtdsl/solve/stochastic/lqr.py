"""A first policy: a linear-quadratic regulator of the model's own outputs, as firm as its constraints need."""

import numpy as np
from scipy import sparse

from rtdsl.lincov.analysis import Analysis, CovarianceAnalysis
from rtdsl.lincov.policy import Policy
from rtdsl.lincov.system import LinearSystem
from rtdsl.solve.context import StageResult

MOST_TRIES = 7
STATE_WEIGHT = 1e-2  # on every scaled state, so that an unstable plant is held even where nothing constrains it


def no_feedback(system: LinearSystem) -> Policy:
    return Policy.of_gains(np.zeros((*system.flight.steerable.shape, system.states)))


def first_policy(lincov: CovarianceAnalysis, outcome: StageResult) -> Analysis:
    """The best of a few regulators, by cost and violation. Raises `numpy.linalg.LinAlgError` if none is finite."""
    form, system = outcome.form, lincov.system(outcome.point)
    state_scale, control_scale = form.scales.of_states_and_controls(lincov.linearizer.problem.layout)
    weights = np.tile(np.diag(STATE_WEIGHT / state_scale**2), (len(system.sensing), 1, 1))
    if not system.flight.steerable.any():
        return lincov.analyse(outcome.point, no_feedback(system), system)
    loose = lincov.analyse(outcome.point, regulator(system, weights, 1 / control_scale**2), system)
    entries, (rows, columns) = form.algebra.spread_jacobian(outcome.point, loose.spreads, form.tightening)
    slopes = sparse.csr_array(
        (np.abs(entries) / form.value_scale[rows + form.defects], (rows, columns)),
        shape=(form.algebra.rows + 1, len(loose.spreads)),
    ).sum(axis=0)
    for term in loose.terms:
        on_state, slope = term.output.weights[-1][:, : system.states], slopes[term.spread] * abs(term.weight)
        weights[term.output.rows[-1]] += (slope**2 if term.measure == "sigma" else slope) * on_state.T @ on_state

    def tried(price: float) -> tuple[float, Analysis]:
        analysis = lincov.analyse(outcome.point, regulator(system, weights, price / control_scale**2), system)
        values = form.values(outcome.z, analysis.spreads)
        misses = np.log1p(form.violations(values))
        return float(np.arcsinh(values[-1]) + misses.max() + misses.mean()), analysis

    best = tried(1.0)
    for factor in (1e-2, 1e2):  # downhill, toward firmer or else toward gentler
        for power in range(1, MOST_TRIES):
            if not (trial := tried(factor**power))[0] < best[0]:
                break
            best = trial
        if power > 1:
            break
    return best[1]


def regulator(system: LinearSystem, state_weights: np.ndarray, control_weights: np.ndarray) -> Policy:
    n, gains, to_go = system.states, no_feedback(system).gain, state_weights[-1]
    for k in reversed(range(len(gains))):
        state, control = system.slopes.state[k, :n], system.slopes.control[k, :n] * system.flight.steerable[k]
        gains[k] = -np.linalg.solve(np.diag(control_weights) + control.T @ to_go @ control, control.T @ to_go @ state)
        closed = state + control @ gains[k]
        to_go = state_weights[k] + closed.T @ to_go @ closed + gains[k].T * control_weights @ gains[k]
    return Policy.of_gains(gains)
