"""The nominal and its covariance at enough times to draw smoothly."""

from dataclasses import dataclass

import numpy as np

from rtdsl.lincov.interpolation import between
from rtdsl.output.plots.marks import without_rounding
from rtdsl.output.result import Result

_POINTS, _POINTS_WITH_SAMPLES = 720, 320  # each sample is drawn through as many


@dataclass(frozen=True, eq=False)
class Curve:
    """SI units. ``places`` has each point's row, with a fraction if it lies inside a segment."""

    places: np.ndarray  # (points,)
    states: np.ndarray  # (points, states)
    covariances: np.ndarray | None  # (points, states, states)

    def along(self, by_row: np.ndarray) -> np.ndarray:
        """Values (..., rows) at each point, by straight lines."""
        low, high = np.floor(self.places).astype(int), np.ceil(self.places).astype(int)
        return by_row[..., low] + (self.places - low) * (by_row[..., high] - by_row[..., low])


def trace(result: Result) -> Curve:
    """A solve that did not converge has only its nodes, since its segments need not join."""
    design, steps = result.design, result.problem.layout.steps
    places, states = [np.arange(len(steps) + 1.0)], [result.trajectory.states]
    covariances = [design.uncertainty.state_covariance] if design.uncertainty else []
    points = _POINTS_WITH_SAMPLES if result.verification else _POINTS
    pieces = points // len(steps) if design.status == "converged" else 1
    shares = np.arange(1, pieces) / max(pieces, 1)
    for k, step in enumerate(steps):
        if shares.size and not step.is_jump:
            inside, covariance = between(result.problem, design, k, shares)
            places.append(k + shares)
            states.append(inside)
            if covariance is not None:
                covariances.append(covariance)
    order = np.argsort(np.concatenate(places))
    return Curve(
        places=np.concatenate(places)[order],
        states=without_rounding(np.concatenate(states)[order], design.state_scale),
        covariances=np.concatenate(covariances)[order] if covariances else None,
    )
