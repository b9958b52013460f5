"""The linearised mission at points a little way off, from which its matrices' slopes are taken.

Each matrix depends on its own step alone, so one state or control is moved in all the steps at once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rtdsl.compile.layout import ABSENT, Layout, padded
from rtdsl.lincov.curvature import Curvature, lasting_steps
from rtdsl.lincov.system import Linearizer, LinearSystem
from rtdsl.numerics.floors import LEAST_DIVISOR
from rtdsl.numerics.sqrt_factors import gram

# A difference is taken over the larger of these shares of a position's scale and of its value. The first keeps the
# truncation error near a millionth, and the second the rounding error.
OF_SCALE, OF_VALUE = 1e-6, 2e-9
STALE = 2e-2  # of a row of [A - I, B] or of G: slopes from where it differed by this much are about as far off


@dataclass(frozen=True, eq=False)
class Moved:
    """``slot`` is among a step's states and controls, and has a position for each row or step; None for a global."""

    slot: int | None
    positions: np.ndarray
    system: LinearSystem
    white: np.ndarray  # (steps, outputs, outputs): the covariance of its white noise, which its system may not have


@dataclass(frozen=True, eq=False)
class Differences:
    """``integrated`` has the differences for which A, B and G were last integrated, or None for these."""

    system: LinearSystem
    changes: np.ndarray  # for each position of the point
    find: Callable[[], tuple[Moved, ...]]
    integrated: "Differences | None" = None

    @cached_property
    def moved(self) -> tuple[Moved, ...]:
        """Found only when asked for: the last point of a solve needs no slopes."""
        return self.find()

    @staticmethod
    def at(
        linearizer: Linearizer,
        point: np.ndarray,
        system: LinearSystem,
        scale: np.ndarray,
        last: "Differences | None" = None,
    ) -> "Differences":
        """If A, B and G have hardly changed since the ``last``, neither have their slopes."""
        columns, old = list(_columns(linearizer, system)), last and (last.integrated or last)
        if old and not (old._is_near(system, linearizer.problem.layout, scale) and old._has(columns)):
            old = None
        changes = old.changes if old else np.maximum(OF_SCALE * scale, OF_VALUE * np.abs(point))
        if old and old.system.nominal is system.nominal:
            return Differences(system, changes, lambda: old.moved, old)
        return Differences(system, changes, partial(_moved, linearizer, point, system, changes, columns, old), old)

    def _is_near(self, system: LinearSystem, layout: Layout, scale: np.ndarray) -> bool:
        for was, burn in zip(self.system.burns, system.burns, strict=True):  # B's slope goes as 1 / |mean|
            if (np.linalg.norm(burn.mean - was.mean, axis=1) > STALE * np.linalg.norm(was.mean, axis=1)).any():
                return False
        for part in layout.variables.values():  # one may act on an entry that is small beside the rest of its row
            old, new = self.system.nominal.globals[part], system.nominal.globals[part]
            if (np.abs(new - old) > STALE * np.abs(old)).any():
                return False
        for old, new in zip(_noise_sizes(self.system), _noise_sizes(system), strict=True):
            if (np.abs(new - old).max(axis=2, initial=0.0) > STALE * np.abs(old).max(axis=2, initial=0.0)).any():
                return False
        sizes = padded(scale)[np.hstack([layout.state_index[:-1], layout.control_index])][:, None]
        old, new = (np.dstack([each.slopes.state, each.slopes.control]) * sizes for each in (self.system, system))
        return bool(
            np.all(np.abs(new - old).max(axis=2) <= STALE * np.abs(old - np.eye(*old.shape[1:]) * sizes).max(axis=2))
        )

    def _has(self, columns: list[tuple[int | None, np.ndarray, bool]]) -> bool:
        pairs = zip(columns, self.moved, strict=True)
        return all(np.all((positions == ABSENT) | (positions == moved.positions)) for (_, positions, _), moved in pairs)

    def over(self, moved: Moved) -> np.ndarray:
        """The change at each of its positions, and infinity where there is none."""
        return np.append(self.changes, np.inf)[moved.positions]

    def curvature(self, caution: float) -> Curvature | None:
        """None if the motion is linear. What a command's norm has of it is left to `Burn`."""
        system, n = self.system, self.system.states
        if system.flight.has_linear_motion or not caution:
            return None

        def slopes(of: LinearSystem) -> np.ndarray:
            control = of.slopes.control[:, :n].copy()
            for burn in of.burns:
                size = np.maximum(np.linalg.norm(burn.mean, axis=1, keepdims=True), LEAST_DIVISOR)
                control -= burn.effect[:, :, None] * (burn.mean / size @ burn.matrix)[:, None]
            return np.concatenate([of.slopes.state[:, :n], control], axis=2)

        here = slopes(system)
        columns = {
            moved.slot: (slopes(moved.system) - here) / self.over(moved)[: len(here), None, None]
            for moved in self.moved
            if moved.slot is not None
        }
        if not (bent := np.flatnonzero(sum(column.any(axis=(0, 2)) for column in columns.values()))).size:
            return None
        width = here.shape[2]
        hessian, is_known = np.zeros((len(here), bent.size, width, width)), np.zeros(width)
        for slot, column in columns.items():
            hessian[..., slot], is_known[slot] = column[:, bent], 1.0
        hessian = (hessian + hessian.mT) / np.maximum(is_known + is_known[:, None], 1.0)
        steps = lasting_steps(system.slopes.state[:, :n], np.diff(system.nominal.times))
        return Curvature(hessian * np.sqrt(steps)[:, None, None, None], bent, n, caution)


