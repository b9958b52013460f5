"""Monte Carlo of one design, from its preparation to the verdict."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import casadi as ca
import numpy as np

from rtdsl.compile import Problem
from rtdsl.compile.layout import ABSENT, Layout
from rtdsl.errors import InputError
from rtdsl.montecarlo.batches import KEPT_VALUES, Campaign, Sums, Tally
from rtdsl.montecarlo.result import Check, Flights, FlybySamples, Moments, Verification
from rtdsl.montecarlo.simulate.simulator import build_simulator
from rtdsl.montecarlo.statistics.cautions import linearity_warnings, undecided_warnings
from rtdsl.montecarlo.statistics.checks import FALSE_ALARM, check_chance, check_finite, check_spread
from rtdsl.montecarlo.statistics.promises import known_nominal, promises, watch_chance, watch_spread
from rtdsl.montecarlo.statistics.values import Estimator
from rtdsl.numerics.numpy_eval import record
from rtdsl.options import MAX_SAMPLES
from rtdsl.solve.design import Design
from rtdsl.workers import Workers

Flown = Callable[[int, int], None]
"""Is told how many flights are done, and of how many."""


def monte_carlo(
    problem: Problem,
    design: Design,
    *,
    samples: int,
    seed: int,
    workers: Workers | None = None,
    progress: Flown | None = None,
) -> Verification:
    """Flies the design through the nonlinear equations, and judges its promises. By default, in this process."""
    if not _is_whole(samples) or not 1 <= samples <= MAX_SAMPLES:
        raise InputError(f"samples must be a whole number from 1 to {MAX_SAMPLES:,}, not {samples!r}")
    if not _is_whole(seed) or seed < 0:
        raise InputError(f"the seed must be a whole number, 0 or more, not {seed!r}")
    trial = Trial.of(problem, design, int(seed))
    return trial.verification(trial.fly(int(samples), workers, progress))


@dataclass(frozen=True, eq=False)
class Trial:
    """``estimators`` are those of the reports, and then that of the objective if there is one."""

    problem: Problem
    design: Design
    campaign: Campaign
    estimators: tuple[Estimator, ...]

    @staticmethod
    def of(problem: Problem, design: Design, seed: int) -> "Trial":
        if not problem.is_uncertain:
            raise InputError("Monte Carlo needs noise or dispersion, and this solution is deterministic")
        if design.uncertainty is None:
            raise InputError("Monte Carlo needs a feedback policy, and this solve ended before it had one")
        point, nominal = problem.flown.point, known_nominal(problem, design)
        estimators = [Estimator.of(report, point, nominal) for report in problem.reports]
        if problem.objective:
            estimators.append(Estimator.of(problem.objective, point, nominal, keep=True))
        flybys = map(problem.flown_passage, problem.layout.flyby_axes)
        passages = ca.vertcat(ca.SX(0, 1), *(ca.vertcat(flyby.periapsis, flyby.b_vector) for flyby in flybys))
        with np.errstate(all="ignore"):
            simulator = build_simulator(problem, design, design.uncertainty)
        campaign = Campaign(
            simulator=simulator,
            seed=seed,
            order=_order(problem.layout),
            chances=tuple(watch_chance(problem, design, promise) for promise in promises(problem, "chance")),
            spreads=tuple(watch_spread(problem, design, promise) for promise in promises(problem, "cov", "std")),
            gauges=tuple(estimator.gauge for estimator in estimators),
            passages=record([point], passages, nominal),
        )
        return Trial(problem, design, campaign, tuple(estimators))

    def fly(self, flights: int, workers: Workers | None, progress: Flown | None, tally: Tally | None = None) -> Tally:
        """The totals of this many flights, of which ``tally`` has the first."""
        done = tally.flights if tally else 0
        for batch in self.campaign.tallies(self.campaign.lots(flights - done, done), workers or Workers(1)):
            tally = tally + batch if tally else batch
            if progress:
                progress(tally.flights, flights)
        assert tally is not None
        return tally

    @np.errstate(all="ignore")
    def verification(self, tally: Tally) -> Verification:
        problem, flights = self.problem, tally.flights
        checks, moments = self._checks(tally), _moments(tally.sums)
        readings = [np.hstack(batches) for batches in tally.readings]
        values = [one.value(reading, flights) for one, reading in zip(self.estimators, readings, strict=True)]
        cost = self.estimators[-1].each_flight(readings[-1], KEPT_VALUES) if problem.objective else None
        return Verification(
            samples=flights,
            seed=self.campaign.seed,
            verdict="pass" if all(check.passed for check in checks) else "fail",
            checks=checks,
            objective=float(values[-1]) if problem.objective else None,
            reports={report.name: value for report, value in zip(problem.reports, values, strict=False)},
            diverged=tally.diverged,
            warnings=(
                *linearity_warnings(problem, self.design, moments, flights),
                *undecided_warnings(checks, flights),
            ),
            moments=moments,
            flights=self._kept(tally, cost),
        )

    def _checks(self, tally: Tally) -> tuple[Check, ...]:
        problem, campaign = self.problem, self.campaign
        error = FALSE_ALARM / max(len(campaign.chances) + len(campaign.spreads), 1)
        chances = zip(promises(problem, "chance"), campaign.chances, tally.chances, strict=True)
        spreads = zip(promises(problem, "cov", "std"), campaign.spreads, tally.spreads, strict=True)
        checks = [check_chance(*chance, tally.flights, error) for chance in chances]
        checks += [check_spread(*spread, tally.flights, error) for spread in spreads]
        checks.sort(key=lambda check: check.line)
        if tally.diverged:
            line = problem.model.dynamics[0][0].span.line
            checks.append(check_finite(line, tally.sums.alive[problem.layout.after], tally.flights, error))
        return tuple(checks)

    def _kept(self, tally: Tally, cost: np.ndarray | None) -> Flights:
        passages = np.hstack(tally.passages)[:, :KEPT_VALUES]
        flybys = tuple(
            FlybySamples(node, passages[4 * i], passages[4 * i + 1 : 4 * i + 4].T)
            for i, node in enumerate(self.problem.layout.flyby_axes)
        )
        parts = (tally.paths.states, tally.paths.estimates, tally.paths.commands)
        states, estimates, commands = (np.moveaxis(part, -1, 0).copy() for part in parts)
        return Flights(states, estimates, commands, cost, flybys)


def _is_whole(number: object) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)


def _order(layout: Layout) -> np.ndarray:
    parts = (layout.state_index, layout.control_index, layout.global_index, layout.quadrature_index)
    index = np.concatenate([part.ravel() for part in parts])
    return np.argsort(index)[np.count_nonzero(index == ABSENT) :]


def _moments(sums: Sums) -> Moments:
    alive = sums.alive[:, None, None]
    return Moments(
        sums.state / alive[..., 0],
        sums.state_second / alive,
        sums.error_second / alive,
        sums.control_second / alive[:-1],
    )
