"""Start points, from what the events pin and what the model's ``guess`` statements say."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from rtdsl.compile.layout import ABSENT, instant_clock, padded
from rtdsl.compile.lowering import Lowering
from rtdsl.language.model import CoastGuess, OrbitGuess, TimeGuess, ValueGuess
from rtdsl.numerics.casadi_eval import call
from rtdsl.solve.context import SolveContext
from rtdsl.solve.guess.spiral import End, likely_revolutions, spiral
from rtdsl.solve.nominal.presolve import Bounds, find_bounds
from rtdsl.transcription.step_selection import accurate_end

COAST_ERROR = 1e-10  # of each state's size, in a segment: a close pass magnifies it many thousandfold
MOST_TRIALS = 9  # of counts of revolutions, over all spirals together


@dataclass(frozen=True, eq=False)
class Sketch:
    """A point in SI units. ``is_known`` marks what the model pins or guesses, as against what was filled in."""

    point: np.ndarray
    is_known: np.ndarray
    bounds: Bounds


def guesses(context: SolveContext) -> Iterator[np.ndarray]:
    """One start point, or one for each likely choice of the revolutions that the model leaves out."""
    sketch = _sketch(context)
    shapes = [guess for guess in context.problem.model.guesses if isinstance(guess, OrbitGuess | CoastGuess)]
    choices = [list(enumerate(_revolutions(context, sketch, shape))) for shape in shapes]
    trials = sorted(itertools.islice(itertools.product(*choices), 10_000), key=lambda trial: sum(i for i, _ in trial))
    for trial in trials[:MOST_TRIALS]:
        point = sketch.point.copy()
        for shape, (_, revolutions) in zip(shapes, trial, strict=True):
            rows = _rows(context, shape)
            if isinstance(shape, CoastGuess):
                _coast(context, replace(sketch, point=point), rows)
            elif len(rows) > 1:
                _orbit(context, replace(sketch, point=point), shape, revolutions)
        yield _finished(context, replace(sketch, point=point))


def flown_guess(context: SolveContext) -> np.ndarray:
    """A second opinion: the guessed controls, flown through the whole mission."""
    sketch = _sketch(context)
    _coast(context, sketch, np.arange(context.problem.layout.rows))
    return _finished(context, sketch)


def _sketch(context: SolveContext) -> Sketch:
    problem, layout = context.problem, context.problem.layout
    point = _within(np.zeros(problem.program.size), context.bounds)
    _guess_times(context, point)
    values = [guess for guess in problem.model.guesses if isinstance(guess, ValueGuess)]
    for guess in values:
        if guess.scope is None:
            _apply(context, guess, point)

    given = np.full(point.size, np.nan)
    given[layout.global_index] = point[layout.global_index]
    bounds = find_bounds(problem.program, context.algebra, context.tightening, given)
    is_known = bounds.is_fixed
    point = np.where(is_known, bounds.lower, _within(point, bounds))
    _centre_cones(context, point, is_known)
    pins = is_known.copy()
    for _ in range(2):  # a guess may use states, and then anchors the lines through the others
        _join(context, point, is_known)
        for guess in values:
            if guess.scope is not None:
                is_known[_apply(context, guess, point)] = True
        point = np.where(bounds.is_fixed & pins, bounds.lower, point)
    return Sketch(point, is_known, bounds)


def _within(point: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The point, or the middle of the bounds that it is not strictly inside."""
    middle = (bounds.lower + bounds.upper) / 2
    is_inside = (bounds.lower < point) & (point < bounds.upper)
    return np.where(is_inside | ~np.isfinite(middle), np.clip(point, bounds.lower, bounds.upper), middle)


def _guess_times(context: SolveContext, point: np.ndarray) -> None:
    model, layout = context.problem.model, context.problem.layout
    guessed = {guess.event: guess.instant for guess in model.guesses if isinstance(guess, TimeGuess)}
    count = len(layout.free_times)
    for shares in (np.full(count, 0.5), np.arange(1, count + 1) / (count + 1)):  # the second, for windows that overlap
        for _ in range(count):
            for share, (index, position) in zip(shares, layout.free_times.items(), strict=True):
                event = model.timeline.events[index]
                assert event.latest is not None
                window = (guessed[index],) * 2 if index in guessed else (event.earliest, event.latest)
                ends = [instant_clock(end, layout.event_clock) @ np.r_[1, point[layout.global_index]] for end in window]
                point[layout.global_index[position]] = (1 - share) * ends[0] + share * ends[1]
        if np.all(np.diff(layout.event_clock @ np.r_[1, point[layout.global_index]]) > 0):
            return


