"""A cosine between directions, as the length of a chord. On a cone's axis a cosine has no slope to linearise.

    dot(unit(a), b) = |b| (1 - |chord|^2 / 2),      chord = unit(a) - unit(b).

Round a constant b, Lambert's equal-area projection has the same length in one dimension fewer, and so needs a smaller
multiplier: the part of unit(a) across b, times sqrt(2 / (1 + cosine)).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rtdsl.compile.patterns import RANDOM, is_call, made, made_constant, uses
from rtdsl.language.evaluate import constant
from rtdsl.language.expr import Expr, Index, bare, is_same
from rtdsl.language.model import Settings

NEARLY_OPPOSITE = 1e-12  # the least 1 + cosine, which keeps the projection finite


@dataclass(frozen=True)
class Cosine:
    size: Expr  # |b|
    chord: Expr


def as_cosine(expr: Expr, settings: Settings | None = None) -> Cosine | None:
    """If ``expr`` is ``dot(unit(a), b)`` for a random a, with the division by the norms written anywhere."""
    vectors = _vectors(expr)
    for direction, axis in (vectors, vectors[::-1]) if vectors else ():
        if _is_unit(direction) and uses(direction) & RANDOM and direction.size > 1:
            return _cosine(expr, direction, axis, settings)
    return None


def _cosine(origin: Expr, direction: Expr, axis: Expr, settings: Settings | None) -> Cosine | None:
    call = partial(made, origin)
    one, two, least = (made_constant(origin, np.array(value)) for value in (1.0, 2.0, NEARLY_OPPOSITE))
    size, unit = (one, axis) if _is_unit(axis) else (call("norm", (), axis), call("unit", axis.shape, axis))
    if uses(axis):
        return Cosine(size, call("-", axis.shape, direction, unit))
    if not (value := constant(axis, settings)).any():
        return None
    shape, basis = (axis.size - 1,), made_constant(origin, np.linalg.svd(value[None])[2][1:] + 0.0)
    nearness = call("max", (), call("+", (), one, call("dot", (), direction, unit)), least)
    stretch = call("sqrt", (), call("/", (), two, nearness))
    return Cosine(size, call("*", shape, call("@", shape, basis, direction), stretch))


def _vectors(expr: Expr) -> list[Expr]:
    """The two sides of a dot product, each made a unit vector if the product is divided by its norm."""
    body, divisors = expr, list[Expr]()
    while is_call(body, "/"):
        body, divisor = map(bare, body.children)
        divisors += divisor.children if is_call(divisor, "*") else [divisor]
    if isinstance(body, Index) and len(body.body.shape) == 1 and not body.shape:
        vectors = [body.body, made_constant(expr, np.eye(body.body.size)[body.key])]
    elif is_call(body, "dot"):
        vectors = list(body.children)
    else:
        return []
    for divisor in divisors:
        if not (found := [i for i, vector in enumerate(vectors) if _is_norm_of(divisor, vector)]):
            return []
        vectors[found[0]] = made(expr, "unit", vectors[found[0]].shape, vectors[found[0]])
    return vectors


def _is_unit(vector: Expr) -> bool:
    vector = bare(vector)
    return is_call(vector, "unit") or (is_call(vector, "/") and _is_norm_of(*vector.children[::-1]))


def _is_norm_of(size: Expr, vector: Expr) -> bool:
    return is_call(bare(size), "norm") and is_same(bare(size).children[0], vector)
