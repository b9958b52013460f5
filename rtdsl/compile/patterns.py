"""Patterns in checked expressions that decide how they are convexified."""

from collections.abc import Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from rtdsl.language.evaluate import constant
from rtdsl.language.expr import (
    At,
    BodyState,
    Call,
    EventTime,
    Expr,
    FlybyValue,
    Integral,
    Named,
    Statistic,
    Symbol,
    Time,
    Total,
)
from rtdsl.language.model import CheckedModel, Comparison

COMMANDS = frozenset({"control", "impulse"})
NOISES = frozenset({"white", "normal", "bias", "gates"})
RANDOM = COMMANDS | NOISES | {"state"}

_USES: WeakKeyDictionary[Expr, frozenset[str]] = WeakKeyDictionary()
_LEAVES: dict[type, str] = {Time: "time", BodyState: "time", EventTime: "variable", FlybyValue: "state"}


def uses(expr: Expr) -> frozenset[str]:
    """The roles of the symbols in an expression, with "time", and "mission" if it reaches to another node."""
    if expr not in _USES:
        found = frozenset().union(*map(uses, expr.children))
        if isinstance(expr, Symbol):
            found |= {expr.role}
        elif type(expr) in _LEAVES:
            found |= {_LEAVES[type(expr)]}
        elif isinstance(expr, At | Integral | Total | Statistic):
            found |= {"mission"}
        _USES[expr] = found
    return _USES[expr]


def statements(model: CheckedModel) -> Iterator[Expr]:
    """Every expression that speaks of the mission as a whole."""
    for constraint in model.constraints:
        for comparison in constraint.comparisons:
            yield from (comparison.left, comparison.right)
    for bound in model.spread_bounds:
        yield from bound.outputs
    if model.objective:
        yield model.objective.value
    yield from (report.value for report in model.reports)


def needs_quadrature(integral: Integral) -> bool:
    """Whether the integrand changes within a segment."""
    return bool(uses(integral.body) & {"state", "time"})


def bare(expr: Expr) -> Expr:
    """The expression behind any ``let``."""
    while isinstance(expr, Named) and not expr.is_param:
        expr = expr.body
    return expr


def is_call(expr: Expr, *names: str) -> bool:
    return isinstance(expr, Call) and expr.name in names


def norm_parts(expr: Expr) -> tuple[Expr, ...] | None:
    """The pieces of y, if ``expr`` is ``norm(y)`` or the root of a sum of squares."""
    if is_call(expr, "norm"):
        return expr.children
    return squared_parts(expr.children[0]) if is_call(expr, "sqrt") and not expr.shape else None


def squared_parts(expr: Expr) -> tuple[Expr, ...] | None:
    """The pieces of y, if the elements of ``expr`` add up to the square of ``norm(y)``."""
    expr = bare(expr)
    args = expr.children
    if is_call(expr, "^") and is_two(args[1]) and args[0].shape == expr.shape:
        base = bare(args[0])
        return norm_parts(base) or (base,)
    if is_call(expr, "dot", "*") and args[0].span.text == args[1].span.text != expr.span.text:
        return (args[0],)
    if is_call(expr, "sum"):
        return squared_parts(args[0])
    if is_call(expr, "+") and args[0].shape == args[1].shape:
        left, right = squared_parts(args[0]), squared_parts(args[1])
        return left + right if left and right else None
    return None


def is_two(expr: Expr) -> bool:
    return not isinstance(expr, Named) and not uses(expr) and bool(np.all(constant(expr) == 2))


def split_extremes(comparison: Comparison) -> list[Comparison]:
    """``max(a, b) <= c`` as ``a <= c`` and ``b <= c``, so that each takes a share of the risk."""
    left, right = bare(comparison.left), bare(comparison.right)
    if is_call(left, "max"):
        pieces = [replace(comparison, left=arg) for arg in left.children]
    elif is_call(right, "min"):
        pieces = [replace(comparison, right=arg) for arg in right.children]
    else:
        return [comparison]
    return [part for piece in pieces for part in split_extremes(piece)]