def _apply(context: SolveContext, guess: ValueGuess, point: np.ndarray) -> np.ndarray:
    """Writes a guess into the point, and returns where."""
    problem, layout, mission = context.problem, context.problem.layout, context.problem.planned
    if guess.scope is None:
        targets = [(layout.global_index[layout.variables[guess.name]], mission.nowhere())]
    elif guess.name in layout.states:
        rows = [(row, node) for node in guess.scope.nodes for row in {layout.before[node], layout.after[node]}]
        targets = [(layout.state_index[row, layout.states[guess.name]], mission.place(node)) for row, node in rows]
    else:
        steps = [(layout.after[node], mission.place(node, on_segment=True)) for node in guess.scope.segments]
        steps += [
            (layout.before[node], mission.place(node)) for node in guess.scope.nodes if node in problem.model.jumps
        ]
        targets = [(layout.control_index[step, layout.controls[guess.name]], place) for step, place in steps]
    lower = Lowering(problem.world, None, mission)
    values = ca.vertcat(ca.SX(0, 1), *(lower(guess.value, place) * ca.SX.ones(len(index)) for index, place in targets))
    found = call(ca.Function("guess", [problem.program.point], [ca.densify(values)]), point)[0]
    index = np.concatenate([np.zeros(0, int), *(index for index, _ in targets)])
    usable = (index != ABSENT) & np.isfinite(found)
    point[index[usable]] = found[usable]
    return index[usable]


def _centre_cones(context: SolveContext, point: np.ndarray, is_known: np.ndarray) -> None:
    """``norm(v - earth.v) <= c`` at an event says about as much of v as an equality would."""
    problem, algebra, layout = context.problem, context.algebra, context.problem.layout
    inputs = point, context.no_spreads, context.tightening
    values, slopes, (rows, columns) = algebra.values(*inputs), algebra.jacobian(*inputs), algebra.jacobian_pattern
    nodes = [event.node for event in problem.model.timeline.events]
    at_event = np.isin(columns, layout.state_index[np.r_[layout.before[nodes], layout.after[nodes]]])
    is_open = ~is_known[columns] & (rows >= problem.program.is_equality.size) & (rows < algebra.rows)
    chosen = at_event & is_open & (np.bincount(rows, is_open, algebra.rows + 1) == 1)[rows] & (slopes != 0)
    centres = point[columns[chosen]] - values[rows[chosen]] / slopes[chosen]
    usable = np.isfinite(centres) & (np.abs(centres) > 1e-9 * np.abs(point[columns[chosen]]))
    point[columns[chosen][usable]], is_known[columns[chosen][usable]] = centres[usable], True


def _join(context: SolveContext, point: np.ndarray, is_known: np.ndarray) -> None:
    """States run straight between their known values."""
    layout = context.problem.layout
    times = layout.unpack(point).times
    along = np.cumsum(np.r_[0, np.maximum(np.diff(times), 1e-9 * np.ptp(times))])
    for index in layout.state_index.T:
        if is_known[index].any():
            point[index] = np.interp(along, along[is_known[index]], point[index[is_known[index]]])


def _rows(context: SolveContext, shape: OrbitGuess | CoastGuess) -> np.ndarray:
    layout = context.problem.layout
    return np.arange(layout.after[shape.scope.nodes[0]], layout.before[shape.scope.nodes[-1]] + 1)


def _coast(context: SolveContext, sketch: Sketch, rows: np.ndarray) -> None:
    layout, point = context.problem.layout, sketch.point
    if len(rows) < 2:
        return
    where = {step: (stepper, i) for stepper in context.steppers for i, step in enumerate(stepper.mode.steps)}
    values, index = padded(context.problem.program.tight(point)), layout.state_index[rows]

    parts = layout.states.values()

    def flown(backward: bool) -> np.ndarray:
        states = [point[index[-1 if backward else 0]]]
        for step in rows[-2::-1] if backward else rows[:-1]:
            stepper, i = where[step]
            inputs = np.r_[states[-1], values[stepper.inputs[i, stepper.states :]]]
            sizes = np.concatenate([np.full(p.stop - p.start, np.abs(states[-1][p]).max()) for p in parts])
            end = accurate_end(stepper, i, inputs, COAST_ERROR * np.where(sizes > 0, sizes, np.inf), backward=backward)
            states.append(states[-1] if (backward and stepper.mode.is_jump) or not np.isfinite(end).all() else end)
        return np.array(states[::-1] if backward else states)

    has_start, has_end = sketch.is_known[index[0]], sketch.is_known[index[-1]]
    times = layout.unpack(point).times[rows]
    share = np.where(has_end, np.where(has_start, ((times - times[0]) / np.ptp(times))[:, None], 1.0), 0.0)
    forward = flown(False)
    point[index[-1]] = np.where(has_end, point[index[-1]], forward[-1])
    point[index] = (1 - share) * forward + share * flown(True)


