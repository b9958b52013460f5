"""The measurement update of the square-root Kalman filter, along the nominal."""

from dataclasses import dataclass

import numpy as np

from rtdsl.numerics.sqrt_factors import RANK, gram, lengths, triangular

# The second-order term of a measurement comes from an error that lasts from one node to the next, and has a long
# tail, while a filter takes it for fresh normal noise. So its variance counts this many times over, which
# navigators call underweighting (Zanetti, DeMars and Bishop, J. Guid. Control Dyn. 33(5), 2010).
UNDERWEIGHT = 9.0
# A filter that sees the states exactly takes each prediction to be off by this share of its sigma, where the
# equations are nonlinear. Otherwise it would read their second-order terms as news of the biases.
PREDICTION_ERROR = 1e-2
NO_SLOPE = 1e20  # in SI units: a derivative this large is that of a norm's guard at zero, and stands for none


@dataclass(frozen=True, eq=False)
class Measurements:
    """Those of one row: y = C x + (x' H x) / 2 + sigma w."""

    gradient: np.ndarray  # (measurements, states): C
    sigma: np.ndarray  # (measurements,)
    hessian: np.ndarray | None = None  # (measurements, some, some): H, unless they are all linear
    bends: np.ndarray | None = None  # (measurements, some): the states that each H is in, since most bend none

    def variance(self, prior: np.ndarray) -> np.ndarray:
        """R = sigma^2 + UNDERWEIGHT tr(H P H P) / 2, for the covariance P of the error before them.

        This is the Gaussian second-order filter (Jazwinski, Stochastic Processes and Filtering Theory, 1970).
        """
        if self.hessian is None:
            return self.sigma**2
        product = self.hessian @ prior[self._blocks]
        return self.sigma**2 + UNDERWEIGHT / 2 * np.maximum((product * product.mT).sum(axis=(1, 2)), 0.0)

    def pull_back(self, on_variance: np.ndarray, prior_factor: np.ndarray, on_prior: np.ndarray) -> None:
        """Adds to ``on_prior`` (sums, states, states) the slope in P of the sums ``on_variance @ R``."""
        if self.hessian is not None:
            curved = UNDERWEIGHT * self.hessian @ gram(prior_factor[self.bends]) @ self.hessian
            sums = np.arange(len(on_prior))[:, None, None, None]
            np.add.at(on_prior, (sums, *self._blocks), on_variance[:, :, None, None] * curved)

    @property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.bends is not None
        return self.bends[:, :, None], self.bends[:, None]


@dataclass(frozen=True, eq=False)
class Update:
    """A measurement, with e the error before it and w standard normal: the estimate gains absorbed e + noise w.

    Each array is (states, states), or in a `ClosedLoop` (rows, states, states).
    """

    innovation_factor: np.ndarray  # W: of what the estimate gains
    error_factor: np.ndarray  # E: of the error that is left
    absorbed: np.ndarray  # L C
    noise_factor: np.ndarray  # L R^(1/2)


def measure(prior_factor: np.ndarray, taken: Measurements) -> tuple[Update, np.ndarray]:
    """The update and the Kalman gain L. An orthogonal change of noise splits the prior error, with factor F:

        [R^(1/2), C F] V = [S^(1/2), 0],      [0, F] V = [W, E],      L = W S^(-1/2)

    An SVD stands where the usual filter has a QR, because exact or repeated measurements make S singular.
    """
    n, count = len(prior_factor), len(taken.sigma)
    if not count:
        return Update(np.zeros((n, n)), triangular(prior_factor), np.zeros((n, n)), np.zeros((n, n))), np.zeros((n, 0))
    sigma = np.sqrt(taken.variance(prior_factor @ prior_factor.T))
    innovation = np.hstack([np.diag(sigma), taken.gradient @ prior_factor])
    sizes = lengths(innovation)
    left, singular, right = np.linalg.svd(innovation / sizes[:, None])
    rank = int((singular > RANK * singular[0]).sum())
    turned = prior_factor @ right[:, count:].T
    revealed, hidden = turned[:, :rank], turned[:, rank:]
    hidden[np.sqrt(np.vecdot(hidden, hidden)) < RANK * lengths(prior_factor)] = 0.0
    gain = revealed / singular[:rank] @ left[:, :rank].T / sizes
    return Update(_square(revealed), _square(hidden), gain @ taken.gradient, _square(gain * sigma)), gain


def condition(prior_factor: np.ndarray, taken: Measurements) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """W, E, L and R^(1/2), for measurements of the error's first entries. Unless one is exact, a QR does."""
    (count, n), (size, columns) = taken.gradient.shape, prior_factor.shape
    if not count:
        return np.zeros((size, 0)), triangular(prior_factor), np.zeros((size, 0)), taken.sigma
    sigma = np.sqrt(taken.variance(prior_factor[:n] @ prior_factor[:n].T))
    array = np.zeros((count + size, count + columns))
    array[:count, :count], array[count:, count:] = np.diag(sigma), prior_factor
    array[:count, count:] = taken.gradient @ prior_factor[:n]
    if (sigma <= RANK * lengths(array[:count])).any():
        update, gain = measure(prior_factor, Measurements(taken.gradient @ np.eye(n, size), sigma))
        return update.innovation_factor, update.error_factor, gain, sigma
    lower = triangular(array)
    gained = lower[count:, :count]
    return gained, lower[count:, count:], np.linalg.solve(lower[:count, :count].T, gained.T).T, sigma


def _square(factor: np.ndarray) -> np.ndarray:
    return factor if factor.shape[0] == factor.shape[1] else triangular(factor)
