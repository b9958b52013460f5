"""A body's motion from a table of states."""

from dataclasses import dataclass

import numpy as np

from rtdsl.astro.ephemeris import Ephemeris, require_within

_ROWS = 4  # around each date; with their velocities they fix a polynomial of degree 7
_DOUBT = 3  # on an eccentric arc, the derivatives grow faster than on a circle


@dataclass(frozen=True, eq=False)
class Table:
    """The `Ephemeris` through ``rows``, (n, 6), at the rising epochs ``knots``.

    The rows are relative to ``origin``, or to the model's centre if that is None.
    """

    knots: np.ndarray
    rows: np.ndarray
    origin: Ephemeris | None
    source: str
    mu: float | None = None
    notes: tuple[str, ...] = ()

    def require(self, first: float, last: float) -> None:
        require_within([(self.knots[0], self.knots[-1])], first, last, self.source)
        if self.origin:
            self.origin.require(first, last)

    def states(self, epochs: np.ndarray) -> np.ndarray:
        epochs = np.atleast_1d(np.asarray(epochs, dtype=float))
        states = _hermite(self.knots, self.rows, epochs, _ROWS)
        return states + self.origin.states(epochs) if self.origin else states


def interpolation_errors(knots: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """An estimate of the position's error halfway between each two rows: how much one row more, or less, moves it."""
    middles = (knots[:-1] + knots[1:]) / 2
    other = _ROWS + 1 if len(knots) > _ROWS else max(len(knots) - 1, 1)
    change = _hermite(knots, rows, middles, _ROWS) - _hermite(knots, rows, middles, other)
    errors = np.linalg.norm(change[:, :3], axis=1)
    return np.fmin(errors, _next_term(knots, rows, middles)) if 1 < len(knots) <= _ROWS else errors


@np.errstate(all="ignore")
def _next_term(knots: np.ndarray, rows: np.ndarray, epochs: np.ndarray) -> np.ndarray:
    """The error of the one polynomial through n rows, where there is no further row to compare it with:

        |x^(2n)| / (2n)! * prod (t - t_i)^2,    with |x^(2n)| = |x^(2n-1)|^2 / |x^(2n-2)|

    The second holds on a circle, and roughly on any arc of an orbit.
    """
    half, degree = (knots[-1] - knots[0]) / 2, 2 * len(knots) - 1
    nodes, places = ((times - knots[0]) / half - 1 for times in (knots, epochs))
    powers = np.vander(nodes, degree + 1, increasing=True)
    slopes = np.c_[np.zeros(len(nodes)), powers[:, :-1] * np.arange(1, degree + 1)]
    series = np.linalg.lstsq(np.r_[powers, slopes], np.r_[rows[:, :3] - rows[0, :3], rows[:, 3:] * half])[0]
    lower, upper = np.linalg.norm(series[-2:], axis=1)
    return _DOUBT * upper**2 / lower * degree / (degree + 1) * np.prod((places[:, None] - nodes) ** 2, axis=1)


def _hermite(knots: np.ndarray, rows: np.ndarray, epochs: np.ndarray, count: int) -> np.ndarray:
    """The polynomial that matches the ``count`` nearest rows, and its rate, by Newton's divided differences."""
    count = min(count, len(knots))
    first = np.clip(np.searchsorted(knots, epochs, side="right") - (count + 1) // 2, 0, len(knots) - count)
    near = np.repeat(first + np.arange(count)[:, None], 2, axis=0)  # each row twice, (2 count, n)
    times, differences = (knots[near] - epochs)[..., None], rows[near, :3]
    position, velocity = differences[0], np.zeros((len(epochs), 3))
    product, rate = np.ones_like(times[0]), np.zeros_like(times[0])
    for order in range(1, 2 * count):
        gaps = times[order:] - times[:-order]
        differences = np.diff(differences, axis=0) / np.where(gaps == 0, 1.0, gaps)
        if order == 1:
            differences[::2] = rows[near[::2], 3:]
        product, rate = -times[order - 1] * product, product - times[order - 1] * rate
        position, velocity = position + product * differences[0], velocity + rate * differences[0]
    return np.hstack([position, velocity])
