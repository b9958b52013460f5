"""Chance constraints between nodes: how many flights break one at each site, and how many ever do.

White noise can carry a flight across a limit and back between two sites. If the excess is g0 < 0 and g1 < 0 at sites a
time h apart, and noise adds to its variance at the rate s^2, a Brownian bridge does so with the probability

    exp(-2 g0 g1 / (s^2 h))

so that its largest value is (g0 + g1 + sqrt((g1 - g0)^2 + 2 s^2 h E)) / 2, with E a standard exponential variable
(P. Glasserman, "Monte Carlo Methods in Financial Engineering", Springer, 2004, section 6.4).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from rtdsl.compile import Problem
from rtdsl.compile.path_constraints import PathConstraint
from rtdsl.montecarlo.simulate.simulator import Batch, Simulator
from rtdsl.montecarlo.tuning import KEPT_PEAKS
from rtdsl.numerics.numpy_eval import Known, Tape, Value, record, stacked


@dataclass(frozen=True, eq=False)
class PathWatch:
    """``tapes`` has one for each step. It gives the excess of ``elements``, and then the rate of each one's variance.

    It takes the state, the command, the noise's spectral densities, and the entries ``reads`` of the flat vector.
    """

    tapes: dict[int, Tape]
    elements: np.ndarray
    reads: np.ndarray
    ends: Mapping[int, tuple[int, int]]
    is_throughout: bool

    @staticmethod
    def of(problem: Problem, constraint: PathConstraint, nominal: Known) -> "PathWatch":
        point, tapes = problem.flown.point, dict[int, Tape]()
        whole = ca.vertcat(*(piece.excess for piece in constraint.pieces))
        reads = np.flatnonzero(ca.which_depends(whole, point, 1, False))
        for piece in constraint.pieces:
            density = ca.SX.sym("density", piece.gain.size2())
            inputs = [piece.state, piece.control, density, *(point[int(i)] for i in reads)]
            outputs = ca.vertcat(piece.excess, piece.gain**2 @ density)
            tapes |= dict.fromkeys(piece.steps, record(inputs, outputs, nominal, piece.time))
        is_throughout = constraint.requirement.sites.is_throughout
        return PathWatch(dict(sorted(tapes.items())), constraint.elements, reads, constraint.ends, is_throughout)

    def tally(
        self, simulator: Simulator, batch: Batch, point: list[Value], tolerance: np.ndarray, luck: int
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each step, the excess (sites, elements, flights) at even fractions from 0 to 1, and its peak in the step.

        The seed ``luck`` decides how high the noise carries a flight between two sites.
        """
        flights, times = batch.states.shape[-1], simulator.nominal.times
        for step, tape in self.tapes.items():
            states = [batch.states[step], *batch.inside[simulator.watched.index(step)]]
            instants = np.linspace(times[step], times[step + 1], len(states))
            given = [*batch.commands[step], *simulator.errors.white_sigma[step] ** 2, *(point[i] for i in self.reads)]
            found = [stacked(tape(x, given, time=t), flights) for x, t in zip(states, instants, strict=True)]
            excess, rate = np.split(np.array(found), 2, axis=1)
            excess -= tolerance[self.elements, None]
            peak = excess.max(axis=0)
            if rate.any():
                variance = (rate[1:] + rate[:-1]) / 2 * (instants[1] - instants[0])
                draws = np.random.default_rng([luck, step]).standard_exponential(variance.shape[::-1]).T
                rise = np.sqrt(np.diff(excess, axis=0) ** 2 + 2 * variance * draws)
                peak = np.fmax(peak, ((excess[1:] + excess[:-1] + rise) / 2).max(axis=0))
            if self.is_throughout:
                peak = np.fmax(peak, _crest(excess))
            yield step, excess, np.where(np.isnan(excess).any(axis=0), np.inf, peak)


def _crest(excess: np.ndarray) -> np.ndarray:
    """The top of the parabolas between sites that bend as the mean flight does, or -inf if none has its top there.

    g0 + (g1 - g0) x + a x (1 - x) rises to (g0 + g1) / 2 + a / 4 + (g1 - g0)^2 / (4 a), if |g1 - g0| < a.
    """
    mean = np.ma.masked_invalid(excess).mean(axis=2, keepdims=True).filled(0.0)
    bend = np.pad(-np.diff(mean, 2, axis=0) / 2, ((1, 1), (0, 0), (0, 0)), mode="edge")
    a, step = (bend[1:] + bend[:-1]) / 2, np.diff(excess, axis=0)
    return np.where(np.abs(step) < a, (excess[1:] + excess[:-1]) / 2 + a / 4 + step**2 / (4 * a), -np.inf).max(axis=0)


@dataclass(frozen=True, eq=False)
class Peaks:
    """Of the flights that break a constraint throughout, among the first ``pooled``.

    ``excess`` (sites, elements, some) is each one's largest at a site and in the steps that meet there, and ``sigma``
    (sites, elements) the largest spread of all flights in that reach.
    """

    excess: np.ndarray
    sigma: np.ndarray
    pooled: int

    def __add__(self, later: "Peaks") -> "Peaks":
        if self.excess.shape[2] >= KEPT_PEAKS:
            return self
        pooled = self.pooled + later.pooled
        sigma = (self.pooled * self.sigma + later.pooled * later.sigma) / pooled
        return Peaks(np.dstack([self.excess, later.excess]), sigma, pooled)
