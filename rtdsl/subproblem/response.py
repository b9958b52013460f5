"""A policy that is found outside the subproblem, as the subproblem sees it: by how its spreads answer their prices.

The policy is the best one at the prices p. To change the spreads by ds = L w then costs it -p . ds + |w|^2 / 2, where
L L' is its compliance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtdsl.subproblem.cones import Cones, Unknowns

MOST_FALL = 0.7  # of a spread, in one step


@dataclass(frozen=True, eq=False)
class Response:
    spreads: np.ndarray  # those that answer
    values: np.ndarray
    prices: np.ndarray
    root: sparse.coo_array  # L


class RespondingSpreads:
    def __init__(self, response: Response, count: int, unknowns: Unknowns, cones: Cones) -> None:
        """Of the ``count`` spreads that there are."""
        self._response, self.unknowns = response, unknowns.new(response.root.shape[1])
        size, root = response.spreads.size, response.root
        self._unit = np.maximum(np.abs(response.values), abs(root).max(axis=1).toarray() * 1e-4)
        self._unit = np.where(self._unit > 0, self._unit, 1.0)
        self._shares = unknowns.new(size)
        self._into = sparse.csr_array((self._unit, (response.spreads, np.arange(size))), shape=(count, size))
        rows = cones.zero.extend(np.zeros(size))
        cones.zero.add(rows, self._shares, -1.0)
        cones.zero.add(rows[root.row], self.unknowns[root.col], root.data / self._unit[root.row])
        cones.nonnegative.add(
            cones.nonnegative.extend(MOST_FALL * np.abs(response.values) / self._unit), self._shares, 1.0
        )

    def upper_bound(self, unknowns: Unknowns) -> tuple[sparse.csr_array, np.ndarray]:
        entries = np.ones(self._shares.size), (np.arange(self._shares.size), self._shares)
        chosen = sparse.csr_array(entries, shape=(self._shares.size, unknowns.count))
        return self._into @ chosen, np.zeros(self._into.shape[0])

    def change(self, solution: np.ndarray) -> np.ndarray:
        return self._into @ solution[self._shares]

    def cost(self, unknowns: Unknowns) -> tuple[np.ndarray, sparse.csr_array]:
        """Its gradient and its Hessian."""
        gradient = np.bincount(self._shares, -self._response.prices * self._unit, unknowns.count)
        return gradient, sparse.diags_array(np.bincount(self.unknowns, minlength=unknowns.count).astype(float)).tocsr()
