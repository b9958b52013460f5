"""Whether to accept a step, and how the trust region answers. ``ratio`` is the actual gain over the predicted."""

from dataclasses import dataclass

SHRINK, GROW = 2.0, 3.0  # the paper's alpha_1 and alpha_2
POOR, GOOD = 0.25, 0.7  # ratios below which the radius shrinks, and above which it grows
CLOSE, FAR = 0.1, 0.5  # the same, for the distance of the ratio from 1


@dataclass(frozen=True)
class Judgement:
    accept: bool
    factor: float  # for the radius


def original(ratio: float) -> Judgement:
    """SCvx* as first published: any gain will do."""
    return Judgement(ratio >= 0, GROW if ratio >= GOOD else 1.0 if ratio >= POOR else 1 / SHRINK)


def two_sided(ratio: float) -> Judgement:
    """The paper's rule: a gain far above the prediction also shows that the model is wrong."""
    error = abs(ratio - 1)
    return Judgement(error <= 1, GROW if error <= CLOSE else 1.0 if error <= FAR else 1 / SHRINK)


RULES = {"original": original, "two-sided": two_sided}
