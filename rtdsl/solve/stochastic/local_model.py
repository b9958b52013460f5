"""What a subproblem is told of the program near a reference."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rtdsl.compile.layout import Layout
from rtdsl.lincov.analysis import Analysis
from rtdsl.numerics.sqrt_factors import positive_part
from rtdsl.subproblem.mean import LocalModel
from rtdsl.transcription.nlp import Transcription


def backed_off(form: Transcription, z: np.ndarray, spreads: np.ndarray, backoff: float) -> np.ndarray:
    """The values, with the spreads in the constraints larger by the share ``backoff``."""
    cost = form.algebra.values(z * form.scales.point, spreads, form.tightening)[-1] / form.scales.cost
    return np.r_[form.values(z, (1 + backoff) * spreads)[:-1], cost]


def local_model(
    form: Transcription, z: np.ndarray, spreads: np.ndarray, backoff: float, duals: np.ndarray
) -> LocalModel:
    height, larger = form.value_scale.size, (1 + backoff) * spreads
    entries, (rows, columns) = form.algebra.spread_jacobian(z * form.scales.point, larger, form.tightening)
    rows = rows + form.defects
    entries *= np.where(rows < height - 1, 1 + backoff, 1.0) / form.value_scale[rows]
    return LocalModel(
        z=z,
        values=backed_off(form, z, spreads, backoff),
        jacobian=sparse.csr_array((form.jacobian(z, larger), tuple(form.jacobian_pattern)), shape=(height, z.size)),
        by_spread=sparse.csr_array((entries, (rows, columns)), shape=(height, spreads.size)),
        curvature=_curvature(form, z, spreads, duals),
        cone_slacks=form.cone_slacks,
        trusted=form.program.first_slack,
        scale=form.scales.point,
        defects=form.defects,
    )


def _curvature(form: Transcription, z: np.ndarray, spreads: np.ndarray, duals: np.ndarray) -> sparse.csr_array:
    """The Lagrangian's Hessian, with each step's block, and each block of the rest, made convex."""
    shape = (z.size, z.size)
    weights = np.r_[duals, np.zeros(form.cone_slacks.size), 1.0]
    blocks, entries = form.hessian_parts(z, spreads, weights)
    entries_of_steps = form.steps.hessian_entries([positive_part(np.nan_to_num(block)) for block in blocks])
    total = sparse.csr_array((entries_of_steps, tuple(form.steps.hessian_pattern)), shape=shape)
    rest = sparse.csr_array((np.nan_to_num(entries), tuple(form.algebra.hessian_pattern)), shape=shape)
    rest.eliminate_zeros()
    labels = connected_components(rest, directed=False)[1]
    members = [np.flatnonzero(labels == label) for label in np.unique(labels[rest.indices])]
    for size in {len(positions) for positions in members}:
        index = np.array([positions for positions in members if len(positions) == size])
        rows, columns = (part.ravel() for part in np.broadcast_arrays(index[:, :, None], index[:, None, :]))
        convex = positive_part(rest[rows, columns].reshape(-1, size, size))
        total += sparse.csr_array((convex.ravel(), (rows, columns)), shape=shape)
    total.data[np.abs(total.data) < 1e-12] = 0.0
    total.eliminate_zeros()
    return (total + total.T) / 2


def typical_corrections(layout: Layout, analysis: Analysis) -> np.ndarray:
    sigma = np.sqrt(np.diagonal(analysis.loop.control_covariance, axis1=1, axis2=2).max(axis=0))
    for part in layout.controls.values():
        sigma[part] = sigma[part].max()
    return sigma


def fuel_sigmas(analysis: Analysis, model: LocalModel) -> np.ndarray:
    """The spreads that are a sigma of a mass and are only in the cost. They are evaluated, but not optimised: to first
    order feedback could make up for the fuel that feedback burns, and in flight it cannot.
    """
    system, is_constrained = analysis.loop.system, abs(model.by_spread[:-1]).sum(axis=0) > 0
    is_mass = sum((burn.is_direct for burn in system.burns), np.zeros(system.states)) > 0
    terms = [term for term in analysis.terms if term.measure == "sigma" and not is_constrained[term.spread]]
    return np.array(
        [term.spread for term in terms if term.output.weights[:, :, : system.states][..., is_mass].any()], int
    )
