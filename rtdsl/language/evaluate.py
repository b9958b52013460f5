"""The values of constant expressions, in SI units."""

from collections.abc import MutableMapping
from weakref import WeakKeyDictionary

import numpy as np

from rtdsl.language.builtins import BUILTINS
from rtdsl.language.expr import Call, Const, Expr, Index, Named, Stack, walk
from rtdsl.language.model import Settings

_DECLARED: WeakKeyDictionary[Expr, np.ndarray] = WeakKeyDictionary()


def is_constant(expr: Expr) -> bool:
    """Whether the expression is made of literals and parameters alone."""
    return all(isinstance(node, Const | Named | Index | Call | Stack) for node in walk(expr))


def constant(expr: Expr, settings: Settings | None = None) -> np.ndarray:
    """The value of a constant expression, with its shape. ``settings`` replace the parameters that they name."""
    with np.errstate(all="ignore"):
        return _value(expr, settings or {}, {} if settings else _DECLARED).copy()


def _value(expr: Expr, settings: Settings, known: MutableMapping[Expr, np.ndarray]) -> np.ndarray:
    if isinstance(expr, Const):
        return expr.value
    if isinstance(expr, Named) and expr.is_param and expr.name in settings:
        return _value(settings[expr.name], {}, _DECLARED)
    if expr not in known:
        parts = [_value(child, settings, known) for child in expr.children]
        match expr:
            case Named():
                value = parts[0]
            case Index():
                value = parts[0][expr.key]
            case Stack():
                value = np.stack(parts)
            case Call():
                value = BUILTINS[expr.name].numpy(*parts)
            case _:
                raise ValueError(f"`{expr.span.text}` is not constant")
        known[expr] = np.asarray(value, float)
    return known[expr]
