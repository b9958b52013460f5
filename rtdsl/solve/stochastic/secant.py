"""The curvature of what the path does to the spreads, from how its slope has changed over the last steps.

With the slope alone, a subproblem goes to the edge of its trust region in every control, and the iterates zigzag. The
effect of one step's control is mostly its own, so each step's controls, and each global, get one second derivative:

    h = max(s . y, 0) / (s . s + e^2),

for the move s and the change y of the slope (Barzilai and Borwein, IMA J. Numer. Anal. 8, 1988). Without e, the least
move would be blamed for all that the others did.
"""

from dataclasses import dataclass

import numpy as np

from rtdsl.compile.layout import ABSENT, Layout, padded
from rtdsl.solve.stochastic import tuning


@dataclass(frozen=True, eq=False)
class Secant:
    """In scaled numbers. ``slope`` is the Lagrangian's at ``z``, through the spreads alone."""

    z: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray  # the diagonal

    def moved(self, layout: Layout, z: np.ndarray, slope: np.ndarray, radius: float) -> "Secant":
        """The step that led to ``z`` had this ``radius``. A much shorter one shows only what the policy did."""
        move, change, curvature = (
            padded(z - self.z),
            padded(slope - self.slope),
            padded(tuning.FORGETTING * self.curvature),
        )
        groups = [layout.control_index[:, part] for part in layout.controls.values()] + [layout.global_index[:, None]]
        longest = max(np.abs(move[index]).max(initial=0.0) for index in groups)
        for index in groups if longest > tuning.OWN_MOVE * radius else ():
            squares = np.square(move[index]).sum(axis=1) + (tuning.OWN_MOVE * longest) ** 2
            curvature[index] = np.maximum(curvature[index], (np.vecdot(move[index], change[index]) / squares)[:, None])
        return Secant(z, slope, curvature[:ABSENT])
