"""What the samples show that is no broken promise, but that a designer should know."""

from collections.abc import Iterator

import numpy as np

from rtdsl.compile import Problem
from rtdsl.compile.path_constraints import Site, describe_site
from rtdsl.compile.quantities import Quantity
from rtdsl.compile.requirements import Requirement
from rtdsl.language.elements import element_names
from rtdsl.montecarlo.result import Check, Moments
from rtdsl.montecarlo.simulate.simulator import least_spread
from rtdsl.montecarlo.stages import flights_to_confirm, rounded_up
from rtdsl.montecarlo.statistics.intervals import least_share
from rtdsl.montecarlo.statistics.promises import Breaches, ChanceWatch
from rtdsl.montecarlo.statistics.values import Estimator
from rtdsl.montecarlo.tuning import (
    DOMINANT,
    FALSE_ALARM,
    FEW_FLIGHTS,
    FEW_SHARE,
    FEWEST_TO_COMPARE,
    MISMATCH,
    PREDICTION_SLACK,
    ROUNDING,
    SURE_SIGMAS,
    UNCONFIRMED,
)
from rtdsl.solve.design import Design


def linearity_warnings(problem: Problem, design: Design, moments: Moments, flights: int) -> Iterator[str]:
    """Where the linear covariance first stops describing the true states, and where the filter's errors."""
    assert design.uncertainty is not None
    if flights < FEWEST_TO_COMPARE:
        return
    subjects = (
        ("spread of", moments.state_second, design.uncertainty.state_covariance),
        ("navigation error in", moments.error_second, design.uncertainty.error_covariance),
    )
    allowed = MISMATCH * (1 + SURE_SIGMAS / np.sqrt(2 * flights))
    for subject, *covariances in subjects:
        seen, predicted = (np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2))) for matrix in covariances)
        floor = least_spread(design.uncertainty.state_covariance, design.state_scale)
        mismatch = np.nan_to_num(np.abs(np.log((seen + floor) / (predicted + floor))))
        if not (rows := np.flatnonzero(mismatch.max(axis=1) > np.log(allowed))).size:
            continue
        row, state = int(rows[0]), int(mismatch[rows[0]].argmax())
        name, unit, factor = _components(problem)[state]
        node = problem.describe_node(problem.layout.node_of(row))
        advice = "Smaller errors, more measurements or a `std` bound before that node keep a flight linear"
        if covariances[0] is moments.error_second and seen[row, state] < predicted[row, state]:
            advice = "The flights navigate better than predicted there, so the design may be dearer than it need be"
        yield (
            f"the linear covariance stops describing the samples at {node}:"
            f" the {subject} {name} is {_figure(seen[row, state] / factor, unit)} in the samples, and"
            f" {_figure(predicted[row, state] / factor, unit)} predicted; margins from there on rest on Monte Carlo"
            f" alone. {advice}"
        )


def undecided_warnings(checks: tuple[Check, ...], flights: int) -> Iterator[str]:
    for check in checks:
        if check.kind in ("cov", "std") and check.passed and check.seen > MISMATCH * check.limit:
            yield (
                f"{check.name} (line {check.line}): the spread is {check.seen / check.limit:.3g} times its limit, but"
                f" that rests on too few of the {flights:,} flights to refute it; use more samples"
            )


def path_warnings(
    problem: Problem, promise: Requirement, watch: ChanceWatch, tally: Breaches, flights: int
) -> Iterator[str]:
    """If more flights than its risk break a promise between nodes, though they keep it at every node."""
    count, risk = tally.ever - tally.at_nodes, watch.risk.max()
    if watch.path and not watch.is_throughout and least_share(np.array(count), flights, FALSE_ALARM) > risk:
        i, j = np.unravel_index(tally.inside[:, 1:].argmax(), tally.inside[:, 1:].shape)
        site = Site(list(watch.path.tapes)[i], (j + 1) / (tally.inside.shape[1] - 1))
        yield (
            f"{promise.name} (line {promise.span.line}): {100 * count / flights:.3g}% of the flights"
            f" keep it at every node but break it on the way, against a risk of {100 * risk:.3g}%; most do so"
            f" {describe_site(problem, site)}. It is enforced and judged only at nodes; put it in `throughout`"
            " to cover the whole path"
        )


