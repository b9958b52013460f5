"""The quantile of a sum of norms, J = sum of c[k] |y[k]|, as the optimiser models it.

In Hermite polynomials, J is its mean, a linear part L, and a rest Q that is the sum of each norm's own Q[k]. With s
the sigma of J, the quantile z sigmas out is shared among those by their covariances with J (Euler's allocation):

    quantile = sum of c[k] (w[k] q[k] + (1 - w[k]) E|mean[k] + g[k] dy[k]|) + (sigma(L) / s) z sigma(L).

Here q[k] is the norm's own quantile. A correction that is all of the cost counts at that, and one among many that are
independent at its mean. One that is correlated with L is g times as large in the flights of the tail:

    w[k] = cov(Q[k], Q) / (s c[k] sigma(|y[k]|)),      g[k]^2 = 1 + (pi / 2) (z cov(y[k], L) / s)^2 / tr P[k].

A sum of many is less skewed than each of them, so w is moved from what a normal sum would have toward that value by

    corr(Q[k], Q) (3 - 1 / n^2) / 2,      n = cov(Q[k], Q) / var(Q[k]),

which gives the third cumulant of a long chain of quadratic forms whose correlations decay geometrically.

The factors are held in a subproblem, which is then convex in the means, and are found anew after each step. Where
flights of the linear model (`rtdsl.lincov.prediction`) show this formula to be off, their value is the one reported.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from rtdsl.compile.chance_constraints import Total
from rtdsl.compile.problem import Problem
from rtdsl.lincov.closed_loop import ClosedLoop
from rtdsl.lincov.norm_spreads import Blend, NormTerm, batches, rounding_of
from rtdsl.lincov.norm_statistics import LEAST_SIGMAS, NormStatistic
from rtdsl.lincov.terms import Term
from rtdsl.numerics.floors import LEAST_DIVISOR
from rtdsl.numerics.sqrt_factors import lengths

LEAST_ROUNDING = 0.03  # of the largest: where nothing is commanded or corrected, the norm has no direction to go by
LEAST_LINEAR = 1e-2  # of the sigma: a smaller linear part adds a ten-thousandth, and is left out
EXCITED = 1e-7  # a singular value of a factor whose rows have unit length, below which a direction has no spread


@dataclass(frozen=True, eq=False)
class Tails:
    """``blends`` has z, w and g^2 by spread, and ``weights`` has sigma(L) / s for a linear part and 1 for any other.

    ``roundings`` are the values of all the totals' symbols of that name.
    """

    blends: Blend
    weights: np.ndarray
    roundings: np.ndarray

    @staticmethod
    def first(problem: Problem) -> "Tails":
        """Before any policy is known: each norm as if it were all of the cost."""
        sigmas, weights = np.array([spread.sigmas for spread in problem.spreads]), np.ones(len(problem.spreads))
        weights[[total.linear for total in problem.totals]] = 0.0
        blends = Blend(sigmas, 1.0 * (sigmas >= LEAST_SIGMAS), np.ones(sigmas.size))
        return Tails(blends, weights, np.zeros(sum(len(total.parts) for total in problem.totals)))


def statistics_of(terms: Sequence[NormTerm], inflation: np.ndarray, sigmas: float = 0.0) -> list[NormStatistic]:
    """Of each norm's expectation, or with some ``sigmas`` of its quantile. ``inflation`` is by spread."""
    found: dict[int, NormStatistic] = {}
    for batch in batches([len(term.into) for term in terms]):
        chosen = [terms[i] for i in batch]
        means, covariances = (
            np.array([t.statistic.mean for t in chosen]),
            np.array([t.argument_covariance for t in chosen]),
        )
        each = np.full(len(chosen), sigmas)
        statistics = Blend(each, np.sign(each), inflation[[term.spread for term in chosen]]).of(means, covariances)
        found |= {i: statistics[j] for j, i in enumerate(batch)}
    return [found[i] for i in range(len(terms))]


def roundings_of(total: Total, terms: Sequence[NormTerm], inflation: np.ndarray) -> np.ndarray:
    """For each part: the t with which hypot(|y|, t) has the slope of the norm's expectation."""
    found = np.zeros(len(total.parts))
    sizes = [np.trace(term.argument_covariance) * inflation[term.spread] for term in terms]
    for term, statistic in zip(terms, statistics_of(terms, inflation), strict=True):
        factor = inflation[term.spread]
        rounding = rounding_of(statistic, term.argument_covariance, factor)
        least = LEAST_ROUNDING * max(sizes) ** 0.5
        found[term.spread - total.parts[0]] = max(rounding, least - statistic.size)
    return found


