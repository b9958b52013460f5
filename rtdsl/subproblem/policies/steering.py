"""What both ways of steering the covariance take and give."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rtdsl.lincov.closed_loop import ClosedLoop
from rtdsl.lincov.policy import Policy
from rtdsl.lincov.terms import Term
from rtdsl.subproblem.cones import Cones, Unknowns

# Made-up noise, as a share of each state's sigma. It keeps factors invertible, and gains sane, in the directions
# that nothing excites. It only ever makes a subproblem more cautious.
FICTITIOUS = 1e-4
NO_VARIANCE = 1e-40  # stands for that of a state which nothing spreads or moves, so that it too can be whitened


@dataclass(frozen=True, eq=False)
class SteeringInputs:
    """The reference, and the terms that the subproblem is to steer."""

    loop: ClosedLoop
    terms: Sequence[Term]
    typical: np.ndarray  # (controls,) the sigma of a large correction
    floor: float  # the share of ``typical`` below which a correction counts as nothing
    trend: np.ndarray  # for each spread, the factor by which it is expected to change
    is_harmful: np.ndarray  # for each term: whether it pays to make it smaller, and not larger
    damping: float = 0.0  # what it costs to double every covariance, which keeps the policy near the reference's

    @property
    def effort(self) -> float:
        """The feedback that the reference uses."""
        return float((np.diagonal(self.loop.control_covariance, axis1=1, axis2=2) / self.typical**2).mean(axis=0).sum())

    @cached_property
    def fictitious_factor(self) -> np.ndarray:
        """(rows, states, states)"""
        variance = np.diagonal(self.loop.state_covariance, axis1=1, axis2=2)
        moved = np.abs(self.loop.system.slopes.control[:, : variance.shape[1]]) @ self.typical
        usual = np.maximum(variance.max(axis=0), moved.max(axis=0) ** 2)
        sigma = FICTITIOUS * np.sqrt(variance + FICTITIOUS * np.where(usual > 0, usual, NO_VARIANCE))
        return sigma[:, :, None] * np.eye(variance.shape[1])


@dataclass(frozen=True)
class Bound:
    """A term's measure is at most ``constant + slope * unknown``."""

    unknown: int
    slope: float
    constant: float = 0.0
    tangent: float | None = None  # where the bound of a root is tight, unless a floor has moved that


class Steering(Protocol):
    """Adds its unknowns and cones when it is made."""

    bounds: list[Bound]  # for each term
    effort: tuple[np.ndarray, np.ndarray]  # unknowns and weights: the feedback used, about 1 for a typical policy
    is_tangent: bool  # whether the bounds are only tight at the reference
    follows_path: bool  # whether the gains can follow a change of the path; if not, the policy is for A and B held

    def __init__(self, inputs: SteeringInputs, unknowns: Unknowns, cones: Cones) -> None: ...

    def measures(self, solution: np.ndarray) -> np.ndarray:
        """Each term's measure, as tight as the solution allows."""

    def policy(self, solution: np.ndarray, share: float, usual: np.ndarray) -> Policy:
        """This ``share`` of the way from the reference's. ``usual`` has gains for what the solution leaves open."""

    def gradients(self) -> list[np.ndarray]:
        """Once solved, the slope of each term's bound in its output's covariance, if the gains follow the path."""
