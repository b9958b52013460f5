"""``guess lambert``: two-body arcs between two positions, resonant returns included."""

import numpy as np

from rtdsl.astro.kepler import Conic
from rtdsl.astro.lambert import lambert
from rtdsl.solve.guess.spiral import End, transfer_plane, unit

IN_LINE = 0.02  # the sine of an angle within which two positions do not fix a plane
MOST_TURNS = 20  # that are tried when the model gives no count


def ballistic_arcs(first: End, last: End, mu: float, duration: float, revolutions: int | None) -> list[Conic]:
    """The arcs that leave ``first`` at time zero, those that best match what is known of the velocities first."""
    normal, sweep = transfer_plane(first, last)
    outward, inward = unit(first.position), unit(last.position)
    radii = float(np.linalg.norm(first.position)), float(np.linalg.norm(last.position))
    across = np.cross(outward, inward)
    if np.linalg.norm(across) > IN_LINE:
        normal = unit(across) * np.copysign(1, across @ normal)
        sweep = float(np.arctan2(across @ normal, outward @ inward) % (2 * np.pi))
    is_return = np.linalg.norm(last.position - first.position) < IN_LINE * radii[0]
    arcs = []
    for turns in range(MOST_TURNS) if revolutions is None else [revolutions]:
        if is_return:
            velocities = _resonant(first, normal, mu, duration / max(turns + round(sweep / (2 * np.pi)), 1))
        else:
            found = lambert(*radii, sweep + 2 * np.pi * turns, duration, mu)
            velocities = [radial * outward + along * unit(np.cross(normal, outward)) for radial, along in found]
        if not velocities:
            break
        arcs += [Conic(0.0, first.position, velocity, mu) for velocity in velocities]

    def mismatch(arc: Conic) -> float:
        pairs = (first.velocity, arc.velocity), (last.velocity, arc.states(np.array([duration]))[0, 3:])
        return sum(float(np.linalg.norm(known - found)) for known, found in pairs if known is not None)

    return sorted(arcs, key=mismatch) if len(arcs) > 1 else arcs


def _resonant(first: End, normal: np.ndarray, mu: float, period: float) -> list[np.ndarray]:
    """Velocities that return after one period. Only their speed v is fixed, by the vis-viva equation.

    After a flyby they also keep the excess speed: with w the body's speed, they leave its direction by the angle a in
    cos a = (v^2 + w^2 - excess^2) / (2 v w), to the side on which the spacecraft came in, or to the other.
    """
    squared = mu * (2 / np.linalg.norm(first.position) - (2 * np.pi / period) ** (2 / 3) / mu ** (1 / 3))
    if squared <= 0:
        return []
    speed, carrier = np.sqrt(squared), np.cross(normal, first.position) if first.velocity is None else first.velocity
    along = unit(carrier)
    if first.excess is None:
        return [speed * along]
    cosine = (squared + carrier @ carrier - first.excess @ first.excess) / (2 * speed * np.linalg.norm(carrier))
    angle, side = np.arccos(np.clip(cosine, -1, 1)), unit(first.excess - along * (along @ first.excess))
    return [speed * (np.cos(angle) * along + np.sin(angle) * sign * side) for sign in (1, -1)]
