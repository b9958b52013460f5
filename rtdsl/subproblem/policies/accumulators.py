"""Extra states that carry the earlier parts of outputs which span several rows, so that every output is local."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtdsl.lincov.outputs import Output
from rtdsl.numerics.sqrt_factors import lengths

INDEPENDENT = 1e-9  # a singular value of rows of unit length: a smaller one adds less than the conic solver resolves


@dataclass(frozen=True, eq=False)
class Accumulators:
    """With y the accumulators and d the row's estimate and command, y_(k+1) = carry[k] y_k + record[k] d_k.

    An output is its last row's ``weights`` times d, plus its ``recall`` times y.
    """

    carry: np.ndarray  # (steps, memory, memory)
    record: np.ndarray  # (steps, memory, states + controls)
    recall: dict[Output, np.ndarray]  # (size, memory)


def accumulate(outputs: Sequence[Output], steps: int, sigma: np.ndarray) -> Accumulators:
    """As few as will do: a basis of what the open outputs have gathered. ``sigma`` is typical of each entry of d."""
    gathered = {output: np.zeros((output.size, 0)) for output in outputs}
    spanning = [output for output in outputs if len(output.rows) > 1]
    bases, rank = [], 0
    for k in range(steps):
        live = [output for output in spanning if output.rows[0] <= k < output.rows[-1]]
        parts = [np.zeros((0, rank + len(sigma)))]
        for output in live:
            here = output.weights[output.rows == k].sum(axis=0) * sigma
            parts.append(np.hstack([_widened(gathered[output], rank), here]))
        table = np.vstack(parts)
        _, singular, right = np.linalg.svd(table / lengths(table)[:, None], full_matrices=False)
        basis = right[singular > INDEPENDENT]
        gathered |= {output: part @ basis.T for output, part in zip(live, parts[1:], strict=True)}
        bases.append((basis[:, :rank], basis[:, rank:] / sigma))
        rank = len(basis)

    memory = max(len(old) for old, _ in bases)
    carry, record = np.zeros((steps, memory, memory)), np.zeros((steps, memory, len(sigma)))
    for k, (old, new) in enumerate(bases):
        carry[k, : len(old), : old.shape[1]], record[k, : len(new)] = old, new
    return Accumulators(carry, record, {output: _widened(part, memory) for output, part in gathered.items()})


def _widened(matrix: np.ndarray, width: int) -> np.ndarray:
    return np.hstack([matrix, np.zeros((len(matrix), width - matrix.shape[1]))])
