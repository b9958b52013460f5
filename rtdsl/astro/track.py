"""A body's motion over one mission, as piecewise Chebyshev series: quick, smooth, and free of files."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from rtdsl.astro.ephemeris import Ephemeris, require_within
from rtdsl.errors import InputError

TOLERANCE = np.repeat([1e-10, 1e-9], 3)  # as shares of the distance from the centre, and of the speed
OVERHANG = 2e-3  # how far a series is continued past the window, as a share of its piece's half-length

_DEGREE = 40  # enough for about two revolutions in one piece
_SPARE = 6  # a series has converged when this many of its last terms are negligible
_SHORTEST = 1e-2  # seconds; halving stops here, at a jump in the source
_MAX_PIECES = 5000  # beyond one for each knot of the source
_NODES = chebyshev.chebpts2(_DEGREE + 1)  # these include both ends, so that pieces meet
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_LEAST_WINDOW = 1e-3  # seconds; a mission of no length still needs a piece


@dataclass(frozen=True, eq=False)
class Track:
    """An `Ephemeris` in pieces between the epochs ``knots``. ``series`` is (pieces, terms, 6).

    Outside its window, where a solver's iterate may stray, the body flies straight on.
    """

    knots: np.ndarray
    series: np.ndarray
    mu: float | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def fit(cls, ephemeris: Ephemeris, first: float, last: float) -> "Track":
        """Follow ``ephemeris`` from ``first`` to ``last`` within `TOLERANCE`. A track is its own fit."""
        ephemeris.require(first, last)
        if isinstance(ephemeris, Track):
            return ephemeris
        last = max(last, first + _LEAST_WINDOW)
        pending, starts, series = np.array([[first, last]]), np.empty(0), np.empty((0, _DEGREE + 1, 6))
        most = _MAX_PIECES + np.count_nonzero((first < ephemeris.knots) & (ephemeris.knots < last))
        while len(pending):
            if len(starts) + len(pending) > most:
                raise InputError("this body moves too fast to follow over the whole mission; shorten the timeline")
            fitted = _fit_pieces(ephemeris, pending)
            is_done = ~fitted[:, -_SPARE:].any(axis=(1, 2)) | (pending[:, 1] - pending[:, 0] < _SHORTEST)
            starts, series = np.append(starts, pending[is_done, 0]), np.concatenate([series, fitted[is_done]])
            pending = _split(pending[~is_done], ephemeris.knots)
        order, terms = np.argsort(starts), 1 + np.flatnonzero(series.any(axis=(0, 2))).max(initial=1)
        return cls(np.append(starts[order], last), series[order, :terms], ephemeris.mu, ephemeris.notes)

    @property
    def reach(self) -> tuple[float, float]:
        """The epochs between which the series are used: a little more than the window, so its ends are smooth."""
        margins = OVERHANG * np.diff(self.knots) / 2
        return float(self.knots[0] - margins[0]), float(self.knots[-1] + margins[-1])

    def require(self, first: float, last: float) -> None:
        require_within([(self.knots[0], self.knots[-1])], first, last, "the saved track of this body")

    def states(self, epochs: np.ndarray) -> np.ndarray:
        epochs = np.atleast_1d(np.asarray(epochs, dtype=float))
        held = np.clip(epochs, *self.reach)
        piece = np.searchsorted(self.knots[1:-1], held, side="right")
        start, end = self.knots[piece], self.knots[piece + 1]
        basis = chebyshev.chebvander(2 * (held - start) / (end - start) - 1, self.series.shape[1] - 1)
        states = np.einsum("nk,nkj->nj", basis, self.series[piece])
        states[:, :3] += (epochs - held)[:, None] * states[:, 3:]
        return states

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain arrays of floats for a saved solution. ``mu`` has one entry or none."""
        return {"knots": self.knots, "series": self.series, "mu": np.array([] if self.mu is None else [self.mu])}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Track":
        try:
            knots, series, mu = (np.asarray(arrays[name], dtype=float) for name in ("knots", "series", "mu"))
        except (KeyError, TypeError, ValueError):
            raise InputError("the saved track of a body is incomplete") from None
        is_shaped = knots.ndim == 1 and series.ndim == 3 and series.shape[::2] == (len(knots) - 1, 6) and series.size
        is_finite = all(np.isfinite(array).all() for array in (knots, series, mu))
        if not (is_shaped and is_finite and mu.size <= 1 and (np.diff(knots) > 0).all()):
            raise InputError("the saved track of a body is damaged")
        return cls(knots, series, mu.item() if mu.size else None)


def _fit_pieces(ephemeris: Ephemeris, pieces: np.ndarray) -> np.ndarray:
    """The series through each piece's nodes, with zeros for the terms that do not matter."""
    epochs = pieces[:, :1] + np.diff(pieces) * (_NODES + 1) / 2
    states = ephemeris.states(epochs.ravel()).reshape(*epochs.shape, 6)
    if not np.isfinite(states).all():
        raise InputError("this body's position or velocity is not a finite number at some date of the mission")
    series = _TO_SERIES @ states
    allowed = TOLERANCE * _largest(states) + 3 * _jitter(pieces, states)
    is_negligible = np.cumsum(np.abs(series[:, ::-1]), axis=1)[:, ::-1] <= allowed / 2
    is_negligible[:, :2] = False
    dropped = np.where(is_negligible, series, 0.0)
    series -= dropped
    for parity in (0, 1):  # keep the values at both ends
        series[:, parity] += dropped[:, parity::2].sum(axis=1)
    return series


def _jitter(pieces: np.ndarray, states: np.ndarray) -> np.ndarray:
    """How far the states move within the rounding of an epoch; no fit can do better."""
    steps = np.diff(pieces) / 2 * np.diff(_NODES)
    rates = _largest(np.diff(states, axis=1) / steps[..., None])
    return rates * np.spacing(np.abs(pieces).max())


def _largest(states: np.ndarray) -> np.ndarray:
    """Each piece's largest distance and speed, three times each: (pieces, 1, 6)."""
    sizes = np.linalg.norm(states.reshape(len(states), -1, 2, 3), axis=-1).max(axis=1, keepdims=True)
    return np.repeat(sizes, 3, axis=-1)


def _split(pieces: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Each piece in two: at the middle one of the source's knots inside it, or else in half."""
    middles = pieces.mean(axis=1)
    low, high = np.searchsorted(knots, pieces + np.array([_SHORTEST, -_SHORTEST]) / 2).T
    middles[low < high] = knots[((low + high) // 2)[low < high]]
    return np.column_stack([pieces[:, 0], middles, middles, pieces[:, 1]]).reshape(-1, 2)
