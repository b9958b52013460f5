"""The noise-free program as IPOPT takes it: to be optimised, or with its constraints made elastic."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from rtdsl.compile.program import Program, column
from rtdsl.solve.nominal.ipopt import Nlp
from rtdsl.solve.nominal.presolve import Bounds
from rtdsl.transcription.constraints import Algebra
from rtdsl.transcription.nlp import Transcription


@dataclass(frozen=True, eq=False)
class Interior:
    """``kept`` are the transcription's values that ``nlp`` has; bounds stand for the others."""

    transcription: Transcription
    bounds: Bounds
    kept: np.ndarray
    nlp: Nlp

    def multipliers(self, z: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Of the defects and the program's rows. Those of the bounds are whatever makes the point stationary."""
        form, spreads = self.transcription, np.zeros(self.transcription.program.spreads.numel())
        weights = np.zeros(form.value_scale.size)
        weights[self.kept] = np.append(found, 1.0)
        (rows, columns), slopes, values = form.jacobian_pattern, form.jacobian(z, spreads), form.values(z, spreads)
        gradient = np.bincount(columns, weights[rows] * slopes, z.size)
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(weights.size + 1))
        for row, position in zip(form.defects + self.bounds.rows[::-1], self.bounds.columns[::-1], strict=True):
            entries = order[starts[row] : starts[row + 1]]
            weight = -gradient[position] / slopes[entries[columns[entries] == position]].sum()
            if form.is_equality[row] or weight > max(-values[row], 0.0):
                weights[row] = weight
                gradient[columns[entries]] += weight * slopes[entries]
        return weights[: form.is_equality.size]


def interior_form(base: Transcription, bounds: Bounds) -> Interior:
    """A cone becomes |(y, slack)| <= sqrt(2) slack, which is convex, has bounded slopes, and is smooth for a positive
    slack. IPOPT needs about half the iterations for it that it does for y.y <= slack^2.
    """
    program, scale = base.program, base.scales.point
    lower, upper = bounds.lower.copy(), np.maximum(bounds.lower, bounds.upper)
    rows, slacks, is_equality = [], [], []
    for cone, steady in zip(program.cones, _steady_norms(program, bounds), strict=True):
        slack = program.point[cone.slack]
        if np.isfinite(steady):
            lower[cone.slack] = min(max(lower[cone.slack], steady), upper[cone.slack])
            continue
        is_closed = upper[cone.slack] <= 0
        rows.append(cone.argument if is_closed else ca.sqrt((ca.sumsqr(cone.argument) + slack**2) / 2) - slack)
        slacks += [cone.slack] * rows[-1].numel()
        is_equality += [is_closed] * rows[-1].numel()
    form = replace(base, algebra=Algebra(program, column([program.nominal, *rows])), cone_slacks=np.array(slacks, int))

    spreads = np.zeros(program.spreads.numel())
    is_kept = np.r_[np.ones(form.defects, bool), bounds.is_kept, np.ones(len(slacks) + 1, bool)]
    kept, is_entry = np.flatnonzero(is_kept), is_kept[form.jacobian_pattern[0]]
    entry_rows, entry_columns = form.jacobian_pattern[:, is_entry]

    def hessian(z: np.ndarray, given: np.ndarray) -> np.ndarray:
        weights = np.zeros(is_kept.size)
        weights[kept] = given
        blocks, entries = form.hessian_parts(z, spreads, weights)
        return np.r_[form.steps.hessian_entries(blocks), entries]

    nlp = Nlp(
        values=lambda z: form.values(z, spreads)[kept],
        jacobian=lambda z: form.jacobian(z, spreads)[is_entry],
        hessian=hessian,
        jacobian_pattern=np.stack([np.searchsorted(kept, entry_rows), entry_columns]),
        hessian_pattern=form.hessian_pattern,
        is_equality=np.r_[form.is_equality, np.array(is_equality, bool)][kept[:-1]],
        lower=lower / scale,
        upper=upper / scale,
    )
    return Interior(form, bounds, kept, nlp)


def _steady_norms(program: Program, bounds: Bounds) -> np.ndarray:
    """The norm of each cone whose argument the bounds fix, and NaN for the others."""
    norms = column([ca.norm_2(cone.argument) for cone in program.cones])
    return np.asarray(
        ca.Function("norms", [program.point], [norms])(np.where(bounds.is_fixed, bounds.lower, np.nan))
    ).ravel()


def elastic(nlp: Nlp, softness: np.ndarray, cost_weight: float) -> Nlp:
    """Each row may be missed by its ``softness`` times a new variable, whose square joins the cost.

    Squares, unlike absolute values, spread the blame over every constraint that takes part in a conflict.
    """
    size, count, soft = nlp.lower.size, nlp.is_equality.size, np.flatnonzero(softness)
    added = size + np.arange(soft.size)
    in_cost = nlp.jacobian_pattern[0] == count

    def split(function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: function(x[:size], x[size:])

    def values(z: np.ndarray, misses: np.ndarray) -> np.ndarray:
        found = nlp.values(z).copy()
        found[soft] -= softness[soft] * misses
        found[-1] = cost_weight * found[-1] + misses @ misses / 2
        return found

    def jacobian(z: np.ndarray, misses: np.ndarray) -> np.ndarray:
        return np.r_[nlp.jacobian(z) * np.where(in_cost, cost_weight, 1.0), -softness[soft], misses]

    def hessian(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.r_[
            nlp.hessian(x[:size], np.r_[weights[:-1], cost_weight * weights[-1]]), np.full(soft.size, weights[-1])
        ]

    return Nlp(
        values=split(values),
        jacobian=split(jacobian),
        hessian=hessian,
        jacobian_pattern=np.hstack([nlp.jacobian_pattern, [soft, added], [np.full(soft.size, count), added]]),
        hessian_pattern=np.hstack([nlp.hessian_pattern, [added, added]]),
        is_equality=nlp.is_equality,
        lower=np.r_[nlp.lower, np.full(soft.size, -np.inf)],
        upper=np.r_[nlp.upper, np.full(soft.size, np.inf)],
    )
