"""What a subproblem is told of the program near a reference."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rtdsl.compile.layout import Layout
from rtdsl.lincov.analysis import Analysis, Term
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


def steerable_terms(analysis: Analysis, by_spread: sparse.csr_array) -> list[Term]:
    """The terms that it pays to reduce. A subproblem could raise the others by adding noise, so they stay frozen."""
    if not analysis.terms:
        return []
    most, least = by_spread.max(axis=0).toarray().ravel(), by_spread.min(axis=0).toarray().ravel()
    signs = np.sign(most) + np.sign(least)
    system, is_constrained = analysis.loop.system, abs(by_spread[:-1]).sum(axis=0) > 0
    burnt = sum((np.abs(burn.effect) for burns in system.burns for burn in burns), np.zeros(system.states))

    def is_mirage(term: Term) -> bool:
        # To first order, feedback can make up for the fuel that feedback burns. In flight it cannot.
        is_mass = (np.abs(term.output.weights[:, :, : system.states]) @ burnt).any()
        return term.measure == "sigma" and bool(is_mass) and not is_constrained[term.spread]

    return [term for term in analysis.terms if term.weight * signs[term.spread] > 0 and not is_mirage(term)]


def typical_corrections(layout: Layout, analysis: Analysis) -> np.ndarray:
    sigma = np.sqrt(np.diagonal(analysis.loop.control_covariance, axis1=1, axis2=2).max(axis=0))
    for part in layout.controls.values():
        sigma[part] = sigma[part].max()
    return sigma