def _noise_sizes(system: LinearSystem) -> tuple[np.ndarray, ...]:
    """(steps, outputs, any): G of the normal noise and of the execution errors, and the white noise's sigma."""
    slopes, sigma = system.slopes, system.flight.held_sigma[:, None]
    return slopes.held * sigma, slopes.held * (sigma == 0), np.linalg.norm(slopes.white_factor, axis=2, keepdims=True)


def _moved(
    linearizer: Linearizer,
    point: np.ndarray,
    system: LinearSystem,
    changes: np.ndarray,
    columns: list[tuple[int | None, np.ndarray, bool]],
    old: Differences | None,
) -> tuple[Moved, ...]:
    moved = []
    white = gram(system.slopes.white_factor)
    for i, (slot, positions, moves_steps) in enumerate(columns):
        there = padded(point)
        there[positions] += padded(changes)[positions]
        nominal = linearizer.problem.layout.unpack(there[:ABSENT])
        if old and moves_steps:
            was, is_moved = old.moved[i], 1.0 if slot is None else (positions != ABSENT)[: len(white), None, None]
            parts = {
                name: getattr(system.slopes, name)
                + is_moved * (getattr(was.system.slopes, name) - getattr(old.system.slopes, name))
                for name in ("state", "control", "held")
            }
            noise = white + is_moved * (was.white - gram(old.system.slopes.white_factor))
            moved.append(Moved(slot, positions, linearizer.at(nominal, replace(system.slopes, **parts), system), noise))
        else:
            found = linearizer.at(nominal, None if moves_steps else system.slopes, system)
            moved.append(Moved(slot, positions, found, gram(found.slopes.white_factor)))
    return tuple(moved)


def _columns(linearizer: Linearizer, system: LinearSystem) -> Iterator[tuple[int | None, np.ndarray, bool]]:
    """The positions that are moved together, and whether that may change A, B or G."""
    layout, flight = linearizer.problem.layout, linearizer.problem.flight
    is_curved = not flight.has_linear_motion or bool(layout.integrals)
    sees_path = not all(sensor.is_uniform for sensor in flight.inner_sensors)
    if is_curved or flight.sensors or sees_path:
        yield from ((i, positions, is_curved) for i, positions in enumerate(layout.state_index.T[: flight.true_states]))
    if is_curved or flight.execution or sees_path:
        controls = layout.control_index.copy()
        for burn in system.burns:  # in a coast, B has a corner and the spreads have no slope through it
            controls[np.outer(~burn.mean.any(axis=1) & burn.effect.any(axis=1), burn.matrix.any(axis=0))] = ABSENT
        yield from ((system.states + i, positions, is_curved) for i, positions in enumerate(controls.T))
    yield from ((None, positions, True) for positions in layout.global_index[:, None])
