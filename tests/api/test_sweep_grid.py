from datetime import date

import numpy as np
import pytest

from rtdsl import InputError
from rtdsl.sweep.axes import Axis
from rtdsl.sweep.grid import Grid


@pytest.mark.parametrize(
    ("values", "texts", "cells", "unit"),
    [
        ("0.3 N, 350 mN", "0.3 N|350 mN", "0.3|0.35", "N"),
        ("0.3,0.35,0.4 N", "0.3 N|0.35 N|0.4 N", "0.3|0.35|0.4", "N"),
        ("0.1%,1%", "0.1%|1%", "0.1|1", "%"),
        ("0, 1 km, 5 m", "0|1 km|5 m", "0|1|0.005", "km"),
        ("0.3 N to 400 mN in 3", "0.3 N|0.35 N|0.4 N", "0.3|0.35|0.4", "N"),
        ("1..2 km in 2 points", "1 km|2 km", "1|2", "km"),
        ("−0.3 to 0.3 by 0.3", "-0.3|0|0.3", "-0.3|0|0.3", ""),
        ("0.3 to 0 by 0.1", "0.3|0.2|0.1|0", "0.3|0.2|0.1|0", ""),
        ("0 to 1 h by 25 min", "0 h|0.4166667 h|0.8333333 h", "0|0.4166667|0.8333333", "h"),
        ("1 to 2 in 2, 10", "1|2|10", "1|2|10", ""),
        ("2030-12-31 to 2031-01-01 in 3", *["2030-12-31|2030-12-31T12:00:00|2031-01-01"] * 2, "TDB"),
        ("2032-02-28 UTC to 2032-03-02 UTC by 2 day", "2032-02-28 UTC|2032-03-01 UTC", "2032-02-28|2032-03-01", "UTC"),
        ("[1, 0] km, max(1, 2) * [0, 1] km", *["[1, 0] km|max(1, 2) * [0, 1] km"] * 2, ""),
        (np.linspace(0, 1, 3), "0.0|0.5|1.0", "0|0.5|1", ""),
        ([date(2030, 1, 2)], "2030-01-02", "2030-01-02", "TDB"),
    ],
)
def test_values(values, texts, cells, unit):
    axis = Axis.of("a", values)
    assert ("|".join(axis.texts), "|".join(axis.cells), axis.unit) == (texts, cells, unit)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ("1,,2", "a value is missing"),
        ("[1, 2", "brackets"),
        ("1 km, 1000 m", "takes the value 1 km twice"),
        ("1 to 5", "FIRST to LAST in COUNT"),
        ("1:5:3", "FIRST to LAST in COUNT"),
        ("1 to 5 in 1", "at least 2"),
        ("1 to 5 by 0", "other than 0"),
        ("1 km to 5 s in 3", "5 s cannot be given in km"),
        ("2030-01-01 to 2030-02-01 by 5", "such as 5 day"),
        ("2030-01-01 to 2030-02-30 in 5", "two dates"),
        ("0 to 1 by 1e-300", "limit of 100,000 points"),
        ([], "no values"),
        (3, "must be a list or text"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(InputError, match=message):
        Axis.of("a", values)


@pytest.mark.parametrize("shape", [(1,), (2,), (5,), (40,), (1, 7), (6, 5), (3, 4, 5)])
def test_each_point_starts_from_a_neighbour_or_from_the_guess(shape):
    grid = Grid(tuple(Axis.of(f"a{i}", range(size)) for i, size in enumerate(shape)))
    assert grid.parents.keys() == set(grid.points)
    steps = [np.abs(np.subtract(point, parent)).sum() for point, parent in grid.parents.items() if parent]
    assert set(steps) <= {1}
    assert max(len(list(grid.ancestors(point))) for point in grid.points) <= 4
    assert min(2, len(grid.points)) <= len(grid.points) - len(steps) <= max(2, len(grid.points) / 4)
