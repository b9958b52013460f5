"""CasADi functions called on NumPy arrays in place, since converting to `casadi.DM` costs more than most calls."""

import os
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np

CASADI_LOCK = threading.RLock()  # its symbols, and the MUMPS inside its IPOPT, are not thread-safe
KEPT_BUFFERS = 64  # for each function: one for each number of rows that it was lately called with
THREADED_WORK = 400_000  # instructions in a call, above which starting threads pays


def call(function: ca.Function, *inputs: np.ndarray) -> list[np.ndarray]:
    """The nonzeros of each output."""
    buffer, run = function.buffer()
    return _run(buffer, run, inputs, [function.nnz_out(i) for i in range(function.n_out())])


def _run(buffer: Any, run: Callable[[], None], inputs: Sequence[np.ndarray], shapes: Sequence[Any]) -> list[np.ndarray]:
    arguments = [np.ascontiguousarray(value, float).ravel() for value in inputs]
    results = [np.empty(shape) for shape in shapes]
    for i, argument in enumerate(arguments):
        buffer.set_arg(i, argument.data)
    for i, result in enumerate(results):
        buffer.set_res(i, result.ravel().data)
    run()
    return results


class Batched:
    """A function applied to each row of its arguments. Results are dense, and have a leading axis for the rows."""

    def __init__(self, inputs: list[ca.SX], outputs: list[ca.SX]) -> None:
        self._shapes = [output.shape for output in outputs]
        self._function = ca.Function("batched", inputs, [ca.densify(output.T) for output in outputs])
        self._buffer = lru_cache(KEPT_BUFFERS)(partial(_mapped, self._function))

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        count = len(inputs[0])
        buffer, run, _ = self._buffer(count, threading.get_ident())
        return _run(buffer, run, inputs, [(count, *shape) for shape in self._shapes])


def _mapped(function: ca.Function, count: int, _thread: int) -> tuple[Any, Callable[[], None], ca.Function]:
    """A buffer to call the function ``count`` times. It is working memory, so each thread has its own."""
    threads = min(os.cpu_count() or 1, count * function.n_instructions() // THREADED_WORK, count, 8)
    mapped = function.map(count, "thread", threads) if threads > 1 else function.map(count)
    return *mapped.buffer(), mapped


def pattern(matrix: ca.SX) -> np.ndarray:
    """(2, nonzeros): the row and column of each nonzero, in the order in which `call` gives them."""
    return np.array(matrix.sparsity().get_triplet(), int).reshape(2, -1)
