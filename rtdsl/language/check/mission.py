"""Expressions that reach over the mission: values at events, integrals, totals and statistics."""

from collections.abc import Sequence
from typing import Any, Literal

from rtdsl.errors import Span
from rtdsl.language import expr as e
from rtdsl.language import limits, rules
from rtdsl.language import messages as m
from rtdsl.language.check import usage
from rtdsl.language.check.context import Context, already_reported
from rtdsl.language.check.mismatches import misfit_error
from rtdsl.language.check.operations import fit, index, refuse_date, stack
from rtdsl.language.dimensions import LENGTH, PURE, SPEED, times
from rtdsl.language.evaluate import constant

FUNCTIONS = {"after": 1, "integral": 1, "total": 1, "mean": 1, "std": 1, "quantile": 2}  # with their arity
EVENT_MEMBERS = ("t", "date", "periapsis", "turn", "vinf")

_FLYBY_DIMENSIONS = {"periapsis": LENGTH, "turn": PURE, "vinf": SPEED}


def event_time(context: Context, event: int, span: Span, *, is_date: bool) -> e.Expr:
    time = e.EventTime(shape=(), dims=(context.clock.dimension,), span=span, event=event, date=is_date)
    return context.add(time, is_date=is_date)


def event_member(context: Context, event: int, member: Any, span: Span) -> e.Expr:
    if member in _FLYBY_DIMENSIONS:
        value = e.FlybyValue(shape=(), dims=(_FLYBY_DIMENSIONS[member],), span=span, event=event, part=member)
        return context.add(value)
    if member == "date" and not context.clock.has_dates:
        raise already_reported() if context.errors else m.NO_DATES(span)  # the fault may be in the first date
    return event_time(context, event, span, is_date=member == "date")


def at(context: Context, body: e.Expr, event: int, span: Span) -> e.Expr:
    usage.restrict(context, body, usage.NODE, m.A_VALUE_AT_AN_EVENT)
    return context.add_like(e.At(shape=body.shape, dims=body.dims, span=span, body=body, event=event), body)


def apply(context: Context, name: str, args: Sequence[e.Expr], span: Span) -> e.Expr:
    body, place = args[-1], f"`{name}(...)`"
    if name == "after":
        usage.restrict(context, body, usage.NODE, place)
        if not context.kinds(body) & {"state", "at"}:
            raise m.AFTER_WITHOUT_STATE(span)
        return context.add_like(e.After(shape=body.shape, dims=body.dims, span=span, body=body), body)
    refuse_date(context, body)
    usage.restrict(context, body, {"integral": usage.INTEGRAND, "total": usage.SUMMAND}.get(name, usage.MISSION), place)
    if name == "std":
        return _statistic(context, "std", body, (spread_dimension(context, body),), span)
    if name == "mean" and len(body.shape) == 1:
        parts = [index(context, body, (i,), body.span) for i in range(body.size)]
        return stack(context, [_statistic(context, "mean", part, part.dims, span) for part in parts], span)
    if body.shape:
        raise m.NEEDS_SCALAR(body.span, [(body.span, m.shape(body.shape))], place=place, text=m.brief(body.span.text))
    if name == "integral":
        return context.add(
            e.Integral(shape=(), dims=(times(body.dims[0], context.clock.dimension),), span=span, body=body)
        )
    if name == "total":
        return _total(context, body, span)
    if name == "mean":
        return _statistic(context, "mean", body, body.dims, span)
    return _statistic(context, "quantile", body, body.dims, span, _level(context, args[0]))


def spread_dimension(context: Context, output: e.Expr) -> e.Dimension | None:
    """The dimension of ``std(output)``."""
    try:
        rules.vector(output.shape)
        return rules.common(output.dims, m.ELEMENTS_DIFFER)
    except rules.Misfit as misfit:
        raise misfit_error(context, misfit, "std", [output], output.span) from None


def impulse_nodes(context: Context, *exprs: e.Expr) -> set[int]:
    """The nodes where any impulse of these expressions acts."""
    impulses = {symbol.name for symbol in usage.symbols(context, "impulse", *exprs)}
    return set().union(*(context.impulse_nodes.get(name, ()) for name in impulses))


def _total(context: Context, body: e.Expr, span: Span) -> e.Expr:
    if "impulse" not in context.kinds(body):
        raise m.TOTAL_WITHOUT_IMPULSE(span)
    nodes = tuple(sorted(impulse_nodes(context, body)))
    return context.add_like(e.Total(shape=(), dims=body.dims, span=span, body=body, nodes=nodes), body)


def _level(context: Context, level: e.Expr) -> float:
    usage.restrict(context, level, usage.CONSTANT, m.A_PROBABILITY)
    value = float(constant(fit(context, level, (), (PURE,), m.A_PROBABILITY)))
    if not 0 < value < 1:
        raise m.NOT_A_PROBABILITY(level.span, value=m.number(value), fix=m.percent_hint(value))
    if not limits.RISK <= value <= 1 - limits.RISK:
        raise m.RISK_TOO_SMALL(level.span, limit=limits.RISK, when="")
    return value


def _statistic(
    context: Context,
    kind: Literal["mean", "quantile", "std"],
    body: e.Expr,
    dims: tuple[e.Dimension | None, ...],
    span: Span,
    probability: float | None = None,
) -> e.Expr:
    unit = context.facts[body].unit
    return context.add(
        e.Statistic(shape=(), dims=dims, span=span, body=body, kind=kind, probability=probability), unit=unit
    )
