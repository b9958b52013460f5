"""Expressions over the whole flat vector of a trajectory: other nodes, integrals and totals."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import casadi as ca
import numpy as np

from rtdsl.compile.lowering import CompileContext, Environment, Lowering
from rtdsl.compile.modes import Passage, fly_by
from rtdsl.compile.patterns import needs_quadrature
from rtdsl.language import expr as e
from rtdsl.language.model import Flyby, Sites

Statistics = Callable[[e.Statistic, Environment, int], ca.SX]


class TrajectorySymbols:
    """The places of one trajectory, whose flat vector is ``point``.

    ``nominal`` is the mission from which this one deviates, or None if it is the nominal itself.
    ``statistics`` says what a ``mean``, ``quantile`` or ``std`` becomes.
    """

    statistics: Statistics

    def __init__(self, world: CompileContext, point: ca.SX, nominal: "TrajectorySymbols | None" = None) -> None:
        layout = world.layout
        self.world, self.point, self.nominal = world, point, nominal
        self._values = ca.vertcat(point, 0)
        self.states = [self._take(index) for index in layout.state_index]
        self.controls = [self._take(index) for index in layout.control_index]
        self._places: dict[tuple[int, bool, bool], Environment] = {}

    def place(self, node: int, *, after: bool = False, on_segment: bool = False) -> Environment:
        key = (node, after, on_segment)
        if key not in self._places:
            model, layout = self.world.model, self.world.layout
            control = self.controls[layout.after[min(node, model.timeline.nodes - 2)]]
            if node in model.jumps:
                control = control + self.controls[layout.before[node]]
            row = (layout.after if after or on_segment else layout.before)[node]
            settings = (model.segment_settings if on_segment else model.node_settings)[node]
            time = self.world.time(layout.clock[row])
            self._places[key] = Environment(self.states[row], control, time, settings, node, after)
        return self._places[key]

    def places(self, sites: Sites) -> list[Environment]:
        if sites.kind == "mission":
            return [self.nowhere()]
        places = [self.place(index, on_segment=sites.kind == "segment") for index in sites.indices]
        for i, (previous, index) in enumerate(pairwise(sites.indices), 1):
            if index == previous:  # the segment's end
                end = self.place(index + 1)
                places[i] = replace(places[i], state=end.state, time=end.time)
        return places

    def nowhere(self) -> Environment:
        """The place of an objective or report, to which no ``set`` applies."""
        first = self.place(0)
        return Environment(first.state, first.control, first.time, {}, 0)

    def passage(self, flyby: Flyby) -> Passage:
        row = self.world.layout.before[self.world.model.timeline.events[flyby.event].node]
        return fly_by(self.world, flyby, self.states[row], self.nominal.states[row] if self.nominal else None)

    def __call__(self, lowering: Lowering, expr: e.Expr, place: Environment, sign: int) -> ca.SX:
        events = self.world.model.timeline.events
        match expr:
            case e.At():
                return lowering(expr.body, self.place(events[expr.event].node, after=place.is_after), sign)
            case e.After():
                assert place.node is not None
                return lowering(expr.body, self.place(place.node, after=True), sign)
            case e.FlybyValue():
                flyby = self.world.model.jumps[events[expr.event].node].flyby
                assert flyby is not None
                passage = self.passage(flyby)
                return ca.norm_2(passage.excess) if expr.part == "vinf" else getattr(passage, expr.part)
            case e.Total():
                return ca.sum1(ca.vertcat(*(lowering(expr.body, self.place(node), sign) for node in expr.nodes)))
            case e.Integral():
                return self._integral(lowering, expr, sign)
        assert isinstance(expr, e.Statistic)
        return self.statistics(expr, place, sign)

    def _integral(self, lowering: Lowering, integral: e.Integral, sign: int) -> ca.SX:
        world, layout = self.world, self.world.layout

        def rectangles(lower: Lowering) -> ca.SX:
            areas = [
                lower(integral.body, self.place(node, on_segment=True), sign)
                * world.time(layout.clock[step + 1] - layout.clock[step])
                for node, step in enumerate(layout.after[:-1])
            ]
            return ca.sum1(ca.vertcat(*areas))

        if not needs_quadrature(integral):
            return rectangles(lowering)
        total = ca.sum1(self._take(layout.quadrature_index[:, layout.integrals.index(integral)]))
        if lowering.atoms.samples_integrals:
            sampled = rectangles(lowering)
            if any(symbol.name().startswith("captured") for symbol in ca.symvar(sampled)):
                return sampled
        return total

    def _take(self, index: np.ndarray) -> ca.SX:
        return self._values[index.tolist()] if len(index) else ca.SX(0, 1)
