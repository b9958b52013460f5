"""The sample values of the objective and the reports."""

from dataclasses import dataclass
from math import ceil
from statistics import NormalDist

import casadi as ca
import numpy as np

from rtdsl.compile.quantities import Quantity, SampleStatistic
from rtdsl.montecarlo.tuning import LEAST_SLACK, MOST_SLACK, PREDICTION_SLACK, SURE_SIGMAS
from rtdsl.numerics.numpy_eval import Known, Tape, Value, record, split, stacked
from rtdsl.numerics.sample_statistics import largest_sigma


@dataclass(frozen=True, eq=False)
class Sampler:
    """``parts`` are the largest pieces of a quantity that hold no statistic, and so can be found flight by flight.

    Where only their mean is needed, ``is_summed``, and no flight is kept.
    """

    parts: Tape
    is_summed: bool

    def read(self, point: list[Value], flights: int) -> np.ndarray:
        """(parts, flights), or their sum as one column."""
        values = stacked(self.parts(point), flights)
        return values.sum(axis=1, keepdims=True) if self.is_summed else values


@dataclass(frozen=True, eq=False)
class Estimator:
    """``finish`` takes a gauge's parts and the statistics, and gives the statistics' bodies and then the quantity."""

    quantity: Quantity
    gauge: Sampler
    finish: Tape

    @staticmethod
    def of(quantity: Quantity, point: ca.SX, nominal: Known, *, keep: bool = False) -> "Estimator":
        """With ``keep``, the value of each flight can be had even if there is no statistic."""
        whole = ca.vertcat(*(statistic.flown for statistic in quantity.statistics), quantity.flown)
        if quantity.statistics:
            rest, stand_ins, parts = split(whole, ca.vertcat(point, nominal.symbols))
        else:
            rest = stand_ins = ca.SX.sym("part", whole.numel())
            parts = whole
        symbols = [statistic.symbol for statistic in quantity.statistics]
        gauge = Sampler(record([point], parts, nominal), is_summed=not (symbols or keep))
        return Estimator(quantity, gauge, record([stand_ins, *symbols], rest, nominal))

    def value(self, readings: np.ndarray, flights: int) -> np.ndarray:
        """What is outside any statistic is averaged over the flights."""
        if self.gauge.is_summed:
            return (readings.sum(axis=1) / flights).reshape(self.quantity.shape)
        elements = self.finish(readings, self._statistics(readings))[self._starts[-1] :]
        return np.array([np.mean(element) for element in elements]).reshape(self.quantity.shape)

    def is_refuted(self, predicted: np.ndarray, readings: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        """Which elements of a prediction the flights show to be wrong, by more than is worth saying.

        ``nominal`` (parts, 2) has the gauge's readings on the nominal, and a rounding error away from it. Outside its
        statistics a prediction is the nominal's value, which is no claim about the flights.
        """
        statistics, first = self._statistics(readings), self._starts[-1]
        bodies = stacked(self.finish(readings, statistics), readings.shape[1])

        def value(values: list[Value]) -> np.ndarray:
            return stacked(self.finish(nominal[:, :1], values)[first:], 1)[:, 0]

        sampled = value(statistics)
        below, above, spread = np.zeros((3, len(sampled)))
        rounding = np.ptp(stacked(self.finish(nominal, statistics), 2), axis=1)
        for i, statistic in enumerate(self.quantity.statistics):
            part = slice(self._starts[i], self._starts[i + 1])
            (low, high), blur = _interval(statistic, bodies[part]), rounding[part].max()
            tried = (low - blur, high + blur, statistics[i] + largest_sigma(bodies[part]))
            *ends, moved = (value([*statistics[:i], other, *statistics[i + 1 :]]) - sampled for other in tried)
            below, above, spread = below + np.minimum(*ends), above + np.maximum(*ends), spread + np.abs(moved)
        slack = (
            np.clip(PREDICTION_SLACK * np.abs(sampled), LEAST_SLACK * spread, MOST_SLACK * spread) + rounding[first:]
        )
        return (below < above) & ((predicted < sampled + below - slack) | (predicted > sampled + above + slack))

    def bodies(self, readings: np.ndarray) -> list[np.ndarray]:
        """What each statistic is taken of, as (elements, flights)."""
        if not self.quantity.statistics:
            return []
        outputs = stacked(self.finish(readings, self._statistics(readings)), readings.shape[1])
        return np.split(outputs, self._starts[1:])[:-1]

    def each_flight(self, readings: np.ndarray, count: int) -> np.ndarray:
        """A scalar quantity for the first flights, with each mean and quantile replaced by that flight's own value."""
        overall, readings = self._statistics(readings), readings[:, :count]
        bodies = self.finish(readings, overall)
        kinds = [statistic.kind for statistic in self.quantity.statistics]
        own = [overall[i] if kind == "std" else bodies[self._starts[i]] for i, kind in enumerate(kinds)]
        return stacked(self.finish(readings, own)[-1:], readings.shape[1])[0]

    def _statistics(self, readings: np.ndarray) -> list[Value]:
        values: list[Value] = [np.nan] * len(self.quantity.statistics)
        for i, statistic in enumerate(self.quantity.statistics):  # an inner one comes before the one that holds it
            body = self.finish(readings, values)[self._starts[i] : self._starts[i + 1]]
            values[i] = _sample(statistic, stacked(body, readings.shape[1]))
        return values

    @property
    def _starts(self) -> np.ndarray:
        """Where each statistic's body begins among the outputs of ``finish``, and then where the quantity does."""
        return np.cumsum([0, *(statistic.flown.numel() for statistic in self.quantity.statistics)])


def _sample(statistic: SampleStatistic, body: np.ndarray) -> float:
    """``body`` is (elements, flights); only a ``std`` has more than one element."""
    if statistic.kind == "mean":
        return float(body.mean())
    if statistic.level is None:
        return largest_sigma(body)
    lost = np.inf if statistic.level >= 0.5 else -np.inf  # a diverged flight lies in the tail that is asked about
    return float(np.quantile(np.where(np.isnan(body), lost, body), statistic.level, method="inverted_cdf"))


def _interval(statistic: SampleStatistic, body: np.ndarray) -> tuple[float, float]:
    """Where the true statistic surely lies. A quantile's is between order statistics, and may be unbounded."""
    from scipy.special import bdtrik

    flights, value = body.shape[1], _sample(statistic, body)
    if (level := statistic.level) is not None:
        error = NormalDist().cdf(-SURE_SIGMAS)
        fewest, most = bdtrik(error, flights, level), flights - bdtrik(error, flights, 1 - level)  # below the true one
        ordered = np.r_[-np.inf, np.sort(body[0]), np.inf]
        low, high = ordered[int(fewest)], ordered[ceil(most) + 1]
        return low, high
    if statistic.kind == "mean":
        error = body.std() / np.sqrt(flights)
    else:
        squares = ((body - body.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
        error = squares.std() / np.sqrt(flights) / (2 * value) if value else 0.0
    return value - SURE_SIGMAS * error, value + SURE_SIGMAS * error
