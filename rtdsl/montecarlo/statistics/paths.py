"""Chance constraints between nodes: how many flights break one at each site, and how many ever do.

White noise can carry a flight across a limit and back between two sites. If the excess is g0 < 0 and g1 < 0 at sites a
time h apart, and noise adds to its variance at the rate s^2, a Brownian bridge does so with the probability

    exp(-2 g0 g1 / (s^2 h))

(P. Glasserman, "Monte Carlo Methods in Financial Engineering", Springer, 2004, section 6.4).
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from rtdsl.compile import Problem
from rtdsl.compile.path_constraints import PathConstraint
from rtdsl.montecarlo.simulate.simulator import Batch, Simulator
from rtdsl.numerics.numpy_eval import Known, Tape, Value, record, stacked


@dataclass(frozen=True, eq=False)
class PathWatch:
    """``tapes`` has one for each step. It gives the excess of ``elements``, and then the rate of each one's variance.

    It takes the state, the command, the noise's spectral densities, and the entries ``reads`` of the flat vector.
    """

    tapes: dict[int, Tape]
    elements: np.ndarray
    reads: np.ndarray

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
        return PathWatch(dict(sorted(tapes.items())), constraint.elements, reads)

    def tally(
        self, simulator: Simulator, batch: Batch, point: list[Value], tolerance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The breaches (steps, sites) at even fractions from 0 to 1, and each flight's chance of having had none."""
        flights, times = batch.states.shape[-1], simulator.nominal.times
        kept, by_site = np.ones(flights), []
        for step, tape in self.tapes.items():
            states = [batch.states[step], *batch.inside[simulator.watched.index(step)]]
            instants = np.linspace(times[step], times[step + 1], len(states))
            given = [*batch.commands[step], *simulator.errors.white_sigma[step] ** 2, *(point[i] for i in self.reads)]
            found = [stacked(tape(x, given, time=t), flights) for x, t in zip(states, instants, strict=True)]
            excess, rate = np.split(np.array(found), 2, axis=1)
            excess -= tolerance[self.elements, None]
            is_broken = ~(excess <= 0).all(axis=1)
            by_site.append(is_broken.sum(axis=1))
            kept *= ~is_broken.any(axis=0)
            if rate.any():
                variance = (rate[1:] + rate[:-1]) / 2 * (instants[1] - instants[0])
                crossing = np.nan_to_num(np.exp(-2 * np.abs(excess[1:] * excess[:-1]) / variance))
                kept *= (1 - crossing).prod(axis=(0, 1))
        return np.array(by_site), kept
