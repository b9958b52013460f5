"""Limited-memory BFGS on the gains (Nocedal, Math. Comp. 35, 1980), with Riccati's update as its first guess.

That update is exact for fixed weights on the covariances. The memory learns how the weights change with them.
"""

from collections import deque

import numpy as np

from rtdsl.subproblem.riccati.objective import Charges, Evaluation, Objective

MEMORY = 20  # pairs of steps and changes of slope
REFRESH = 3  # steps, after which Riccati's metric is found anew
# A correction that is all but unused has next to no curvature at fixed weights, and its update would be wild.
DAMPING = 0.03
OF_STAKE = 0.3  # of what a step's spreads cost, at most: a tight bound's curvature says nothing of the other directions
ARMIJO = 1e-4  # of the slope's promise, which a step must gain
MOST_CUTS = 25  # of a step's length: each is to between a tenth and a half
WINDOW, OF_RUN = 4, 5  # steps, over which the gain is summed to judge whether to stop; or this part of a long run
LEAST_SCALE, MOST_SCALE = 1e-3, 3.0  # of Riccati's update, as the last step has measured it


class Descent:
    def __init__(self, objective: Objective) -> None:
        self._objective, self.evaluations = objective, 0
        self._pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=MEMORY)

    def run(self, gains: np.ndarray, charges: Charges, steps: int, tolerance: float) -> tuple[Evaluation, float]:
        """The best point found, and what the last few steps gained. What was learnt serves the next run too."""
        objective, window = self._objective, max(WINDOW, steps // OF_RUN)
        here = objective(gains, charges)
        (slope, hessian, _), values = objective.slope(here, charges), [here.value]
        for i in range(steps):
            if i % REFRESH == 0:
                self.metric = objective.sweeps.metric(
                    here.flow, hessian, DAMPING, OF_STAKE * objective.stake(here, charges) / len(hessian)
                )
            direction = -self._solved(slope)
            if (there := self._searched(here, direction, float(np.vdot(slope, direction)), charges)) is None:
                if not self._pairs:
                    return here, 0.0
                self._pairs.clear()
                continue
            new_slope, hessian, _ = objective.slope(there, charges)
            step, change = there.flow.gains - here.flow.gains, new_slope - slope
            if (curvature := float(np.vdot(step, change))) > 0:
                self._pairs.append((step, change, curvature))
            here, slope = there, new_slope
            values.append(here.value)
            if len(values) > window and values[-1 - window] - values[-1] < tolerance:
                break
        return here, values[max(len(values) - 1 - WINDOW, 0)] - values[-1]

    def _solved(self, slope: np.ndarray) -> np.ndarray:
        shares, scale = [], 1.0
        for step, change, curvature in reversed(self._pairs):
            shares.append(np.vdot(step, slope) / curvature)
            slope = slope - shares[-1] * change
        if self._pairs:
            _, change, curvature = self._pairs[-1]
            scale = min(max(curvature / np.square(self.metric.whiten(change)).sum(), LEAST_SCALE), MOST_SCALE)
        solved = scale * self.metric.step(slope)
        for (step, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            solved += (share - np.vdot(change, solved) / curvature) * step
        return solved

    def _searched(self, here: Evaluation, direction: np.ndarray, rate: float, charges: Charges) -> Evaluation | None:
        """Backtracking, to the least of the parabola through what is known."""
        length = 1.0
        for _ in range(MOST_CUTS if rate < 0 else 0):
            self.evaluations += 1
            try:
                there = self._objective(here.flow.gains + length * direction, charges)
            except np.linalg.LinAlgError:
                length /= 10
                continue
            if (rise := there.value - here.value) <= ARMIJO * length * rate:
                return there
            if -rate * length < np.finfo(float).eps * abs(here.value):
                break
            length *= min(max(0.1, -rate * length / (2 * (rise - rate * length))), 0.5)
        return None
