"""What a policy costs on a given path: its part of the cost, and the rows that it fills, each at a rising price.

A row r <= 0 with the price y and the stiffness k is charged the augmented Lagrangian (max(0, y + k r)^2 - y^2) / (2 k).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rtdsl.compile.chance_constraints import Total
from rtdsl.lincov.norm_statistics import LEAST_SIGMAS
from rtdsl.subproblem.policies.steering import SteeringInputs
from rtdsl.subproblem.riccati.correlations import Correlated, Correlations, Parts
from rtdsl.subproblem.riccati.measures import Corners, Measured, Measures
from rtdsl.subproblem.riccati.plant import Plant
from rtdsl.subproblem.riccati.sweeps import Flow, Sweeps, absolute


@dataclass(frozen=True, eq=False)
class Charges:
    """The rows that have an allowance, less their targets, with their slopes in the spreads; and the cost's."""

    rows: np.ndarray
    by_spread: sparse.csr_array
    cost: np.ndarray
    prices: np.ndarray
    stiffness: np.ndarray

    def of(self, change: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """For this change of the spreads: the charge, the rows, and their prices there."""
        rows = self.rows + self.by_spread @ change
        prices = np.maximum(self.prices + self.stiffness * rows, 0.0)
        charge = np.where(prices > 0, rows * (prices + self.prices) / 2, -(self.prices**2) / (2 * self.stiffness))
        return float(self.cost @ change + charge.sum()), rows, prices


@dataclass(frozen=True, eq=False)
class Evaluation:
    value: float
    flow: Flow
    measured: Measured
    rows: np.ndarray
    prices: np.ndarray  # of the rows
    correlated: list[Correlated]  # for each total

    @property
    def unseen(self) -> float:
        """The part of the value that no spread has."""
        return sum(each.value for each in self.correlated)


class Objective:
    def __init__(self, inputs: SteeringInputs, plant: Plant, corners: Corners, effort: float) -> None:
        """``effort`` is the weight of the feedback used, which breaks ties."""
        self.sweeps, self.measures = Sweeps(inputs.loop, plant), Measures(inputs, plant, corners)
        self.spread_of = np.array([term.spread for term in inputs.terms], int)
        start, size = self.sweeps.forward(plant.start), plant.size
        self._start, self._values = start.joint, self.measures(start.joint, is_exact=True).values
        self._lift = 0.0 * self._values  # by which a value that is rounded far from its bound would start too low
        if (missed := corners.missed[self.spread_of]).any():
            self._lift = missed * (self._values - self.measures(start.joint).values)
        self._effort = np.zeros(start.joint.shape)
        slots = np.arange(size, start.joint.shape[1])
        self._effort[:, slots, slots] = effort * plant.effort
        self._damping: tuple[np.ndarray, np.ndarray] | None = None
        self._correlations: list[Correlations] = []

    def correlate(self, totals: Sequence[Total], charges: Charges, least: float) -> None:
        """Charges for the correlations in each of the totals in which more than ``least`` is at stake."""
        start = self(self.sweeps.start, charges)
        prices = self.spread_prices(start, charges)[self.spread_of]
        for total in totals:
            is_part = np.isin(self.spread_of, total.parts)
            if total.sigmas >= LEAST_SIGMAS and np.count_nonzero(prices[is_part]) > 1:
                places, readings, constant, means = self.measures.norms(is_part)
                linear = max((prices * self._values) @ (self.spread_of == total.linear), 0.0)
                found = Correlations(Parts(readings, constant, means, prices[places], total.sigmas, linear), start.flow)
                self._correlations += [found] if found.stake > least else []

    def damp(self, charges: Charges, damping: float) -> None:
        """Charges a change dK of the gains this multiple of tr(dK' H dK X), with the start's H and X."""
        if damping:
            here = self(self.sweeps.start, replace(charges, rows=0 * charges.rows))
            self._damping = damping * absolute(self.slope(here, charges)[1]), here.flow.state[:-1]

    def undamp(self) -> None:
        self._damping = None

    def _pull(self, gains: np.ndarray) -> np.ndarray:
        assert self._damping is not None
        return self._damping[0] @ (gains - self.sweeps.start) @ self._damping[1]

    def __call__(self, gains: np.ndarray, charges: Charges, *, is_exact: bool = False) -> Evaluation:
        flow = self.sweeps.forward(gains)
        if not np.isfinite(flow.joint).all():
            raise np.linalg.LinAlgError
        measured, moved = self.measures(flow.joint, is_exact=is_exact), flow.joint - self._start
        change = np.bincount(
            self.spread_of, measured.values + self._lift * (not is_exact) - self._values, charges.cost.size
        )
        charge, rows, prices = charges.of(change)
        if self._damping:
            charge += float(np.vdot(gains - self.sweeps.start, self._pull(gains)))
        correlated = [correlations(flow) for correlations in self._correlations]
        charge += float(np.vdot(self._effort, moved)) + sum(each.value for each in correlated)
        return Evaluation(charge, flow, measured, rows, prices, correlated)

    def spread_prices(self, here: Evaluation, charges: Charges) -> np.ndarray:
        return charges.cost + here.prices @ charges.by_spread

    def stake(self, here: Evaluation, charges: Charges) -> float:
        """What the terms and the effort cost."""
        prices = self.spread_prices(here, charges)[self.spread_of]
        return float(np.abs(prices) @ np.abs(here.measured.values) + np.vdot(self._effort, here.flow.joint))

    def slope(self, here: Evaluation, charges: Charges) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In the gains, with what else `Sweeps.backward` gives."""
        prices = self.spread_prices(here, charges)
        weights = self._effort + self.measures.weights(here.measured, prices[self.spread_of], self._start.shape)
        pairs = zip(self._correlations, here.correlated, strict=True)
        direct = sum(correlations.slope(here.flow, each, weights) for correlations, each in pairs)
        slope, hessian, by_noise = self.sweeps.backward(here.flow, weights)
        slope += direct * self.sweeps.mask
        if self._damping:
            return slope + 2 * self._pull(here.flow.gains), hessian + self._damping[0], by_noise
        return slope, hessian, by_noise

    def slopes_of(self, here: Evaluation, spreads: np.ndarray, count: int) -> np.ndarray:
        """Of each of these spreads, of the ``count`` that there are, in the gains."""
        owners = np.full(count, -1)
        owners[spreads] = np.arange(spreads.size)
        weights = self.measures.each(here.measured, owners[self.spread_of], spreads.size, self._start.shape)
        return self.sweeps.slopes(here.flow, weights)
