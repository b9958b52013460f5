"""Starting from an earlier design, which may have another mesh, other parameters, or more or fewer names."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rtdsl.compile.layout import ABSENT
from rtdsl.compile.problem import Problem
from rtdsl.lincov.policy import Policy
from rtdsl.solve.design import Design


@dataclass(frozen=True, eq=False)
class Start:
    problem: Problem
    design: Design

    def overlay(self, problem: Problem, guess: np.ndarray) -> np.ndarray:
        """The guess, with all that the two models have in common taken from the design."""
        old, new = self.problem.layout, problem.layout
        known, point = old.unpack(self.design.point), np.append(guess, 0.0)
        by_phase = len(self.problem.model.timeline.events) == len(problem.model.timeline.events)
        was, now = _progress(self.problem, self.design.point, by_phase), _progress(problem, guess, by_phase)

        for before, after in _shared(old.states, new.states):
            point[new.state_index[:, after]] = np.interp(now, was, known.states[:, before])
        for before, after in _shared(old.controls, new.controls):
            if (acting := np.flatnonzero(old.acts[:, before])).size:
                middles = (was[acting] + was[acting + 1]) / 2
                nearest = np.rint(np.interp((now[1:] + now[:-1]) / 2, middles, np.arange(acting.size))).astype(int)
                point[new.control_index[:, after]] = known.controls[acting[nearest], before]
        for before, after in _shared(old.variables, new.variables):
            point[new.global_index[after]] = known.globals[before]
        for before_axis, after_axis in zip(old.flyby_axes.values(), new.flyby_axes.values(), strict=False):
            point[new.global_index[after_axis]] = known.globals[before_axis]
        times = {event.name: known.times[old.before[event.node]] for event in self.problem.model.timeline.events}
        for event, position in new.free_times.items():
            index = new.global_index[position]
            point[index] = times.get(problem.model.timeline.events[event].name, point[index])
        return np.where(np.isfinite(point[:ABSENT]), point[:ABSENT], guess)

    def policy_for(self, problem: Problem) -> Policy | None:
        """The design's policy, if the problem has the same steps, states and steerable controls."""
        old, new, uncertainty = self.problem.layout, problem.layout, self.design.uncertainty
        if uncertainty is None or (old.steps, old.states, old.controls) != (new.steps, new.states, new.controls):
            return None
        return uncertainty.policy if np.array_equal(self.problem.flight.steerable, problem.flight.steerable) else None


def _shared(old: Mapping[str, slice], new: Mapping[str, slice]) -> list[tuple[int, int]]:
    pairs = [
        (range(old[name].start, old[name].stop), range(part.start, part.stop))
        for name, part in new.items()
        if name in old
    ]
    return [pair for before, after in pairs if len(before) == len(after) for pair in zip(before, after, strict=True)]


def _progress(problem: Problem, point: np.ndarray, by_phase: bool) -> np.ndarray:
    """A rising number for each row, which means the same in both models. A jump takes a sliver of it."""
    layout, events = problem.layout, problem.model.timeline.events
    nodes = np.array([layout.node_of(row) for row in range(layout.rows)])
    if by_phase:
        progress = np.interp(nodes, [event.node for event in events], np.arange(len(events)))
    else:
        times = layout.unpack(point).times
        progress = (times - times[0]) / (np.ptp(times) or 1.0)
    return progress + 1e-9 * (2 * np.arange(layout.rows) - layout.before[nodes] - layout.after[nodes])
