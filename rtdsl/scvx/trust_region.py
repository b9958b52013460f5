"""Whether to accept a step, and how the trust region answers. ``ratio`` is the actual gain over the predicted."""

from dataclasses import dataclass

SHRINK, GROW = 2.0, 3.0  # the paper's alpha_1 and alpha_2


@dataclass(frozen=True)
class Judgement:
    accept: bool
    factor: float  # for the radius


def original(ratio: float) -> Judgement:
    """SCvx* as first published: any gain will do."""
    return Judgement(ratio >= 0, GROW if ratio >= 0.7 else 1.0 if ratio >= 0.25 else 1 / SHRINK)


def two_sided(ratio: float) -> Judgement:
    """The paper's rule: a gain far above the prediction also shows that the model is wrong."""
    error = abs(ratio - 1)
    return Judgement(error <= 1, GROW if error <= 0.1 else 1.0 if error <= 0.5 else 1 / SHRINK)


RULES = {"original": original, "two-sided": two_sided}
