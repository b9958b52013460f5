"""A guess for an orbit transfer: the osculating orbit turns steadily from the first into the last."""

from dataclasses import dataclass

import numpy as np

from rtdsl.numerics.floors import LEAST_DIVISOR

SAMPLES_PER_TURN = 200  # of the angle, from which times are interpolated
MOST_ECCENTRIC = 0.95  # of an end's orbit, beyond which a circle is a safer guess
LEAST_ALIGNED = 0.1  # the cosine between its normal and the transfer's, likewise
TRIED_COUNTS = 3, 5  # of revolutions, at the least and at the most
LEAST_SWEEP = 1e-6  # radians: ends that are closer are a whole turn apart, since a spiral must go round
LEAST_NORMAL = 1e-9  # the length of a cross product, below which its direction is rounding
ANGLE_ROUNDING = 1e-9  # radians: an angle that rounds to just below zero must not become a whole turn


@dataclass(frozen=True, eq=False)
class End:
    """A state in three dimensions. ``velocity`` is None if nothing is known of it.

    At a flyby it is the body's, and ``excess`` is the spacecraft's relative to that on its way in, if this is known.
    """

    position: np.ndarray
    velocity: np.ndarray | None
    excess: np.ndarray | None = None


def spiral(first: End, last: End, mu: float | None, times: np.ndarray, revolutions: int) -> np.ndarray:
    """(times, 6). Without ``mu``, the gravity is whatever makes the transfer take the given time."""
    normal, sweep = transfer_plane(first, last)
    sweep += 2 * np.pi * revolutions
    sweep = sweep if sweep > LEAST_SWEEP else 2 * np.pi
    duration = times[-1] - times[0]
    radius = (np.linalg.norm(first.position) + np.linalg.norm(last.position)) / 2
    gravity = mu or float((sweep / duration) ** 2 * radius**3)
    orbits = [_orbit(end, normal, gravity, is_keplerian=mu is not None) for end in (first, last)]
    along = unit(first.position - normal * (normal @ first.position))

    def states(share: np.ndarray) -> np.ndarray:
        momentum, eccentricity = (a + share[:, None] * (b - a) for a, b in zip(*orbits, strict=True))
        flat = np.outer(np.cos(share * sweep), along) + np.outer(np.sin(share * sweep), np.cross(normal, along))
        outward = unit(flat - np.outer(np.vecdot(flat, momentum) / (momentum @ normal), normal))
        size = np.vecdot(momentum, momentum)[:, None]
        position = outward * size / gravity / (1 + np.vecdot(eccentricity, outward))[:, None]
        return np.hstack([position, gravity / size * np.cross(momentum, outward + eccentricity)])

    shares = np.linspace(0, 1, SAMPLES_PER_TURN * (revolutions + 1))
    path = states(shares)
    pace = np.vecdot(path[:, :3], path[:, :3]) / np.linalg.norm(np.cross(path[:, :3], path[:, 3:]), axis=1)
    elapsed = np.r_[0, np.cumsum(pace[1:] + pace[:-1])]
    return states(np.interp((times - times[0]) / duration, elapsed / elapsed[-1], shares))


def likely_revolutions(first: End, last: End, mu: float | None, duration: float) -> list[int]:
    """Counts of extra turns to try, the likeliest first."""
    if mu is None:
        return [0, 1, 2]
    normal, sweep = transfer_plane(first, last)
    orbits = [_orbit(end, normal, mu, is_keplerian=True) for end in (first, last)]
    axes = np.array([h @ h / mu / (1 - e @ e) for h, e in orbits])
    turns = (np.sqrt(mu / np.r_[axes, axes.mean()] ** 3) * duration - sweep) / (2 * np.pi)
    middle = (turns[2] + turns[:2].mean()) / 2
    counts = range(max(int(turns.min()) - 1, 0), max(int(turns.max()) + 3, 2))
    return sorted(counts, key=lambda count: abs(count - middle))[: int(np.clip(np.ptp(turns) + 2, *TRIED_COUNTS))]


def transfer_plane(first: End, last: End) -> tuple[np.ndarray, float]:
    """The transfer's normal, and the angle about it from one end to the other."""
    across = np.cross(unit(first.position), unit(last.position))
    known = [unit(np.cross(end.position, end.velocity)) for end in (first, last) if end.velocity is not None]
    choices = [
        sum(known, np.zeros(3)),
        across * np.copysign(1, across[2]),
        np.cross(np.cross(first.position, [0, 0, 1]), first.position),
        np.eye(3)[0],
    ]
    normal = unit(next(choice for choice in choices if np.linalg.norm(choice) > LEAST_NORMAL))
    a, b = (unit(end.position - normal * (normal @ end.position)) for end in (first, last))
    return normal, float((np.arctan2(np.cross(a, b) @ normal, a @ b) + ANGLE_ROUNDING) % (2 * np.pi))


def _orbit(end: End, normal: np.ndarray, mu: float, *, is_keplerian: bool) -> tuple[np.ndarray, np.ndarray]:
    """Angular momentum and eccentricity vectors: the end's own if they make an ellipse, or else a circle's."""
    outward = unit(end.position)
    if is_keplerian and end.velocity is not None:
        momentum = np.cross(end.position, end.velocity)
        eccentricity = np.cross(end.velocity, momentum) / mu - outward
        if np.linalg.norm(eccentricity) < MOST_ECCENTRIC and unit(momentum) @ normal > LEAST_ALIGNED:
            return momentum, eccentricity
    return unit(normal - outward * (outward @ normal)) * np.sqrt(mu * np.linalg.norm(end.position)), np.zeros(3)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), LEAST_DIVISOR)
