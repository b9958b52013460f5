"""IPOPT, which ships in CasADi, on a program given as NumPy callables with fixed sparsity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-7,
    # A high barrier that falls slowly is a homotopy from smooth thrust to bang-bang, which avoids poor local optima.
    "mu_init": 1.0,
    "mu_allow_fast_monotone_decrease": "no",
    "mu_superlinear_decrease_power": 1.2,
    "mu_linear_decrease_factor": 0.3,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-6,
    "acceptable_iter": 8,
    "theta_max_fact": 3.0,  # the rows are scaled, so a step that misses them by much more than 1 is wild
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,  # a cone is smooth only while its slack is positive
    "diverging_iterates_tol": 1e9,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
}


@dataclass(frozen=True, eq=False)
class Nlp:
    """Minimise the last of ``values``, with the others at most zero, or zero where ``is_equality``.

    Entries of a pattern may repeat, and then add up. ``hessian`` takes a weight for each value.
    """

    values: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]
    hessian: Callable[[np.ndarray, np.ndarray], np.ndarray]
    jacobian_pattern: np.ndarray
    hessian_pattern: np.ndarray
    is_equality: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class Answer:
    status: str  # IPOPT's own word
    x: np.ndarray
    multipliers: np.ndarray

    @property
    def is_optimal(self) -> bool:
        return self.status in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")


Watcher = Callable[[np.ndarray, np.ndarray], bool]
"""Sees each iterate and its values, and returns whether to stop."""


def run_ipopt(nlp: Nlp, start: np.ndarray, watch: Watcher, **settings: Any) -> Answer:
    size, rows = len(start), len(nlp.is_equality)
    values, slopes = _remembering(nlp.values), _remembering(nlp.jacobian)
    in_rows, is_upper = nlp.jacobian_pattern[0] < rows, nlp.hessian_pattern[0] <= nlp.hessian_pattern[1]
    jacobian = Packing(nlp.jacobian_pattern, in_rows, (rows, size))
    hessian = Packing(nlp.hessian_pattern, is_upper, (size, size))
    cost_columns = nlp.jacobian_pattern[1, ~in_rows]

    def cost(x: np.ndarray, *_: np.ndarray) -> np.ndarray:
        return values(x)[-1:]

    def constraints(x: np.ndarray, *_: np.ndarray) -> np.ndarray:
        return values(x)[:-1]

    dense = ca.Sparsity.dense
    point, scalar, column = [dense(size), dense(0)], dense(1), dense(rows)
    callbacks = {
        "f": _Callback(point[:1], [(scalar, cost)]),
        "g": _Callback(point[:1], [(column, constraints)]),
        "grad_f": _Callback(
            point, [(scalar, cost), (point[0], lambda x, _: np.bincount(cost_columns, slopes(x)[~in_rows], size))]
        ),
        "jac_g": _Callback(point, [(column, constraints), (jacobian.sparsity, lambda x, _: jacobian(slopes(x)))]),
        "hess_lag": _Callback(
            [*point, scalar, column],
            [(hessian.sparsity, lambda x, _, weight, weights: hessian(nlp.hessian(x, np.r_[weights, weight])))],
        ),
        "iteration_callback": _Callback(
            [point[0], scalar, column, point[0], column, point[1]],
            [(scalar, lambda x, f, g, *_: np.array([float(watch(x.copy(), np.r_[g, f]))]))],
        ),
    }
    symbol = ca.MX.sym("x", size)
    options = {name: callback for name, callback in callbacks.items() if len(name) > 1}
    quiet = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
    statement = {"x": symbol, "f": callbacks["f"](symbol), "g": callbacks["g"](symbol)}
    solver = ca.nlpsol(
        "nlp", "ipopt", statement, {**options, **quiet, "inputs_check": False, "ipopt": SETTINGS | settings}
    )
    found = solver(x0=start, lbx=nlp.lower, ubx=nlp.upper, lbg=np.where(nlp.is_equality, 0.0, -np.inf), ubg=0.0)
    for callback in callbacks.values():
        if callback.error:
            raise callback.error
    return Answer(solver.stats()["return_status"], found["x"].full().ravel(), found["lam_g"].full().ravel())


def _remembering(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    last: list[np.ndarray] = []

    def remembered(x: np.ndarray) -> np.ndarray:
        if not last or not np.array_equal(last[0], x):
            last[:] = x.copy(), function(x)
        return last[1]

    return remembered


class Packing:
    """Adds up the chosen entries of a pattern into the nonzeros of a CasADi matrix."""

    def __init__(self, pattern: np.ndarray, chosen: np.ndarray, shape: tuple[int, int]) -> None:
        height = max(shape[0], 1)
        keys, self._places = np.unique(pattern[1, chosen] * height + pattern[0, chosen], return_inverse=True)
        self._chosen = chosen
        starts = np.searchsorted(keys // height, np.arange(shape[1] + 1))
        self.sparsity = ca.Sparsity(*shape, starts.tolist(), (keys % height).tolist())

    def __call__(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self._places, entries[self._chosen])


class _Callback(ca.Callback):
    """An exception cannot cross IPOPT, so it is kept in ``error``."""

    def __init__(self, inputs: Sequence[ca.Sparsity], outputs: Sequence[tuple[ca.Sparsity, Callable[..., np.ndarray]]]):
        super().__init__()
        self._inputs, self._outputs = inputs, outputs
        self.error: BaseException | None = None
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return self._inputs[i]

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self._outputs[i][0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[memoryview | None], results: Sequence[memoryview | None]) -> int:
        pairs = zip(arguments, self._inputs, strict=True)
        inputs = [np.frombuffer(given) if given else np.zeros(shape.nnz()) for given, shape in pairs]
        for result, (_, compute) in zip(results, self._outputs, strict=True):
            if result:
                try:
                    np.frombuffer(result)[:] = np.nan if self.error else compute(*inputs)
                except BaseException as error:
                    self.error, np.frombuffer(result)[:] = error, np.nan
        return 0
