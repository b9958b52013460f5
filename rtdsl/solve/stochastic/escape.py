"""Getting off a saddle.

A noise-free optimum is often symmetric, or makes no manoeuvre at all. What a manoeuvre would do for navigation then has
no slope, and the optimiser stays where it is. So a few whole manoeuvres are tried.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter

import numpy as np

from rtdsl.compile.layout import ABSENT
from rtdsl.lincov.analysis import CovarianceAnalysis
from rtdsl.solve.context import SolveContext, StageResult
from rtdsl.solve.polish.lossless import completed
from rtdsl.solve.polish.projection import project
from rtdsl.solve.stochastic import tuning
from rtdsl.solve.stochastic.iterate import Feedback
from rtdsl.solve.stochastic.navigation_floor import navigation_floors


def lagrangian(outcome: StageResult) -> float:
    """The cost, with each row at its price."""
    prices = outcome.multipliers_for(outcome.form)
    return float(np.nan_to_num(outcome.values[-1] + prices @ outcome.values[: prices.size], nan=np.inf))


def off_the_saddle(context: SolveContext, outcome: StageResult, feedback: Feedback) -> StageResult | None:
    """The best trial, if it is better at the present prices."""
    analysis, lincov, form = outcome.analysis, feedback.lincov, outcome.form
    if analysis is None or feedback.pricing is None:
        return None
    stake = np.abs(outcome.multipliers_for(form)) @ form.violations(outcome.values)
    best, least = None, lagrangian(outcome) - max(tuning.OF_CONFLICT * stake, tuning.ESCAPE * tuning.LEAST_STAKE)
    hoped = lagrangian(outcome) - lagrangian(replace(outcome, analysis=None))  # if all the spreads were to vanish
    for _, move in _moves(context, outcome):
        swerved = replace(outcome, point=completed(context, form.steps, outcome.point + move))
        if (swerved.values[-1] - outcome.values[-1]) / 2 > abs(hoped) + stake:  # a projection seldom takes back half
            continue
        trial = _closed(context, outcome, swerved)
        if trial.violation > max(outcome.violation, 0.0) + tuning.MENDABLE or lagrangian(trial) - abs(hoped) > least:
            continue
        try:
            system = lincov.system(trial.point, analysis.loop.system.curvature)
            policy = feedback.pricing.followed(lincov, analysis.loop.policy, analysis, trial.point, system)
            trial = replace(trial, analysis=lincov.analyse(trial.point, policy, system))
        except np.linalg.LinAlgError:
            continue
        if (worth := lagrangian(trial)) < least:
            best, least = trial, worth
    return best


def better_measured(context: SolveContext, outcome: StageResult, lincov: CovarianceAnalysis) -> list[StageResult]:
    """Where the navigation error alone breaks a bound: for a few controls, the swerve that lowers it most.

    No policy can mend this path, and the manoeuvres that can lie in several directions, each with its own optimum.
    """
    if context.problem.flight.has_uniform_sensors:
        return []
    if (floor := navigation_floors(lincov, outcome.point).max(initial=0.0)) <= 1:
        return []
    found: dict[int, tuple[float, StageResult]] = {}
    for owner, move in _moves(context, outcome):
        swerved = replace(outcome, point=completed(context, outcome.form.steps, outcome.point + move))
        trial = _closed(context, outcome, swerved)
        if trial.violation > max(outcome.violation, 0.0) + tuning.MENDABLE:
            continue
        with suppress(np.linalg.LinAlgError):
            left = navigation_floors(lincov, trial.point).max()
            if left < found.get(owner, (floor ** (1 - tuning.BETTER_MEASURED),))[0]:
                found[owner] = left, trial
    return [trial for _, trial in sorted(found.values(), key=itemgetter(0))[: tuning.MOST_ESCAPES]]


def _closed(context: SolveContext, outcome: StageResult, swerved: StageResult) -> StageResult:
    """The swerve, made to meet the equations, and to leave the other rows as the ``outcome`` has them."""
    form, z = outcome.form, swerved.z
    targets = np.where(form.is_equality, 0.0, outcome.values[: form.is_equality.size])
    for _ in range(2):
        z = project(form, z, outcome.spreads, targets, context.problem.layout, tuning.SMALL_MISS)
    return replace(outcome, point=completed(context, form.steps, z * form.scales.point))


def _moves(context: SolveContext, outcome: StageResult) -> Iterator[tuple[int, np.ndarray]]:
    """A swerve and back in each control that is unused, or in all of them if the path decides what is measured.

    Each comes with the first position that it moves, which tells the controls apart.
    """
    layout, flight, scale = context.problem.layout, context.problem.flight, outcome.form.scales.point
    if flight.has_linear_motion and flight.has_uniform_sensors and not layout.variables:
        return
    shapes = []
    for index in layout.control_index.T:
        index = index[index != ABSENT]
        if not flight.has_uniform_sensors or np.abs(outcome.z[index]).max(initial=0.0) < tuning.SMALL_MOVE:
            along = np.linspace(0, np.pi, index.size)
            shapes += [(index, np.cos(turns * along)) for turns in (1, 2) if turns <= index.size]
    variables = [layout.global_index[part] for part in layout.variables.values()]
    shapes += [(np.array([i]), np.ones(1)) for index in variables for i in index]
    for index, shape in shapes[: tuning.MOST_SWERVES]:
        for size in tuning.SWERVES:
            move = np.zeros(scale.size)
            move[index] = size * shape * scale[index]
            yield int(index[0]), move
