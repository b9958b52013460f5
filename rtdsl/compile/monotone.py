"""A chance constraint on a monotone function, as the same event in that function's argument.

If f is monotone and f(g*) = c, then f(g) <= c exactly where f'(g*) g <= f'(g*) g*. That is linear in g, so its quantile
is as exact as that of g. The slope keeps the margin, the price and any tightening in the units of c.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rtdsl.compile.patterns import RANDOM, made, made_constant, norm_parts, operand, squared_parts, uses
from rtdsl.language.builtins import BUILTINS
from rtdsl.language.evaluate import constant
from rtdsl.language.expr import Call, Expr, bare
from rtdsl.language.model import Comparison, Settings

Root = tuple[np.ndarray, np.ndarray]
"""The argument at which a function has some value, and its slope there."""

# From the value y, which gives NaN or no finite slope outside the function's range. `tan` is monotone only by pieces.
_INVERSES: dict[str, Callable[[np.ndarray], Root]] = {
    "neg": lambda y: (-y, -np.ones_like(y)),
    "exp": lambda y: (np.log(y), y),
    "log": lambda y: (np.exp(y), np.exp(-y)),
    "sqrt": lambda y: (np.where(y > 0, y**2, np.nan), 0.5 / y),
    "sinh": lambda y: (np.arcsinh(y), np.hypot(1, y)),
    "tanh": lambda y: (np.arctanh(y), 1 - y**2),
    "asin": lambda y: (np.where(np.abs(y) < np.pi / 2, np.sin(y), np.nan), 1 / np.cos(y)),
    "acos": lambda y: (np.where((y > 0) & (y < np.pi), np.cos(y), np.nan), -1 / np.sin(y)),
    "atan": lambda y: (np.where(np.abs(y) < np.pi / 2, np.tan(y), np.nan), np.cos(y) ** 2),
}


def straightened(comparison: Comparison, settings: Sequence[Settings]) -> Comparison:
    """Without the monotone functions round its random side, if its limit is one constant under all these settings."""
    is_upper = not uses(comparison.right)
    side, limit = (comparison.left, comparison.right)[:: 1 if is_upper else -1]
    if uses(limit) or not uses(side) & RANDOM or limit.shape not in ((), side.shape):
        return comparison
    peeled = (_peeled(side, constant(limit, each), each) for each in settings)
    if not (first := next(peeled, None)):
        return comparison
    inner, (root, slope) = first
    if not all(other and other[0] is inner and np.array_equal(other[1], first[1]) for other in peeled):
        return comparison
    tangent, bound = made(side, "*", inner.shape, made_constant(side, slope), inner), made_constant(side, slope * root)
    left, right = (tangent, bound) if is_upper else (bound, tangent)
    return replace(comparison, left=left, right=right)


@np.errstate(all="ignore")
def _peeled(side: Expr, limit: np.ndarray, settings: Settings) -> tuple[Expr, Root] | None:
    """The argument of the innermost curved monotone function, where it meets the limit, and the side's slope by it."""
    found, value, slope = None, limit + np.zeros(side.shape), np.ones(side.shape)
    while isinstance(call := bare(side), Call):
        varying = [i for i, arg in enumerate(call.args) if uses(arg)]
        if len(varying) != 1 or (side := call.args[varying[0]]).shape != call.shape:
            break
        if norm_parts(call, settings) or squared_parts(call, settings):
            break  # these have a bound of their own
        if not (root := _inverse(call, varying[0], value, settings)):
            break
        value, slope = np.asarray(root[0]), np.asarray(slope * root[1])
        if not (np.isfinite(value).all() and np.isfinite(slope).all() and slope.all()):
            break
        if call.name not in ("+", "-", "neg", "*") and (call.name, varying[0]) != ("/", 0):
            found = side, (value, slope)
    return found


def _inverse(call: Call, index: int, y: np.ndarray, settings: Settings) -> Root | None:
    """Of a call in the one argument that varies, if it is monotone in that."""
    if call.name in _INVERSES:
        return _INVERSES[call.name](y)
    if call.name not in ("+", "-", "*", "/", "^"):
        return None
    operands = [operand(arg, settings, {}) for arg in call.args]
    c, sign, one = constant(call.args[1 - index], settings), operands[index].sign, np.ones_like(y)
    match call.name, index:
        case "+", _:
            return y - c, one
        case "-", _:
            return (c - y, -one) if index else (y + c, one)
        case "*", _:
            return y / c, c * one
        case "/", 0:
            return y * c, one / c
        case "/", 1 if np.all(sign * c * y > 0):  # the divisor keeps to one side of the pole
            return c / y, -(y**2) / c
        case "^", 1:
            return np.log(y) / np.log(c), y * np.log(c)
        case "^", 0 if BUILTINS["^"].monotonicity(*operands)[0]:
            is_odd = operands[1].has_parity(1) and np.all(c > 0)
            if is_odd or (np.all(y > 0) and (sign > 0 or np.all(c % 1))):
                root = np.sign(y) * np.abs(y) ** (1 / c)
                return root, c * y / root
    return None
