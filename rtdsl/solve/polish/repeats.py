"""Equalities that repeat one another, as the elements of a quaternion do when it is pinned at both ends."""

import numpy as np

from rtdsl.solve.context import StageResult
from rtdsl.solve.polish.projection import least_norm

PASSES = 3  # each leaves the damping's share of what a step can mend
INVOLVED = 1e-5  # of a random change of size 1: a row that keeps less takes no part in a repeat


def unmendable(outcome: StageResult, misses: np.ndarray) -> np.ndarray:
    """The part of these ``misses`` of the defects and equalities that no small step removes. Limits have none."""
    form, z = outcome.form, outcome.z
    count = form.defects + form.tightening.size  # which leaves out the pins of slacks
    is_used = np.zeros(form.value_scale.size, bool)
    is_used[:count] = form.is_equality[:count]
    slopes = form.jacobian(z, outcome.spreads)
    used = is_used[form.jacobian_pattern[0]] & (slopes != 0)
    if not np.isfinite(slopes[used]).all():
        return np.zeros(count)
    rows, columns = form.jacobian_pattern[:, used]
    slopes[used] /= np.sqrt(np.bincount(columns, slopes[used] ** 2))[columns]  # a weak control is still a control
    left = np.where(is_used[:count], misses[:count], 0.0)
    for _ in range(PASSES):
        step = least_norm(form.jacobian_pattern, used, slopes, left, z.size)
        left = left - np.bincount(rows, slopes[used] * step[columns], count)
    return left


def is_repeated(outcome: StageResult) -> np.ndarray:
    """For each of the model's rows, whether it is an equality whose right side cannot change unless another's does."""
    changes = np.random.default_rng(0).standard_normal(outcome.form.is_equality.size)
    return np.abs(unmendable(outcome, changes)[outcome.form.defects :]) > INVOLVED
