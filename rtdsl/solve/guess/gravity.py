"""The point mass, and the turning axes, that best explain a model's acceleration at one place."""

from dataclasses import dataclass, replace

import numpy as np

from rtdsl.solve.guess.spiral import End

AT_THE_ORIGIN = 0.02  # of the distance: a centre that seems nearer to it is there, and perturbed


@dataclass(frozen=True, eq=False)
class PointMass:
    """At ``centre``, in axes that turn about it at the rate ``spin``. They are inertial axes at time zero."""

    mu: float
    centre: np.ndarray
    spin: np.ndarray

    @classmethod
    def fitted(
        cls, position: np.ndarray, velocity: np.ndarray, acceleration: np.ndarray, slopes: np.ndarray
    ) -> "PointMass | None":
        """``slopes`` (3, 6) are of the acceleration in the position and the velocity. None if nothing attracts.

        Coriolis's term -2 w x v gives the spin. What is left after it and -w x (w x r) is a pull g = mu / d^2, whose
        gradient has the eigenvalue 2 mu / d^3 along it.
        """
        turning = (slopes[:, 3:].T - slopes[:, 3:]) / 4
        pull = acceleration + 2 * turning @ velocity + turning @ turning @ position
        size = np.linalg.norm(pull)
        stretch = pull @ (slopes[:, :3] + turning @ turning) @ pull / size**2
        if not (size > 0 and stretch > 0):
            return None
        centre, distance = position + 2 * pull / stretch, 2 * size / stretch
        if np.linalg.norm(centre) < AT_THE_ORIGIN * distance:
            centre, distance = np.zeros(3), np.linalg.norm(position)
        return cls(float(size * distance**2), centre, turning[[2, 0, 1], [1, 2, 0]])

    def inertial(self, end: End, time: float) -> End:
        offset = end.position - self.centre
        velocity = None if end.velocity is None else self._turned(end.velocity + np.cross(self.spin, offset), time)
        return replace(end, position=self._turned(offset, time), velocity=velocity)

    def in_own_axes(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(times, 6), from inertial states."""
        offsets, velocities = (self._turned(part, -times[:, None]) for part in (states[:, :3], states[:, 3:]))
        return np.hstack([self.centre + offsets, velocities - np.cross(self.spin, offsets)])

    def _turned(self, vectors: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """Rodrigues's formula."""
        if not (rate := np.linalg.norm(self.spin)):
            return vectors
        across = np.cross(self.spin / rate, vectors)
        return vectors + np.sin(rate * times) * across + (1 - np.cos(rate * times)) * np.cross(self.spin / rate, across)
