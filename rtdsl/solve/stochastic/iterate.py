"""A point of SCvx*, with its policy and all that is held through a step from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from rtdsl.lincov.analysis import Analysis, CovarianceAnalysis
from rtdsl.lincov.closed_loop import ClosedLoop
from rtdsl.lincov.differences import Differences
from rtdsl.lincov.pricing import Pricing
from rtdsl.lincov.terms import Term
from rtdsl.solve.stochastic import tuning
from rtdsl.subproblem.response import Response


@dataclass(frozen=True, eq=False)
class Feedback:
    """What a solve under uncertainty carries from one run of SCvx* to the next, besides its `StageResult`."""

    lincov: CovarianceAnalysis
    pricing: Pricing | None  # None for a policy that does not follow the path
    typical: np.ndarray  # (controls,) the sigma of a large correction
    caution: float  # of the guard, or 0 without one
    floor: float = tuning.FIRST_FLOOR
    differences: Differences | None = None  # at the last reference
    least_typical: np.ndarray | float = 0.0  # effort is judged by ``typical``, and would drive it down without end
    calibrations: int = 0  # of the totals' tails
    by_riccati: bool = False  # whether the policy is found by sweeps, and not in the subproblem

    def priced(
        self, loop: ClosedLoop, terms: list[tuple[Term, np.ndarray]], effort: float, by_noise: np.ndarray | float
    ) -> "Feedback":
        """With these weights on the terms' covariances, on the feedback used, and on each step's joint covariance."""
        spread = loop.control_covariance
        more = np.diag(np.r_[np.zeros(loop.system.states), effort / len(spread) / self.typical**2])
        return replace(
            self, pricing=Pricing.of(self.lincov, terms, np.tile(more, (len(spread), 1, 1)) + by_noise, spread)
        )


@dataclass(frozen=True, eq=False)
class Settlement:
    """Where the search for a policy by Riccati sweeps has ended."""

    prices: np.ndarray  # of the rows: those at which the policy is the best
    firmness: np.ndarray  # that the rows were offered with
    directions: Mapping[int, np.ndarray]  # by spread: how those of a largest eigenvalue share its price
    response: Callable[[], Response | None]
    unsettled: float  # what the search might yet gain
    unseen: float  # what its change of the correlations has cost, which no spread shows
    is_rough: bool  # whether it gained so much that the tails of the totals are out of date


@dataclass(frozen=True, eq=False)
class Iterate:
    z: np.ndarray
    spreads: np.ndarray
    duals: np.ndarray
    analysis: Analysis | None = None
    feedback: Feedback | None = None
    backoff: float = tuning.LEAST_BACKOFF
    moved: float = np.inf  # the length of the step that led here
    earlier_spreads: np.ndarray | None = None
    settlement: Settlement | None = None
