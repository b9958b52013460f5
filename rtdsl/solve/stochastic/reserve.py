"""Room kept inside ``cov`` and ``std`` bounds, where it is all but free.

In a nonlinear flight the spread is often a few percent above the linear prediction. Finding that out by Monte Carlo,
and solving again, takes as long as the solve itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtdsl.solve.context import SolveContext
from rtdsl.solve.polish.margins import margins_at
from rtdsl.transcription.nlp import Transcription

MOST = 0.06  # of the bound
FIRM = 0.9  # of the reserve
BUDGET = 1.5e-4  # of the cost, for each statement


@dataclass(frozen=True, eq=False)
class Reserve:
    rows: tuple[np.ndarray, ...]  # of the program, for each statement
    bounds: np.ndarray  # for each row of the model: a spread bound's size
    least: np.ndarray  # the tightening that the solve was given

    @staticmethod
    def of(context: SolveContext, point: np.ndarray) -> "Reserve":
        problem = context.problem
        is_wanted = context.options.max_tightenings and not context.is_exact
        rows = tuple(r.rows.ravel() for r in problem.requirements if is_wanted and r.kind in ("cov", "std"))
        return Reserve(rows, margins_at(problem, point, context.no_spreads), context.tightening)

    def required(self, form: Transcription) -> Transcription:
        """The form that an answer must meet. The last of the reserve is there to absorb the last step's error."""
        return replace(form, tightening=self.least + FIRM * (form.tightening - self.least))

    def tightening(self, form: Transcription, duals: np.ndarray, *, may_grow: bool) -> np.ndarray:
        """As much as the budget buys at the prices that these duals show."""
        tightening = self.least.copy()
        for rows in self.rows:
            price = 2 * (duals[form.defects + rows] / form.scales.rows[rows]).sum()  # the rows are in variances
            wanted = self.bounds[rows] * min(MOST, BUDGET / max(price, 1e-300))
            if not may_grow:  # hold still, so that the solve can end, unless the price has soared
                wanted = np.where(form.tightening[rows] > 2 * wanted, wanted, form.tightening[rows])
            tightening[rows] = np.maximum(self.least[rows], wanted)
        return tightening
