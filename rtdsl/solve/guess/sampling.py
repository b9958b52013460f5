"""Points of the unit cube from which to start: evenly spread, or the best that a cheap merit can find."""

from collections.abc import Callable

import numpy as np

EXPLORED = 1 / 3  # of the evaluations are spread evenly; the rest are drawn about the best so far
GENERATIONS = 12
WIDEST, NARROWEST = 0.15, 0.02  # the spread of a generation's draws falls from one to the other
APART = 0.4  # of the spacing of an even grid: two points closer than this in every coordinate count as one


def even_points(size: int, first: int, count: int, seed: int) -> np.ndarray:
    """(count, size), from the ``first`` on: Kronecker's sequence, by the generalised golden ratio.

    SciPy's Sobol sequence would take longer to import than most solves do.
    """
    ratio = 2.0
    for _ in range(60):  # the root of x^(size + 1) = x + 1
        ratio = (1 + ratio) ** (1 / (size + 1))
    offset = np.random.default_rng(seed).random(size) if seed else 0.5
    return (offset + np.outer(first + 2 + np.arange(count), ratio ** -np.arange(1.0, size + 1))) % 1


def best_points(
    merit: Callable[[np.ndarray], float], size: int, first: int, count: int, evaluations: int, seed: int
) -> np.ndarray:
    """At most ``count`` distinct points of low merit, the best first, by an evolution strategy that keeps niches."""
    random = np.random.default_rng([seed, first])
    points = even_points(size, first, max(int(EXPLORED * evaluations), count), seed)
    merits = np.array([merit(point) for point in points])
    brood = (evaluations - len(points)) // GENERATIONS
    for spread in np.geomspace(WIDEST, NARROWEST, GENERATIONS * (brood > 0)):
        parents = _distinct(points, merits, count)
        chosen = parents[(len(parents) * random.random(brood) ** 2).astype(int)]  # the better, the more often
        children = 1 - np.abs(1 - np.abs(chosen + spread * random.standard_normal(chosen.shape)) % 2)  # reflected
        points, merits = np.vstack([points, children]), np.r_[merits, [merit(child) for child in children]]
    return _distinct(points, merits, count)


def _distinct(points: np.ndarray, merits: np.ndarray, count: int) -> np.ndarray:
    """The best points that are apart, with closer ones after them if those are too few."""
    order, kept = np.argsort(merits, kind="stable"), list[int]()
    apart = APART * count ** (-1 / points.shape[1])
    for i in order:
        if len(kept) < count and np.all(np.abs(points[kept] - points[i]).max(axis=1, initial=0.0) > apart):
            kept.append(i)
    return points[np.r_[kept, order[~np.isin(order, kept)]][:count]]
