"""Sparse affine maps, gathered block by block, so that CVXPY sees a few large expressions and no small ones."""

from functools import cache

import cvxpy as cp
import numpy as np
from scipy import sparse


class Unknowns:
    """Hands out the positions of one long variable, which exists once `close` is called."""

    variable: cp.Variable

    def __init__(self) -> None:
        self.count = 0

    def new(self, *shape: int) -> np.ndarray:
        positions = self.count + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.count += positions.size
        return positions

    def close(self) -> None:
        self.variable = cp.Variable(self.count)


class Affine:
    """A vector that is an affine function of the unknowns, and grows by `extend`."""

    def __init__(self) -> None:
        self._constants: list[tuple[np.ndarray, np.ndarray]] = []
        self._entries: list[list[np.ndarray]] = []
        self.size = 0

    def extend(self, constant: np.ndarray) -> np.ndarray:
        """Appends elements, and returns their positions in the shape of ``constant``."""
        rows = self.size + np.arange(constant.size).reshape(constant.shape)
        self.size += constant.size
        self.shift(rows, constant)
        return rows

    def shift(self, rows: np.ndarray, constant: np.ndarray) -> None:
        self._constants.append((rows.ravel(), constant.ravel()))

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray | float) -> None:
        """Entries, broadcast against one another."""
        self._entries.append([part.ravel() for part in np.broadcast_arrays(rows, columns, values)])

    def add_blocks(self, rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> None:
        """``blocks`` (..., r, c) at ``rows`` (..., r) and ``columns`` (..., c)."""
        self.add(rows[..., :, None], columns[..., None, :], blocks)

    def of(self, unknowns: Unknowns) -> cp.Expression:
        rows, columns, values = (
            np.concatenate(part) for part in zip(*self._entries, [np.zeros(0, int)] * 3, strict=True)
        )
        used = values != 0
        matrix = sparse.csr_array((values[used], (rows[used], columns[used])), shape=(self.size, unknowns.count))
        return matrix @ unknowns.variable + np.bincount(*map(np.concatenate, zip(*self._constants, strict=True)))


class Cones:
    """Affine vectors that must lie in cones, batched by kind and size. A symmetric matrix is `packed`."""

    def __init__(self) -> None:
        self.zero, self.nonnegative = Affine(), Affine()
        self._semidefinite: dict[int, Affine] = {}
        self._second_order: dict[int, Affine] = {}
        self._constraints: dict[int, cp.Constraint] = {}

    def semidefinite(self, size: int) -> Affine:
        return self.nonnegative if size == 1 else self._semidefinite.setdefault(size, Affine())

    def second_order(self, size: int) -> Affine:
        """Groups of ``size`` elements, the first of which bounds the norm of the others."""
        return self._second_order.setdefault(size, Affine())

    def constraints(self, unknowns: Unknowns) -> list[cp.Constraint]:
        found = [self.zero.of(unknowns) == 0] if self.zero.size else []
        found += [self.nonnegative.of(unknowns) >= 0] if self.nonnegative.size else []
        for size, affine in self._second_order.items():
            table = cp.reshape(affine.of(unknowns), (size, -1), order="F")
            found.append(cp.SOC(table[0], table[1:], axis=0))
        for size, affine in self._semidefinite.items():
            starts = np.arange(0, affine.size, size * (size + 1) // 2)
            index = (starts[:, None, None] + places(size)).ravel(order="F")
            found.append(cp.PSD(cp.reshape(affine.of(unknowns)[index], (len(starts), size, size), order="F")))
            self._constraints[size] = found[-1]
        return found

    def dual(self, size: int, first_row: int) -> np.ndarray:
        """Once solved, the multiplier of the semidefinite matrix, larger than 1 by 1, that starts in this row."""
        duals = np.reshape(self._constraints[size].dual_value, (-1, size, size))
        return duals[first_row // (size * (size + 1) // 2)]


@cache
def triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(size)
    return rows, columns


@cache
def places(size: int) -> np.ndarray:
    """(size, size): where each entry of a symmetric matrix is in its packed form."""
    index, (rows, columns) = np.zeros((size, size), int), triangle(size)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index


def packed(matrix: np.ndarray) -> np.ndarray:
    """The upper triangle, row by row."""
    return matrix[(..., *triangle(matrix.shape[-1]))]


def congruence(factor: np.ndarray) -> np.ndarray:
    """The matrix that takes packed S to packed F S F'. Leading axes are a batch."""
    (i, j), (p, q) = triangle(factor.shape[-2]), triangle(factor.shape[-1])
    left, right = factor[..., i, :], factor[..., j, :]
    return (left[..., p] * right[..., q] + left[..., q] * right[..., p]) * np.where(p == q, 0.5, 1.0)
