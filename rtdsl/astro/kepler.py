"""Bodies on two-body orbits about the model's centre."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rtdsl.errors import InputError

_SERIES_TERMS = 10  # of a Stumpff function near zero, where they reach double precision
_ITERATIONS = 100  # enough even if every step falls back on bisection
_ROUNDING = 1e-12  # relative: what is this near is taken as equal


@dataclass(frozen=True, eq=False)
class Conic:
    """The `Ephemeris` through a state at ``epoch``. Universal variables serve ellipse, parabola and hyperbola."""

    epoch: float
    position: np.ndarray
    velocity: np.ndarray
    centre_mu: float
    mu: float | None = None
    notes: tuple[str, ...] = ()
    knots: np.ndarray = field(default_factory=lambda: np.empty(0))

    def require(self, first: float, last: float) -> None:
        """A conic covers all dates."""

    def states(self, epochs: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # absurd orbits overflow, and whoever samples them refuses the result
            return self._propagate(np.atleast_1d(epochs) - self.epoch)

    def _propagate(self, elapsed: np.ndarray) -> np.ndarray:
        root_mu, radius = np.sqrt(self.centre_mu), np.linalg.norm(self.position)
        alpha = 2 / radius - self.velocity @ self.velocity / self.centre_mu  # 1 / a
        climb = self.position @ self.velocity / root_mu
        if alpha > 0:
            period = 2 * np.pi / (root_mu * alpha**1.5)
            elapsed = elapsed - period * np.round(elapsed / period)

        def equation(anomaly: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            u1, u2, u3 = _universal(anomaly, alpha)
            return radius * u1 + climb * u2 + u3, radius + climb * u1 + (1 - alpha * radius) * u2

        anomaly = _invert(equation, root_mu * elapsed, np.sqrt(min(radius, 1 / abs(alpha))))
        u1, u2, _ = _universal(anomaly[:, None], alpha)
        position = (1 - u2 / radius) * self.position + (radius * u1 + climb * u2) / root_mu * self.velocity
        distance = np.linalg.norm(position, axis=1, keepdims=True)
        velocity = -root_mu * u1 / (distance * radius) * self.position + (1 - u2 / distance) * self.velocity
        return np.hstack([position, velocity])


def kepler_state(epoch: float, r: np.ndarray, v: np.ndarray, mu: float) -> Conic:
    """The orbit through position ``r`` and velocity ``v`` about a centre of gravitational parameter ``mu``."""
    position, velocity = np.asarray(r, dtype=float).reshape(3), np.asarray(v, dtype=float).reshape(3)
    with np.errstate(all="ignore"):
        momentum = np.linalg.norm(np.cross(position, velocity))
        scale = np.linalg.norm(position) * np.linalg.norm(velocity)
    if not np.isfinite(scale):
        raise InputError("this orbit is too large to compute")
    if momentum <= _ROUNDING * scale:
        raise InputError("this orbit runs through the centre: r and v must be neither zero nor parallel")
    return Conic(epoch, position, velocity, mu)


def kepler_elements(
    epoch: float, a: float, e: float, i: float, node: float, peri: float, mean_anomaly: float, mu: float
) -> Conic:
    """The orbit with these classical elements at ``epoch``. ``peri`` is the argument of periapsis."""
    if e < 0:
        raise InputError(f"the eccentricity cannot be negative, but e = {e:g}")
    if e == 1:
        raise InputError("a parabola (e = 1) has no semi-major axis; give r and v instead")
    if a * (1 - e) <= 0:
        kind, sign = ("an ellipse (e < 1)", "positive") if e < 1 else ("a hyperbola (e > 1)", "negative")
        raise InputError(f"{kind} needs a {sign} semi-major axis a")
    if not 0 <= i <= math.pi * (1 + _ROUNDING):
        raise InputError(f"the inclination must be from 0 to 180 deg, not {math.degrees(i):g} deg; is 'deg' missing?")
    periapsis = a * (1 - e)
    axes = _about_z(node) @ np.roll(_about_z(i), 1, axis=(0, 1)) @ _about_z(peri)  # z, then x, then z
    with np.errstate(all="ignore"):
        at_periapsis = kepler_state(0.0, periapsis * axes[:, 0], np.sqrt(mu * (1 + e) / periapsis) * axes[:, 1], mu)
        [state] = at_periapsis.states(np.array([mean_anomaly * abs(a) * np.sqrt(abs(a) / mu)]))
    return kepler_state(epoch, state[:3], state[3:], mu)


def _invert(
    equation: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], target: np.ndarray, scale: float
) -> np.ndarray:
    """Where a function that rises through zero, given with its slope, reaches ``target``.

    Newton's method alone can fail near a parabola, so its steps are kept inside a bracket.
    """
    near, far = np.zeros_like(target), np.sign(target) * scale
    while (is_short := (np.abs(equation(far)[0]) < np.abs(target)) & (far != 0)).any():
        near, far = np.where(is_short, far, near), np.where(is_short, 2 * far, far)
    guess = near
    for _ in range(_ITERATIONS):
        value, slope = equation(guess)
        is_short = np.abs(value) < np.abs(target)
        near, far = np.where(is_short, guess, near), np.where(is_short, far, guess)
        newton = guess + (target - value) / slope
        last, guess = guess, np.where((newton - near) * (newton - far) <= 0, newton, (near + far) / 2)
        if (np.abs(guess - last) <= _ROUNDING * np.abs(guess)).all():
            break
    return guess


def _about_z(angle: float) -> np.ndarray:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])


def _universal(anomaly: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Battin's universal functions U1, U2 and U3, through Stumpff's c2 and c3."""
    z = alpha * anomaly**2
    root = np.sqrt(np.abs(z))
    cos, sin = (np.cos(root), np.sin(root)) if alpha > 0 else (np.cosh(root), np.sinh(root))
    c2, c3 = (
        np.where(root < 1, np.polyval([1 / math.factorial(2 * k + n) for k in range(_SERIES_TERMS)][::-1], -z), closed)
        for n, closed in ((2, (1 - cos) / z), (3, (root - sin) / (z * root)))
    )
    return anomaly * (1 - z * c3), anomaly**2 * c2, anomaly**3 * c3
