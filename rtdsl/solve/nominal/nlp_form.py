"""The noise-free program as IPOPT takes it: to be optimised, or with its constraints made elastic."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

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

    @property
    def is_cone(self) -> np.ndarray:
        """For each row of ``nlp``."""
        return self.kept[:-1] >= self.transcription.is_equality.size

    @property
    def may_repeat(self) -> np.ndarray:
        """The equalities of ``nlp`` that have no unknown of their own, as a defect has the state that it leads to."""
        has_own = np.zeros(self.transcription.value_scale.size, bool)
        has_own[: self.transcription.defects] = ~self.bounds.is_fixed[self.transcription.steps.outputs]
        return self.nlp.is_equality & ~has_own[self.kept[:-1]]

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


_CONE_FORMS: WeakKeyDictionary[Bounds, "_ConeForm"] = WeakKeyDictionary()  # differentiating them takes a while


@dataclass(frozen=True, eq=False)
class _ConeForm:
    """The program's rows and then the cones' own, each with its slack. ``lower`` bounds the point."""

    algebra: Algebra
    slacks: np.ndarray
    is_equality: np.ndarray
    lower: np.ndarray


def _cone_form(program: Program, bounds: Bounds) -> _ConeForm:
    """A cone becomes |(y, slack)| <= sqrt(2) slack, which is convex, has bounded slopes, and is smooth for a positive
    slack. IPOPT needs about half the iterations for it that it does for y.y <= slack^2.
    """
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
    algebra = Algebra(program, column([program.nominal, *rows]))
    return _ConeForm(algebra, np.array(slacks, int), np.array(is_equality, bool), lower)


def interior_form(base: Transcription, bounds: Bounds, z: np.ndarray) -> Interior:
    """Rows that only bound a variable are taken out, and the cones made smooth. What acts on nothing stays at z."""
    program, scale = base.program, base.scales.point
    if bounds not in _CONE_FORMS:
        _CONE_FORMS[bounds] = _cone_form(program, bounds)
    cones = _CONE_FORMS[bounds]
    form = replace(base, algebra=cones.algebra, cone_slacks=cones.slacks)

    spreads = np.zeros(program.spreads.numel())
    is_kept = np.r_[np.ones(form.defects, bool), bounds.is_kept, np.ones(cones.slacks.size + 1, bool)]
    kept, is_entry = np.flatnonzero(is_kept), is_kept[form.jacobian_pattern[0]]
    entry_rows, entry_columns = form.jacobian_pattern[:, is_entry]

    def hessian(z: np.ndarray, given: np.ndarray) -> np.ndarray:
        weights = np.zeros(is_kept.size)
        weights[kept] = given
        blocks, entries = form.hessian_parts(z, spreads, weights)
        return np.r_[form.steps.hessian_entries(blocks), entries]

    lower, upper = cones.lower / scale, np.maximum(bounds.lower, bounds.upper) / scale
    is_idle = np.ones(z.size + 1, bool)
    is_idle[np.r_[form.steps.outputs, entry_columns[entry_rows >= form.defects]]] = False
    for stepper in form.steps.steppers:
        is_idle[stepper.inputs[:, stepper.is_felt]] = False
    rest = np.clip(z, lower, upper)
    nlp = Nlp(
        values=lambda z: form.values(z, spreads)[kept],
        jacobian=lambda z: form.jacobian(z, spreads)[is_entry],
        hessian=hessian,
        jacobian_pattern=np.stack([np.searchsorted(kept, entry_rows), entry_columns]),
        hessian_pattern=form.hessian_pattern,
        is_equality=np.r_[form.is_equality, cones.is_equality][kept[:-1]],
        lower=np.where(is_idle[:-1], rest, lower),
        upper=np.where(is_idle[:-1], rest, upper),
    )
    return Interior(form, bounds, kept, nlp)


def _steady_norms(program: Program, bounds: Bounds) -> np.ndarray:
    """The norm of each cone whose argument the bounds fix, and NaN for the others."""
    norms = column([ca.norm_2(cone.argument) for cone in program.cones])
    return np.asarray(
        ca.Function("norms", [program.point], [norms])(np.where(bounds.is_fixed, bounds.lower, np.nan))
    ).ravel()


def eased(interior: Interior, room: float) -> Nlp:
    """With this much more ``room`` in each limit. The cones keep theirs, since they are smooth only inside."""
    nlp, is_slack = interior.nlp, np.arange(interior.nlp.lower.size) >= interior.transcription.program.first_slack
    is_free, shift = nlp.lower < nlp.upper, room * np.r_[~nlp.is_equality & ~interior.is_cone, False]
    lower, upper = nlp.lower - room * (is_free & ~is_slack), nlp.upper + room * is_free
    return replace(nlp, lower=lower, upper=upper, values=lambda z: nlp.values(z) - shift)


def elastic(nlp: Nlp, softness: np.ndarray) -> Nlp:
    """Each row may be missed by its ``softness`` times a new variable m, whose square joins the cost:

        minimise f(z) + m.m / 2,      with c(z) - softness m = 0, or <= 0

    Squares, unlike absolute values, spread the blame over every constraint that takes part in a conflict.
    """
    size, count, soft = nlp.lower.size, nlp.is_equality.size, np.flatnonzero(softness)
    added = size + np.arange(soft.size)

    def values(x: np.ndarray) -> np.ndarray:
        found, misses = nlp.values(x[:size]).copy(), x[size:]
        found[soft] -= softness[soft] * misses
        found[-1] += misses @ misses / 2
        return found

    return Nlp(
        values=values,
        jacobian=lambda x: np.r_[nlp.jacobian(x[:size]), -softness[soft], x[size:]],
        hessian=lambda x, weights: np.r_[nlp.hessian(x[:size], weights), np.full(soft.size, weights[-1])],
        jacobian_pattern=np.hstack([nlp.jacobian_pattern, [soft, added], [np.full(soft.size, count), added]]),
        hessian_pattern=np.hstack([nlp.hessian_pattern, [added, added]]),
        is_equality=nlp.is_equality,
        lower=np.r_[nlp.lower, np.full(soft.size, -np.inf)],
        upper=np.r_[nlp.upper, np.full(soft.size, np.inf)],
    )


def anchored(nlp: Nlp, centre: np.ndarray, weight: float) -> Nlp:
    """The same rows, with the cost ``weight`` |z - centre|^2 / 2 in place of the model's."""
    count, every = nlp.is_equality.size, np.arange(centre.size)
    in_rows = nlp.jacobian_pattern[0] < count
    return replace(
        nlp,
        values=lambda z: np.r_[nlp.values(z)[:-1], weight * (z - centre) @ (z - centre) / 2],
        jacobian=lambda z: np.r_[nlp.jacobian(z)[in_rows], weight * (z - centre)],
        hessian=lambda z, given: np.r_[nlp.hessian(z, np.r_[given[:-1], 0.0]), np.full(z.size, weight * given[-1])],
        jacobian_pattern=np.hstack([nlp.jacobian_pattern[:, in_rows], [np.full(centre.size, count), every]]),
        hessian_pattern=np.hstack([nlp.hessian_pattern, [every, every]]),
    )
