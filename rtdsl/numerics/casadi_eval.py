"""CasADi functions called on NumPy arrays in place, since converting to `casadi.DM` costs more than most calls."""

import os

import casadi as ca
import numpy as np

THREADED_WORK = 400_000  # instructions in a call, above which starting threads pays


def call(function: ca.Function, *inputs: np.ndarray) -> list[np.ndarray]:
    """The nonzeros of each output."""
    buffer, run = function.buffer()
    arguments = [np.ascontiguousarray(value, float).ravel() for value in inputs]
    results = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
    for i, argument in enumerate(arguments):
        buffer.set_arg(i, memoryview(argument))  # type: ignore[arg-type]
    for i, result in enumerate(results):
        buffer.set_res(i, memoryview(result))  # type: ignore[arg-type]
    run()
    return results


class Batched:
    """A function applied to each row of its arguments. Results are dense, and have a leading axis for the rows."""

    def __init__(self, inputs: list[ca.SX], outputs: list[ca.SX]) -> None:
        self._shapes = [output.shape for output in outputs]
        self._function = ca.Function("batched", inputs, [ca.densify(output.T) for output in outputs])
        self._maps: dict[int, ca.Function] = {}

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        count = len(inputs[0])
        if count not in self._maps:
            threads = min(os.cpu_count() or 1, count * self._function.n_instructions() // THREADED_WORK, count, 8)
            self._maps[count] = (
                self._function.map(count, "thread", threads) if threads > 1 else self._function.map(count)
            )
        results = call(self._maps[count], *inputs)
        return [result.reshape(count, *shape) for result, shape in zip(results, self._shapes, strict=True)]


def pattern(matrix: ca.SX) -> np.ndarray:
    """(2, nonzeros): the row and column of each nonzero, in the order in which `call` gives them."""
    return np.array(matrix.sparsity().get_triplet(), int).reshape(2, -1)
