"""One-sided confidence bounds. Each is wrong with a probability of at most ``error``."""

from dataclasses import dataclass

import numpy as np

LEAST_COUNT = 1e-9  # the beta function is undefined at a count of zero, whose bound is zero anyway
ERROR_PARTS = 10  # of a lower bound's chance of error: Markov's bound, the weaker, has one, and Student's the rest
TRIAL_CAP = 3  # medians: one wild flight must not hide the evidence of the rest


def least_share(count: np.ndarray, flights: int, error: float) -> np.ndarray:
    """Clopper and Pearson's lower bound on a probability."""
    from scipy.special import betaincinv

    return np.where(count > 0, betaincinv(np.maximum(count, LEAST_COUNT), flights - count + 1, error), 0.0)


def most_share(count: np.ndarray, flights: int, error: float) -> np.ndarray:
    return 1 - least_share(flights - count, flights, error)


@dataclass(frozen=True, eq=False)
class SampleSpread:
    """The root of the largest eigenvalue of a second moment, at each site. ``scatter`` is its standard error.

    That eigenvalue is biased upward, since its direction is picked to fit the samples. So ``trials`` (sites, groups)
    has each group's mean square along the direction that the groups *before* it picked, which is not.
    """

    seen: np.ndarray
    scatter: np.ndarray
    trials: np.ndarray

    @staticmethod
    def of(sums: np.ndarray, counts: np.ndarray) -> "SampleSpread":
        """``sums`` (sites, groups, n, n) has the outer products of the ``counts`` flights in each group."""
        is_finite = np.isfinite(sums).all(axis=(1, 2, 3))
        sums, counts = np.where(is_finite[:, None, None, None], sums, 0.0)[:, counts > 0], counts[counts > 0]
        variances, axes = np.linalg.eigh(np.cumsum(sums, axis=1))
        seen, direction = np.sqrt(np.maximum(variances[:, -1, -1], 0) / counts.sum()), axes[..., -1]
        along = np.einsum("si,sgij,sj->sg", direction[:, -1], sums, direction[:, -1]) / counts
        trials = np.einsum("sgi,sgij,sgj->sg", direction[:, :-1], sums[:, 1:], direction[:, :-1]) / counts[1:]
        scatter = _standard_error(along) / np.where(seen > 0, 2 * seen, 1.0)
        trials = np.where(is_finite[:, None], np.maximum(trials, 0), np.inf)
        return SampleSpread(np.where(is_finite, seen, np.inf), scatter, trials)

    def least(self, error: float) -> np.ndarray:
        """The better of Student's bound and Markov's, which needs no assumption but only sees gross failures.

        Student's takes the trials capped, so that one wild flight cannot hide the evidence of the rest, and then their
        cube roots, which are close to normal. Both steps can only lower the mean, so the bound holds for heavy tails.
        """
        is_finite = np.isfinite(self.seen)
        markov = np.where(is_finite, 0.0, np.inf)
        if self.trials.shape[1] < 2:
            return markov
        trials = np.where(is_finite[:, None], self.trials, 0.0)
        markov += error / ERROR_PARTS * trials.mean(axis=1)
        roots = np.cbrt(np.minimum(trials, TRIAL_CAP * np.median(trials, axis=1, keepdims=True)))
        student = roots.mean(axis=1) - _student(roots.shape[1], (1 - 1 / ERROR_PARTS) * error) * _standard_error(roots)
        return np.minimum(np.sqrt(np.maximum(markov, student**3)), self.seen)

    def most(self, error: float) -> np.ndarray:
        """Approximate, as any upper bound on a moment must be: a rare, wild flight may not have been drawn."""
        if not self.trials.shape[1]:
            return np.full_like(self.seen, np.inf)
        return self.seen + _student(self.trials.shape[1] + 1, error) * self.scatter


def _student(groups: int, error: float) -> float:
    from scipy.special import stdtrit

    return float(-stdtrit(groups - 1, error))


def _standard_error(values: np.ndarray) -> np.ndarray:
    return values.std(axis=1) / np.sqrt(max(values.shape[1] - 1, 1))