def tail_factors(
    total: Total, weights: np.ndarray, terms: Sequence[NormTerm], linear: Term | None, loop: ClosedLoop
) -> tuple[np.ndarray, np.ndarray, float]:
    """w and g^2 for each of these parts, which have these ``weights`` c; and sigma(L) / s. ``linear`` is L itself."""
    c, z, statistics = weights, total.sigmas, statistics_of(terms, np.ones(total.linear))
    spreads = [term.argument_covariance for term in terms]
    size, trace = np.array([each.size for each in statistics]), np.array([spread.trace() for spread in spreads])
    variances, along = np.reshape([variances_of(*pair) for pair in zip(statistics, spreads, strict=True)], (-1, 2)).T
    own = c**2 * np.maximum(variances - along, 0.0)  # of each Q[k]
    with_rest, with_linear = _covariances(loop, terms, statistics, np.sign(c) * own**0.5, linear)
    with_rest = np.maximum(with_rest + own, 0.0)

    whole = linear.factor**2 * linear.covariance.true[0, 0] if linear else 0.0
    missed = np.maximum(trace - along, 0.0)  # a mass has about this as noise of its own, which is Q over again
    is_burnt = np.array([total.is_burnt[term.spread - total.parts[0]] for term in terms], bool)
    variance = max(whole - is_burnt @ (c**2 * missed**2 / np.maximum(missed + 2 * size**2, LEAST_DIVISOR)), 0.0)
    sigma = max(variance + with_rest.sum(), LEAST_DIVISOR) ** 0.5
    of_linear = variance / sigma / whole**0.5 if variance > (LEAST_LINEAR * sigma) ** 2 else 0.0

    half, shares = _half_normal(z), np.zeros(len(terms))
    if z >= LEAST_SIGMAS:
        pairs = zip(statistics_of(terms, np.ones(total.linear), z), statistics, strict=True)
        tails = np.array([quantile.excess - expected.excess for quantile, expected in pairs])
        unskewed = np.minimum(z * variances**0.5 / np.maximum(tails, LEAST_DIVISOR), 1.0)
        correlation = np.minimum(with_rest / np.sqrt(np.maximum(own * with_rest.sum(), LEAST_DIVISOR)), 1.0)
        skew = correlation * (3 - (own / np.maximum(with_rest, own + LEAST_DIVISOR)) ** 2) / 2
        shares = with_rest / np.maximum(sigma * c * variances**0.5, LEAST_DIVISOR) * (c > 0)
        shares = np.minimum(shares * (unskewed + skew * (1 - unskewed)), 1.0)
    tilt = np.pi / 2 * (z / sigma) ** 2 * with_linear / np.maximum(trace, LEAST_DIVISOR) * (c > 0)
    return shares, np.minimum(1 + tilt, max(half**2 * np.pi / 2, 1.0)), of_linear


def variances_of(expected: NormStatistic, covariance: np.ndarray) -> tuple[float, float]:
    """Of a norm that has this expectation, and of its linear part."""
    whole = covariance.trace() - expected.excess * (2 * expected.size + expected.excess)
    return max(float(whole), 0.0), float(expected.by_mean @ covariance @ expected.by_mean)


def tail_sigmas(sigmas: float) -> float:
    """How far out the like quantile of a sum of norms is: the geometric mean of a normal's and a half-normal's."""
    return float(np.sqrt(sigmas * (_half_normal(sigmas) - (2 / np.pi) ** 0.5) / (1 - 2 / np.pi) ** 0.5))


def _half_normal(sigmas: float) -> float:
    """The like quantile of the size of a standard normal variable."""
    return -NormalDist().inv_cdf(NormalDist().cdf(-sigmas) / 2)


def _covariances(
    loop: ClosedLoop,
    terms: Sequence[NormTerm],
    statistics: Sequence[NormStatistic],
    sigmas: np.ndarray,
    linear: Term | None,
) -> tuple[np.ndarray, np.ndarray]:
    """For each norm, the covariance of Q[k] with those of the other norms, and the square of that of y[k] with L.

    They are taken through the whitened estimate e, with e[k+1] = M[k] e[k] + noise. With Q[k] = e' G[k] e, a sweep
    each way gathers the other rows: S[k] = M' (S + G)[k+1] M, and R[k+1] = M (R + G)[k] M'. Then the covariance is
    2 tr(G (S + R)), by Isserlis's theorem.
    """
    factor, (rows, size, _) = loop.estimate_factor, loop.estimate_factor.shape
    scale = lengths(factor[1:])[:, :, None]
    moved = np.linalg.pinv(factor[1:] / scale, EXCITED) @ (loop.transition @ factor[:-1] / scale)
    moved /= np.maximum(np.linalg.norm(moved, 2, axis=(1, 2)), 1.0)[:, None, None]
    last = np.array([term.output.rows[-1] for term in terms], int)
    readings = [
        term.into @ term.output.weights[-1] @ loop.joint_factor[row] for term, row in zip(terms, last, strict=True)
    ]
    forms = np.zeros((len(terms), size, size))
    for i, (term, statistic, reading) in enumerate(zip(terms, statistics, readings, strict=True)):
        product = statistic.by_covariance @ term.argument_covariance
        sigma = max(2 * np.vdot(product, product.T), LEAST_DIVISOR) ** 0.5
        forms[i] = reading.T @ statistic.by_covariance @ reading * sigmas[i] / sigma
    own, line = np.zeros((rows, size, size)), np.zeros((rows, size))
    np.add.at(own, last, forms)
    if linear:
        line[linear.output.rows] = linear.factor * (linear.output.weights @ loop.joint_factor[linear.output.rows])[:, 0]
    later, earlier, ahead, behind = own.copy(), 0 * own, line.copy(), 0 * line
    for k in range(rows - 1):
        earlier[k + 1], behind[k + 1] = moved[k] @ (earlier[k] + own[k]) @ moved[k].T, moved[k] @ (behind[k] + line[k])
        j = rows - 2 - k
        later[j] += moved[j].T @ later[j + 1] @ moved[j]
        ahead[j] += ahead[j + 1] @ moved[j]
    with_linear = [
        np.square(reading @ (ahead + behind)[row]).sum() for reading, row in zip(readings, last, strict=True)
    ]
    return 2 * (forms * ((later + earlier)[last] - forms)).sum(axis=(1, 2)), np.array(with_linear)
