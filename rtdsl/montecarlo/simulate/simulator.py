"""The mission as it would be flown: the true state, an extended Kalman filter, and the policy on its estimate."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from rtdsl.astro import gates
from rtdsl.compile import Problem
from rtdsl.compile.layout import Trajectory
from rtdsl.compile.pieces import EXACT, NOTHING, cut_into_pieces
from rtdsl.compile.stochastic_model import ExecutionError, StochasticModel
from rtdsl.lincov.kalman import PREDICTION_ERROR
from rtdsl.lincov.policy import Policy
from rtdsl.montecarlo.simulate.factors import Factor
from rtdsl.montecarlo.simulate.filter import Instrument, see_exactly
from rtdsl.montecarlo.simulate.knowledge import Knowledge
from rtdsl.montecarlo.simulate.parts import Split, split_segments
from rtdsl.montecarlo.simulate.propagate import Leg, Motion, draw_held, moving_states
from rtdsl.montecarlo.simulate.schemes import Expected, choose_stages
from rtdsl.montecarlo.simulate.stage import Stage
from rtdsl.montecarlo.tuning import (
    DIVERGED,
    FEWEST_SITES,
    LEAST_SPREAD,
    MISSION_SITES,
    MOST_SITES,
    ROUNDING,
    SPREAD_RANGE,
)
from rtdsl.numerics.gauss_markov import Draw, as_uniform
from rtdsl.solve.design import Design, Uncertainty


@dataclass(frozen=True, eq=False)
class Batch:
    """Flights along the last axis. From the row where it diverges, all of a flight is NaN."""

    states: np.ndarray  # (rows, states, flights)
    estimates: np.ndarray  # (rows, states, flights)
    commands: np.ndarray  # (steps, controls, flights)
    quadratures: np.ndarray  # (steps, integrals, flights)
    inside: np.ndarray  # (watched steps, sites, states, flights), true, at the end of each equal part of a step


@dataclass(frozen=True, eq=False)
class Errors:
    """The sizes of the random errors, as in `StochasticModel`."""

    known_factor: np.ndarray
    unknown_factor: np.ndarray
    held_sigma: np.ndarray
    white_sigma: np.ndarray
    execution: tuple[ExecutionError, ...]
    uniform: np.ndarray  # the states whose first values are uniform
    is_uniform: np.ndarray  # (held,) of bool

    @staticmethod
    def of(flight: StochasticModel) -> "Errors":
        held = tuple(error for error in flight.execution if error.tau is None)
        uniform = flight.markov.states[flight.markov.half_width > 0] if flight.markov else np.zeros(0, int)
        return Errors(
            flight.known_factor,
            flight.unknown_factor,
            flight.held_sigma,
            flight.white_sigma,
            held,
            uniform,
            flight.is_uniform,
        )

    def first_error(self, draw: Callable[[int], np.ndarray]) -> np.ndarray:
        """(states, flights)"""
        error = self.unknown_factor @ draw(len(self.unknown_factor))
        for i in self.uniform:
            sigma = np.linalg.norm(self.unknown_factor[i])
            error[i] = sigma * as_uniform(error[i] / sigma)
        return error

    def held_factor(self, step: int, command: np.ndarray) -> np.ndarray:
        """(held, held, flights), for commands (controls, flights)."""
        factor = np.repeat(np.diag(self.held_sigma[step])[:, :, None], command.shape[1], axis=2)
        for error in self.execution:
            commanded = command[error.command].T
            columns = gates.draw(error.terms[step], commanded, np.eye(commanded.shape[1])[:, None])
            factor[error.noise, error.noise] = columns.transpose(2, 0, 1)
        return factor


@dataclass(frozen=True, eq=False)
class Simulator:
    """All that a worker needs in order to fly. With no instruments, the first ``true_states`` are seen exactly."""

    nominal: Trajectory
    policy: Policy
    acts: np.ndarray
    errors: Errors
    stages: tuple[Stage | Split, ...]
    instruments: Mapping[int, Instrument]  # by row
    true_states: int
    doubt: float  # of each prediction, as a share of its sigma, where the states are seen exactly
    sizes: np.ndarray  # (states,) typical ones
    watched: tuple[int, ...]  # the steps in which the state is kept between nodes
    sites: int  # in each of those
    considered: np.ndarray  # the states that the filter does not estimate
    moving: np.ndarray  # the states, as in `Factor`
    inner_instruments: tuple[Instrument, ...]
    releases: tuple[int, ...]  # for each row, the first row whose command may use its measurement
    is_alike: bool  # whether the filter's covariance is the same in every flight
    onboard: "Simulator | None" = None  # whose errors and stages the filter goes by, if they are not the true ones

    def filtered_by(self, onboard: "Simulator") -> "Simulator":
        """The same truth, with the filter of another model that has the same steps and measurements."""
        pairs = zip(onboard.inner_instruments, self.inner_instruments, strict=True)
        return replace(
            self,
            instruments={
                row: replace(each, read=self.instruments[row].read) for row, each in onboard.instruments.items()
            },
            inner_instruments=tuple(replace(each, read=true.read) for each, true in pairs),
            doubt=onboard.doubt,
            is_alike=self.is_alike and onboard.is_alike,
            onboard=onboard,
        )

    def fly(self, flights: int, draw: Callable[[int], np.ndarray]) -> Batch:
        """``draw(n)`` gives standard normals, (n, flights)."""
        nominal, policy, size = self.nominal, self.policy, len(self.sizes)
        parts = (nominal.states, nominal.states, nominal.controls, nominal.quadratures)
        shapes = (*(part.shape for part in parts), (len(self.watched), self.sites, size))
        batch = Batch(*(np.zeros((*shape, flights)) for shape in shapes))
        estimate = nominal.states[0, :, None] + self.errors.known_factor @ draw(size)
        truth = estimate + self.errors.first_error(draw)
        onboard = self.onboard or self
        factor = Factor.of(onboard.errors.unknown_factor[:, :, None], onboard.moving)
        factor = factor.take(np.zeros(1 if self.is_alike else flights, int))
        memory = np.zeros((policy.memory, flights))
        is_measured = bool(self.instruments or self.inner_instruments)
        is_late = any(release > row for row, release in enumerate(self.releases)) or any(
            isinstance(stage, Split) for stage in self.stages
        )
        known = Knowledge(estimate, factor) if is_measured or is_late or self.true_states < size else None

        for row, planned in enumerate(nominal.states[:, :, None]):
            if known and (row in self.instruments or not is_measured):
                known.withhold(self.releases[row])
                self._measure(self.instruments.get(row), nominal.times[row], truth, known, draw)
            estimate = known.usable() if known else truth
            deviation = estimate - planned
            is_near = np.maximum(np.abs(truth - planned), np.abs(deviation)) < DIVERGED * self.sizes[:, None]
            if (is_lost := ~is_near.all(axis=0)).any():
                truth[:, is_lost] = estimate[:, is_lost] = deviation[:, is_lost] = np.nan
            batch.states[row], batch.estimates[row] = truth, estimate
            if row == len(self.stages):
                break

            correction = policy.gain[row] @ deviation + policy.recall[row] @ memory
            memory = policy.record[row] @ deviation + policy.carry[row] @ memory
            batch.commands[row] = (nominal.controls[row, :, None] + correction) * self.acts[row, :, None]
            stage, leg = self.stages[row], _leg(nominal, self.errors, row, batch.commands[row])
            believed = onboard.stages[row]
            assumed = _leg(nominal, self.onboard.errors, row, batch.commands[row]) if self.onboard else leg
            if isinstance(stage, Split):
                assert known is not None and isinstance(believed, Split)
                *_, flown = path = self._fly_parts(stage, truth, known, leg, draw, believed, assumed)
            else:
                assert isinstance(believed, Stage)
                *_, flown = path = stage.fly(truth, leg, draw, self.sites if row in self.watched else 1)
                if known:
                    known.advance(believed, assumed)
            if row in self.watched:
                batch.inside[self.watched.index(row)] = [values[:size] for values in path]
            truth = flown[:size]
            if len(flown) > size:
                batch.quadratures[row] = flown[size:]
        return batch

    def _fly_parts(
        self, split: Split, truth: np.ndarray, known: Knowledge, leg: Leg, draw: Draw, believed: Split, assumed: Leg
    ) -> list[np.ndarray]:
        """As `Stage.fly`, with the measurements on the way. The last two are the filter's split and leg."""
        size, joined, path, sums = len(truth), len(truth) + len(split.held), [], 0.0
        truth = np.vstack([truth, draw_held(leg.held_factor, self.errors.is_uniform, draw)[split.held]])
        known.join(assumed.held_factor[np.ix_(believed.held, believed.held)])
        leg, assumed = _with_held_states(leg, split), _with_held_states(assumed, believed)
        for part, own in zip(split.parts, believed.parts, strict=True):
            leg, assumed = (replace(each, start=part.start, duration=part.duration) for each in (leg, assumed))
            (flown,) = part.stage.fly(truth, leg, draw)
            truth, sums = flown[:joined], sums + flown[joined:]
            known.advance(own.stage, assumed)
            if part.sensor != NOTHING:
                instrument = None if part.sensor == EXACT else self.inner_instruments[part.sensor]
                known.withhold(part.release)
                self._measure(instrument, part.start + part.duration, truth[:size], known, draw)
            if part.is_site:
                path.append(np.vstack([truth[:size], sums]))
        known.keep(size)
        return path

    def _measure(
        self, instrument: Instrument | None, time: float, truth: np.ndarray, known: Knowledge, draw: Draw
    ) -> None:
        """Without an instrument, the states are seen exactly."""
        if instrument:
            known.estimate = instrument.update(truth, known.estimate, known.factor, time, draw, self.considered)
        else:
            sizes = self.sizes[: self.true_states]
            known.estimate = see_exactly(truth, known.estimate, known.factor, sizes, self.doubt, self.considered)


