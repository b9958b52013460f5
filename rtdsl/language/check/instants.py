"""Times as a timeline, a scope or a guess writes them: events, plus or minus durations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from rtdsl.errors import Span
from rtdsl.language import expr as e
from rtdsl.language import messages as m
from rtdsl.language.check.context import Context
from rtdsl.language.check.expressions import check_as
from rtdsl.language.check.operations import fit
from rtdsl.language.evaluate import constant
from rtdsl.language.model import Instant
from rtdsl.language.syntax import tree as s

_ROUNDING = 1e-12  # of the weights of events, which should cancel or add to one
_FARTHEST = 1e100  # an offset beyond this could overflow in later arithmetic


@dataclass(frozen=True)
class Moment:
    """``offset`` plus a weighted sum of the events' times. With dates, times count from J2000."""

    weights: Mapping[int, float]
    offset: float
    span: Span

    def plus(self, other: "Moment", factor: float = 1.0) -> "Moment":
        weights = {
            i: self.weights.get(i, 0) + factor * other.weights.get(i, 0) for i in {*self.weights, *other.weights}
        }
        weights = {i: weight for i, weight in weights.items() if abs(weight) > _ROUNDING}
        return Moment(weights, self.offset + factor * other.offset, self.span)

    def instant(self, times: Mapping[int, Instant], origin: float) -> Instant:
        """The same time, given the events' own, as an offset from one free event or from ``origin``."""
        total = replace(self, weights={})
        for event, weight in self.weights.items():
            anchor, offset = times[event].event, times[event].offset
            total = total.plus(
                Moment({}, offset + origin, self.span) if anchor is None else Moment({anchor: 1}, offset, self.span),
                weight,
            )
        if not total.weights and abs(total.offset) < _FARTHEST:
            return Instant(None, total.offset - origin)
        is_one_event = len(total.weights) == 1 and abs(sum(total.weights.values()) - 1) <= _ROUNDING
        if not (is_one_event and abs(total.offset) < _FARTHEST):
            raise m.NOT_AN_INSTANT(self.span)
        return Instant(next(iter(total.weights)), total.offset)


def check_moment(context: Context, node: s.Node, place: str, *, is_first: bool = False, fixes: bool = False) -> Moment:
    """``is_first`` is for the first event, from which a bare duration counts. ``fixes`` bars `set` on its params."""
    expr = check_as(context, node, frozenset({"event_time"}), place)
    is_date = context.facts[expr].is_date
    if is_date and not context.clock.has_dates:
        raise m.DATE_WITHOUT_EPOCH(node.span)
    if not is_date:
        fit(context, expr, (), (context.clock.dimension,), place)
    if fixes:
        context.fix(expr, m.FIXED_BY_TIMELINE)
    moment = replace(_linear(context, expr, {}), span=node.span)
    if is_first and not is_date and (context.clock.has_dates or moment.weights):
        raise m.FIRST_EVENT(node.span)
    return moment if is_date or is_first else moment.plus(Moment({0: 1}, 0, node.span))


def _linear(context: Context, expr: e.Expr, known: dict[e.Expr, Moment]) -> Moment:
    if expr not in known:
        known[expr] = _combined(context, expr, known)
    return known[expr]


def _combined(context: Context, expr: e.Expr, known: dict[e.Expr, Moment]) -> Moment:
    zero = Moment({}, 0.0, expr.span)
    if expr.shape:
        raise m.NOT_AN_INSTANT(expr.span)
    if not context.kinds(expr):
        return replace(zero, offset=float(constant(expr)))
    if isinstance(expr, e.EventTime):
        return replace(zero, weights={expr.event: 1}).plus(replace(zero, weights={0: 1}), 0 if expr.date else -1)
    parts = [_linear(context, child, known) for child in expr.children]
    match expr.name if isinstance(expr, e.Call) else "", parts:
        case "", [body]:
            return body
        case ("+" | "-") as sign, [left, right]:
            return left.plus(right, 1 if sign == "+" else -1)
        case "neg", [body]:
            return zero.plus(body, -1)
        case "*", [left, right] if not (left.weights and right.weights):
            return zero.plus(left, right.offset) if left.weights else zero.plus(right, left.offset)
        case "/", [left, right] if not right.weights and right.offset:
            return zero.plus(left, 1 / right.offset)
    raise m.NOT_AN_INSTANT(expr.span)
