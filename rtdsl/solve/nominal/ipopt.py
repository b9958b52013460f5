"""IPOPT, which ships in CasADi, on a program given as NumPy callables with fixed sparsity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from rtdsl.solve.ending import Ending

SETTINGS = {
    "option_file_name": "",  # or it would read any ipopt.opt in the current folder
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-7,
    # A barrier that falls slowly avoids poor local optima.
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
    # The rows are scaled already, and the minimum degree ordering suits a chain of steps.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
}
NEAR_ENOUGH = 1e-6  # violation, and slope of the Lagrangian beside the multipliers, of an iterate to fall back on
SMALL_GAP = 1e-4  # its duality gap, beside the cost
PATIENCE = 15  # iterations that bring no better one
ENDINGS = {  # by IPOPT's own word; any other means that it stalled
    "Solve_Succeeded": Ending.OPTIMAL,
    "Solved_To_Acceptable_Level": Ending.OPTIMAL,
    "Feasible_Point_Found": Ending.OPTIMAL,
    "Maximum_Iterations_Exceeded": Ending.OUT_OF_ITERATIONS,
    "Diverging_Iterates": Ending.DIVERGED,
    "Invalid_Number_Detected": Ending.UNDEFINED,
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
    ending: Ending
    x: np.ndarray
    multipliers: np.ndarray


Watcher = Callable[[np.ndarray, np.ndarray], bool]
"""Sees each iterate and its values, and returns whether to stop."""


def run_ipopt(nlp: Nlp, start: np.ndarray, watch: Watcher, **settings: Any) -> Answer:
    """IPOPT sees the change from the start, since it pushes a point off a bound by a share of that bound's size."""
    size, rows, is_fixed = len(start), len(nlp.is_equality), nlp.lower >= nlp.upper
    start = np.where(is_fixed, nlp.lower, start)
    values, slopes = _remembering(lambda x: nlp.values(start + x)), _remembering(lambda x: nlp.jacobian(start + x))
    if nlp.is_equality.sum() > (~is_fixed).sum():  # it would end the process, by a segmentation fault
        return Answer(Ending.STALLED, start, np.zeros(rows))
    if is_fixed.all():
        return Answer(Ending.OPTIMAL, start, np.zeros(rows))
    in_rows, is_upper = nlp.jacobian_pattern[0] < rows, nlp.hessian_pattern[0] <= nlp.hessian_pattern[1]
    jacobian = Packing(nlp.jacobian_pattern, in_rows, (rows, size))
    hessian = Packing(nlp.hessian_pattern, is_upper, (size, size))
    cost_columns = nlp.jacobian_pattern[1, ~in_rows]

    def cost(x: np.ndarray, *_: np.ndarray) -> np.ndarray:
        return values(x)[-1:]

    def constraints(x: np.ndarray, *_: np.ndarray) -> np.ndarray:
        return values(x)[:-1]

    fallback = _Fallback(nlp)

    def seen(x: np.ndarray, f: np.ndarray, g: np.ndarray, on_bounds: np.ndarray, on_rows: np.ndarray, _: Any) -> Any:
        found = np.r_[g, f]
        fallback.consider(start + x, found, lambda: slopes(x), on_bounds, on_rows)
        return np.array([float(watch(start + x, found) or fallback.is_overdue)])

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
            [
                (
                    hessian.sparsity,
                    lambda x, _, weight, weights: hessian(nlp.hessian(start + x, np.r_[weights, weight])),
                )
            ],
        ),
        "iteration_callback": _Callback(
            [point[0], scalar, column, point[0], column, point[1]],
            [(scalar, seen)],
        ),
    }
    symbol = ca.MX.sym("x", size)
    options = {name: callback for name, callback in callbacks.items() if len(name) > 1}
    quiet = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
    statement = {"x": symbol, "f": callbacks["f"](symbol), "g": callbacks["g"](symbol)}
    solver = ca.nlpsol(
        "nlp", "ipopt", statement, {**options, **quiet, "inputs_check": False, "ipopt": SETTINGS | settings}
    )
    found = solver(
        x0=0.0, lbx=nlp.lower - start, ubx=nlp.upper - start, lbg=np.where(nlp.is_equality, 0.0, -np.inf), ubg=0.0
    )
    for callback in callbacks.values():
        if callback.error:
            raise callback.error
    ending = ENDINGS.get(solver.stats()["return_status"], Ending.STALLED)
    if ending is not Ending.OPTIMAL and fallback.answer:
        return fallback.answer
    return Answer(
        ending, np.clip(start + found["x"].full().ravel(), nlp.lower, nlp.upper), found["lam_g"].full().ravel()
    )


class _Fallback:
    """The best iterate so far that is optimal for all practical purposes, if there is one.

    Where the optimum is not unique, IPOPT may take long steps along the flat directions as the barrier vanishes, and
    lose its way. An iterate counts if it is feasible, stationary, and has a small duality gap.
    """

    def __init__(self, nlp: Nlp) -> None:
        self.answer: Answer | None = None
        self._nlp, self._gap, self._age = nlp, np.inf, 0

    @property
    def is_overdue(self) -> bool:
        return self.answer is not None and self._age > PATIENCE

    def consider(
        self,
        x: np.ndarray,
        values: np.ndarray,
        slopes: Callable[[], np.ndarray],
        on_bounds: np.ndarray,
        on_rows: np.ndarray,
    ) -> None:
        nlp, rows = self._nlp, values[:-1]
        self._age += 1
        if not np.where(nlp.is_equality, np.abs(rows), rows).max(initial=0.0) < NEAR_ENOUGH:
            return
        is_free = nlp.lower < nlp.upper
        room = np.where(on_bounds > 0, nlp.upper - x, x - nlp.lower)
        gap = np.abs(on_rows * rows).sum() + np.abs(on_bounds * room)[is_free & np.isfinite(room)].sum()
        if gap < min(self._gap / 2, SMALL_GAP * abs(values[-1]) + NEAR_ENOUGH):
            (row, column), weights = nlp.jacobian_pattern, np.r_[on_rows, 1.0]
            gradient = np.bincount(column, weights[row] * slopes(), x.size) + on_bounds
            if np.abs(gradient[is_free]).max() < NEAR_ENOUGH * max(np.abs(on_rows).max(initial=0.0), 1.0):
                self.answer, self._gap, self._age = Answer(Ending.OPTIMAL, x, on_rows.copy()), gap, 0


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