def build_simulator(
    problem: Problem, design: Design, uncertainty: Uncertainty, watched: Collection[int] = ()
) -> Simulator:
    """``watched`` are the steps in which the state is wanted between nodes."""
    flight, layout = problem.flight, problem.layout
    nominal = layout.unpack(design.point)
    errors = Errors.of(flight)
    spread = uncertainty.state_covariance + np.diag(least_spread(uncertainty.state_covariance, design.state_scale)) ** 2
    commands = uncertainty.control_covariance + np.diag(LEAST_SPREAD * design.control_scale) ** 2
    sites = int(np.clip(MISSION_SITES // max(len(watched), 1), FEWEST_SITES, MOST_SITES))
    stages: dict[int, Stage | Split] = {}
    pieces = cut_into_pieces(flight, nominal.times)

    def expected(steps: np.ndarray) -> Expected:
        return Expected(spread[steps], uncertainty.error_covariance[steps], commands[steps], spread[steps + 1])

    for mode, scheme in zip(flight.modes, design.schemes, strict=True):
        is_split = np.bincount(pieces.step)[list(mode.steps)] > 1
        if (steps := np.array(mode.steps)[~is_split]).size:
            motion = Motion.of(mode, nominal.globals, flight)
            legs, parts = _nominal_legs(nominal, errors, steps), np.where(np.isin(steps, list(watched)), sites, 1)
            chosen = choose_stages(motion, legs, expected(steps), scheme, len(pieces.step), parts)
            stages.update(zip(steps.tolist(), chosen, strict=True))
        if (steps := np.array(mode.steps)[is_split]).size:
            legs, wanted = (
                _nominal_legs(nominal, errors, steps),
                {k: sites if k in watched else 1 for k in steps.tolist()},
            )
            stages |= split_segments(flight, mode, nominal, pieces, legs, expected(steps), scheme, wanted)
    instruments: dict[int, Instrument] = {}
    for sensor in flight.sensors:
        instruments |= dict.fromkeys(sensor.rows, Instrument.of(sensor, nominal.globals))
    sigma = np.sqrt(np.diagonal(spread, axis1=1, axis2=2))
    return Simulator(
        nominal=nominal,
        policy=uncertainty.policy,
        acts=layout.acts,
        errors=errors,
        stages=tuple(stages[step] for step in range(len(layout.steps))),
        instruments=instruments,
        true_states=flight.true_states,
        doubt=PREDICTION_ERROR * flight.doubts_predictions,
        sizes=np.maximum(design.state_scale, sigma.max(axis=0)),
        watched=tuple(sorted(watched)),
        sites=sites,
        considered=flight.considered,
        moving=moving_states(flight, len(flight.known_factor)),
        inner_instruments=tuple(Instrument.of(sensor, nominal.globals) for sensor in flight.inner_sensors),
        releases=(pieces.first_release, *pieces.release[pieces.end == 1].tolist()),
        is_alike=flight.is_linear_gaussian,
    )


def least_spread(covariances: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(states,) a deviation that is too small to matter: beside the state's spread, or if it has none, its size."""
    largest = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)).max(axis=0))
    return np.minimum(
        LEAST_SPREAD * sizes, np.where(largest > SPREAD_RANGE * ROUNDING * sizes, SPREAD_RANGE * largest, np.inf)
    )


def _leg(nominal: Trajectory, errors: Errors, step: int, command: np.ndarray) -> Leg:
    return Leg(
        start=float(nominal.times[step]),
        duration=float(nominal.times[step + 1] - nominal.times[step]),
        command=command,
        held_factor=errors.held_factor(step, command),
        white_sigma=errors.white_sigma[step, :, None],
        nominal=nominal.states[step, :, None],
    )


def _with_held_states(leg: Leg, split: Split) -> Leg:
    nominal = np.pad(leg.nominal, ((0, len(split.held)), (0, 0)))
    return replace(leg, held_factor=np.zeros((0, 0, leg.command.shape[1])), nominal=nominal)


def _nominal_legs(nominal: Trajectory, errors: Errors, steps: np.ndarray) -> Leg:
    """These steps of the nominal side by side, as if they were flights."""
    return Leg(
        start=nominal.times[steps],
        duration=np.diff(nominal.times)[steps],
        command=nominal.controls[steps].T,
        held_factor=np.dstack([errors.held_factor(step, nominal.controls[step, :, None]) for step in steps]),
        white_sigma=errors.white_sigma[steps].T,
        nominal=nominal.states[steps].T,
    )
