"""Constraints: nominal ones, chance constraints, and bounds on a spread."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtdsl.errors import ModelError, Span
from rtdsl.language import expr as e
from rtdsl.language import limits, rules
from rtdsl.language import messages as m
from rtdsl.language.check import usage
from rtdsl.language.check.context import Context
from rtdsl.language.check.covariance import covariance_matrix, matrix_fault
from rtdsl.language.check.expressions import check_all, check_as, scalar
from rtdsl.language.check.mismatches import misfit_error
from rtdsl.language.check.mission import spread_dimension
from rtdsl.language.check.operations import apply, literal, refuse_date
from rtdsl.language.check.scopes import Region, each, sites_of
from rtdsl.language.check.settings import Places
from rtdsl.language.dimensions import PURE
from rtdsl.language.model import Comparison, Constraint, Sites, SpreadBound, Unit
from rtdsl.language.presence import readings
from rtdsl.language.syntax import tree as s
from rtdsl.language.units import si_unit

_TURNED = {"<=": ">=", ">=": "<=", "==": "=="}


def build_constraints(context: Context, regions: Sequence[Region], places: Places) -> list[Constraint | SpreadBound]:
    built = []
    for region, statement in each(regions, s.Constraint):
        with context.attempt():
            built.append(_Statement(context, region, places, statement).build())
    return built


@dataclass(frozen=True)
class _Statement:
    context: Context
    region: Region
    places: Places
    node: s.Constraint

    @property
    def name(self) -> str:
        return self.node.label.text if self.node.label else self.node.condition.span.text

    def build(self) -> Constraint | SpreadBound:
        relations = self.node.condition.relations
        for relation in relations:
            sides = (
                (relation.left, relation.relation, relation.right),
                (relation.right, _TURNED[relation.relation], relation.left),
            )
            for side, sign, other in sides:
                if call := self._special(side):
                    if len(relations) > 1:
                        raise m.STANDS_ALONE(call.span, name=call.function.text)
                    return (
                        self._chance(call, sign, other)
                        if call.function.text == "prob"
                        else self._bound(call, sign, other)
                    )
        comparisons = self._comparisons(relations)
        return Constraint(self.name, comparisons, None, self._sites_of(comparisons), self.node.span)

    def _special(self, side: s.Node) -> s.Call | None:
        call = s.ungrouped(side)
        if not isinstance(call, s.Call) or call.function.text not in ("prob", "cov", "std"):
            return None
        own = self.context.declared.get(call.function.text)
        return None if isinstance(own, s.Let) and own.parameters else call

    def _checked(self, nodes: Sequence[s.Node]) -> list[e.Expr]:
        exprs = check_all(self.context, nodes, {})
        is_mission = self.region.kind == "mission"
        for expr in exprs:
            usage.restrict(
                self.context,
                expr,
                usage.MISSION if is_mission else usage.NODE,
                m.A_LOOSE_CONSTRAINT if is_mission else m.A_CONSTRAINT,
            )
        return exprs

    def _comparisons(self, relations: Sequence[s.Relation]) -> tuple[Comparison, ...]:
        sides = list(dict.fromkeys(side for relation in relations for side in (relation.left, relation.right)))
        exprs = dict(zip(sides, self._checked(sides), strict=True))
        for relation in relations if self.region.kind == "throughout" else ():
            if relation.relation == "==":
                raise m.NOT_THROUGHOUT(relation.span, what=m.AN_EQUALITY)
            if "node" in readings(exprs[relation.left], exprs[relation.right]):
                raise m.ONLY_AT_NODES(relation.span)
        return tuple(_compare(self.context, exprs[r.left], r.relation, exprs[r.right], r.span) for r in relations)

    def _sites_of(self, comparisons: Sequence[Comparison]) -> Sites:
        sides = [side for comparison in comparisons for side in (comparison.left, comparison.right)]
        return sites_of(self.context, self.region, sides, self.node.span)

    def _chance(self, call: s.Call, sign: str, level: s.Node) -> Constraint:
        context = self.context
        if len(call.arguments) != 1 or not isinstance(condition := call.arguments[0], s.Condition):
            raise m.PROB_NEEDS_COMPARISON(call.span)
        for relation in condition.relations:
            if relation.relation == "==":
                raise m.CHANCE_OF_EQUALITY(relation.span)
        comparisons = self._comparisons(condition.relations)
        written = probability = scalar(context, level, PURE, m.A_PROBABILITY)
        first = comparisons[0]
        if sign == "<=" and len(comparisons) == 1 and first.left.size == first.right.size == 1:
            comparisons = (Comparison(first.right, "<=", first.left, first.unit),)  # a limit on the risk
            probability = apply(context, "-", [literal(context, 1, PURE, level.span), written], level.span)
        elif sign != ">=":
            raise m.PROB_DIRECTION(self.node.condition.span)

        def fault(value: np.ndarray, when: str) -> ModelError | None:
            given = float(value)
            if not 0 <= given <= 1:
                return m.NOT_A_PROBABILITY(level.span, value=m.number(given) + when, fix=m.percent_hint(given))
            kept = given if sign == ">=" else 1 - given
            if kept == 1:
                return m.CERTAINTY(level.span, when=when)
            if kept > 1 - limits.RISK:
                return m.RISK_TOO_SMALL(level.span, limit=limits.RISK, when=when)
            return (
                m.LOW_PROBABILITY(level.span, value=m.percent(kept), other=m.percent(1 - given), when=when)
                if kept < 0.5
                else None
            )

        sites = self._sites_of(comparisons)
        self.places.require(written, sites, fault)
        return Constraint(self.name, comparisons, probability, sites, self.node.span)

    def _bound(self, call: s.Call, sign: str, limit: s.Node) -> SpreadBound:
        context = self.context
        kind: Any = call.function.text
        if self.region.kind == "throughout":
            raise m.NOT_THROUGHOUT(call.span, what=m.A_SPREAD_BOUND)
        if sign != "<=":
            raise m.UPPER_BOUND_ONLY(self.node.condition.span, name=kind)
        if not call.arguments or (kind == "std" and len(call.arguments) > 1):
            expected = m.SOME_ARGUMENTS if kind == "cov" else m.count(1, "argument")
            raise m.ARITY(
                call.span, function=kind, expected=expected, found=len(call.arguments), fix=m.ARITY_HINTS.get(kind, "")
            )
        outputs, place = self._checked(call.arguments), m.BOUND_ON.format(name=kind)
        for output in outputs:
            refuse_date(context, output)
            if len(output.shape) > 1:
                raise misfit_error(context, rules.Misfit(m.NEEDS_VECTOR), kind, [output], output.span)
        if kind == "std":
            bound = scalar(context, limit, spread_dimension(context, outputs[0]), place)
            sites = sites_of(context, self.region, outputs, self.node.span)
            self.places.require_positive(bound, sites, place)
        else:
            written = check_as(context, limit, usage.CONSTANT, place)
            bound = covariance_matrix(context, written, [output.dims for output in outputs], place)
            sites = sites_of(context, self.region, outputs, self.node.span)
            self.places.require(
                bound, sites, lambda value, when: matrix_fault(value, limit.span, when, is_definite=True)
            )
        unit = _margin_unit(context, [bound, *outputs], outputs[0].dims)
        return SpreadBound(self.name, kind, tuple(outputs), bound, unit, sites, self.node.span)


def _compare(context: Context, left: e.Expr, relation: str, right: e.Expr, span: Span) -> Comparison:
    if context.facts[left].is_date != context.facts[right].is_date:
        raise m.DATE_COMPARISON(
            span, [(side.span, m.A_DATE if context.facts[side].is_date else m.NOT_A_DATE) for side in (left, right)]
        )
    try:
        rules.spread(left.shape, right.shape)
        dims = rules.each(lambda *pair: rules.common(pair, m.SIDES_DIFFER))(
            *(rules.Operand(x.shape, x.dims, None) for x in (left, right))
        )
    except rules.Misfit as misfit:
        raise misfit_error(context, misfit, relation, [left, right], span) from None
    unit = _margin_unit(context, [left, right], dims)
    if relation == ">=":
        left, right = right, left
    return Comparison(left, "==" if relation == "==" else "<=", right, unit)


def _margin_unit(context: Context, sides: Sequence[e.Expr], dims: rules.Dims) -> Unit:
    """The unit in which the limit was written, or else that of what it limits."""
    if context.facts[sides[0]].is_date:
        return Unit("day", 86400.0)
    plain = si_unit(tuple(dims))
    written = (context.facts[side].unit for side in sorted(sides, key=lambda side: bool(context.kinds(side))))
    return plain if plain.text == "SI" else next(filter(None, written), plain)
