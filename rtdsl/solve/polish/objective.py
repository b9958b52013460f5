"""Whether the formula that the optimiser had for the objective describes the design that it found."""

from rtdsl.compile.problem import Problem

MISJUDGED = 0.03  # of the objective: a prediction from sampled flights is itself no better than this
OFF = 0.015  # of what uncertainty adds to a total: about the error of the fewest flights that predict one


def is_off(problem: Problem, modelled: float, predicted: float, added: float, rounding: float) -> bool:
    """Whether a total's formula errs by more than such flights do, beside what uncertainty has ``added`` to it."""
    return bool(problem.totals) and abs(modelled - predicted) > OFF * added + rounding


def misjudged(problem: Problem, modelled: float, predicted: float, rounding: float) -> str:
    """A warning, if the optimiser's value is too far from the one predicted by flights of the linear model."""
    goal = problem.model.objective
    if goal is None or not abs(modelled - predicted) > MISJUDGED * abs(predicted) + rounding:
        return ""
    said, right = (f"{value / goal.unit.factor:.4g} {goal.unit.text}".rstrip() for value in (modelled, predicted))
    return (
        f"the objective (line {goal.span.line}) is {right} for this design, but the optimiser's formula for it gives"
        f" {said}, so a better design may exist. It models well the mean of squares or norms, and a quantile of"
        " something nearly linear or of a sum of norms"
    )
