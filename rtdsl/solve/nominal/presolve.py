"""Rows that only bound one variable. An interior-point method needs them as bounds, and fixed values taken out."""

from dataclasses import dataclass

import numpy as np

from rtdsl.compile.program import Program
from rtdsl.transcription.constraints import Algebra

ROUNDING = 1e-13  # of a bound: two that cross by less are one number, worked out in two ways


@dataclass(frozen=True, eq=False)
class Bounds:
    """``lower`` and ``upper`` are in SI units. ``rows`` set the bounds on ``columns``, in this order.

    A row that a tighter one makes idle is not among them.
    """

    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    is_kept: np.ndarray  # for each of the program's rows: it still has free variables in it

    @property
    def is_fixed(self) -> np.ndarray:
        return self.lower >= self.upper

    @property
    def conflict(self) -> bool:
        crossed = self.lower > self.upper
        return bool(np.any((self.lower - self.upper)[crossed] > ROUNDING * np.abs(self.lower[crossed])))

    @property
    def limits(self) -> np.ndarray:
        """The size of each variable's finite bounds, or 0."""
        return np.nan_to_num(np.abs([self.lower, self.upper]), posinf=0.0).max(axis=0)


def slack_bounds(program: Program) -> Bounds:
    """Only that a norm is not negative."""
    lower, none = np.full(program.size, -np.inf), np.zeros(0, int)
    lower[[cone.slack for cone in program.cones]] = 0.0
    return Bounds(lower, np.full(program.size, np.inf), none, none, np.ones(program.is_equality.size, bool))


def find_bounds(
    program: Program,
    algebra: Algebra,
    tightening: np.ndarray,
    given: np.ndarray | None = None,
    is_linear: np.ndarray | None = None,
) -> Bounds:
    """``given`` fixes the variables for which it is not NaN, and ``is_linear`` says which rows are linear then."""
    count, spreads = program.is_equality.size, np.zeros(program.spreads.numel())
    given = np.full(program.size, np.nan) if given is None else given
    start, unknown = slack_bounds(program), np.isnan(given)
    lower, upper, is_kept = np.where(unknown, start.lower, given), np.where(unknown, start.upper, given), start.is_kept
    is_linear = program.is_linear if is_linear is None else is_linear
    in_rows = algebra.jacobian_pattern[0] < count
    rows, columns = algebra.jacobian_pattern[:, in_rows]
    slopes = algebra.jacobian(np.nan_to_num(given), spreads, tightening)[in_rows]
    taken: list[np.ndarray] = []
    limits = np.zeros(rows.size)
    while True:
        is_free = lower < upper
        is_kept = is_kept & (np.bincount(rows, is_free[columns], count) > 0)
        is_single = is_kept & is_linear & (np.bincount(rows, is_free[columns], count) == 1)
        entries = np.flatnonzero(is_single[rows] & is_free[columns] & (slopes != 0) & np.isfinite(slopes))
        if not entries.size:
            order = np.concatenate([np.zeros(0, int), *taken])
            tightest = np.where(slopes[order] > 0, upper[columns[order]], lower[columns[order]])
            order = order[program.is_equality[rows[order]] | (limits[order] == tightest)]
            return Bounds(lower, upper, rows[order], columns[order], is_kept)
        row, position, slope = rows[entries], columns[entries], slopes[entries]
        limit = -algebra.values(np.where(is_free, 0.0, lower), spreads, tightening)[row] / slope
        is_upper, is_lower = (slope > 0) | program.is_equality[row], (slope < 0) | program.is_equality[row]
        np.fmin.at(upper, position[is_upper], limit[is_upper])
        np.fmax.at(lower, position[is_lower], limit[is_lower])
        is_kept[row], limits[entries] = False, limit
        taken.append(entries[np.argsort(program.is_equality[row], kind="stable")])
