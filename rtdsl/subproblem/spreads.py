"""How a policy's unknowns reach the rows and the cost: by way of the terms, and then the spreads."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from rtdsl.lincov.terms import Term
from rtdsl.subproblem.cones import Cones, Unknowns
from rtdsl.subproblem.policies.block_cholesky import BlockCholesky
from rtdsl.subproblem.policies.state_feedback import StateFeedback
from rtdsl.subproblem.policies.steering import Steering, SteeringInputs

METHODS: Mapping[str, type[Steering]] = {"state-feedback": StateFeedback, "block-cholesky": BlockCholesky}
# Beside a cost of 1, the feedback used weighs enough to break ties, or where it costs nothing else, to be least.
TIE_WEIGHT, EFFORT_WEIGHT = 1e-5, 3e-4


class SteeredSpreads:
    """``by_spread`` has a row for each of a local model's values, the last of which is the cost."""

    def __init__(
        self, method: str, inputs: SteeringInputs, by_spread: sparse.csr_array, unknowns: Unknowns, cones: Cones
    ) -> None:
        self.steering, self._inputs = METHODS[method](inputs, unknowns, cones), inputs
        terms = inputs.terms
        self._references = np.array([term.reference for term in terms])
        self._weights = _one_in_each_row([t.weight for t in terms], [t.spread for t in terms], by_spread.shape[1]).T
        self._by_term = sparse.csr_array(by_spread @ self._weights)
        self.is_priced = bool(self._by_term[[-1]].count_nonzero())
        self.effort_weight = TIE_WEIGHT if self.is_priced else EFFORT_WEIGHT

    def upper_bound(self, unknowns: Unknowns) -> tuple[sparse.csr_array, np.ndarray]:
        """Of the change of each spread: its slopes in the unknowns, and its constant."""
        bounds = self.steering.bounds
        slopes = _one_in_each_row([b.slope for b in bounds], [b.unknown for b in bounds], unknowns.count)
        return self._weights @ slopes, self._weights @ (np.array([b.constant for b in bounds]) - self._references)

    def effort_gradient(self, unknowns: Unknowns) -> np.ndarray:
        return self.effort_weight * np.bincount(*self.steering.effort, unknowns.count)

    def change(self, solution: np.ndarray) -> np.ndarray:
        return self._weights @ (self.steering.measures(solution) - self._references)

    def priced(self, prices: np.ndarray) -> list[tuple[Term, np.ndarray]]:
        """Each term, with the weight that these prices of the values put on its output's covariance."""
        rows = zip(self._inputs.terms, prices @ self._by_term, self.steering.gradients(), strict=False)
        return [(term, price * gradient) for term, price, gradient in rows]

    def unsettled(self, solution: np.ndarray, prices: np.ndarray) -> float:
        """What the policy may yet gain at these prices of the values: by tangents off their roots, and in effort."""
        pairs = zip(self.steering.measures(solution), self.steering.bounds, strict=True)
        gaps = np.array([(root - b.tangent) ** 2 / (2 * b.tangent) if b.tangent else 0.0 for root, b in pairs])
        positions, weights = self.steering.effort
        effort = 0.0 if self.is_priced else EFFORT_WEIGHT * abs(solution[positions] @ weights - self._inputs.effort)
        return float(np.abs(prices @ self._by_term) @ gaps + effort)


def _one_in_each_row(values: Sequence[float], columns: Sequence[int], width: int) -> sparse.csr_array:
    entries = np.array(values, float), (np.arange(len(values)), np.array(columns, int))
    return sparse.csr_array(entries, shape=(len(values), width))
