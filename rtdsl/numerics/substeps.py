"""The loop over a segment's equal substeps, for a batch of flights in NumPy."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from rtdsl.numerics.runge_kutta import Scheme, Tableau

Time = np.ndarray | float

Rates = Callable[[np.ndarray, float, np.ndarray], None]
"""Takes the values and the share of the substep gone, and writes the change over a whole substep at that rate."""


def march(
    rates_from: Callable[[Time], Rates], values: np.ndarray, scheme: Scheme, span: tuple[Time, Time]
) -> Iterator[np.ndarray]:
    """The values after each substep of ``span``, which is a start and a duration.

    ``rates_from`` is called once for each substep, with its start. Each goes on from the array that was yielded, so
    the caller may change that in place.
    """
    first, step = span[0], span[1] / scheme.substeps
    for substep in range(scheme.substeps):
        values = _advance(scheme.tableau, rates_from(first + substep * step), values)
        yield values


def _advance(tableau: Tableau, rates: Rates, start: np.ndarray) -> np.ndarray:
    """`Tableau.advance`, with each sum over the stages as one matrix product."""
    stages = np.empty((1 + len(tableau.weights), *start.shape))
    table, values = stages.reshape(len(stages), -1), start.copy()
    stages[0] = start
    for change, row, blend in zip(stages[1:], tableau.coupling, _blends(tableau), strict=True):
        rates(values, sum(row), change)
        np.dot(blend, table[: len(blend)], out=values.reshape(-1))
    return values


@cache
def _blends(tableau: Tableau) -> list[np.ndarray]:
    return [np.array([1.0, *row]) for row in (*tableau.coupling[1:], tableau.weights)]