def prediction_warnings(problem: Problem, design: Design, estimator: Estimator, readings: np.ndarray) -> Iterator[str]:
    """If the flights refute the predicted value of a report or of the objective. A bound has only one wrong side."""
    quantity, layout, flights = estimator.quantity, problem.layout, readings.shape[1]
    is_objective = quantity is problem.objective
    predicted = design.objective if is_objective else design.reports.get(quantity.name)
    if predicted is None or not quantity.statistics or flights < FEWEST_TO_COMPARE:
        return
    sizes = layout.pack(design.state_scale, design.control_scale, np.zeros(layout.global_index.size))
    nudge = ROUNDING * sizes * np.random.default_rng(0).uniform(0.5, 1.5, layout.size)
    nominal = estimator.gauge.read(list(np.column_stack([design.point, design.point + nudge])), 2)
    if (is_refuted := estimator.is_refuted(np.ravel(predicted), readings, nominal)).any():
        i, unit = int(is_refuted.argmax()), quantity.unit
        name = "the objective" if is_objective else quantity.name + f"[{i}]" * bool(quantity.shape)
        said, seen = (np.ravel(value)[i] / unit.factor for value in (predicted, estimator.value(readings, flights)))
        claim = "predicted as"
        if quantity.is_bound:
            assert problem.model.objective is not None
            is_lower = problem.model.objective.maximize
            if seen > said if is_lower else seen < said:
                return
            claim = "predicted to be at least" if is_lower else "predicted to be at most"
        digits = int(np.clip(2 + np.log10(max(abs(said), abs(seen)) / abs(said - seen)), 4, 12))
        yield (
            f"{name} (line {_line(problem, quantity)}) is {claim} {_figure(said, unit.text, digits)}, but the flights"
            f" give {_figure(seen, unit.text, digits)}, which is beyond their sampling error; trust the flights"
        )


def sampling_warnings(problem: Problem, estimator: Estimator, readings: np.ndarray) -> Iterator[str]:
    """If a statistic of a report or of the objective rests on too few of the flights."""
    quantity, flights = estimator.quantity, readings.shape[1]
    name = "the objective" if quantity is problem.objective else quantity.name
    subject, few = f"{name} (line {_line(problem, quantity)})", int(np.clip(FEW_SHARE * flights, 1, FEW_FLIGHTS))
    for statistic, body in zip(quantity.statistics, estimator.bodies(readings), strict=True):
        if statistic.level is not None:
            needed = flights_to_confirm(min(statistic.level, 1 - statistic.level), UNCONFIRMED)
            if flights < needed and np.ptp(body) != 0:
                yield (
                    f"{subject}: {flights:,} flights are too few for a quantile at {100 * statistic.level:.12g}%, which"
                    f" may lie beyond them all; its Monte Carlo value needs at least {rounded_up(needed):,}"
                )
        elif flights >= FEWEST_TO_COMPARE and (share := _share_of_few(body, few, statistic.kind)) > DOMINANT:
            yield (
                f"{subject}: its `{statistic.kind}` is dominated by {few} of the {flights:,} flights, with"
                f" {100 * share:.0f}% of the variance. It may not exist, as near a division by zero, or may need far"
                " more samples; trust neither its predicted nor its Monte Carlo value, or use a `quantile`"
            )


def _share_of_few(body: np.ndarray, few: int, kind: str) -> float:
    """The share of the variance that the farthest flights have; 0 if they are too near to move the statistic."""
    mean = body.mean(axis=1, keepdims=True)
    distances = np.sort(np.linalg.norm(body - mean, axis=0))
    least = (PREDICTION_SLACK if kind == "mean" else ROUNDING) * np.linalg.norm(mean)
    if not distances[-few:].sum() / len(distances) > least:
        return 0.0
    return float((distances[-few:] ** 2).sum() / (distances**2).sum())


def _line(problem: Problem, quantity: Quantity) -> int:
    model = problem.model
    stated = model.objective if quantity is problem.objective else model.reports[problem.reports.index(quantity)]
    assert stated is not None
    return stated.span.line


def _components(problem: Problem) -> list[tuple[str, str, float]]:
    """The name, unit and unit's factor of each state and bias."""
    declared = {declaration.name: declaration for declaration in (*problem.model.states, *problem.model.noises)}
    return [
        (element, declared[name].unit.text, declared[name].unit.factor)
        for name in problem.layout.states
        for element in element_names(name, declared[name].shape)
    ]


def _figure(value: float, unit: str, digits: int = 3) -> str:
    return f"{value:.{digits}g} {unit}".rstrip()
