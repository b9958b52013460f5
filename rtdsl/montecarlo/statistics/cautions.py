"""What the samples show that is no broken promise, but that a designer should know."""

from collections.abc import Iterator

import numpy as np

from rtdsl.compile import Problem
from rtdsl.montecarlo.result import Check, Moments
from rtdsl.solve.design import Design

MISMATCH = 1.25  # between a sample spread and the predicted one, beyond sampling error
NEGLIGIBLE = 1e-7  # of a state's typical size
FEWEST = 100  # flights from which to say anything of a spread


def linearity_warnings(problem: Problem, design: Design, moments: Moments, flights: int) -> Iterator[str]:
    """Where the linear covariance first stops describing the true states, and where the filter's errors."""
    assert design.uncertainty is not None
    if flights < FEWEST:
        return
    subjects = (
        ("spread of", moments.state_second, design.uncertainty.state_covariance),
        ("navigation error in", moments.error_second, design.uncertainty.error_covariance),
    )
    allowed = MISMATCH * (1 + 4 / np.sqrt(2 * flights))
    for subject, *covariances in subjects:
        seen, predicted = (np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2))) for matrix in covariances)
        floor = NEGLIGIBLE * design.state_scale
        mismatch = np.nan_to_num(np.abs(np.log((seen + floor) / (predicted + floor))))
        if not (rows := np.flatnonzero(mismatch.max(axis=1) > np.log(allowed))).size:
            continue
        row, state = int(rows[0]), int(mismatch[rows[0]].argmax())
        name, unit, factor = _components(problem)[state]
        node = problem.describe_node(problem.layout.node_of(row))
        yield (
            f"the linear covariance stops describing the samples at {node}:"
            f" the {subject} {name} is {_figure(seen[row, state] / factor, unit)} in the samples, and"
            f" {_figure(predicted[row, state] / factor, unit)} predicted; margins from there on rest on Monte Carlo"
            " alone. Smaller errors, more measurements or a `std` bound before that node keep a flight linear"
        )


def undecided_warnings(checks: tuple[Check, ...], flights: int) -> Iterator[str]:
    for check in checks:
        if check.kind in ("cov", "std") and check.passed and check.seen > MISMATCH * check.limit:
            yield (
                f"{check.name} (line {check.line}): the spread is {check.seen / check.limit:.3g} times its limit, but"
                f" that rests on too few of the {flights:,} flights to refute it; use more samples"
            )


def _components(problem: Problem) -> list[tuple[str, str, float]]:
    """The name, unit and unit's factor of each state and bias."""
    declared = {declaration.name: declaration for declaration in (*problem.model.states, *problem.model.noises)}
    return [
        (f"{name}[{i}]" if declared[name].shape else name, declared[name].unit.text, declared[name].unit.factor)
        for name in problem.layout.states
        for i in range(declared[name].size)
    ]


def _figure(value: float, unit: str) -> str:
    return f"{value:.3g} {unit}".rstrip()
