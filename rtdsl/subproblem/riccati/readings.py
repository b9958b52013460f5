"""The linear maps from a row's whitened state to its command, and from both to what the terms measure."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Lift:
    """J = [I; K] for each step, and [I; 0] for the last row. Leading axes of the arguments are a batch."""

    gains: np.ndarray  # (steps, slots, size): K

    def joint(self, state: np.ndarray) -> np.ndarray:
        """J X J', for each row."""
        (steps, slots, size), crossed = self.gains.shape, self.gains @ state[:-1]
        joint = np.zeros((steps + 1, size + slots, size + slots))
        joint[:, :size, :size], joint[:-1, size:, size:] = state, crossed @ self.gains.mT
        joint[:-1, size:, :size], joint[:-1, :size, size:] = crossed, crossed.mT
        return joint

    def reading(self, readings: np.ndarray) -> np.ndarray:
        """R J, for each step."""
        size = self.gains.shape[2]
        return readings[..., :size] + readings[..., size:] @ self.gains

    def weight(self, weights: np.ndarray) -> np.ndarray:
        """J' W J, for each row."""
        size = self.gains.shape[2]
        own, by_command = weights[..., :size, :size].copy(), self.reading(weights[..., :-1, size:, :])
        own[..., :-1, :, :] += self.gains.mT @ by_command + weights[..., :-1, :size, size:] @ self.gains
        return own


class Readings:
    """The ``matrices`` R (terms, any, size + slots), each of one of the ``rows``. A row's are stacked into one."""

    def __init__(self, rows: np.ndarray, matrices: np.ndarray) -> None:
        self.rows, self.matrices = rows, matrices
        self._used, place, counts = np.unique(rows, return_inverse=True, return_counts=True)
        order, turn = np.argsort(place, kind="stable"), np.empty_like(place)
        turn[order] = np.arange(place.size) - (counts.cumsum() - counts)[place[order]]
        self._places, self._shape = (place, turn), (counts.size, counts.max(), *matrices.shape[1:])
        self._stacked, self._transposed = self._stack(matrices), np.ascontiguousarray(matrices.mT)

    def covariances(self, joint: np.ndarray) -> np.ndarray:
        """R P R' for each term, with P its row's."""
        return (self._stacked @ joint[self._used]).reshape(self._shape)[self._places] @ self._transposed

    def add(self, weights: np.ndarray, total: np.ndarray) -> None:
        """Adds each term's R' W R to its row's ``total``."""
        total[self._used] += self._stacked.mT @ self._stack(weights @ self.matrices)

    def _stack(self, matrices: np.ndarray) -> np.ndarray:
        stacked = np.zeros(self._shape)
        stacked[self._places] = matrices
        return stacked.reshape(len(stacked), -1, matrices.shape[2])
