"""Errors of shape and dimension, with each term labelled and the likeliest fix."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

from rtdsl.errors import ModelError, Span
from rtdsl.language import expr as e
from rtdsl.language import messages as m
from rtdsl.language import rules
from rtdsl.language.check.context import Context
from rtdsl.language.dimensions import over
from rtdsl.language.units import describe


def known_dimensions(expr: e.Expr) -> list[e.Dimension]:
    """The distinct dimensions of the elements, leaving out bare zeros."""
    return list(dict.fromkeys(dimension for dimension, _ in groupby(expr.dims) if dimension is not None))


def dimension_text(dimension: e.Dimension | None) -> str:
    return describe(dimension) or m.PURE_NUMBER


def wrong_shape(context: Context, expr: e.Expr, shape: rules.Shape, place: str) -> ModelError:
    error = m.WRONG_KIND(expr.span, place=place, expected=m.shape(shape), found=m.shape(expr.shape), fix="")
    return with_typing_hint(context, error)


def wrong_dimension(
    context: Context, expr: e.Expr, found: e.Dimension | None, expected: e.Dimension | None, place: str
) -> ModelError:
    hint = _hint(found, expected, m.THIS) if expected else ""
    wanted, given = m.quantity(describe(expected)), m.quantity(describe(found))
    return with_typing_hint(context, m.WRONG_KIND(expr.span, place=place, expected=wanted, found=given, fix=hint))


def misfit_error(context: Context, misfit: rules.Misfit, name: str, args: Sequence[e.Expr], span: Span) -> ModelError:
    """A broken rule, with each argument labelled by its shape or its dimension."""
    if misfit.clash is None:
        labels, hint = [(arg.span, m.shape(arg.shape)) for arg in args if any(other.shape for other in args)], ""
    else:
        labels, hint = [(arg.span, _label(context, arg)) for arg in args], _hint(*misfit.clash, m.FIRST_TERM)
        if any(context.facts[arg].is_date for arg in args):
            hint = m.DATE_NEEDS_DURATION
    is_one_place = all(arg.span.file == span.file and span.line <= arg.span.line <= span.end_line for arg in args)
    return with_typing_hint(context, misfit.message(span, labels[:4] if is_one_place else (), name=name, fix=hint))


def with_typing_hint(context: Context, error: ModelError) -> ModelError:
    """The error with a better hint, if its line has a spelling that is often meant another way."""
    [diagnostic] = error.diagnostics
    spans = [diagnostic.span, *(span for span, _ in diagnostic.labels)]
    hints = [*(context.respellings.get((span.file, span.line)) for span in spans), m.comma_hint(diagnostic.span.text)]
    return ModelError([replace(diagnostic, hint=next(filter(None, hints), diagnostic.hint))])


def _label(context: Context, expr: e.Expr) -> str:
    if context.facts[expr].is_date:
        return m.A_DATE
    return ", ".join(map(dimension_text, known_dimensions(expr)[:4])) or "0"


def _hint(found: e.Dimension | None, expected: e.Dimension | None, subject: str) -> str:
    if not found or not expected:
        return m.NEEDS_UNIT.format(unit=describe(found or expected))
    ratio = over(found, expected) or ()
    return m.excess(subject, ratio, describe(ratio))
