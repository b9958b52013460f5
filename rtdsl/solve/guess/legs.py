"""``guess orbit`` and ``guess lambert``: a leg's ends, its gravity, and the paths that may join them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from rtdsl.compile.layout import ABSENT
from rtdsl.compile.modes import Mode
from rtdsl.language.model import OrbitGuess
from rtdsl.numerics.casadi_eval import Batched
from rtdsl.solve.context import SolveContext
from rtdsl.solve.guess.ballistic import ballistic_arcs
from rtdsl.solve.guess.gravity import PointMass
from rtdsl.solve.guess.sketch import Sketch
from rtdsl.solve.guess.spiral import End, likely_revolutions, spiral, transfer_plane, unit

MOST_ARCS = 4  # of a ballistic leg whose revolutions are left out
CLEAR = 0.1  # of a turn: an open end is kept this far from a whole one, where Lambert's problem is singular
SETTLING_STEPS = 12  # of Gauss-Newton; constraints on one position take a few
DEPENDENT = 1e-8  # of the largest singular value: constraints that differ by less count as one, or the step is huge


@dataclass(frozen=True, eq=False)
class Leg:
    """The ``rows`` of a sketch that one guess shapes. Its methods write into the sketch."""

    context: SolveContext
    sketch: Sketch
    shape: OrbitGuess
    rows: np.ndarray

    def paths(self) -> list[Callable[[], np.ndarray]]:
        """Ways to make the leg's (rows, 6) states, the likeliest first."""
        layout = self.context.problem.layout
        self._settle(self.rows[0])
        self._settle_velocity(layout.before[layout.node_of(self.rows[0])], self.rows[0])
        self._place_open_end()
        first, last, times = self._end(self.rows[0]), self._end(self.rows[-1]), self._times
        duration, revolutions = float(times[-1]), self.shape.revolutions
        if self.is_ballistic and (mass := self._attractor):
            ends = mass.inertial(first, 0.0), mass.inertial(last, duration)
            if arcs := ballistic_arcs(*ends, mass.mu, duration, revolutions)[:MOST_ARCS]:
                return [partial(lambda arc: mass.in_own_axes(arc.states(times), times), arc) for arc in arcs]
        counts = likely_revolutions(first, last, self._mu, duration) if revolutions is None else [revolutions]
        return [partial(spiral, first, last, self._mu, times, count) for count in counts]

    def write(self, states: np.ndarray) -> None:
        layout = self.context.problem.layout
        if np.isfinite(states).all():
            for index, part in ((self._position, states[:, :3]), (self._velocity, states[:, 3:])):
                self.sketch.point[index[self.rows]] = part[:, : index.shape[1]]
        self._settle_velocity(layout.after[layout.node_of(self.rows[-1])], self.rows[-1])

    @property
    def _position(self) -> np.ndarray:
        return self.context.problem.layout.state_index[:, self.context.problem.layout.states[self.shape.position]]

    @property
    def _velocity(self) -> np.ndarray:
        return self.context.problem.layout.state_index[:, self.context.problem.layout.states[self.shape.velocity]]

    @cached_property
    def _times(self) -> np.ndarray:
        times = self.context.problem.layout.unpack(self.sketch.point).times[self.rows]
        return times - times[0]

    def _end(self, row: int) -> End:
        problem, point, is_known = self.context.problem, self.sketch.point, self.sketch.is_known
        node = problem.layout.node_of(row)
        end = End(_spatial(point[self._position[row]]), _spatial(point[self._velocity[row]]))
        jump, before = problem.model.jumps.get(node), self._velocity[problem.layout.before[node]]
        if jump and jump.flyby and not is_known[self._velocity[row]].any():
            body = self._body_velocity(jump.flyby.body, row)
            return End(end.position, body, _spatial(point[before]) - body if is_known[before].all() else None)
        # Across an impulse lies the best that is known of it.
        return end if jump or is_known[self._velocity[row]].any() else replace(end, velocity=None)

    def _body_velocity(self, body: str, row: int) -> np.ndarray:
        problem = self.context.problem
        epoch = (problem.model.timeline.epoch or 0.0) + problem.layout.unpack(self.sketch.point).times[row]
        return problem.tracks[body].states(epoch)[0, 3:]

    def _modes(self) -> list[Mode]:
        steps = set(self.rows[:-1].tolist())
        return [mode for mode in self.context.problem.flight.modes if not mode.is_jump and steps & set(mode.steps)]

    @cached_property
    def _mu(self) -> float | None:
        """Of a point mass at the origin that would pull as the model's equations do at the start."""
        position, acceleration = _spatial(self.sketch.point[self._position[self.rows[0]]]), self._pull(self.rows[0])[0]
        mu = float(-acceleration @ position * np.linalg.norm(position))
        return mu if mu > 0 else None

    @cached_property
    def _attractor(self) -> PointMass | None:
        """The heavier of those that the two ends feel, as the Earth is on the way to the Moon."""
        found = []
        for row in self.rows[[0, -1]]:
            position, velocity = (_spatial(self.sketch.point[index[row]]) for index in (self._position, self._velocity))
            found.append(PointMass.fitted(position, velocity, *self._pull(row)))
        return max(filter(None, found), key=lambda mass: mass.mu, default=None)

    def _pull(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The acceleration with no control, and its (3, 6) slopes in the position and the velocity."""
        layout = self.context.problem.layout
        trajectory, mode = layout.unpack(self.sketch.point), next(m for m in self._modes() if self.rows[0] in m.steps)
        held = (np.zeros(mode.planned.numel_in(i)) for i in (1, 2))
        inputs = trajectory.states[row], *held, trajectory.times[row : row + 1], trajectory.globals
        rates, jacobian = (part[0] for part in _rates_and_slopes(mode)(*(value[None] for value in inputs)))
        position, velocity = layout.states[self.shape.position], layout.states[self.shape.velocity]
        slopes, size = np.zeros((3, 6)), position.stop - position.start
        slopes[:size, :size], slopes[:size, 3 : 3 + size] = jacobian[velocity, position], jacobian[velocity, velocity]
        return _spatial(rates[velocity, 0]), slopes

    @cached_property
    def is_ballistic(self) -> bool:
        """Whether the guess says so, or else no control that is free reaches the acceleration."""
        layout, bounds = self.context.problem.layout, self.sketch.bounds
        velocity, is_off = layout.states[self.shape.velocity], bounds.is_fixed & (bounds.lower == 0)
        for mode in self._modes() if layout.acts.size and not self.shape.is_ballistic else ():
            pushes = np.asarray(ca.DM(mode.planned.jac_sparsity(0, 1), 1))[velocity].any(axis=0)
            controls = layout.control_index[np.intersect1d(mode.steps, self.rows[:-1])][:, pushes]
            if not is_off[controls[controls != ABSENT]].all():
                return False
        return self._attractor is not None

    def _place_open_end(self) -> None:
        """An end that nothing pins goes as far round as an orbit would take it, and then onto its own constraints."""
        point, index, mu = self.sketch.point, self._position[self.rows[-1]], self._mu
        if (is_open := ~self.sketch.is_known[index]).sum() < 2 or mu is None:
            return
        first = self._end(self.rows[0])
        normal, outward = transfer_plane(first, first)[0], unit(first.position)
        for _ in range(2):  # the first settling shows how far out the end is
            radius = np.linalg.norm(point[index])
            turns = np.sqrt(mu / ((radius + np.linalg.norm(first.position)) / 2) ** 3) * self._times[-1] / (2 * np.pi)
            rest = turns % 1 if self.shape.revolutions is None else turns - self.shape.revolutions
            angle = 2 * np.pi * np.clip(rest, min(turns, CLEAR), 1 - CLEAR)
            placed = radius * (np.cos(angle) * outward + np.sin(angle) * np.cross(normal, outward))
            point[index[is_open]] = placed[: len(index)][is_open]
            self._settle(self.rows[-1])

    def _settle(self, row: int) -> None:
        """Moves a position that is not known as little as meets the constraints on it, such as a B-plane target."""
        layout = self.context.problem.layout
        after = layout.after[layout.node_of(row)]
        # An equation that holds a velocity after an impulse, say, is for that velocity to meet.
        others = np.setdiff1d(layout.state_index[after], self._position[after]) if after > row else np.zeros(0, int)
        self._meet_constraints(self._position[row], np.r_[others, layout.control_index.ravel()])

    def _settle_velocity(self, outer: int, inner: int) -> None:
        """The velocity beyond an impulse at an end becomes what the constraints ask, as on a parking orbit."""
        if outer != inner and self._meet_constraints(self._velocity[outer], np.zeros(0, int), is_whole=True):
            self.sketch.is_known[self._velocity[outer]] = True

    def _meet_constraints(self, index: np.ndarray, others: np.ndarray, *, is_whole: bool = False) -> bool:
        """By Gauss-Newton in what is not known of ``index``, for its rows that hold none of ``others``.

        If it ``is_whole``, only if they have as many equations as it has unknowns. Returns whether it was moved.
        """
        context, point, program = self.context, self.sketch.point, self.context.problem.program
        if not (free := index[~self.sketch.is_known[index]]).size:
            return False
        (rows, columns), count = context.algebra.jacobian_pattern, program.is_equality.size
        chosen = np.setdiff1d(rows[np.isin(columns, free) & (rows < count)], rows[np.isin(columns, others)])
        if is_whole and program.is_equality[chosen].sum() < free.size:
            return False
        entries, kept = np.isin(rows, chosen) & np.isin(columns, free), point[free]
        for _ in range(SETTLING_STEPS * bool(chosen.size)):
            inputs = program.tight(point), context.no_spreads, context.tightening
            misses, slopes = context.algebra.values(*inputs)[chosen], np.zeros((chosen.size, free.size))
            places = np.searchsorted(chosen, rows[entries]), np.searchsorted(free, columns[entries])
            slopes[places] = context.algebra.jacobian(*inputs)[entries]
            sizes = np.linalg.norm(slopes, axis=1)
            is_missed = (program.is_equality[chosen] | (misses > 0)) & (sizes > 0)
            if not (np.isfinite(misses).all() and np.isfinite(sizes).all()):
                point[free] = kept
                return False
            weights = is_missed / np.where(is_missed, sizes, 1.0)
            point[free] -= np.linalg.lstsq(weights[:, None] * slopes, weights * misses, rcond=DEPENDENT)[0]
        return bool(chosen.size)


_SLOPES: WeakKeyDictionary[Mode, Batched] = WeakKeyDictionary()


def _rates_and_slopes(mode: Mode) -> Batched:
    if mode not in _SLOPES:
        inputs = mode.planned.sx_in()
        rates = mode.planned(*inputs)
        _SLOPES[mode] = Batched(inputs, [rates, ca.jacobian(rates, inputs[0])])
    return _SLOPES[mode]


def _spatial(vector: np.ndarray) -> np.ndarray:
    return np.pad(vector, (0, 3 - len(vector)))
