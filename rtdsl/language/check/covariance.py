"""Constant covariance matrices, as ``cov(...) <= MATRIX`` and ``disperse ... cov MATRIX`` take them."""

from collections.abc import Sequence

import numpy as np

from rtdsl.errors import ModelError, Span
from rtdsl.language import expr as e
from rtdsl.language import limits, rules
from rtdsl.language import messages as m
from rtdsl.language.check.context import Context
from rtdsl.language.check.operations import apply, fit, spread
from rtdsl.language.dimensions import times

_ROUNDING = 1e-9  # of a correlation matrix's eigenvalues
_ASYMMETRY = 1e-6  # of a correlation, as in a matrix that was typed to seven digits
_LEAST_EIGENVALUE = 1e-14  # below this, a Cholesky factor may fail
_WILD = 1e6  # no correlation is near this; clipping to it keeps the eigenvalues finite


def covariance_matrix(context: Context, matrix: e.Expr, parts: Sequence[rules.Dims], place: str) -> e.Expr:
    """The full matrix for quantities with these dimensions. ``diag`` may have one entry for each, and a scalar is
    that much on the diagonal.
    """
    dims = [dimension for part in parts for dimension in part]
    size = len(dims)
    if size > limits.VECTOR_SIZE:
        raise m.VECTOR_TOO_LONG(matrix.span, size=size, limit=limits.VECTOR_SIZE)
    if not matrix.shape:
        matrix = apply(context, "diag", [spread(context, matrix, (size,))], matrix.span)
    elif matrix.shape != (size, size):
        matrix = _widened(context, matrix, [len(part) for part in parts], {})
    if matrix.shape == (size, size) and any(dims) and list(matrix.dims[:: size + 1]) == dims:
        raise m.SIGMA_FOR_VARIANCE(matrix.span)
    return fit(context, matrix, (size, size), [times(a, b) for a in dims for b in dims], place)


def _widened(context: Context, expr: e.Expr, sizes: list[int], known: dict[e.Expr, e.Expr]) -> e.Expr:
    """The expression with each scalar entry of a ``diag`` spread over its quantity."""
    if len(expr.shape) < 2 or expr in known:
        return known.get(expr, expr)
    widened = expr
    if isinstance(expr, e.Named):
        if expr.is_param:
            context.fixed.setdefault(expr.name, (m.FIXED_BY_DIAG, expr.span))
        widened = _widened(context, expr.body, sizes, known)
    elif isinstance(expr, e.Call) and expr.name == "diag" and len(expr.args) == len(sizes):
        pairs = zip(expr.args, sizes, strict=True)
        widened = apply(
            context, "diag", [a if a.shape or n == 1 else spread(context, a, (n,)) for a, n in pairs], expr.span
        )
    elif isinstance(expr, e.Call) and expr.name in ("+", "*", "/", "^"):
        widened = apply(context, expr.name, [_widened(context, arg, sizes, known) for arg in expr.args], expr.span)
    known[expr] = widened
    return widened


def matrix_fault(matrix: np.ndarray, span: Span, when: str, *, is_definite: bool) -> ModelError | None:
    """Why this is no covariance, if it is not one."""
    variances = np.diag(matrix)
    message = m.NOT_DEFINITE if is_definite else m.NOT_SEMIDEFINITE
    if np.any(variances <= 0 if is_definite else variances < 0):
        return message(span, when=when)
    scaled = _correlations(matrix, variances)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=_ASYMMETRY):
        return m.NOT_SYMMETRIC(span, when=when)
    least = _LEAST_EIGENVALUE if is_definite else -_ROUNDING
    return message(span, when=when) if np.linalg.eigvalsh(scaled)[0] < least else None


def is_within(part: np.ndarray, whole: np.ndarray) -> bool:
    """Whether one covariance is nowhere larger than another."""
    variances = np.maximum(np.diag(whole), np.diag(part))
    return bool(np.linalg.eigvalsh(_correlations(whole - part, variances))[0] >= -_ROUNDING)


def _correlations(matrix: np.ndarray, variances: np.ndarray) -> np.ndarray:
    sigmas = np.sqrt(np.where(variances > 0, variances, 1.0))
    with np.errstate(over="ignore"):
        return np.clip(matrix / sigmas / sigmas[:, None], -_WILD, _WILD)
