"""What a policy does to the quantile of a total by correlating its norms.

`rtdsl.lincov.totals` shares the total's sigma s among the norms, which gives the right slope in the size of each. But
corrections that are large in the same flights make s larger than ones of the same sizes that are not. With each norm's
rest Q[k] taken as a quadratic form x' F[k] x of the whitened state, Isserlis's theorem gives their sum the variance

    V = sum of 2 tr(F X F X) + 4 tr(F R),      R[k+1] = T (R + X F X) T'.

The form of |m + y| has the shape G = I - m m' / (|m|^2 + tr P), and is scaled so that its sigma goes as the norm's.
The policy is then charged z times what s = sqrt(V + sigma(L)^2) has gained beyond its tangent in those sigmas.
"""

from dataclasses import dataclass

import numpy as np

from rtdsl.lincov.norm_spreads import Blend
from rtdsl.lincov.totals import tail_sigmas, variances_of
from rtdsl.numerics.floors import LEAST_DIVISOR
from rtdsl.subproblem.riccati.readings import Readings
from rtdsl.subproblem.riccati.sweeps import Flow


@dataclass(frozen=True, eq=False)
class Parts:
    """The norms |mean + y| of one total, where y has the covariance ``readings`` of the joint one plus ``constant``."""

    readings: Readings
    constant: np.ndarray
    means: np.ndarray
    prices: np.ndarray  # of their spreads
    sigmas: float  # z
    linear: float  # what the total's linear part costs: z sigma(L)^2 / s


@dataclass(frozen=True, eq=False)
class Correlated:
    """At some gains. Each norm's form is ``scales`` times its shape G."""

    value: float
    variance: float  # V
    products: np.ndarray  # G P, for each norm
    sizes: np.ndarray  # of those, which are 1 at the start
    scales: np.ndarray
    weights: np.ndarray  # the forms, on each row's joint covariance
    forms: np.ndarray  # F
    carried: np.ndarray  # R + X F X


class Correlations:
    def __init__(self, parts: Parts, start: Flow) -> None:
        self._parts, none = parts, np.zeros(len(parts.means))
        covariances = parts.readings.covariances(start.joint) + parts.constant
        expected = Blend(none, none, none + 1).of(parts.means, covariances)
        whole, linear = np.array([variances_of(expected[i], each) for i, each in enumerate(covariances)]).T
        self._sigmas = parts.prices * np.sqrt(np.maximum(whole - linear, 0.0))
        squares = np.vecdot(parts.means, parts.means) + np.trace(covariances, axis1=1, axis2=2)
        along = parts.means / np.sqrt(np.maximum(squares, LEAST_DIVISOR))[:, None]
        shapes = np.eye(along.shape[1]) - along[:, :, None] * along[:, None]
        self._shapes = shapes / _sizes(shapes @ covariances)[:, None, None]
        self._far, self._tangent, self._of_linear, self._sigma = tail_sigmas(parts.sigmas), none, 0.0, 0.0
        here, half = self(start), parts.linear / parts.sigmas / 2
        self._sigma = max(half + (half**2 + here.variance) ** 0.5, LEAST_DIVISOR)
        self._of_linear = self._sigma**2 - here.variance
        self._tangent = here.scales * self._sweep_back(start, here)[0] / (2 * self._sigma)

    @property
    def stake(self) -> float:
        """What the rests add to the quantile."""
        return self._far * (self._sigma - max(self._of_linear, 0.0) ** 0.5)

    def __call__(self, flow: Flow) -> Correlated:
        products = self._shapes @ (self._parts.readings.covariances(flow.joint) + self._parts.constant)
        sizes, weights = _sizes(products), np.zeros(flow.joint.shape)
        scales = self._sigmas / sizes**0.5
        self._parts.readings.add(scales[:, None, None] * self._shapes, weights)
        forms = flow.lift.weight(weights)
        carried = flow.state @ forms @ flow.state
        own = np.vdot(forms, carried)
        for k, transition in enumerate(flow.closed):
            carried[k + 1] += transition.dot(carried[k]).dot(transition.T)
        variance = max(float(4 * np.vdot(forms, carried) - 2 * own), 0.0)
        gained = (variance + self._of_linear) ** 0.5 - self._sigma - self._tangent @ (sizes**0.5 - 1)
        return Correlated(self._far * float(gained), variance, products, sizes, scales, weights, forms, carried)

    def slope(self, flow: Flow, here: Correlated, on_joint: np.ndarray) -> np.ndarray:
        """In the gains, with the covariances held. The slope in those is added to ``on_joint``."""
        by_scale, by_form, later = self._sweep_back(flow, here)
        price, size = self._far / 2 / max(here.variance + self._of_linear, LEAST_DIVISOR) ** 0.5, flow.state.shape[1]
        by_size = -(price * by_scale * here.scales / here.sizes + self._far * self._tangent / here.sizes**0.5) / 2
        self._parts.readings.add((2 * by_size / here.sizes)[:, None, None] * here.products @ self._shapes, on_joint)
        by_state = here.forms @ flow.state @ (here.forms / 2 + later)
        on_joint[:, :size, :size] += 4 * price * (by_state + by_state.mT)
        through = flow.control.mT @ (here.forms + later)[1:] @ flow.closed @ here.carried[:-1]
        return 8 * price * (through + flow.lift.reading(here.weights[:-1, size:]) @ by_form[:-1])

    def _sweep_back(self, flow: Flow, here: Correlated) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """V's slope in the scales; a quarter of its slope in F; and the later rows' forms, B[k] = T' (F + B)[k+1] T."""
        later = np.zeros(here.forms.shape)
        for k in reversed(range(len(flow.closed))):
            later[k] = flow.closed[k].T.dot(here.forms[k + 1] + later[k + 1]).dot(flow.closed[k])
        by_form = here.carried + flow.state @ later @ flow.state
        by_weight = self._parts.readings.covariances(flow.lift.joint(by_form))
        return 4 * (self._shapes * by_weight).sum(axis=(1, 2)), by_form, later


def _sizes(products: np.ndarray) -> np.ndarray:
    """The sigma of y' G y, from G P."""
    return np.sqrt(np.maximum(2 * (products * products.mT).sum(axis=(1, 2)), LEAST_DIVISOR))
