"""How finely each step must be integrated for the deviations from the nominal, and for the noise.

A design's scheme makes the *whole* state accurate, which can be far more than its small deviations need, or less: an
equilibrium is flown exactly by any scheme. So each step gets the cheapest scheme that has the deviations right, and an
offset that makes it agree with the design's scheme on the nominal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rtdsl.montecarlo.simulate.factors import triangular
from rtdsl.montecarlo.simulate.propagate import WHITE_TERMS, Leg, Motion
from rtdsl.montecarlo.simulate.stage import FILTER_TERMS, Frozen, Stage
from rtdsl.numerics.runge_kutta import Scheme
from rtdsl.numerics.sqrt_factors import psd_factor

LADDER = (Scheme(4, 1), Scheme(4, 2), *(Scheme(8, n) for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128, 256)))
MOST_SUBSTEPS = 32  # unless the design has more: across a kink in the equations, two schemes may never agree
PROBES = 8
REACH = 5.0  # predicted sigmas: a flight further from the nominal always has the filter's Jacobians found anew
PATH_ERROR = 0.01  # sigmas, if the errors of all the steps were to add up
NOISE_ERROR = 0.002  # of the covariance that a step's noise adds
FILTER_ERROR = 0.05  # of the filter's covariance; a gain is optimal, so this costs only its square


@dataclass(frozen=True, eq=False)
class Expected:
    """The predicted covariances of the steps of a mode, each (steps, n, n)."""

    state: np.ndarray
    error: np.ndarray
    command: np.ndarray
    next_state: np.ndarray


def choose_stages(motion: Motion, legs: Leg, expected: Expected, design: Scheme, mission_steps: int) -> list[Stage]:
    """``legs`` has the mode's nominal steps side by side, as if they were flights."""
    steps = len(expected.state)
    if motion.is_jump:
        return [Stage(motion, design, np.zeros((len(legs.nominal), 1)), design)] * steps
    ladder = [scheme for scheme in LADDER if scheme.substeps <= max(design.substeps, MOST_SUBSTEPS)]
    usable = [scheme for scheme in ladder if scheme.order == 8 or not motion.has_correction]
    schemes = _cheapest(usable, _truth_test(motion, legs, expected, PATH_ERROR / mission_steps), steps)
    ends = {scheme: _fly_without_noise(motion, legs, scheme) for scheme in {design, *schemes}}

    ladder = ladder[: 1 + ladder.index(max(*schemes, Scheme(8, 1), key=ladder.index))]
    tolerance = min(FILTER_ERROR, 2 / mission_steps)  # errors add up where nothing is measured
    factors = _factor(expected.error)
    exact = _covariance(motion, legs, factors, ladder[-1], WHITE_TERMS)

    def suits_filter(scheme: Scheme) -> np.ndarray:
        return _mismatch(_covariance(motion, legs, factors, scheme, FILTER_TERMS), exact) <= tolerance

    filter_schemes = _cheapest(ladder, suits_filter, steps)
    is_steady = _jacobians_change(motion, legs, expected, max(filter_schemes, key=ladder.index)) <= tolerance
    frozen = _frozen(motion, legs, expected, ladder[-1])
    return [
        Stage(motion, scheme, (ends[design] - ends[scheme])[:, [k]], cheaper, frozen[k] if is_steady[k] else None)
        for k, (scheme, cheaper) in enumerate(zip(schemes, filter_schemes, strict=True))
    ]


def _truth_test(motion: Motion, legs: Leg, expected: Expected, tolerance: float) -> Callable[[Scheme], np.ndarray]:
    """Which steps a scheme flies as the next finer one does, from typical starts and with typical commands."""
    normals = np.random.default_rng(0).standard_normal((len(legs.nominal) + len(legs.command), PROBES))
    parts = np.split(normals, [len(legs.nominal)])
    probes = _probes(legs, psd_factor(expected.state) @ parts[0], psd_factor(expected.command) @ parts[1])
    whitening, nothing = _whitening(expected.next_state), np.zeros(expected.state.shape[::-1])

    @cache
    def ends(scheme: Scheme) -> np.ndarray:
        flown = _fly_without_noise(motion, probes, scheme)
        return flown.reshape(len(flown), -1, 1 + PROBES).swapaxes(0, 1)

    @cache
    def noise(scheme: Scheme) -> np.ndarray:
        return _covariance(motion, legs, nothing, scheme, WHITE_TERMS)

    def suits(scheme: Scheme) -> np.ndarray:
        finer = Scheme(8, 2 * scheme.substeps if scheme.order == 8 else 1)
        is_off = _path_error(ends(scheme), ends(finer), whitening) > tolerance
        return ~(is_off | (_largest(_relative(noise(scheme) - noise(finer), noise(finer))) > NOISE_ERROR))

    return suits


