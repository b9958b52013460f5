"""Square roots of the filter's covariance, for a batch of flights.

Most states of a navigation study are biases, which are *still*: no step changes them. With the *moving* states first,
the factor is kept block triangular,

    F = [ own  shared_m ]
        [  0   shared_s ]

so that a step changes only the moving rows, and its noise is merged only with ``own``. With no still states, ``own``
is all of F. If all is linear and normal, one factor serves every flight.

No operation here depends on how the states are scaled, and all take singular factors.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from rtdsl.montecarlo.tuning import CHUNK

TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Gradient:
    """A measured value's, by the states on which it depends."""

    states: Sequence[int]
    slopes: np.ndarray  # (those, flights)

    def times(self, array: np.ndarray) -> np.ndarray:
        """(..., flights), for an array (all states, ..., flights)."""
        if len(self.states) == 1:
            return np.asarray(self.slopes[0] * array[self.states[0]])
        return np.asarray(np.einsum("jn,j...n->...n", self.slopes, array.take(self.states, axis=0)))


@dataclass(frozen=True, eq=False)
class Sight:
    """How a measured value sees a factor."""

    gradient: Gradient
    moving: Gradient  # its part by the rows of ``own``
    seen: np.ndarray  # (flights, still): the gradient times ``shared``


@dataclass(eq=False)
class Factor:
    """``own`` is small, and is worked on across the flights. ``shared`` is large, and goes to BLAS."""

    moving: np.ndarray  # the states, in order, that have a row in ``own``
    own: np.ndarray  # (moving, moving, flights)
    shared: np.ndarray  # (states, flights, still)

    @staticmethod
    def of(dense: np.ndarray, moving: np.ndarray) -> "Factor":
        """From any square factor (states, states, flights)."""
        still = np.delete(np.arange(len(dense)), moving)
        order, count = np.r_[still, moving], len(still)
        lower = triangular(dense[order]) if count else dense
        return Factor(moving, lower[count:, count:].copy(), lower[np.argsort(order), :count].mT.copy())

    @property
    def has_still(self) -> bool:
        return bool(self.shared.shape[2])

    def of_flights(self, values: np.ndarray) -> np.ndarray:
        """These (..., flights) as the factor needs them. If it is one for all flights, the first stands for all."""
        return values if values.shape[-1] == self.own.shape[2] else np.nan_to_num(values[..., :1])

    def take(self, flights: np.ndarray) -> "Factor":
        return Factor(self.moving, self.own.take(flights, axis=2), self.shared.take(flights, axis=1))

    def put(self, flights: np.ndarray, some: "Factor") -> None:
        self.own[..., flights], self.shared[:, flights] = some.own, some.shared

    def covariances(self, groups: Iterable[tuple[int, ...]]) -> dict[tuple[int, ...], np.ndarray]:
        """For each group of states, (those, those, flights)."""
        found, overlap = {}, cache(lambda i, j: np.vecdot(self.shared[i], self.shared[j]))
        for states in set(groups):
            inner, rows = self._rows(states)
            found[states] = own = np.einsum("icn,jcn->ijn", *[self.own[rows]] * 2)
            if self.has_still:
                shared = np.array([overlap(*sorted(pair)) for pair in product(states, repeat=2)])
                found[states] = shared.reshape(len(states), len(states), own.shape[2])
                found[states][np.ix_(inner, inner)] += own
        return found

    def step(self, transition: np.ndarray, wide: np.ndarray) -> None:
        """``transition`` (moving, states), or (moving, states, flights), moves ``shared``.

        ``wide`` (moving, columns, flights) is ``own`` after the step, beside the noise's columns. It is overwritten.
        """
        self.own = triangular(wide)
        if not self.has_still:
            return
        felt = np.flatnonzero(transition.any(axis=(0, *range(2, transition.ndim))))
        transition = transition[:, felt]
        for chunk in self._chunks():
            before = self.shared[felt, chunk]
            if transition.ndim == 2:
                self.shared[self.moving, chunk] = np.tensordot(transition, before, 1)
            else:
                each = np.ascontiguousarray(transition[..., chunk].transpose(2, 0, 1))
                self.shared[self.moving, chunk] = (each @ before.swapaxes(0, 1)).swapaxes(0, 1)

    def join(self, factor: np.ndarray) -> None:
        """Adds moving states after the others, with this factor (some, some, flights) of their independent error."""
        size, more = len(self.shared), len(factor)
        if more:
            self.moving = np.r_[self.moving, size : size + more]
            self.own = np.pad(self.own, ((0, more), (0, more), (0, 0)))
            self.own[-more:, -more:] = self.of_flights(factor)
            self.shared = np.pad(self.shared, ((0, more), (0, 0), (0, 0)))

    def keep(self, size: int) -> None:
        """Undoes `join`, and leaves the first states."""
        self.moving = self.moving[self.moving < size]
        self.own, self.shared = triangular(self.own[: len(self.moving)]), self.shared[:size]

    def reveal(self, size: int) -> None:
        """Leaves no error in the first states."""
        self.own[self.moving < size], self.shared[:size] = 0.0, 0.0

    def widen(self, states: np.ndarray, columns: np.ndarray) -> None:
        """Adds an independent error to moving states, with this factor (states, some, flights)."""
        added = np.zeros((len(self.own), *columns.shape[1:]))
        added[np.searchsorted(self.moving, states)] = columns
        self.own = triangular(np.hstack([self.own, added]))

    def sight(self, gradient: Gradient) -> Sight:
        """It holds until the factor changes."""
        if not self.has_still:
            return Sight(gradient, gradient, self.shared[0])
        inner, rows = self._rows(gradient.states)
        moving = Gradient(rows, gradient.slopes[inner])
        return Sight(gradient, moving, np.einsum("jn,jnc->nc", gradient.slopes, self.shared[list(gradient.states)]))

    def variance(self, sight: Sight) -> np.ndarray:
        """(flights,) of the value's prediction."""
        own = sight.moving.times(self.own)
        return np.asarray(np.einsum("cn,cn->n", own, own) + np.einsum("nc,nc->n", sight.seen, sight.seen))

    def usual(self, flights: np.ndarray) -> np.ndarray:
        """(flights, states, columns): the whole factors of these few, by which to judge what is too small to count."""
        own = np.zeros((len(flights), len(self.shared), len(self.own)))
        own[:, self.moving] = self.own[..., flights].transpose(2, 0, 1)
        return np.concatenate([own, self.shared[:, flights].swapaxes(0, 1)], axis=2)

    def absorb(self, sights: Sequence[Sight], noises: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Takes scalar measurements, whose noises have these variances, one after another.

        Gives each one's Kalman gain (values, states, flights) and its innovation's variance (values, flights).

        This is Potter's update of each block of columns in turn, as Carlson's is of each column. With (f, g) the
        gradient times F, the noise's variance r, a = r + f.f and b = a + g.g, each row (x, y) of F has

            the gain (x.f + y.g) / b,
            x <- x - f x.f / (a + sqrt(r a)),
            y <- y - g u,      u = x.f / sqrt(a b) + y.g / (b + sqrt(a b)).

        A row with x = 0 keeps it. The changes g u of all the values are made at once, in `_absorb_shared`.
        """
        count, (size, flights, still) = len(sights), self.shared.shape
        gains, variances = np.zeros((count, size, flights)), np.empty((count, flights))
        scratch = np.empty(self.own.shape[1:])
        for i, (sight, noise) in enumerate(zip(sights, noises, strict=True)):
            seen = sight.moving.times(self.own)
            variances[i] = variance = noise + np.einsum("cn,cn->n", seen, seen)
            gains[i, self.moving] = overlaps = np.einsum("icn,cn->in", self.own, seen)
            seen *= _reciprocal(variance + np.sqrt(noise) * np.sqrt(variance))
            for row, overlap in zip(self.own, overlaps, strict=True):
                row -= np.multiply(overlap, seen, out=scratch)
        if still and count:
            self._absorb_shared(sights, gains, variances)
        gains *= _reciprocal(variances)[:, None]
        return gains, variances

    def _absorb_shared(self, sights: Sequence[Sight], overlaps: np.ndarray, variances: np.ndarray) -> None:
        """In the terms of `absorb`: adds y.g to the ``overlaps`` x.f, and g.g to the ``variances`` a, in place."""
        seen, shares = np.stack([sight.seen for sight in sights]), np.empty_like(overlaps)
        weights = np.empty_like(variances)
        for i, g in enumerate(seen):
            root = np.sqrt(variances[i])
            variances[i] += np.vecdot(g, g)
            root *= np.sqrt(variances[i])
            shares[i], weights[i] = overlaps[i] * _reciprocal(root), _reciprocal(variances[i] + root)
            for sight, later in zip(sights[i + 1 :], seen[i + 1 :], strict=True):  # they change as the rows do
                later -= g * (sight.gradient.times(shares[i]) + weights[i] * np.vecdot(later, g))[:, None]
        # Each u still lacks its y.g, which is found with the first y, less what the earlier values took from that.
        count, by_flight = len(seen), seen.swapaxes(0, 1)
        gram = np.vecdot(seen[:, None], seen)
        for chunk in self._chunks():
            rows, g, u = self.shared[:, chunk], by_flight[chunk], shares[..., chunk]
            products = np.matvec(rows.swapaxes(0, 1)[:, None], g).transpose(1, 2, 0).copy()
            for i, y_g in enumerate(products):
                y_g -= np.einsum("jsn,jn->sn", u[:i], gram[i, :i, chunk])
                u[i] += weights[i, chunk] * y_g
            overlaps[..., chunk] += products
            if count == 1:  # NumPy gives BLAS no outer product
                u, g = np.vstack([u, np.zeros_like(u)]), g.repeat(2, axis=1)
            change = np.empty(rows.shape)
            np.matmul(u.T.copy(), g, out=change.swapaxes(0, 1))
            rows -= change

    def _rows(self, states: Sequence[int]) -> tuple[list[int], list[int]]:
        """Where the moving ones of these states are among them, and their rows in ``own``."""
        rows = {state: row for row, state in enumerate(self.moving.tolist())}
        inner = [i for i, state in enumerate(states) if state in rows]
        return inner, [rows[states[i]] for i in inner]

    def _chunks(self) -> list[slice]:
        """Of flights that have about `CHUNK` numbers in a row of ``shared``."""
        _, flights, still = self.shared.shape
        length = -(-CHUNK // still)
        return [slice(first, first + length) for first in range(0, flights, length)]


def triangular(wide: np.ndarray) -> np.ndarray:
    """A lower triangular factor of the same covariance, by modified Gram-Schmidt. ``wide`` is overwritten."""
    size, _, flights = wide.shape
    factor, scratch = np.zeros((size, size, flights)), np.empty(wide.shape[1:])
    for i, row in enumerate(wide):
        overlaps = np.einsum("jcn,cn->jn", wide[i:], row)
        inverse = _reciprocal(overlaps[0])
        factor[i:, i] = overlaps * np.sqrt(inverse)
        for later, share in zip(wide[i + 1 :], overlaps[1:] * inverse, strict=True):
            later -= np.multiply(row, share, out=scratch)
    return factor


def _reciprocal(variance: np.ndarray) -> np.ndarray:
    return 1 / np.where(variance < TINY, np.inf, variance)
