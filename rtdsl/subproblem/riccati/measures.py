"""The terms as smooth functions of the whitened joint covariances, in batches of one kind and size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rtdsl.lincov.norm_spreads import Blend, NormTerm, batches
from rtdsl.lincov.terms import Term
from rtdsl.numerics.floors import LEAST_DIVISOR
from rtdsl.subproblem.policies.steering import SteeringInputs
from rtdsl.subproblem.riccati.plant import Plant
from rtdsl.subproblem.riccati.readings import Readings

YIELD = 0.05  # the c below: directions whose variances differ by about this share have their price shared
MOST_RATIOS, SETTLED = 5, 1e-4  # iterations, which end at this change; the error is then about its square


@dataclass(frozen=True, eq=False)
class Measured:
    values: np.ndarray  # for each term, times its weight
    slopes: list[np.ndarray]  # for each batch, (terms, size, size): of those, in their covariances


@dataclass(frozen=True, eq=False)
class Corners:
    """What is known of the largest eigenvalues, by spread."""

    directions: Mapping[int, np.ndarray]  # D0
    missed: np.ndarray  # m


class Batch:
    """A root has a corner at zero, so a variance of ``floor`` squared is added all round.

    A largest eigenvalue has one where it is multiple, as it often is at an optimum. It is taken as

        max over D of <D, P> / (1 + c size |D - D0|^2 / 2),      D >= 0,  tr D = 1,

    which is smooth and convex, never falls as P grows, and is the eigenvalue once D0 has followed D: the proximal
    method of multipliers. The ratio's maximum is found by Dinkelbach's iteration (Management Science 13, 1967). Where a
    bound is far from met, every direction that is past it must fall, and not the worst alone. So with m the share of
    the eigenvalue that is past the bound, c is at least m, and D0 is held that share of the way to the same all round.
    """

    def __init__(self, inputs: SteeringInputs, places: list[int], plant: Plant, corners: Corners) -> None:
        terms, self.places = [inputs.terms[i] for i in places], np.array(places)
        first, n = terms[0], inputs.loop.system.states
        intos = np.array([t.into if isinstance(t, NormTerm) else np.eye(t.output.size) for t in terms])
        self._first, self._intos, size = first, intos, intos.shape[1]
        rows, self._weights = np.array([t.output.rows[-1] for t in terms]), np.array([t.weight for t in terms])
        self.readings = Readings(rows, intos @ np.array([plant.reading(term.output) for term in terms]))
        self.constant = intos @ np.array([term.unsteered for term in terms]) @ intos.mT
        if first.is_root or first.measure == "norm":
            commanded = np.abs(intos @ np.array([term.output.weights[-1][:, n:] for term in terms])) @ inputs.typical
            natural = commanded.max(axis=1) + plant.natural_size(self.readings.matrices)
            self.constant += ((inputs.floor * natural) ** 2 / size)[:, None, None] * np.eye(size)
        if isinstance(first, NormTerm):
            norms = [term for term in terms if isinstance(term, NormTerm)]
            self.means = np.array([term.statistic.mean for term in norms])
            self._saddles = np.zeros(len(norms))
            self._blend = Blend(*np.array([term.blend for term in norms]).T)
        self._is_largest, even = not first.is_trace and size > 1, np.eye(size) / size
        known = [corners.directions.get(term.spread, even) for term in terms]
        self.directions = np.array([each if each.shape == even.shape else even for each in known])
        self._slopes = self.directions
        self._missed = corners.missed[[term.spread for term in terms]][:, None, None]
        self.follow()
        self._is_helpful = ~inputs.is_harmful[places] & (first.measure != "norm")
        self._start: np.ndarray | None = None

    def measure(self, joint: np.ndarray, *, is_exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        covariances = self.readings.covariances(joint) + self.constant
        if isinstance(self._first, NormTerm):
            found = self._blend.of(self.means, covariances, self._saddles)
            return found.excess, found.by_covariance
        values, slopes = (
            np.maximum(np.trace(covariances, axis1=1, axis2=2), LEAST_DIVISOR),
            np.eye(covariances.shape[1]),
        )
        if self._is_largest:
            values, slopes = self._largest(covariances, values, is_exact)
        by_variance = np.ones(values.size)
        if self._first.is_root:
            values = np.sqrt(np.maximum(values, LEAST_DIVISOR))
            by_variance = 0.5 / values
        if self._is_helpful.any():  # it counts ever less as it grows, or the search would have no end
            self._start = values if self._start is None else self._start
            ratio = np.where(self._is_helpful, np.maximum(values / self._start, 1.0), 1.0)
            values, by_variance = values / ratio + self._start * (1 - 1 / ratio), by_variance / ratio**2
        return self._weights * values, (self._weights * by_variance)[:, None, None] * slopes

    def follow(self) -> None:
        """Moves D0 to the D of the last measure."""
        size = self.directions.shape[1]
        self._centre = (1 - self._missed) * self.directions + self._missed * np.eye(size) / size

    def on_outputs(self, weights: np.ndarray) -> np.ndarray:
        return self._intos.mT @ weights @ self._intos

    def _largest(self, covariances: np.ndarray, trace: np.ndarray, is_exact: bool) -> tuple[np.ndarray, np.ndarray]:
        if is_exact:
            return np.linalg.eigvalsh(covariances)[:, -1], self.directions
        counts, shapes = np.arange(1, covariances.shape[1] + 1), covariances / trace[:, None, None]
        give = counts.size * np.maximum(self._missed, YIELD)
        value = np.maximum((self._slopes * shapes).sum(axis=(1, 2), keepdims=True), 1 / counts.size)
        for _ in range(MOST_RATIOS):
            values, axes = np.linalg.eigh(self._centre + shapes / (give * value))
            level = ((values[:, ::-1].cumsum(axis=1) - 1) / counts).max(axis=1, keepdims=True)
            self.directions = (axes * np.maximum(values - level, 0.0)[:, None]) @ axes.mT
            distance = np.square(self.directions - self._centre).sum(axis=(1, 2), keepdims=True)
            self._slopes = self.directions / (1 + give * distance / 2)
            last, value = value, np.maximum((self._slopes * shapes).sum(axis=(1, 2), keepdims=True), LEAST_DIVISOR)
            if (np.abs(value - last) < SETTLED * value).all():
                break
        return value[:, 0, 0] * trace, self._slopes


class Measures:
    def __init__(self, inputs: SteeringInputs, plant: Plant, corners: Corners) -> None:
        self._terms: Sequence[Term] = inputs.terms
        kinds = [(t.measure, t.output.size, len(t.into) if isinstance(t, NormTerm) else None) for t in inputs.terms]
        self.batches = [Batch(inputs, places, plant, corners) for places in batches(kinds)]

    def __call__(self, joint: np.ndarray, *, is_exact: bool = False) -> Measured:
        """With ``is_exact``, the values have the largest eigenvalues themselves, and the slopes mean nothing."""
        values, slopes = np.zeros(len(self._terms)), []
        for batch in self.batches:
            values[batch.places], slope = batch.measure(joint, is_exact=is_exact)
            slopes.append(slope)
        return Measured(values, slopes)

    def weights(self, measured: Measured, prices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """On the joint covariances, of the terms at these prices."""
        total = np.zeros(shape)
        for batch, slopes in zip(self.batches, measured.slopes, strict=True):
            batch.readings.add(prices[batch.places, None, None] * slopes, total)
        return total

    def each(self, measured: Measured, owners: np.ndarray, count: int, shape: tuple[int, ...]) -> np.ndarray:
        """(count, ...) the same for each of some sums of terms. ``owners`` has each term's sum, or -1."""
        total = np.zeros((count, *shape))
        for batch, slopes in zip(self.batches, measured.slopes, strict=True):
            chosen = np.flatnonzero(owners[batch.places] >= 0)
            readings, rows = batch.readings.matrices[chosen], batch.readings.rows[chosen]
            np.add.at(total, (owners[batch.places[chosen]], rows), readings.mT @ slopes[chosen] @ readings)
        return total

    def priced(self, measured: Measured, prices: np.ndarray) -> list[tuple[Term, np.ndarray]]:
        """Each term, with the weight that these prices put on its output's covariance."""
        return [
            (self._terms[i], weight)
            for batch, slopes in zip(self.batches, measured.slopes, strict=True)
            for i, weight in zip(batch.places, batch.on_outputs(prices[batch.places, None, None] * slopes), strict=True)
        ]

    def norms(self, is_chosen: np.ndarray) -> tuple[np.ndarray, Readings, np.ndarray, np.ndarray]:
        """Of the chosen terms, which are norms: their places, readings, constants and means, padded to one size."""
        chosen = [(batch, own) for batch in self.batches if (own := is_chosen[batch.places]).any()]
        size, found = max(batch.means.shape[1] for batch, _ in chosen), []
        for batch, own in chosen:
            into = np.eye(size, batch.means.shape[1])
            parts = into @ batch.readings.matrices, into @ batch.constant @ into.T, batch.means @ into.T
            found.append([part[own] for part in (batch.places, batch.readings.rows, *parts)])
        places, rows, matrices, constant, means = map(np.concatenate, zip(*found, strict=True))
        return places, Readings(rows, matrices), constant, means

    def directions(self) -> dict[int, np.ndarray]:
        """By spread, how the directions of each largest eigenvalue shared its price in the last measure."""
        pairs = (pair for batch in self.batches for pair in zip(batch.places, batch.directions, strict=True))
        return {self._terms[i].spread: direction for i, direction in pairs if not self._terms[i].is_trace}
