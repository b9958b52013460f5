"""How many flights a run makes by default: in stages, until the model's risks are confirmed.

If none of n flights breaks a promise, a risk r is confirmed with the error rate a once (1 - r)^n <= a. Each stage is
another chance of a wrong conclusion, so the stages are fixed beforehand and share the error rates (Bonferroni).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, log, log1p

import numpy as np

from rtdsl.montecarlo import tuning
from rtdsl.montecarlo.result import Check


@dataclass(frozen=True)
class Look:
    """The promises are judged after this many ``flights`` in all, with this ``share`` of the error rates."""

    flights: int
    share: float = 1.0


def flights_to_confirm(risk: float, error: float) -> int:
    """If none of them breaks the promise."""
    return ceil(log(error) / log1p(-risk))


def rounded_up(count: float) -> int:
    """To two figures."""
    unit = 10 ** max(len(str(ceil(count))) - 2, 0)
    return int(ceil(count / unit) * unit)


def plan(risks: Sequence[float], work: float) -> list[Look]:
    """``risks`` has the least of each chance constraint, and ``work`` is that of one flight."""
    if not risks:
        return [Look(tuning.FEWEST_FLIGHTS)]
    affordable = int(np.clip(rounded_up(tuning.MOST_WORK / max(work, 1)), tuning.FEWEST_FLIGHTS, tuning.MOST_FLIGHTS))
    needed = [rounded_up(flights_to_confirm(risk, tuning.FIRST_STAGE_SHARE * tuning.UNCONFIRMED)) for risk in risks]
    first = max(tuning.FEWEST_FLIGHTS, *(count if count <= tuning.MOST_FLIGHTS else affordable for count in needed))
    count = min(int(np.log2(max(affordable / first, 1))), tuning.LATER_STAGES)  # each at least doubles the flights
    if not count:
        return [Look(first)]
    later = np.geomspace(first, affordable, count + 1)[1:].round()
    share = (1 - tuning.FIRST_STAGE_SHARE) / count
    return [Look(first, tuning.FIRST_STAGE_SHARE), *(Look(rounded_up(flights), share) for flights in later)]


def is_worth_more(checks: Sequence[Check], most: int) -> bool:
    """Whether a risk is in doubt that this many flights could settle. One that sits on its limit stays in doubt."""
    if not all(check.passed for check in checks):
        return False
    doubts = [check for check in checks if check.kind == "chance" and check.outcome == "consistent"]
    return any(
        check.is_inconclusive if check.samples_needed is None else check.samples_needed <= most for check in doubts
    )
