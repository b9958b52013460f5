"""A check of the answer's defects by another integrator: CVODES, which ships in CasADi."""

import casadi as ca
import numpy as np

from rtdsl.compile.layout import padded
from rtdsl.compile.problem import Problem
from rtdsl.transcription.shooting import Steps
from rtdsl.transcription.stepper import Method

SETTINGS = {
    "abstol": 1e-12,
    "reltol": 1e-11,
    "max_num_steps": 100_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
NOT_STIFF = {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}  # the default is BDF


def independent_defects(problem: Problem, steps: Steps, point: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(steps,) each step's largest miss, relative to the scale, when flown by CVODES; infinite if that fails."""
    trajectory = problem.layout.unpack(point)
    misses = np.zeros(len(problem.layout.steps))
    for stepper, substeps in zip(steps.steppers, steps.substeps, strict=True):
        mode, index = stepper.mode, np.array(stepper.mode.steps)
        if mode.is_jump:
            continue
        n, sizes = stepper.states, scale[stepper.outputs[0]]
        value, share = ca.SX.sym("value", len(sizes)), ca.SX.sym("share")
        control, norms = (ca.SX.sym("input", mode.planned.numel_in(i)) for i in (1, 2))
        start, length = ca.SX.sym("start"), ca.SX.sym("length")
        rates = mode.planned(value[:n] * sizes[:n], control, norms, start + share * length, trajectory.globals)
        system = {"x": value, "t": share, "p": ca.vertcat(control, norms, start, length), "ode": length * rates / sizes}
        settings = SETTINGS | ({} if substeps.method is Method.STIFF else NOT_STIFF)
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
