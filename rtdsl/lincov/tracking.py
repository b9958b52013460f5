"""The filter of a mission that measures inside segments, or has cut-offs or consider parameters.

The filter goes through the mission's pieces and takes every measurement when it is made. Within a step its error f
is that of the step's outputs and of its held noise h, which the measurements tell of too:

    f <- F f + w,      F = [[Phi, H], [0, I]];      at a measurement, f <- f - g,      g = L (C f + v).

What it gains, g, is *pending* until its release, and is carried by the same F. The estimate that a row steers by
has only what has been released. So that row's W is a factor of what is released to it, and its error is f plus all
that is still pending. These are independent, as innovations are.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rtdsl.compile.pieces import Pieces
from rtdsl.lincov.kalman import Measurements, Update, condition
from rtdsl.numerics.sqrt_factors import triangular

if TYPE_CHECKING:
    from rtdsl.lincov.system import Jacobians, LinearSystem


@dataclass(frozen=True, eq=False)
class Tracking:
    """The pieces, linearised. The system may have sums after its states, which ``lift`` feeds as `Augmented` says."""

    pieces: Pieces
    slopes: "Jacobians"  # of each piece
    inner: tuple[Measurements | None, ...]  # at the end of each piece, but for a step's last
    is_correlated: bool = False  # whether the closed loop allows for what consider parameters do to the innovations
    lift: np.ndarray | None = None

    @cached_property
    def transitions(self) -> np.ndarray:
        """(pieces, size, size): F, for the outputs and then the held noise."""
        (count, outputs, n), held = self.slopes.state.shape, self.slopes.held.shape[2]
        maps = np.tile(np.eye(outputs + held), (count, 1, 1))
        maps[:, :outputs, :n], maps[:, :outputs, outputs:] = self.slopes.state, self.slopes.held
        return maps


@dataclass(frozen=True, eq=False)
class Passed:
    """What the filter did in one piece. The factors are of its whole error, which starts with the states."""

    transition: np.ndarray  # F
    white: np.ndarray  # a factor of w
    before: np.ndarray  # of f at the start
    pending: dict[int, np.ndarray]  # at the start, by release
    taken: Measurements
    prior: np.ndarray  # of f before the measurement
    gain: np.ndarray  # L
    sigma: np.ndarray  # of v
    best_gain: np.ndarray  # Kalman's, which would estimate the consider parameters too
    least: np.ndarray  # of the f that this would leave
    release: int


@dataclass(eq=False)
class Navigator:
    """Carries the filter from row to row. The error's entries are the outputs, the held noise, and then any sums.

    The estimates of the consider parameters stay zero, which is Schmidt's filter (S. F. Schmidt, "Application of
    State-Space Methods to Navigation Problems", Advances in Control Systems 3, 1966). Its innovations are not
    independent, so W does not then give the estimate's covariance: `Schmidt` does.
    """

    system: "LinearSystem"
    tracking: Tracking
    history: list[list[Passed]] = field(default_factory=list)  # for each row, the pieces that lead to it
    rows: list[tuple[np.ndarray, dict[int, np.ndarray]]] = field(default_factory=list)  # factors: f, and the pending

    def start(self) -> tuple[np.ndarray, Update, np.ndarray]:
        """The first row's prior factor, its update and its gain."""
        size, error = self.system.states, self.system.flight.unknown_factor
        piece = (np.eye(size), np.zeros((size, 0)), self.system.measurements[0], self.tracking.pieces.first_release)
        return self._through(error, {}, [piece], np.eye(size))

    def advance(self, step: int, held_factor: np.ndarray) -> tuple[np.ndarray, Update, np.ndarray]:
        """Likewise for the row after this step, whose held noise has this factor."""
        (into, out), (error, pending) = self.maps(step), self.rows[-1]
        held = np.zeros((len(into), len(held_factor)))
        held[self.held] = held_factor
        pending = {row: into @ factor for row, factor in pending.items()}
        return self._through(np.hstack([into @ error, held]), pending, list(self._pieces(step)), out)

    @cached_property
    def held(self) -> slice:
        """Where the held noise is in the filter's error."""
        return slice(self.tracking.slopes.state.shape[1], self.tracking.transitions.shape[1])

    def maps(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """From the system's states to the filter's error at the step's start, and back at its end."""
        size, (outputs, n), first = self.system.states, self.tracking.slopes.state.shape[1:], self.held.stop
        into, out = np.zeros((first + size - n, size)), np.zeros((size, first + size - n))
        into[:n, :n] = out[:n, :n] = np.eye(n)
        if (lift := self.tracking.lift) is not None:
            whole = np.eye(outputs, n)
            for piece in self.tracking.pieces.of(step):
                whole = self.tracking.transitions[piece, :outputs, :outputs] @ whole
            into[first:], out[n:, first:] = self.system.slopes.state[step, n:], np.eye(size - n)
            into[first:, :n] -= lift[step, n:] @ whole  # which the quadratures bring
            out[n:, :outputs] = lift[step, n:]
        return into, out

    def _pieces(self, step: int) -> Iterator[tuple[np.ndarray, np.ndarray, Measurements, int]]:
        tracking = self.tracking
        sums = self.system.states - tracking.slopes.state.shape[2]
        for piece in tracking.pieces.of(step):
            transition, white = np.eye(self.held.stop + sums), np.zeros((self.held.stop + sums, self.held.start))
            transition[: self.held.stop, : self.held.stop] = tracking.transitions[piece]
            white[: self.held.start] = tracking.slopes.white_factor[piece]
            taken = tracking.inner[piece] or self.system.measurements[step + 1]
            yield transition, white, taken, int(tracking.pieces.release[piece])

    def _through(
        self,
        error: np.ndarray,
        pending: dict[int, np.ndarray],
        pieces: list[tuple[np.ndarray, np.ndarray, Measurements, int]],
        out: np.ndarray,
    ) -> tuple[np.ndarray, Update, np.ndarray]:
        n, size, passed = self.tracking.slopes.state.shape[2], self.system.states, []
        for transition, white, taken, release in pieces:
            carried, taken = transition @ error, _of_first(taken, n)
            if self.history and (doubt := self.system.prediction_error[:n]).any():
                sigma = np.linalg.norm(np.hstack([carried, white])[:n], axis=1)
                white = np.hstack([white, np.eye(len(white), n) * doubt * sigma])
            prior = np.hstack([carried, white])
            gained, after, gain, sigma = condition(prior, taken)
            best = gain, after
            if (considered := self.system.flight.considered).size and len(sigma):
                forgotten, gain = np.zeros_like(gained), gain.copy()
                gain[considered] = 0.0
                forgotten[considered], gained[considered] = gained[considered], 0.0
                after = triangular(after, forgotten)
            passed.append(Passed(transition, white, error, pending, taken, prior, gain, sigma, *best, release))
            error, pending = after, {row: transition @ factor for row, factor in pending.items()}
            if len(sigma):
                wide = np.hstack([pending[release], gained]) if release in pending else gained
                pending[release] = triangular(wide) if wide.shape[1] > 2 * len(wide) else wide
        error, pending = out @ error, {row: out @ factor for row, factor in pending.items()}
        released = triangular(pending.pop(len(self.rows), np.zeros((size, 0))))
        self.history.append(passed)
        self.rows.append((error, pending))
        nothing = np.zeros((size, size))
        update = Update(released, triangular(error, *pending.values()), nothing, nothing)
        return triangular(out @ prior), update, out @ gain


def _of_first(taken: Measurements, n: int) -> Measurements:
    """Without the columns of the sums, which nothing measures."""
    return taken if taken.gradient.shape[1] == n else replace(taken, gradient=taken.gradient[:, :n])
