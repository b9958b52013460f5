"""Statistics of a function of independent standard normals, by sampling with a fixed seed."""

from collections.abc import Callable
from math import ceil

import numpy as np

FIRST_STRIDE = 0.6  # of a Markov step, in sigmas: a middling one, which then adapts towards that share

Function = Callable[[np.ndarray], np.ndarray]
"""From normals (size, samples) to values (samples,)."""

EVEN_AXES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31)  # a prime for each; later axes would gain nothing from it
FEWEST_IN_TAIL = 64  # samples beyond a quantile, which then is good to about 1% of a normal's or 3% of its square's
LEVEL_SHARE = 4  # each level of subset simulation keeps one sample in this many
MOVES = 2  # Markov steps between the samples of a level, which makes them nearly independent
ACCEPTANCE = 0.44  # the share of those steps that mixes a chain fastest


def normals(size: int, count: int) -> np.ndarray:
    """(size, count) quasi-random normals whose mean and covariance are exact, so that a quadratic's mean is too.

    The first axis is evenly spaced, the next few have Richtmyer's sequence (i sqrt(prime) mod 1), and the rest are
    random. SciPy's Sobol points are no better here, and take longer to import than all of this takes to run.
    """
    from scipy.special import ndtri

    middles = np.arange(count // 2) + 0.5
    points = np.vstack([middles / count, np.outer(np.sqrt(EVEN_AXES), middles) % 1])[:size]
    half = np.vstack([ndtri(points), np.random.default_rng(0).standard_normal((size - len(points), count // 2))])
    if 8 * size <= count:
        half = np.linalg.inv(np.linalg.cholesky(half @ half.T / half.shape[1])) @ half
    return np.hstack([half, -half])


def largest_sigma(samples: np.ndarray) -> float:
    """The largest principal standard deviation of (elements, samples)."""
    covariance = np.atleast_2d(np.cov(samples, ddof=int(samples.shape[1] > 1)))
    return float(np.sqrt(np.linalg.eigvalsh(covariance)[-1])) if np.isfinite(covariance).all() else np.nan


def upper_quantile(function: Function, points: np.ndarray, risk: float) -> float:
    """The value that the function exceeds with this probability. ``points`` are normals; NaN counts as exceeding.

    A far tail is reached by subset simulation (S.-K. Au and J. L. Beck, "Estimation of small failure probabilities in
    high dimensions by subset simulation", Probabilistic Engineering Mechanics 16, 2001). Each level keeps the largest
    values and regrows the sample from them, by steps that leave the normal distribution as it is,

        z' = sqrt(1 - s^2) z + s w,

    and that are taken only if they stay above the level. It needs no gradient, and finds both tails of a square.
    """

    def exceeding(points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(function(points), nan=np.inf, posinf=np.inf, neginf=-np.inf)

    random, count, stride = np.random.default_rng(0), points.shape[1], FIRST_STRIDE
    values = exceeding(points)
    is_far = risk * count < FEWEST_IN_TAIL
    while is_far and risk * LEVEL_SHARE**2 < 1:  # these samples are random, so the last level needs many in the tail
        order = np.argsort(values)
        kept = order[-count // LEVEL_SHARE :]
        level, risk = values[kept[0]], risk * LEVEL_SHARE
        if level == values[kept[-1]]:
            break  # the function has a largest value, and this is it

        if np.count_nonzero(values == level) > len(kept) // 8:
            kept = np.flatnonzero(values > level)  # a plateau, as of max(x, 0), is left behind whole
            risk *= count / LEVEL_SHARE / len(kept)
            if risk >= 1:
                return float(level)
            level, kept = np.nextafter(level, np.inf), np.resize(kept, count // LEVEL_SHARE)
        here, heights, grown = points[:, kept], values[kept], []
        for move in range(MOVES * LEVEL_SHARE):
            proposed = np.sqrt(1 - stride**2) * here + stride * random.standard_normal(here.shape)
            found = exceeding(proposed)
            is_taken = found >= level
            here, heights = np.where(is_taken, proposed, here), np.where(is_taken, found, heights)
            stride = min(stride * np.exp(2 * (is_taken.mean() - ACCEPTANCE)), 1.0)
            if (move + 1) % MOVES == 0:
                grown.append((here, heights))
        points, values = (np.hstack(parts) for parts in zip(*grown, strict=True))
    rank = min(ceil(risk * count), count - 1)
    return float(np.sort(values)[::-1][rank - 1 : rank + 1].mean())
