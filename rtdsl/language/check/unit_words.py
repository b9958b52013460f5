"""Warnings of units that are valid, but that an engineer is likely to mean in another way."""

import math
import re
from collections.abc import Iterator

import numpy as np

from rtdsl.errors import Span
from rtdsl.language import expr as e
from rtdsl.language import messages as m
from rtdsl.language.check.context import Context
from rtdsl.language.dimensions import PURE, TIME, over
from rtdsl.language.evaluate import constant
from rtdsl.language.model import CheckedModel, Unit
from rtdsl.language.syntax import tree as s
from rtdsl.language.units import ParsedUnit, parse_unit, rare_prefix

_HERTZ = re.compile(r"\b(\w?Hz|\w*hertz)\b")
_TURNS = re.compile(r"\b(k?rpm|rps|revolutions_per_\w+|(turn|cycle|revolution)s?)\b")
_SAME_VALUE = 1e-3  # a param this near its namesake unit, as `au = 1.496e8 km` is, means that unit


def warn_of_words(context: Context, unit: ParsedUnit, span: Span) -> None:
    for word in dict.fromkeys(unit.words):
        if word in m.MISREAD_WORDS and (word != "nm" or unit.text == "nm"):  # nm/s^2 is an everyday acceleration
            meaning, fix = m.MISREAD_WORDS[word]
            context.warn(m.MISREAD_UNIT, span, word=word, meaning=meaning, fix=fix)
        elif name := rare_prefix(word):
            context.warn(m.MISREAD_UNIT, span, word=word, meaning=f"the {name}", fix=m.RARE_PREFIX_HINT)


def warn_of_uses(context: Context, model: CheckedModel) -> None:
    _warn_of_twins(context, model)
    shown = [(goal.value, goal.unit) for goal in (*model.reports, model.objective) if goal]
    for value, unit in shown:
        _warn_of_hertz(context, value.span, unit, value)
    for constraint in model.constraints:
        for comparison in constraint.comparisons:
            _warn_of_hertz(context, constraint.span, comparison.unit, comparison.left, comparison.right)
    for equation in {equation for group in model.dynamics for equation in group}:
        _warn_of_hertz(context, equation.span, Unit("", 1.0), equation.value)


def _warn_of_twins(context: Context, model: CheckedModel) -> None:
    """Where no dimension error would show that the name was meant: in `2 d` with a param `d` that is a time too, and
    in a factor of a report that states no unit.
    """
    unchecked = {span for report in context.reports.values() if not report.unit for span in _unit_factors(report.value)}
    for word, span, fix in context.names_as_units:
        named, unit = model.params.get(word) or model.lets.get(word), parse_unit(word)
        if named is None or span.line == named.span.line:
            continue
        if set(named.dims) != {unit.dimension}:
            is_doubtful = span in unchecked and word != "m"  # `10 m` is seldom meant as ten masses
        else:
            is_doubtful = bool(context.kinds(named)) or not np.allclose(constant(named), unit.factor, _SAME_VALUE, 0)
        if is_doubtful:
            context.warn(m.NAME_AS_UNIT, span, name=word, fix=fix)


def _unit_factors(node: s.Node) -> Iterator[Span]:
    """The units that only multiply or divide this expression."""
    if isinstance(node, s.Number | s.Vector) and node.unit:
        yield node.unit.span
    elif isinstance(node, s.Operation) and node.operator in ("*", "/", "neg"):
        for operand in node.operands:
            yield from _unit_factors(operand)


def _warn_of_hertz(context: Context, span: Span, unit: Unit, *values: e.Expr) -> None:
    """A turn is 2 pi and a hertz 1/s, so 60 rpm is 6.28 Hz. Whoever writes pi has allowed for that."""
    if not any(over(PURE, TIME) in value.dims for value in values):
        return
    parts = list(e.walk(*values))
    units = " ".join([unit.text, *(found.text for part in parts if (found := context.facts[part].unit))])
    has_pi = any(isinstance(part, e.Const) and np.all(part.value == math.pi) for part in parts)
    if (turns := _TURNS.search(units)) and (hertz := _HERTZ.search(units)) and not has_pi:
        context.warn(m.TURNS_AND_HERTZ, span, turns=turns[0], hertz=hertz[0])
