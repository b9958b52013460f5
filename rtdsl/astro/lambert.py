"""Lambert's problem: the conic that joins two radii, a given angle apart, in a given time.

The variables are those of Lancaster and Blanchard, as in Izzo, "Revisiting Lambert's problem" (2015). The problem is
posed in the plane of the transfer, so that a half turn, whose plane the positions do not fix, is no special case.
"""

import math
from collections.abc import Callable

HALVINGS = 52  # of a bracket, which brings it to the rounding of x
EDGE = 1e-12  # how near x may come to 1 and -1, where the period is infinite
FASTEST = 1e6  # x of the fastest hyperbola
PARABOLIC = 1e-8  # of 1 - x^2: about the root of the rounding, where the parabola's time is as good as the formula's
NUDGE = 1e-7  # of x, which shows the sign of the time's slope above the rounding
QUICKEST_WITHIN = 0.99  # |x| of the quickest arc with whole turns: the time grows without bound towards 1


def lambert(first: float, last: float, angle: float, duration: float, mu: float) -> list[tuple[float, float]]:
    """The radial and transverse speeds at the ``first`` radius, for each conic. ``angle`` includes any whole turns.

    There is one conic for less than a turn. For more there are two, or none if the time is too short. With c the
    chord, s the semiperimeter and M the whole turns, x solves T(x) = duration sqrt(2 mu / s^3), where

        lambda = sqrt(r1 r2) cos(angle / 2) / s,      y = sqrt(1 - lambda^2 (1 - x^2))
        T = ((psi + M pi) / sqrt|1 - x^2| - x + lambda y) / (1 - x^2),      cos psi = x y + lambda (1 - x^2)
    """
    turns, rest = divmod(angle, 2 * math.pi)
    across = 2 * math.sqrt(first * last) * math.sin(rest / 2)
    chord = math.hypot(first - last, across)
    if not (across > 0 and duration > 0 and mu > 0):
        return []
    half = (first + last + chord) / 2
    shape, wanted = math.sqrt(first * last) * math.cos(rest / 2) / half, duration * math.sqrt(2 * mu / half**3)

    def y_of(x: float) -> float:
        return math.sqrt(max(1 - shape**2 * (1 - x * x), 0.0))

    def time(x: float) -> float:
        energy, y = 1 - x * x, y_of(x)
        if abs(energy) < PARABOLIC and x > 0 and not turns:  # the parabola, about which the formula cancels
            return 2 * (1 - shape**3) / 3
        root = math.sqrt(abs(energy))
        sine = (y - x * shape) * root
        psi = math.atan2(sine, x * y + shape * energy) if energy > 0 else math.asinh(sine)
        return ((psi + turns * math.pi) / root - x + shape * y) / energy

    def speeds(x: float) -> tuple[float, float]:
        y, gamma = y_of(x), math.sqrt(mu * half / 2) / first
        radial = shape * y - x - (first - last) / chord * (shape * y + x)
        return gamma * radial, gamma * across / chord * (y + shape * x)

    if not turns:
        return [speeds(_bisect(lambda x: time(x) > wanted, EDGE - 1, FASTEST if time(1.0) > wanted else 1.0))]
    quickest = _bisect(lambda x: time(x + NUDGE) < time(x), -QUICKEST_WITHIN, QUICKEST_WITHIN)
    if time(quickest) > wanted:
        return []
    left = _bisect(lambda x: time(x) > wanted, EDGE - 1, quickest)
    return [speeds(left), speeds(_bisect(lambda x: time(x) < wanted, quickest, 1 - EDGE))]


def _bisect(is_below: Callable[[float], bool], low: float, high: float) -> float:
    for _ in range(HALVINGS + int(math.log2(max(high, 1.0)))):
        middle = (low + high) / 2
        low, high = (middle, high) if is_below(middle) else (low, middle)
    return (low + high) / 2