def _ends(context: SolveContext, sketch: Sketch, shape: OrbitGuess) -> tuple[End, End, float | None]:
    """A spiral's ends, and the gravity that the model's equations show at the first."""
    problem, layout, rows = context.problem, context.problem.layout, _rows(context, shape)
    position, velocity = layout.states[shape.position], layout.states[shape.velocity]
    trajectory = layout.unpack(sketch.point)

    def end(row: int) -> End:
        state = trajectory.states[row]
        motion = _spatial(state[velocity]) if sketch.is_known[layout.state_index[row, velocity]].any() else None
        jump = problem.model.jumps.get(layout.node_of(row))
        if motion is None and jump and jump.flyby:
            motion = problem.world.body_state(jump.flyby.body, ca.SX(trajectory.times[row]))[3:]
            motion = ca.evalf(motion).full().ravel()
        elif motion is None and jump:  # the best that is known of it lies across an impulse
            motion = _spatial(state[velocity])
        return End(_spatial(state[position]), motion)

    first, last = end(rows[0]), end(rows[-1])
    planned = next(mode.planned for mode in problem.flight.modes if rows[0] in mode.steps)
    rates = planned(trajectory.states[rows[0]], 0, 0, trajectory.times[rows[0]], trajectory.globals).full().ravel()
    mu = float(-_spatial(rates[velocity]) @ first.position * np.linalg.norm(first.position))
    return first, last, mu if mu > 0 else None


def _revolutions(context: SolveContext, sketch: Sketch, shape: OrbitGuess | CoastGuess) -> list[int]:
    rows = _rows(context, shape)
    if isinstance(shape, CoastGuess) or len(rows) < 2:
        return [0]
    if shape.revolutions is not None:
        return [shape.revolutions]
    times = context.problem.layout.unpack(sketch.point).times[rows]
    return likely_revolutions(*_ends(context, sketch, shape), float(np.ptp(times)))


def _orbit(context: SolveContext, sketch: Sketch, shape: OrbitGuess, revolutions: int) -> None:
    layout, rows = context.problem.layout, _rows(context, shape)
    states = spiral(*_ends(context, sketch, shape), layout.unpack(sketch.point).times[rows], revolutions)
    for name, part in ((shape.position, states[:, :3]), (shape.velocity, states[:, 3:])):
        index = layout.state_index[rows, layout.states[name]]
        if np.isfinite(part).all():
            sketch.point[index] = part[:, : index.shape[1]]


def _spatial(vector: np.ndarray) -> np.ndarray:
    return np.pad(vector, (0, 3 - len(vector)))


def _finished(context: SolveContext, sketch: Sketch) -> np.ndarray:
    """Within the bounds, and with an excess speed at each flyby, without which its turn would mean nothing."""
    problem, layout, point = context.problem, context.problem.layout, sketch.point
    for node, jump in problem.model.jumps.items():
        if jump.flyby:
            row = layout.before[node]
            index = layout.state_index[row : row + 2, layout.states[jump.flyby.velocity]]
            radii = np.linalg.norm(point[layout.state_index[:, layout.states[jump.flyby.position]]], axis=1)
            rise = np.copysign(0.1, radii[min(row + 2, layout.rows - 1)] - radii[max(row - 1, 0)])
            outward = point[layout.state_index[row, layout.states[jump.flyby.position]]] / (radii[row] or 1.0)
            point[index] += ~sketch.is_known[index] * rise * np.linalg.norm(point[index[0]]) * outward
    return np.clip(point, sketch.bounds.lower, np.maximum(sketch.bounds.lower, sketch.bounds.upper))
