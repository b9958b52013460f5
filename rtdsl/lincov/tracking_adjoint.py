"""The adjoint of a `Navigator`. A bar marks the slope in a covariance, for several weighted sums at once.

With P and E the filter's error before and after a measurement, what it gains is P - E, and joins the pending G:

    D = Ebar - Gbar,      Pbar = Ebar - D + J' D J,      Cbar = -2 L' D E,      Rbar = diag(L' D L),      J = I - L C.

Schmidt's filter puts the consider parameters' block of P - E back in E, and keeps their rows and columns out of G. So
D is without that block of Ebar and those of Gbar, while L and E stay Kalman's.

A piece takes each such covariance S to F S F', so that Fbar gains 2 Sbar F S, and Sbar becomes F' Sbar F.
"""

import numpy as np

from rtdsl.lincov.system import LinearSystem
from rtdsl.lincov.tracking import Navigator, Passed
from rtdsl.numerics.sqrt_factors import gram


class TrackingAdjoint:
    """Is given the rows from the last to the first, and gathers the slopes in each piece's matrices."""

    def __init__(self, navigator: Navigator, sums: int) -> None:
        self._navigator, size, maps = navigator, navigator.system.states, navigator.tracking.transitions
        self._on_error, self._on_pending = np.zeros((sums, size, size)), dict[int, np.ndarray]()
        self._on_transition = np.zeros((sums, *maps.shape))
        self._on_white = np.zeros((sums, len(maps), navigator.held.start, navigator.held.start))
        self._on_inner: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}  # Cbar, Rbar, and P of the states
        held = navigator.held.stop - navigator.held.start
        self.held = np.zeros((sums, len(navigator.rows) - 1, held, held))  # in the held noise's covariance
        self.state = np.zeros((sums, len(navigator.rows) - 1, size, size))  # in the rows of A that belong to sums

    def back_from(self, row: int, on_error: np.ndarray, on_released: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Through the step that leads to this row, given the slopes in the row's E E' and W W'. Gives those in the C
        and R of the row's own measurement.
        """
        navigator, (_, pending) = self._navigator, self._navigator.rows[row]
        size, n = navigator.system.states, navigator.tracking.slopes.state.shape[2]
        into, out = navigator.maps(row - 1) if row else (np.eye(size), np.eye(size))
        later = {release: self._on_pending.get(release, 0.0) + on_error for release in pending} | {row: on_released}
        on_pending = {release: out.T @ weight @ out for release, weight in later.items()}
        weight, own = out.T @ (self._on_error + on_error) @ out, None
        indices = navigator.tracking.pieces.of(row - 1) if row else [-1]
        for piece, passed in zip(indices[::-1], navigator.history[row][::-1], strict=True):
            weight, on_gradient, on_variance = self._measured(passed, weight, on_pending)
            if own is None:
                own = np.pad(on_gradient, ((0, 0), (0, 0), (0, size - n))), on_variance
            else:
                self._on_inner[piece] = on_gradient, on_variance, gram(passed.prior[:n])
            if not row:
                return own
            weight[:, :n, :n] += weight[:, :n, :n] * np.diag(navigator.system.prediction_error[:n] ** 2)
            transition, first = passed.transition, navigator.held.stop
            self._on_white[:, piece] = weight[:, : navigator.held.start, : navigator.held.start]
            total = weight @ (transition @ gram(passed.before))
            for release, factor in passed.pending.items():
                total += on_pending[release] @ (transition @ gram(factor))
            self._on_transition[:, piece] = 2 * total[:, :first, :first]
            weight = transition.T @ weight @ transition
            on_pending = {release: transition.T @ on_pending[release] @ transition for release in passed.pending}
        self.held[:, row - 1] = weight[:, navigator.held, navigator.held]
        if size > n:
            error, pending = navigator.rows[row - 1]
            total = weight @ into @ gram(error) + sum(on_pending[r] @ into @ gram(f) for r, f in pending.items())
            self.state[:, row - 1, n:] = 2 * total[:, navigator.held.stop :]
        self._on_error = into.T @ weight @ into
        self._on_pending = {release: into.T @ each @ into for release, each in on_pending.items()}
        assert own is not None
        return own

    def change(self, there: LinearSystem, here: LinearSystem, on_spread: np.ndarray) -> np.ndarray:
        """(sums, steps): what the sums gain through the filter, from one system to another that is near it.

        ``on_spread`` is the covariance of the commands, on which that of the held noise depends.
        """
        new, old = there.tracking, here.tracking
        assert new is not None and old is not None
        by_piece = np.einsum("spij,pij->sp", self._on_transition, new.transitions - old.transitions)
        by_piece += np.einsum(
            "spij,pij->sp", self._on_white, gram(new.slopes.white_factor) - gram(old.slopes.white_factor)
        )
        for piece, (on_gradient, on_variance, prior) in self._on_inner.items():
            after, before = new.inner[piece], old.inner[piece]
            assert after is not None and before is not None
            by_piece[:, piece] += on_gradient.reshape(len(by_piece), -1) @ (after.gradient - before.gradient).ravel()
            by_piece[:, piece] += on_variance @ (after.variance(prior) - before.variance(prior))
        by_step = np.add.reduceat(by_piece, np.flatnonzero(old.pieces.start == 0), axis=1)
        held = there.firing_like(here, on_spread) - here.firing_like(here, on_spread)
        by_step += np.einsum("skij,kij->sk", self.held, held)
        if (lift := self._navigator.tracking.lift) is not None:
            moved = lift @ (there.slopes.state - here.slopes.state)
            by_step -= np.einsum("skij,kij->sk", self.state[..., : here.states], moved)
        return np.asarray(by_step)

    def _measured(
        self, passed: Passed, weight: np.ndarray, on_pending: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pbar, Cbar and Rbar."""
        taken, gain = passed.taken, passed.best_gain
        count, n = taken.gradient.shape
        if not count:
            return weight, np.zeros((len(weight), 0, n)), np.zeros((len(weight), 0))
        kept, is_considered = np.eye(len(gain)), np.zeros(len(gain), bool)
        is_considered[self._navigator.system.flight.considered] = True
        difference = weight * ~np.outer(is_considered, is_considered)
        difference -= on_pending[passed.release] * np.outer(~is_considered, ~is_considered)
        kept[:, :n] -= gain @ taken.gradient
        through_gain = gain.T @ difference
        on_variance = (through_gain * gain.T).sum(axis=2)
        weight = weight - difference + kept.T @ difference @ kept
        taken.pull_back(on_variance, passed.prior, weight)
        return weight, -2 * through_gain @ (passed.least @ passed.least[:n].T), on_variance
