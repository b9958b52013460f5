"""From a sketch to start points: the coasts and orbits that the model asks for, and the jumps that join them."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from rtdsl.compile.layout import ABSENT, padded
from rtdsl.language.evaluate import constant
from rtdsl.language.model import CoastGuess, Flyby, Guess, OrbitGuess
from rtdsl.solve.context import SolveContext
from rtdsl.solve.guess.coast import coast
from rtdsl.solve.guess.legs import Leg
from rtdsl.solve.guess.sketch import Sketch
from rtdsl.transcription.stepper import Method, Substeps

MOST_TRIALS = 9  # of counts of revolutions, over all legs together
LEAST_EXCESS = 0.1  # of the speed, at a flyby between spirals: with none, its turn would mean nothing
LEAST_JUMP = 1e-3  # of a state's size: a smaller impulse would be taken for the scale of its kind
WIDEST_AXIS = 3.0  # of a guessed flyby, which is a turn of 143 degrees: the axis is infinite at 180


def shaped(context: SolveContext, sketch: Sketch, guesses: Sequence[Guess]) -> Iterator[tuple[np.ndarray, bool]]:
    """One start point, or one for each likely choice of the revolutions that the model leaves out.

    With each comes whether conics make all of it.
    """
    shapes = [guess for guess in guesses if isinstance(guess, OrbitGuess | CoastGuess)]
    first, is_ballistic, counts = _drawn(context, sketch.copy(), shapes, [0] * len(shapes))
    yield first, is_ballistic
    trials = sorted(itertools.islice(itertools.product(*map(range, counts)), 1, 10_000), key=sum)
    for trial in trials[: MOST_TRIALS - 1]:
        yield _drawn(context, sketch.copy(), shapes, trial)[:2]


def flown(context: SolveContext, sketch: Sketch) -> np.ndarray:
    """A second opinion: the guessed controls, flown through the whole mission."""
    sketch = sketch.copy()
    coast(context, sketch, np.arange(context.problem.layout.rows))
    return _drawn(context, sketch, [], [])[0]


def _drawn(
    context: SolveContext, sketch: Sketch, shapes: Sequence[OrbitGuess | CoastGuess], choices: Sequence[int]
) -> tuple[np.ndarray, bool, list[int]]:
    """The point with the chosen path on each leg, whether those are all conics, and how many paths each leg had."""
    layout, counts = context.problem.layout, []
    ballistic: set[int] = set()
    is_ballistic = any(isinstance(shape, OrbitGuess) for shape in shapes)
    for shape, choice in zip(shapes, choices, strict=True):
        rows = np.arange(layout.after[shape.scope.nodes[0]], layout.before[shape.scope.nodes[-1]] + 1)
        if isinstance(shape, CoastGuess):
            coast(context, sketch, rows)
            written, count = layout.state_index[rows], 1
        else:
            leg = Leg(context, sketch, shape, rows)
            paths = leg.paths()
            leg.write(paths[min(choice, len(paths) - 1)]())
            parts = [layout.state_index[rows, layout.states[name]] for name in (shape.position, shape.velocity)]
            written, count = np.hstack(parts), len(paths)
            ballistic.update(rows.tolist() if leg.is_ballistic else ())
            is_ballistic &= leg.is_ballistic
        counts.append(count)
        _carry_across(context, sketch, rows[-1], written[-1])
        sketch.is_known[written[-1]] = True
    for node, jump in context.problem.model.jumps.items():
        if jump.flyby:
            _turn(context, sketch, jump.flyby, node, {layout.before[node], layout.after[node]} <= ballistic)
    _fit_impulses(context, sketch)
    point = np.clip(sketch.point, sketch.bounds.lower, np.fmax(sketch.bounds.lower, sketch.bounds.upper))
    point[layout.global_index] = sketch.point[layout.global_index]  # the sketch's bounds hold them where they began
    return point, is_ballistic, counts


def _carry_across(context: SolveContext, sketch: Sketch, row: int, written: np.ndarray) -> None:
    """What a leg ends with also stands after the jump that follows, unless more is known there."""
    layout = context.problem.layout
    if row < len(layout.steps) and layout.steps[row].is_jump:
        after = written + layout.state_index.shape[1]
        sketch.point[after] = np.where(sketch.is_known[after], sketch.point[after], sketch.point[written])
        jump = context.problem.model.jumps[layout.steps[row].node]
        changed = [equation.state for equation in jump.equations] + ([jump.flyby.velocity] if jump.flyby else [])
        kept = [layout.state_index[row + 1, part] for name, part in layout.states.items() if name not in changed]
        sketch.is_known[np.intersect1d(after, np.concatenate([np.zeros(0, int), *kept]))] = True


def _turn(context: SolveContext, sketch: Sketch, flyby: Flyby, node: int, is_ballistic: bool) -> None:
    """Between two conics, the axis that turns one excess velocity a into the other, b: -a x b / (|a| |b| + a . b)."""
    problem, layout, point = context.problem, context.problem.layout, sketch.point
    row, position = layout.before[node], layout.state_index[:, layout.states[flyby.position]]
    index = layout.state_index[row : row + 2, layout.states[flyby.velocity]]
    if not is_ballistic:
        radii = np.linalg.norm(point[position], axis=1)
        rise = np.copysign(LEAST_EXCESS, radii[min(row + 2, layout.rows - 1)] - radii[max(row - 1, 0)])
        point[index] += rise * np.linalg.norm(point[index[0]]) * point[position[row]] / (radii[row] or 1.0)
        return
    epoch = (problem.model.timeline.epoch or 0.0) + layout.unpack(point).times[row]
    a, b = point[index] - problem.tracks[flyby.body].states(epoch)[0, 3:]
    axis = np.nan_to_num(-np.cross(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) + a @ b), posinf=0.0, neginf=0.0)
    widest, mu = WIDEST_AXIS, problem.model.bodies[flyby.body].mu
    if flyby.min_periapsis is not None and mu:  # tan(turn / 2) = 1 / sqrt(e^2 - 1), with e = 1 + periapsis a.a / mu
        lowest = float(constant(flyby.min_periapsis, problem.model.node_settings[node]))
        widest = min(widest, ((1 + lowest * (a @ a) / mu) ** 2 - 1) ** -0.5)
    point[layout.global_index[layout.flyby_axes[node]]] = axis / max(np.linalg.norm(axis) / widest, 1.0)


def _fit_impulses(context: SolveContext, sketch: Sketch) -> None:
    """Each impulse that has no guess becomes what its jump needs, by a step of least squares."""
    point, groups = sketch.point, context.groups
    sizes = np.append(groups.largest(point), 0.0)[groups.label]
    for stepper in context.steppers:
        if stepper.mode.is_jump:
            once = Substeps(Method.RK4, np.ones(len(stepper.inputs), int))
            sweep = stepper.sweep(stepper.fly(padded(point)[stepper.inputs], once))
            for inputs, outputs, ends, slopes in zip(
                stepper.inputs, stepper.outputs, sweep.ends, sweep.jacobian, strict=True
            ):
                is_free = np.isin(inputs, context.problem.layout.control_index) & (inputs != ABSENT)
                is_free &= ~sketch.is_known[inputs]
                is_needed = np.any(np.abs(point[outputs] - ends) > LEAST_JUMP * sizes[outputs])
                if is_free.any() and is_needed and np.isfinite(slopes).all() and np.isfinite(ends).all():
                    point[inputs[is_free]] += np.linalg.lstsq(slopes[:, is_free], point[outputs] - ends)[0]
