import pickle

import casadi as ca
import numpy as np
import pytest

from rtdsl.numerics.numpy_eval import Known, record, stacked

NOTHING = Known(ca.SX(0, 1), np.zeros(0))


def test_a_tape_gives_what_casadi_gives_for_functions_and_their_derivatives():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    unary = [ca.sqrt, ca.exp, ca.log, ca.sin, ca.cos, ca.tan, ca.asin, ca.acos, ca.atan, ca.sinh, ca.cosh, ca.tanh]
    binary = [ca.atan2, ca.fmin, ca.fmax, ca.power, ca.hypot, lambda a, b: ca.if_else(a < b, 1 / a, -(b**2.5))]
    values = ca.vertcat(*(f(x) * y for f in unary), *(f(x, y) for f in binary), ca.fabs(x - y), x + x, x, 3, 0)
    outputs = ca.vertcat(values, ca.vec(ca.densify(ca.jacobian(values, ca.vertcat(x, y)))))
    points = np.random.default_rng(0).uniform(0.1, 0.9, (2, 50))
    expected = ca.Function("f", [ca.vertcat(x, y)], [outputs])(points).full()
    tape = pickle.loads(pickle.dumps(record([x, y], outputs, NOTHING)))
    assert stacked(tape(points), 50) == pytest.approx(expected, rel=1e-13)


def test_what_depends_on_time_alone_may_be_any_casadi_function():
    x, time, rate = ca.SX.sym("x"), ca.SX.sym("t"), ca.SX.sym("rate")
    table = ca.interpolant("table", "linear", [[0, 1, 2]], [0, 10, 40])
    tape = record([x], x * table(rate * time) + rate, Known(rate, np.array([0.5])), time)
    assert tape([np.array([1.0, 2.0])], time=3.0)[0] == pytest.approx([25.5, 50.5])
    assert tape([np.array([1.0, 2.0])], time=np.array([1.0, 3.0]))[0] == pytest.approx([5.5, 50.5])


def test_a_maximum_does_not_hide_a_diverged_flight():
    x = ca.SX.sym("x")
    assert np.isnan(record([x], ca.fmax(x, 0), NOTHING)([np.array([np.nan])])[0]).all()
