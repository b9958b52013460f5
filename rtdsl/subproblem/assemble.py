"""One convex subproblem, put together and solved by Clarabel."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from rtdsl.lincov.policy import Policy
from rtdsl.scvx.penalty import Merit, Penalty
from rtdsl.subproblem.cones import Cones, Unknowns
from rtdsl.subproblem.mean import LocalModel, VirtualBuffer, add_cones
from rtdsl.subproblem.policies.steering import SteeringInputs
from rtdsl.subproblem.spreads import SteeredSpreads

# Whitened data need no iterative refinement, which takes a third of the time. It is kept for a second try.
SETTINGS = {"max_threads": 1, "direct_solve_method": "qdldl", "max_iter": 100}
ATTEMPTS = ({"iterative_refinement_enable": False}, {"iterative_refinement_enable": True})
USABLE = 1e-5  # the largest residual of a solve that did not end as "optimal"


@dataclass(frozen=True, eq=False)
class Solved:
    step: np.ndarray
    spread_change: np.ndarray
    predicted: Merit
    duals: np.ndarray
    radius_dual: float
    unsettled: float  # what the policy may yet gain: by tangents that are not at their roots, and in effort
    policy: Policy | None


def solve_subproblem(
    model: LocalModel, penalty: Penalty, radius: float, method: str, inputs: SteeringInputs | None, accuracy: float
) -> Solved | None:
    """None if the solver fails. Without a ``inputs`` the spreads stay as they are."""
    unknowns, cones = Unknowns(), Cones()
    step = unknowns.new(model.z.size)
    add_cones(model, step, cones)
    spreads = SteeredSpreads(method, inputs, model.by_spread, unknowns, cones) if inputs else None
    unknowns.close()

    slopes, values = model.jacobian @ sparse.eye_array(step.size, unknowns.count), model.values
    gradient = np.zeros(unknowns.count)
    if spreads:
        added_slopes, added = spreads.upper_bound(unknowns)
        slopes, values, gradient = slopes + added_slopes, values + added, spreads.effort_gradient(unknowns)
        accuracy = accuracy if spreads.is_priced else min(accuracy, 1e-8)  # the effort is a small part of the cost
    variable = unknowns.variable
    rows = VirtualBuffer(slopes[: model.rows] @ variable + values[: model.rows], penalty)
    trust = [variable[: model.trusted] <= radius, variable[: model.trusted] >= -radius]
    cost = (gradient + slopes[[-1]].toarray()[0]) @ variable + rows.price
    if model.curvature.nnz:
        cost += cp.quad_form(variable[: step.size], model.curvature / 2, assume_PSD=True)
    if not _solve(cp.Problem(cp.Minimize(cost), [*rows.constraints, *trust, *cones.constraints(unknowns)]), accuracy):
        return None

    solution, duals = variable.value, rows.duals()
    moved, change, unsettled, policy = solution[step], np.zeros(model.by_spread.shape[1]), 0.0, None
    if spreads:
        measures, prices = spreads.steering.measures(solution), np.r_[duals, np.zeros(model.cone_slacks.size), 1.0]
        change, policy = spreads.change(measures), spreads.steering.policy(solution)
        unsettled = spreads.unsettled(solution, measures, prices)
    predicted = model.values + model.jacobian @ moved + model.by_spread @ change
    is_at_edge = np.abs(moved[: model.trusted]) > 0.9 * radius
    return Solved(
        step=moved,
        spread_change=change,
        predicted=Merit(predicted[-1] + moved @ model.curvature @ moved / 2, predicted[: model.rows]),
        duals=duals,
        radius_dual=float((trust[0].dual_value + trust[1].dual_value) @ is_at_edge),
        unsettled=unsettled,
        policy=policy,
    )


def _solve(problem: cp.Problem, accuracy: float) -> bool:
    """Clarabel may give up, or call its answer inaccurate, on a problem that is fine: the residuals decide."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data, chain, inverse = problem.get_problem_data(
                cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, solver_opts={}
            )
            tolerances = {"tol_gap_abs": accuracy, "tol_gap_rel": accuracy, "tol_feas": accuracy}
            for attempt in ATTEMPTS:
                answer = chain.solve_via_data(problem, data, solver_opts=SETTINGS | tolerances | attempt)
                gap = abs(answer.obj_val - answer.obj_val_dual) / max(1.0, abs(answer.obj_val))
                if all(residual <= max(USABLE, 10 * accuracy) for residual in (answer.r_prim, answer.r_dual, gap)):
                    problem.unpack_results(_Accepted(answer), chain, inverse)
                    return True
    except (cp.SolverError, ValueError):  # the second for data that are not finite
        pass
    return False


class _Accepted:
    """Clarabel's answer, with a status under which CVXPY will unpack it."""

    status = "Solved"

    def __init__(self, answer: object) -> None:
        self._answer = answer

    def __getattr__(self, name: str) -> object:
        return getattr(self._answer, name)
