"""The dates that a mission can reach, once its constraints on event times are counted. Bodies need cover no others."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rtdsl.language import expr as e
from rtdsl.language.check.timeline import Schedule
from rtdsl.language.evaluate import constant, is_constant
from rtdsl.language.model import Constraint, Instant, Timeline


def narrowed(schedule: Schedule, constraints: Iterable[Constraint], set_params: Iterable[str] = ()) -> Schedule:
    """The schedule with its window cut to what the constraints that are linear in event times allow.

    Each such constraint is a row a . [times, 1] <= 0, and bounds each of its times by the ranges of the others. For
    differences of two times, repeating that is the Bellman-Ford algorithm. A constraint on a param that ``set`` changes
    is left out, and so are all of them if they contradict each other: that is for the solver to report.
    """
    timeline = schedule.timeline
    rows = [row for constraint in constraints for row in _rows(timeline, constraint, set(set_params))]
    if not rows:
        return schedule
    low, high = np.array(schedule.ranges).T
    rows += _own_rows(timeline)
    for _ in timeline.events:
        before = np.r_[low, high]
        for row in rows:
            used = np.flatnonzero(row[:-1])
            least = np.minimum(row[used] * low[used], row[used] * high[used])
            limits = (least - least.sum() - row[-1]) / row[used]
            high[used] = np.where(row[used] > 0, np.minimum(high[used], limits), high[used])
            low[used] = np.where(row[used] < 0, np.maximum(low[used], limits), low[used])
        if np.any(low > high + 1e-9 * timeline.window[1]):
            return schedule
        if np.allclose(before, np.r_[low, high], rtol=1e-12, atol=0):
            break
    return replace(schedule, timeline=replace(timeline, window=(float(low[0]), float(high[-1]))))


def _own_rows(timeline: Timeline) -> Iterator[np.ndarray]:
    """The events' order and windows."""

    def time(instant: Instant) -> np.ndarray:
        return _time(timeline, instant.event, instant.offset)

    for i, event in enumerate(timeline.events):
        yield time(event.earliest) - _time(timeline, i)
        yield _time(timeline, i) - time(event.latest or event.earliest)
        if i:
            yield _time(timeline, i - 1) - _time(timeline, i)


def _rows(timeline: Timeline, constraint: Constraint, set_params: set[str]) -> Iterator[np.ndarray]:
    sites = constraint.sites
    events = [i for i, event in enumerate(timeline.events) if sites.kind == "node" and event.node in sites.indices]
    for comparison in constraint.comparisons:
        nodes = list(e.walk(comparison.left, comparison.right))
        is_set = any(isinstance(node, e.Named) and node.name in set_params for node in nodes)
        if is_set or any(isinstance(node, e.Symbol) for node in nodes):
            continue
        for here in events if any(isinstance(node, e.Time) for node in nodes) else [None]:
            row = _affine(timeline, comparison.left, here) - _affine(timeline, comparison.right, here)
            if np.isfinite(row).all() and row[:-1].any():
                yield from (row, -row) if comparison.relation == "==" else (row,)


def _affine(timeline: Timeline, expr: e.Expr, here: int | None) -> np.ndarray:
    """A scalar's coefficients in [times, 1], or NaN if it is not linear in the times. ``t`` is that of ``here``."""
    unknown = _time(timeline, None, np.nan)
    if expr.shape:
        return unknown
    if is_constant(expr):
        return _time(timeline, None, float(constant(expr)))
    match expr:
        case e.EventTime(date=True):
            return _time(timeline, expr.event, timeline.epoch or 0.0)
        case e.EventTime():
            return _time(timeline, expr.event) - _time(timeline, 0)
        case e.Time() if here is not None:
            return _time(timeline, here) - _time(timeline, 0)
        case e.Named():
            return _affine(timeline, expr.body, here)
        case e.Call(name="neg"):
            return -_affine(timeline, expr.args[0], here)
        case e.Call(name="+" | "-" | "*" | "/", args=(left, right)):
            a, b = _affine(timeline, left, here), _affine(timeline, right, here)
            if expr.name in "+-":
                return a + b if expr.name == "+" else a - b
            if not b[:-1].any() and b[-1]:
                return a * b[-1] if expr.name == "*" else a / b[-1]
            if expr.name == "*" and not a[:-1].any():
                return a[-1] * b
    return unknown


def _time(timeline: Timeline, event: int | None, offset: float = 0.0) -> np.ndarray:
    row = np.zeros(len(timeline.events) + 1)
    row[-1] = offset
    if event is not None:
        row[event] = 1.0
    return row
