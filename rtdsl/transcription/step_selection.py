"""Choosing each mode's integrator from an error estimate, and checking the answer with another integrator."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from rtdsl.compile.layout import padded
from rtdsl.compile.problem import Problem
from rtdsl.numerics.runge_kutta import Scheme
from rtdsl.transcription.shooting import Stepper, Steps

LADDER = (Scheme(4, 1), *(Scheme(8, n) for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128, 256)))
STABLE_STEP = 2.5  # in time constants


def stable_steps(steppers: Sequence[Stepper], point: np.ndarray) -> Steps:
    """Rough schemes, for before there are scales to measure an error by: they only do not blow up."""

    def stable(stepper: Stepper) -> Scheme:
        if stepper.mode.is_jump:
            return LADDER[0]
        needed = np.median(stepper.stiffness(padded(point)[stepper.inputs])) / STABLE_STEP
        return next((scheme for scheme in LADDER[1:] if scheme.substeps >= needed), LADDER[1])

    return Steps(steppers, list(map(stable, steppers)))


def choose_schemes(
    steppers: Sequence[Stepper], point: np.ndarray, scale: np.ndarray, error: float, *, most: int = 256
) -> Steps:
    """The cheapest schemes, of at ``most`` so many substeps, whose steps err by less than ``error`` of the scale."""
    return Steps(steppers, [_choose(stepper, point, scale, error, most) for stepper in steppers])


def _choose(stepper: Stepper, point: np.ndarray, scale: np.ndarray, error: float, most: int) -> Scheme:
    if stepper.mode.is_jump:
        return LADDER[0]
    inputs = padded(point)[stepper.inputs]

    def ends(scheme: Scheme) -> np.ndarray:
        return stepper.fly(inputs, scheme) / scale[stepper.outputs]

    ladder = [scheme for scheme in LADDER if scheme.substeps <= most]
    for scheme in ladder:
        finer = ends(Scheme(8, 2 * scheme.substeps))
        difference = np.abs(ends(scheme) - finer)
        if np.isfinite(finer).any() and np.all(difference[np.isfinite(finer)] <= error):
            return scheme
    return ladder[-1]


def independent_defects(problem: Problem, steps: Steps, point: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(steps,) each step's largest miss, relative to the scale, when flown by CVODES; infinite if that fails."""
    trajectory = problem.layout.unpack(point)
    misses = np.zeros(len(problem.layout.steps))
    for stepper in steps.steppers:
        mode, index = stepper.mode, np.array(stepper.mode.steps)
        if mode.is_jump:
            continue
        n, sizes = stepper.states, scale[stepper.outputs[0]]
        value, share = ca.SX.sym("value", len(sizes)), ca.SX.sym("share")
        control, norms = (ca.SX.sym("input", mode.planned.numel_in(i)) for i in (1, 2))
        start, length = ca.SX.sym("start"), ca.SX.sym("length")
        rates = mode.planned(value[:n] * sizes[:n], control, norms, start + share * length, trajectory.globals)
        system = {"x": value, "t": share, "p": ca.vertcat(control, norms, start, length), "ode": length * rates / sizes}
        settings = {
            "abstol": 1e-12,
            "reltol": 1e-11,
            "linear_multistep_method": "adams",
            "nonlinear_solver_iteration": "functional",
            "max_num_steps": 100_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        inputs = padded(point)[stepper.inputs]
        first = np.hstack([inputs[:, :n] / sizes[:n], np.zeros((len(index), len(sizes) - n))])
        held = inputs[:, n : n + control.numel() + norms.numel()]
        parameters = np.column_stack([held, trajectory.times[index], np.diff(trajectory.times)[index]])
        try:
            flown = ca.integrator("check", "cvodes", system, 0, 1, settings).map(len(index))(x0=first.T, p=parameters.T)
            misses[index] = np.abs(flown["xf"].full().T - point[stepper.outputs] / sizes).max(axis=1)
        except RuntimeError:
            misses[index] = np.inf
    return misses
