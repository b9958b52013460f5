"""Derivatives against finite differences, and integrators against their order."""

from dataclasses import replace

import numpy as np
import pytest

from rtdsl.compile import compile_model
from rtdsl.language import parse
from rtdsl.lincov.system import Linearizer
from rtdsl.numerics.runge_kutta import TABLEAUS, Scheme
from rtdsl.transcription.cross_check import independent_defects
from rtdsl.transcription.shooting import Steps, steppers_of

MODEL = """
state r[2]; state v[2]; state m; control T[2]; impulse dv[2]; variable drag
noise w[2] = white(0.1)
dynamics { r' = v; v' = -r / norm(r)^3 + T / m - drag * v * cos(t) + w * m; m' = -norm(T) / 5 }
timeline { event a at 0; phase p in 2 segments; event b between 0.2 and 2; phase q in 2 segments; event c at 3 }
at b { jump v = v + dv / m; jump m = m * exp(-norm(dv)) }
minimize integral(r.x^2 * T.y)
"""


@pytest.fixture(scope="module")
def mission():
    problem = compile_model(parse(MODEL))
    steppers = steppers_of(problem)
    steps = Steps(steppers, [Scheme(4, 1) if s.mode.is_jump else Scheme(8, 6) for s in steppers])
    point = np.random.default_rng(1).uniform(0.8, 1.2, problem.program.size)
    return problem, steps, problem.program.tight(point)


def differences(function, point):
    return np.array([(function(point + d) - function(point - d)) / 2e-6 for d in 1e-6 * np.eye(point.size)]).T


def dense(pattern, entries, shape):
    matrix = np.zeros(shape)
    np.add.at(matrix, tuple(pattern), entries)
    return matrix


def test_jacobian_and_hessian_of_the_defects(mission):
    _, steps, point = mission
    weights = np.random.default_rng(2).normal(size=steps.outputs.size)

    def jacobian(at):
        return dense(steps.jacobian_pattern, steps.jacobian(at), (weights.size, at.size))

    np.testing.assert_allclose(jacobian(point), differences(steps.defects, point), atol=1e-7)
    entries = steps.hessian_entries([block for _, block in steps.hessian_blocks(point, weights)])
    expected = differences(lambda at: weights @ jacobian(at), point)
    np.testing.assert_allclose(dense(steps.hessian_pattern, entries, expected.shape), expected, atol=5e-3, rtol=5e-3)


def test_the_flown_systems_jacobians(mission):
    problem, steps, point = mission
    linearizer, nominal = Linearizer(problem, steps.schemes), problem.layout.unpack(point)
    slopes = linearizer.at(nominal).slopes
    for name, found in (("states", slopes.state), ("controls", slopes.control)):

        def ends(change, name=name):
            return linearizer.at(replace(nominal, **{name: getattr(nominal, name) + change})).slopes.ends.T

        expected = differences(ends, np.zeros(found.shape[2]))
        is_used = problem.layout.acts[:, None] if name == "controls" else True
        np.testing.assert_allclose(found * is_used, expected * is_used, atol=1e-7)


def test_the_independent_integrator_sees_a_defect(mission):
    problem, steps, point = mission
    misses = independent_defects(problem, steps, point, np.ones(point.size))
    for stepper, defects in zip(steps.steppers, steps.by_mode(steps.defects(point)), strict=True):
        if not stepper.mode.is_jump:
            np.testing.assert_allclose(misses[list(stepper.mode.steps)], np.abs(defects).max(axis=1), atol=1e-7)


@pytest.mark.parametrize("order", TABLEAUS)
def test_order_of_convergence(order):
    def error(count):
        y = 0.5
        for i in range(count):
            y = TABLEAUS[order].advance(lambda v, share, i=i: v * v * np.cos((i + share) * 2 / count), y, 2 / count)
        return abs(y - 1 / (2 - np.sin(2)))

    assert np.log2(error(16) / error(32)) == pytest.approx(order, abs=0.5)
