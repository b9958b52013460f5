"""The least change that puts a point back on its equalities, and keeps it on the limits that it has reached.

After a convex step this is the second-order correction. After an interior-point solve it makes coasts exact.
"""

import casadi as ca
import numpy as np

from rtdsl.compile.layout import ABSENT, Layout, padded
from rtdsl.solve.nominal.ipopt import Packing
from rtdsl.transcription.nlp import Transcription

NEAR = 1e-5  # of the scale: a limit this close is active, and a control this small is off
DAMPING = 1e-11  # lets rows repeat one another
PASSES = 4


def project(
    form: Transcription, z: np.ndarray, spreads: np.ndarray, targets: np.ndarray, layout: Layout | None = None
) -> np.ndarray:
    """Moves the defects and active rows to their ``targets``. With a ``layout``, tiny controls become zero."""
    z, count = z.copy(), form.is_equality.size
    is_free = np.ones(z.size, bool)
    if layout:
        is_free[_idle(layout, z)] = False
        z[~is_free] = 0.0
    slacks, cones = np.unique(form.cone_slacks, return_inverse=True)
    values = form.values(z, spreads)
    is_shut = (_norms(form, values) == 0) & (z[slacks] < 10 * NEAR)
    z[slacks[is_shut]], is_free[slacks[is_shut]] = 0.0, False

    best, least = z, np.inf
    is_active = np.r_[form.is_equality | (targets > -NEAR), np.zeros(slacks.size, bool)]
    targets = np.r_[targets, np.zeros(slacks.size)]
    for _ in range(PASSES + 1):
        values = form.values(z, spreads)
        norms = _norms(form, values)
        residuals = np.r_[values[:count], norms - z[slacks]]
        is_active[count:] |= (residuals[count:] > -NEAR) & (norms > NEAR / 100)
        joins = ~is_active & (residuals > 0) & (np.arange(residuals.size) < count)
        is_active, targets = is_active | joins, np.where(joins, 0.0, targets)
        misses = np.where(is_active, residuals - targets, 0.0)
        if not np.abs(misses).max() < least:
            break
        best, least = z, np.abs(misses).max()
        if least < 1e-13:
            break

        directions = values[count:-1] / np.maximum(norms, 1e-300)[cones]
        row_of = np.r_[np.arange(count), count + cones, 0]
        factor = np.r_[np.ones(count), directions, 0.0]
        rows, columns = form.jacobian_pattern
        slopes = np.r_[form.jacobian(z, spreads) * factor[rows], -np.ones(slacks.size)]
        rows, columns = np.r_[row_of[rows], count + np.arange(slacks.size)], np.r_[columns, slacks]
        used = is_active[rows] & is_free[columns] & (slopes != 0)
        if not np.isfinite(slopes[used]).all():
            break
        z = z - _least_norm(np.stack([rows, columns]), used, slopes, misses, z.size)
    return covered(form, best, form.values(best, spreads))


def covered(form: Transcription, z: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The point with each cone's slack raised to its norm, where it was below."""
    z, slacks = z.copy(), np.unique(form.cone_slacks)
    z[slacks] = np.maximum(z[slacks], _norms(form, values))
    return z


def _norms(form: Transcription, values: np.ndarray) -> np.ndarray:
    cones = np.unique(form.cone_slacks, return_inverse=True)[1]
    return np.sqrt(np.bincount(cones, values[form.is_equality.size : -1] ** 2))


def _idle(layout: Layout, z: np.ndarray) -> np.ndarray:
    groups = [layout.control_index[:, part] for part in layout.controls.values()]
    idle = np.concatenate([[ABSENT], *(g[np.linalg.norm(padded(z)[g], axis=1) < NEAR].ravel() for g in groups)])
    return idle[idle != ABSENT]


def _least_norm(pattern: np.ndarray, used: np.ndarray, slopes: np.ndarray, misses: np.ndarray, size: int) -> np.ndarray:
    # CasADi's sparse LDL, because importing SciPy's would take as long as a small solve.
    packing = Packing(pattern, used, (misses.size, size))
    jacobian = ca.DM(packing.sparsity, ca.DM(packing(slopes).tolist()))
    system = ca.blockcat([[ca.DM.eye(size), jacobian.T], [jacobian, -DAMPING * ca.DM.eye(misses.size)]])
    try:
        return np.asarray(ca.solve(system, ca.DM(np.r_[np.zeros(size), misses].tolist()), "ldl")).ravel()[:size]
    except RuntimeError:
        return np.zeros(size)
