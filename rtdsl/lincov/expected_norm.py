"""The expected norm of a normal vector, and its derivatives."""

from dataclasses import dataclass

import numpy as np

from rtdsl.numerics.floors import LEAST_DIVISOR

SPACING = 0.25  # of the trapezoidal rule in log s, which converges geometrically: this is good to rounding
GRID = np.exp(np.arange(-50, 50, SPACING))[:, None]
LEAST_VARIANCE = 1e-8  # of the mean square: the slope in a variance that is nothing at all may be infinite
CENTRED = 1e-6  # of what the spread adds to the norm: a smaller mean counts as zero, where its slope is 0 / 0


@dataclass(frozen=True, eq=False)
class ExpectedNorm:
    """``excess`` is E|y| - |mean|. The slopes are those of E|y|, in the mean and in the covariance."""

    mean: np.ndarray
    excess: float
    by_mean: np.ndarray
    by_covariance: np.ndarray

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.mean))

    @property
    def across(self) -> np.ndarray:
        """The part of the slope in the mean that is not along it."""
        return self.by_mean - self.mean * (self.mean @ self.by_mean) / (self.size**2 or 1.0)

    @property
    def rounding(self) -> float:
        """The t for which hypot(|mean|, t) has the slope of E|y| along the mean, or at zero its curvature."""
        if self.size > CENTRED * self.excess:
            slope = min(self.mean @ self.by_mean / self.size, 1.0)
            return float(self.size * np.sqrt(1 - slope**2) / slope)
        return float(0.5 / np.linalg.eigvalsh(self.by_covariance)[0]) if self.excess else 0.0


def expected_norm(mean: np.ndarray, covariance: np.ndarray) -> ExpectedNorm:
    """With v the principal variances and m the mean along their axes, by Frullani's kind of integral:

    E|y| = integral over s > 0 of (1 - phi(s)) s^(-3/2) ds / (2 sqrt(pi)),
    phi(s) = E exp(-s |y|^2) = product of exp(-s m^2 / (1 + 2 s v)) / sqrt(1 + 2 s v).
    """
    variances, axes = np.linalg.eigh(covariance)
    variances, along = np.maximum(variances, 0.0), mean @ axes
    if not (square := variances.sum() + along @ along) > LEAST_DIVISOR:
        return ExpectedNorm(mean, 0.0, 0 * mean, np.zeros(covariance.shape))
    s = GRID / square
    weights = SPACING / np.sqrt(4 * np.pi * s[:, 0])

    def logarithm(variances: np.ndarray) -> np.ndarray:
        return -(np.log1p(2 * s * variances) / 2 + s * along**2 / (1 + 2 * s * variances)).sum(axis=1)

    excess = weights @ (np.expm1(-s[:, 0] * (along @ along)) - np.expm1(logarithm(variances)))
    variances = np.maximum(variances, LEAST_VARIANCE * square)
    weights, shrunk = weights * np.exp(logarithm(variances)), s / (1 + 2 * s * variances)
    by_covariance = np.diag(weights @ shrunk) - 2 * (weights * (shrunk * along).T) @ (shrunk * along)
    return ExpectedNorm(mean, max(excess, 0.0), axes @ (2 * weights @ shrunk * along), axes @ by_covariance @ axes.T)
