"""The objective and the reports: what the linear model predicts for them, and how samples give them."""

from dataclasses import dataclass
from typing import Literal

import casadi as ca

from rtdsl.compile.chance_constraints import Capture, Spreads, normal_multiplier
from rtdsl.compile.lowering import Environment, Lowering
from rtdsl.compile.trajectory_symbols import TrajectorySymbols
from rtdsl.language.expr import Expr, Statistic
from rtdsl.language.model import Unit


@dataclass(frozen=True, eq=False)
class SampleStatistic:
    """``symbol`` stands for this statistic, over all flights, of ``flown``. A quantile's ``level`` is from below."""

    kind: Literal["mean", "quantile", "std"]
    level: float | None
    symbol: ca.SX
    flown: ca.SX


@dataclass(frozen=True, eq=False)
class Quantity:
    """``predicted`` is in the program's point and spreads. ``flown`` is in the symbols of `Problem.observer` and of
    ``statistics``; outside a statistic it differs from flight to flight.
    """

    name: str
    unit: Unit
    shape: tuple[int, ...]
    is_date: bool
    predicted: ca.SX
    flown: ca.SX
    statistics: tuple[SampleStatistic, ...]


class Quantities:
    def __init__(self, planned: TrajectorySymbols, flown: TrajectorySymbols, spreads: Spreads | None) -> None:
        self._planned, self._flown, self._spreads = planned, flown, spreads
        self._world = planned.world
        self._allowances: dict[tuple[Statistic, int], ca.SX] = {}

    def predicted(self, expr: Expr, lowering: Lowering, direction: int) -> ca.SX:
        """``direction`` is 1 for what is minimised, -1 for what is maximised, and 0 for a report."""

        def statistic(node: Statistic, place: Environment, sign: int) -> ca.SX:
            side = _side(node, sign, direction)
            if (node, side) not in self._allowances:
                self._allowances[node, side] = self._allowance(node, side, self._spreads) if self._spreads else ca.SX(0)
            nominal = 0 if node.kind == "std" else lowering(node.body, place, sign)
            return nominal + self._allowances[node, side]

        self._planned.statistics = statistic
        return ca.densify(lowering.column(expr, self._planned.nowhere(), direction))

    def quantity(self, name: str, expr: Expr, unit: Unit, direction: int = 0, *, is_date: bool = False) -> Quantity:
        statistics: list[SampleStatistic] = []
        lowering = Lowering(self._world, None, self._flown)

        def statistic(node: Statistic, place: Environment, sign: int) -> ca.SX:
            level = None
            if node.probability is not None:
                level = _confidence(node) if _side(node, sign, direction) > 0 else 1 - _confidence(node)
            body = ca.densify(lowering.column(node.body, place))
            statistics.append(SampleStatistic(node.kind, level, ca.SX.sym(node.kind), body))
            return statistics[-1].symbol

        self._flown.statistics = statistic
        flown = ca.densify(lowering.column(expr, self._flown.nowhere(), direction))
        predicted = self.predicted(expr, Lowering(self._world, None, self._planned), direction)
        return Quantity(name, unit, expr.shape, is_date, predicted, flown, tuple(statistics))

    def _allowance(self, node: Statistic, side: int, spreads: Spreads) -> ca.SX:
        """What uncertainty adds to the nominal value."""

        def flown(capture: Capture | None) -> ca.SX:
            return Lowering(self._world, capture, self._flown).column(node.body, self._flown.nowhere(), side)

        def shift() -> ca.SX:
            capture = Capture("shift")
            return spreads.add("shift", flown(capture), *capture.norms)

        if node.kind == "std":
            return spreads.add("sigma", flown(None))
        if node.kind == "mean":
            return shift()
        capture = Capture("quantile")
        parts = spreads.parts(side * flown(capture), capture)
        if parts.norms:
            return side * spreads.allowance(parts, _confidence(node))
        return shift() + side * normal_multiplier(_confidence(node)) * spreads.add("sigma", parts.value)


def _confidence(node: Statistic) -> float:
    assert node.probability is not None
    return max(node.probability, 1 - node.probability)


def _side(node: Statistic, sign: int, direction: int) -> int:
    """+1 for the upper tail, -1 for the lower. An objective takes the pessimistic one, and a report the one written."""
    if node.probability is None:
        return 1
    return sign or direction or (1 if node.probability >= 0.5 else -1)
