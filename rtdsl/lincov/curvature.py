"""What linear covariance analysis leaves out of each step, taken as noise.

An optimiser that did not see this would let dispersions and corrections grow to wherever the linear model says they
are cheapest, and the flights would not follow. With H_i the Hessian of the step's state i in its state and command,
whose covariance is Sigma, the terms d' H_i d / 2 have the second moments (Isserlis's theorem)

    M[i, j] = tr(H_i Sigma H_j Sigma) / 2 + tr(H_i Sigma) tr(H_j Sigma) / 4.

The filter propagates its estimate through the same equations, so this reaches the truth and the estimate alike.

On a fine mesh the terms of neighbouring steps are alike and add up, where fresh noise would average out. So M counts
as many times as there are steps over which it lasts.
"""

from dataclasses import dataclass

import numpy as np

from rtdsl.numerics.sqrt_factors import psd_factor

# The terms last until the motion has turned by this angle, but for no longer than this share of the segments.
LASTING_ANGLE, LASTING_SHARE = 0.15, 1 / 40


def lasting_steps(transitions: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """(steps,) from each step's A and its length. A jump's terms are its own."""
    most = LASTING_SHARE * np.count_nonzero(durations)
    if most <= 1:
        return np.ones(durations.size)
    angles = np.abs(np.linalg.eigvals(transitions) - 1).max(axis=1)
    return np.where(durations > 0, np.maximum(LASTING_ANGLE / np.maximum(angles, LASTING_ANGLE / most), 1.0), 1.0)


@dataclass(frozen=True, eq=False)
class Curvature:
    hessian: np.ndarray  # (steps, bent, states + controls, states + controls)
    bent: np.ndarray  # the states that have any such terms, which a bias has not
    states: int
    caution: float  # how many times over the terms count

    def noise_factor(self, step: int, factor: np.ndarray) -> np.ndarray:
        """(states, any): of caution^2 M, for Sigma = factor factor'."""
        whitened, noise = factor.T @ self.hessian[step] @ factor, np.zeros((self.states, factor.shape[1] ** 2 + 1))
        mean = np.trace(whitened, axis1=1, axis2=2)[:, None] / 2
        noise[self.bent] = self.caution * np.hstack([whitened.reshape(len(whitened), -1) / 2**0.5, mean])
        return noise

    def slope(self, step: int, covariance: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """In Sigma, of the sums of caution^2 M with these ``weights`` (sums, states, states)."""
        hessian = self.hessian[step]
        mixed, product = np.tensordot(self._own(weights), hessian, 1), hessian @ covariance
        means = np.trace(product, axis1=1, axis2=2)[:, None, None]
        return self.caution**2 * (product @ mixed + means * mixed / 2).sum(axis=1)

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """Hessians whose noise has a trace that is the sum of caution^2 M with these ``weights`` (steps, n, n)."""
        return self.caution * np.einsum("kir,kiab->krab", psd_factor(self._own(weights)), self.hessian)

    def _own(self, weights: np.ndarray) -> np.ndarray:
        return weights[:, self.bent[:, None], self.bent]
