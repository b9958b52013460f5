"""Lambert's arcs, flown as conics, arrive where and when they should."""

import numpy as np
import pytest

from rtdsl.astro.kepler import Conic
from rtdsl.astro.lambert import lambert


@pytest.mark.parametrize(
    ("last", "degrees", "duration", "count"),
    [
        (1.5, 100, 2.0, 1),
        (1.5, 180, 4.0, 1),
        (0.7, 300, 9.0, 1),
        (3.0, 60, 0.4, 1),
        (1.2, 450, 14.0, 2),
        (1.0, 1000, 25.0, 2),
    ],
)
def test_each_arc_arrives(last, degrees, duration, count):
    angle = np.radians(degrees)
    arcs = lambert(1.0, last, angle, duration, 1.0)
    assert len(set(arcs)) == count
    for radial, transverse in arcs:
        end = Conic(0.0, np.eye(3)[0], np.array([radial, transverse, 0.0]), 1.0).states(np.array([duration]))[0]
        assert end[:3] == pytest.approx([last * np.cos(angle), last * np.sin(angle), 0], abs=1e-9)


def test_a_hohmann_transfer_is_a_half_turn():
    ((radial, transverse),) = lambert(1.0, 3.0, np.pi, np.pi * 2**1.5, 1.0)
    assert (radial, transverse) == pytest.approx((0.0, 1.5**0.5), abs=1e-10)


def test_a_whole_turn_cannot_be_hurried():
    assert lambert(1.0, 1.2, np.radians(450), 3.0, 1.0) == []