def _jacobians_change(motion: Motion, legs: Leg, expected: Expected, scheme: Scheme) -> np.ndarray:
    """(steps,) how far the filter's covariance moves if it is linearised at corners of the reach."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(legs.nominal) + len(legs.command), PROBES))
    probes = _probes(legs, *np.split(_reach(expected) * signs, [len(legs.nominal)], axis=1))
    factors = np.repeat(_factor(expected.error), 1 + PROBES, axis=-1)
    covariances = _covariance(motion, probes, factors, scheme, FILTER_TERMS)
    nominal = np.repeat(covariances[:: 1 + PROBES], 1 + PROBES, axis=0)
    return _mismatch(covariances, nominal).reshape(-1, 1 + PROBES).max(axis=1)


def _frozen(motion: Motion, legs: Leg, expected: Expected, scheme: Scheme) -> list[Frozen]:
    (size, steps), held = legs.nominal.shape, len(legs.held_factor)
    identity, quiet = np.eye(size)[..., None], replace(legs, white_sigma=0 * legs.white_sigma)
    slopes = motion.responses(legs.nominal, identity, quiet, scheme, WHITE_TERMS)
    white = triangular(motion.responses(legs.nominal, 0 * identity, legs, scheme, WHITE_TERMS)[:, held:])
    white, centre, reach = white[:, white.any(axis=(0, 2))], np.vstack([legs.nominal, legs.command]), _reach(expected)
    return [
        Frozen(slopes[:, held:, k].copy(), slopes[:, :held, k].copy(), white[..., k].copy(), centre[:, [k]], reach[k])
        for k in range(steps)
    ]


def _reach(expected: Expected) -> np.ndarray:
    """(steps, states + controls, 1)"""
    variances = [np.diagonal(covariance, axis1=1, axis2=2) for covariance in (expected.state, expected.command)]
    return REACH * np.sqrt(np.hstack(variances))[..., None]


def _cheapest(ladder: Sequence[Scheme], suits: Callable[[Scheme], np.ndarray], steps: int) -> list[Scheme]:
    """For each step, the first scheme that suits it, or else the last."""
    rung = np.zeros(steps, int)
    for i, scheme in enumerate(ladder[:-1]):
        if (rung == i).any():
            rung += (rung == i) & ~suits(scheme)
    return [ladder[i] for i in rung]


def _probes(legs: Leg, states: np.ndarray, commands: np.ndarray) -> Leg:
    """Each step, and after it copies whose ``nominal`` and command differ by these, (steps, size, probes)."""

    def side_by_side(deviations: np.ndarray) -> np.ndarray:
        return np.hstack(list(np.pad(deviations, ((0, 0), (0, 0), (1, 0)))))

    copies = Leg(*(np.repeat(part, 1 + PROBES, axis=-1) for part in vars(legs).values()))
    return replace(
        copies, nominal=copies.nominal + side_by_side(states), command=copies.command + side_by_side(commands)
    )


def _fly_without_noise(motion: Motion, legs: Leg, scheme: Scheme) -> np.ndarray:
    return motion.fly(legs.nominal, legs, scheme, lambda count: np.zeros((count, legs.nominal.shape[1])))


def _mismatch(covariances: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Relative, in the worst direction. Infinite if there is spread in a state that should have none."""
    whitening = _whitening(exact)
    is_new = (np.isfinite(_sigma(covariances)) & np.isinf(_sigma(exact))).any(axis=1)
    return np.where(is_new, np.inf, _largest(whitening @ (covariances - exact) @ whitening.mT))


def _path_error(rough: np.ndarray, exact: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Of the probes' deviations, in sigmas. An integral's sigma is taken from the probes, and is not below rounding."""
    size, deviations = whitening.shape[1], exact - exact[..., :1]
    error = np.nan_to_num(rough - rough[..., :1] - deviations, nan=np.inf, posinf=np.inf, neginf=np.inf)
    error = np.minimum(np.where(np.isfinite(deviations), error, 0.0), 1e100)
    sigma = np.nan_to_num(np.abs(deviations) + 1e-8 * np.abs(exact)).max(axis=2, keepdims=True) + 1e-100
    return _largest(np.hstack([whitening @ error[:, :size], (error / sigma)[:, size:]]))


def _covariance(motion: Motion, legs: Leg, factors: np.ndarray, scheme: Scheme, terms: int) -> np.ndarray:
    after = motion.spread(legs.nominal, factors, legs, scheme, terms)
    return np.einsum("icn,jcn->nij", after, after)


def _factor(covariances: np.ndarray) -> np.ndarray:
    return np.moveaxis(psd_factor(covariances), 0, -1)


def _whitening(covariances: np.ndarray) -> np.ndarray:
    """The maps under which these covariances become the identity, as far as they have any spread."""
    covariances = np.where(np.isfinite(covariances), covariances, 0.0)
    variances, axes = np.linalg.eigh(_relative(covariances, covariances))
    return axes.mT / np.sqrt(np.maximum(variances, 1e-10))[:, :, None] / _sigma(covariances)[:, None, :]


def _relative(matrices: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    sigma = _sigma(covariances)
    return matrices / sigma[:, :, None] / sigma[:, None, :]


def _sigma(covariances: np.ndarray) -> np.ndarray:
    sigma = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))
    return np.where(sigma > 0, sigma, np.inf)


def _largest(errors: np.ndarray) -> np.ndarray:
    return np.abs(errors).max(axis=(1, 2))
