"""``guess coast``: flight under the guessed controls, forward from the start and backward from the end, blended."""

import numpy as np

from rtdsl.compile.layout import padded
from rtdsl.solve.context import SolveContext
from rtdsl.solve.guess.sketch import Sketch
from rtdsl.transcription.step_selection import accurate_end

COAST_ERROR = 1e-10  # of each state's size, in a segment: a close pass magnifies it many thousandfold


def coast(context: SolveContext, sketch: Sketch, rows: np.ndarray) -> None:
    """Writes the states of these rows."""
    layout, point = context.problem.layout, sketch.point
    where = {step: (stepper, i) for stepper in context.steppers for i, step in enumerate(stepper.mode.steps)}
    values, index = padded(context.problem.program.tight(point)), layout.state_index[rows]
    parts = layout.states.values()

    def flown(backward: bool) -> np.ndarray:
        states = [point[index[-1 if backward else 0]]]
        for step in rows[-2::-1] if backward else rows[:-1]:
            stepper, i = where[step]
            inputs = np.r_[states[-1], values[stepper.inputs[i, stepper.states :]]]
            sizes = np.concatenate([np.full(part.stop - part.start, np.abs(states[-1][part]).max()) for part in parts])
            end = accurate_end(stepper, i, inputs, COAST_ERROR * np.where(sizes > 0, sizes, np.inf), backward=backward)
            states.append(states[-1] if (backward and stepper.mode.is_jump) or not np.isfinite(end).all() else end)
        return np.array(states[::-1] if backward else states)

    has_start, has_end = sketch.is_known[index[0]], sketch.is_known[index[-1]]
    times = layout.unpack(point).times[rows]
    share = np.where(has_end, np.where(has_start, ((times - times[0]) / np.ptp(times))[:, None], 1.0), 0.0)
    forward = flown(False)
    point[index[-1]] = np.where(has_end, point[index[-1]], forward[-1])
    point[index] = (1 - share) * forward + share * flown(True) if has_end.any() else forward
