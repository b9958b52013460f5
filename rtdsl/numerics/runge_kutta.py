"""Explicit Runge-Kutta schemes with a fixed step, which is what differentiates well."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_ROOT = 21**0.5


@dataclass(frozen=True)
class Tableau:
    """Stage ``i`` is taken at the share ``sum(coupling[i])`` of the step."""

    coupling: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]

    def advance(self, rates: Callable[[Any, float], Any], start: Any, step: Any) -> Any:
        """One step, for CasADi or NumPy values. ``rates`` takes a value and the share of the step gone."""
        slopes: list[Any] = []
        for row in self.coupling:
            slopes.append(rates(start + step * _blend(row, slopes) if row else start, sum(row)))
        return start + step * _blend(self.weights, slopes)


def _blend(weights: tuple[float, ...], slopes: list[Any]) -> Any:
    terms = [weight * slope for weight, slope in zip(weights, slopes, strict=True) if weight]
    return sum(terms[1:], terms[0])


def _over(denominator: int, whole: int, roots: int = 0) -> float:
    return (whole + roots * _ROOT) / denominator


TABLEAUS = {
    4: Tableau(((), (1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    # Cooper and Verner (1972): order 8 in 11 stages.
    8: Tableau(
        (
            (),
            (1 / 2,),
            (1 / 4, 1 / 4),
            (1 / 7, _over(98, -7, -3), _over(49, 21, 5)),
            (_over(84, 11, 1), 0, _over(63, 18, 4), _over(252, 21, -1)),
            (_over(48, 5, 1), 0, _over(36, 9, 1), _over(360, -231, 14), _over(80, 63, -7)),
            (
                _over(42, 10, -1),
                0,
                _over(315, -432, 92),
                _over(90, 633, -145),
                _over(70, -504, 115),
                _over(35, 63, -13),
            ),
            (1 / 14, 0, 0, 0, _over(126, 14, -3), _over(63, 13, -3), 1 / 9),
            (1 / 32, 0, 0, 0, _over(576, 91, -21), 11 / 72, _over(1152, -385, -75), _over(128, 63, 13)),
            (
                1 / 14,
                0,
                0,
                0,
                1 / 9,
                _over(2205, -733, -147),
                _over(504, 515, 111),
                _over(56, -51, -11),
                _over(245, 132, 28),
            ),
            (
                0,
                0,
                0,
                0,
                _over(18, -42, 7),
                _over(45, -18, 28),
                _over(72, -273, -53),
                _over(72, 301, 53),
                _over(45, 28, -28),
                _over(18, 49, -7),
            ),
        ),
        (1 / 20, 0, 0, 0, 0, 0, 0, 49 / 180, 16 / 45, 49 / 180, 1 / 20),
    ),
}


@dataclass(frozen=True)
class Scheme:
    """A segment is flown in ``substeps`` equal steps of the tableau of this ``order``."""

    order: int
    substeps: int

    @property
    def tableau(self) -> Tableau:
        return TABLEAUS[self.order]
