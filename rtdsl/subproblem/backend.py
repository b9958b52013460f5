"""The conic solver. `ConicSolver.solve` is all that another one would have to replace."""

import logging
import os
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Any

import cvxpy as cp

LOG = logging.getLogger(__name__)

SETTINGS = {"max_threads": 1, "direct_solve_method": "qdldl", "max_iter": 100}
# With Clarabel's own diagonal of 1e-8 the factorisation breaks down on about every other subproblem. One step of
# refinement takes the larger diagonal out again. The data are whitened, and equilibration only spoils that.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"static_regularization_constant": 1e-7, "iterative_refinement_max_iter": 1, "equilibrate_enable": False},
    {"static_regularization_constant": 1e-7, "iterative_refinement_max_iter": 2},
    {"static_regularization_constant": 1e-6, "equilibrate_enable": False},
)
USABLE = 1e-5  # the largest residual of a solve that did not end as "optimal"

_STANDARD_ERROR = threading.Lock()


class ConicStatus(Enum):
    SOLVED = "solved"
    BAD_DATA = "its data are not finite"
    FAILED = "no attempt gave a usable answer"


class ConicSolver:
    """The subproblems of one run are alike, so the settings that served last are tried first."""

    def __init__(self) -> None:
        self._attempts = list(ATTEMPTS)

    def solve(self, problem: cp.Problem, accuracy: float) -> ConicStatus:
        """Clarabel may give up, or call its answer inaccurate, on a problem that is fine: the residuals decide."""
        tolerances = {"tol_gap_abs": accuracy, "tol_gap_rel": accuracy, "tol_feas": accuracy}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                data, chain, inverse = problem.get_problem_data(
                    cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, solver_opts={}
                )
            except ValueError:
                return ConicStatus.BAD_DATA
            for attempt in self._attempts:
                answer = None
                with _surviving_panics():
                    try:
                        answer = chain.solve_via_data(problem, data, solver_opts=SETTINGS | tolerances | attempt)
                    except (cp.SolverError, ValueError) as error:
                        LOG.info("Clarabel: %s", error)
                if answer is None:
                    continue
                gap = abs(answer.obj_val - answer.obj_val_dual) / max(1.0, abs(answer.obj_val))
                if all(residual <= max(USABLE, 10 * accuracy) for residual in (answer.r_prim, answer.r_dual, gap)):
                    self._attempts = [attempt, *(other for other in self._attempts if other is not attempt)]
                    problem.unpack_results(_Accepted(answer), chain, inverse)
                    return ConicStatus.SOLVED
                LOG.info("Clarabel: %s, with %s", answer.status, attempt)
        return ConicStatus.FAILED


@contextmanager
def _surviving_panics() -> Iterator[None]:
    """Rust reports a broken assertion on standard error, and then raises what is not an `Exception`."""
    with _STANDARD_ERROR, tempfile.TemporaryFile() as held:
        try:
            original = os.dup(2)
        except OSError:  # there is no standard error to keep clean
            original = os.dup(held.fileno())
        os.dup2(held.fileno(), 2)
        try:
            yield
        except BaseException as error:
            if type(error).__name__ != "PanicException":
                raise
            held.truncate(0)
            held.seek(0)
            LOG.info("Clarabel broke down: %s", error)
        finally:
            os.dup2(original, 2)
            os.close(original)
            held.seek(0)
            if text := held.read():
                os.write(2, text)


class _Accepted:
    """Clarabel's answer, with a status under which CVXPY will unpack it."""

    status = "Solved"

    def __init__(self, answer: object) -> None:
        self._answer = answer

    def __getattr__(self, name: str) -> object:
        return getattr(self._answer, name)
