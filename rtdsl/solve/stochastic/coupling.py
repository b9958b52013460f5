"""Which spreads share a slope in the path, and those slopes as a subproblem takes them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtdsl.compile.layout import ABSENT, padded
from rtdsl.compile.problem import Problem
from rtdsl.lincov.analysis import Analysis
from rtdsl.lincov.differences import Differences
from rtdsl.lincov.pricing import Pricing
from rtdsl.lincov.sensitivities import Sensitivities, Slopes
from rtdsl.lincov.terms import Term
from rtdsl.numerics.sqrt_factors import positive_part, psd_factor
from rtdsl.solve.stochastic import tuning
from rtdsl.solve.stochastic.local_model import Allowances
from rtdsl.subproblem.cones import triangle
from rtdsl.subproblem.mean import LocalModel
from rtdsl.subproblem.path_effects import Coupling, CurvatureNoise, Reshaping


@dataclass(frozen=True, eq=False)
class Groups:
    """The spreads s of a group, at the prices p that the rows' prices give them, all change by one share:

        ds[i] = s[i] (p . ds) / (p . s),   which leaves p . ds as it is.

    ``weights @ spreads`` has a sum for each group, and the spreads change by ``shares`` times those sums' changes.
    """

    weights: np.ndarray
    shares: sparse.csr_array
    sizes: np.ndarray  # a change of the sum by which the spreads would double
    prices: np.ndarray  # of the sums
    whole: np.ndarray  # the groups whose covariance is in the ``entries`` instead
    entries: list[tuple[Term, np.ndarray]]

    @staticmethod
    def of(
        problem: Problem, analysis: Analysis, allowances: Allowances, prices: np.ndarray, *, may_reshape: bool = False
    ) -> "Groups | None":
        if not (by_spread := allowances.by_spread).nnz:
            return None
        leverage = abs(by_spread).max(axis=0).toarray().ravel()
        leverage[allowances.frozen] = 0.0
        if not (used := np.flatnonzero(leverage)).size:
            return None
        # A row that has no price yet is guessed to matter as much as it is near its limit.
        nearness = 1 / (1 + np.maximum(-allowances.values, 0.0) / np.maximum(allowances.sizes, 1e-300)) ** 8
        price = ((np.maximum(prices, 0.0) + 1e-12 * nearness + 1e-100) @ by_spread)[used]
        size = np.abs(analysis.spreads[used]) + 1e-12 / leverage[used]
        is_near = ((nearness @ abs(by_spread))[used] > tuning.NEAR * leverage[used]) & may_reshape
        entries = _entries(analysis, dict(zip(used[is_near], (price * size)[is_near], strict=True)))
        reshaped = {term.output for term, _ in entries}
        is_whole = np.isin(used, [t.spread for t in analysis.terms if t.output in reshaped and not t.is_trace])
        groups = _groups(problem, allowances, used, np.abs(price) * size, is_whole)
        sizes, stakes = np.zeros(groups.max() + 1), np.bincount(groups, np.abs(price) * size)
        np.maximum.at(sizes, groups, size * leverage[used])
        weights = np.zeros((sizes.size, leverage.size))
        weights[groups, used] = price * (sizes / np.maximum(stakes, 1e-300))[groups]
        shares = sparse.csr_array((np.sign(price) * size / sizes[groups], (used, groups)), shape=weights.T.shape)
        return Groups(weights, shares, sizes, stakes / sizes, groups[is_whole], entries)


def couple(
    problem: Problem,
    sensitivities: Sensitivities,
    analysis: Analysis,
    pricing: Pricing,
    model: LocalModel,
    groups: Groups,
    differences: Differences,
    *,
    has_policy: bool,
) -> Coupling:
    """``has_policy`` says whether the subproblem is to find the policy too."""
    layout, sizes, entries, count = problem.layout, groups.sizes, groups.entries, groups.sizes.size
    found = sensitivities.slopes(analysis, groups.weights, pricing, differences, entries)

    least, slopes = tuning.NEGLIGIBLE * sizes, found.point * model.scale
    if not np.isfinite(slopes).all():
        raise np.linalg.LinAlgError
    floors = np.r_[least, [tuning.NEGLIGIBLE] * (len(slopes) - count)][:, None]
    slopes[np.abs(slopes) < floors / slopes.shape[1] ** 0.5] = 0.0
    total = groups.prices @ slopes[:count]
    slopes[groups.whole] = 0.0
    scale, n = padded(model.scale)[layout.control_index], analysis.loop.system.states
    squares = scale[:, :, None] * scale[:, None, :]
    command, thrust = found.command.copy(), found.thrust[:count] * squares
    command[np.abs(command * squares).sum(axis=(2, 3)) < floors / len(scale)] = 0.0
    command[groups.whole] = 0.0
    command = np.pad(command, ((0, 0), (0, 0), (n, 0), (n, 0)))
    reshapings, first = [], count
    for term, basis in entries:
        own, first = slice(first, first + len(basis)), first + len(basis)
        if slopes[own].any() or command[own].any():
            matrices = basis / np.square(basis).sum(axis=(1, 2), keepdims=True)
            reshapings.append(Reshaping(term, matrices, slopes[own], command[own]))
    return Coupling(
        shares=groups.shares,
        total=total,
        sizes=sizes,
        slopes=slopes[:count],
        roots=[
            _root(part, floor, layout.control_index, model.z.size) for part, floor in zip(thrust, least, strict=True)
        ],
        command=command[:count],
        reshapings=reshapings,
        noise=_curvature_noise(analysis, found, groups.prices, sizes) if has_policy else None,
    )


def _entries(analysis: Analysis, stakes: dict[int, float]) -> list[tuple[Term, np.ndarray]]:
    """The dearest terms of the states whose largest eigenvalue has others near it, each with the matrices that take
    the entries of its covariance along those axes. One slope would let a step turn the covariance, for no true gain.
    """
    found, room, n = {}, tuning.MOST_ENTRIES, analysis.loop.system.states
    terms = [
        t
        for t in analysis.terms
        if not t.is_trace and stakes.get(t.spread, 0.0) > 0 and t.output.weights[..., :n].any()
    ]
    for term in sorted(terms, key=lambda term: -stakes[term.spread]):
        variances, axes = np.linalg.eigh(term.covariance.true)
        axes = axes[:, variances > tuning.RIVAL * variances[-1]]
        i, j = triangle(axes.shape[1])
        if 1 < i.size <= room and term.output not in found:
            basis = axes.T[i, :, None] * axes.T[j, None, :]
            found[term.output], room = (term, (basis + basis.mT) / (2 * variances[-1])), room - i.size
    return list(found.values())


def _groups(
    problem: Problem, model: Allowances, used: np.ndarray, stakes: np.ndarray, is_whole: np.ndarray
) -> np.ndarray:
    """A group's number for each of the ``used`` spreads. The cost's are one group, since only their sum matters."""
    statement = np.full(model.values.size, len(problem.requirements))
    for i, requirement in enumerate(problem.requirements):
        statement[model.defects + requirement.rows] = i
    labels = statement[abs(model.by_spread).argmax(axis=0)[used]]
    is_cost = labels == len(problem.requirements)
    dearest = np.argsort(np.where(is_cost, 0.0, -stakes), kind="stable")[: tuning.OWN_SLOPES]
    dearest = dearest[~is_cost[dearest]]
    labels[dearest] = len(problem.requirements) + 1 + np.arange(dearest.size)
    labels = np.unique(labels, return_inverse=True)[1]
    rank = np.argsort(np.argsort(-np.bincount(labels, np.where(is_cost, np.inf, stakes)), kind="stable"))
    labels = np.where(is_whole, -np.cumsum(is_whole), np.minimum(rank, tuning.MOST_GROUPS - 1)[labels])
    return np.unique(labels, return_inverse=True)[1]


def _curvature_noise(analysis: Analysis, found: Slopes, prices: np.ndarray, sizes: np.ndarray) -> CurvatureNoise | None:
    """``prices`` are those of the groups."""
    loop, count = analysis.loop, len(prices)
    if (curvature := loop.system.curvature) is None:
        return None
    covariance, shape = loop.true_covariance[:-1], np.tensordot(prices, found.curved[:count], 1)
    shares = ((found.curved[:count] * covariance).sum(axis=(2, 3)) / (2 * sizes[:, None])).max(axis=0)
    total = (shape * covariance).sum(axis=(1, 2))
    steps = np.flatnonzero((shares > tuning.NEGLIGIBLE / len(total)) & (total > 0))
    factors = psd_factor(covariance)
    return CurvatureNoise(
        steps=steps,
        factors=[curvature.noise_factor(k, factors[k]) for k in steps.tolist()],
        shares=shares[steps],
        slope=shape,
        shape=shape / np.where(total > 0, total, np.inf)[:, None, None],
        hessians=curvature.weighted(np.tensordot(prices, found.known[:count], 1)),
    )


def _root(blocks: np.ndarray, least: float, positions: np.ndarray, size: int) -> sparse.csr_array:
    """F, for which |F d|^2 is the sum over the steps of d' block d, with d at these positions."""
    steps = np.flatnonzero(np.trace(blocks, axis1=1, axis2=2) > least / len(blocks))
    factors, m = psd_factor(positive_part(blocks[steps])).mT, blocks.shape[1]
    rows, columns = np.broadcast_arrays(
        np.arange(steps.size * m).reshape(steps.size, m, 1), positions[steps][:, None, :]
    )
    used = (columns != ABSENT) & (factors != 0)
    root = sparse.csr_array((factors[used], (rows[used], columns[used])), shape=(steps.size * m, size))
    return root[np.flatnonzero(np.diff(root.indptr))]
