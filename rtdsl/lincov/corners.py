"""Measurements that have no derivative on the nominal, such as a range at the place that it is measured from."""

from collections.abc import Iterator

import numpy as np

from rtdsl.compile.problem import Problem
from rtdsl.lincov.closed_loop import ClosedLoop
from rtdsl.numerics.casadi_eval import Batched

# Over this share of a sigma, a smooth function's curvature gives a millionth of its change over the whole sigma, and a
# corner a thousandth. The limit lies between them.
NEARBY, CORNER = 1e-3, 1e-4
ROUNDING = 1e3 * np.finfo(float).eps  # of a measurement: a bend this small may be only the error of evaluating it


def corner_warnings(problem: Problem, loop: ClosedLoop) -> Iterator[str]:
    nominal, n = loop.system.nominal, loop.system.states
    sigma = np.sqrt(np.diagonal(loop.state_covariance, axis1=1, axis2=2))
    moves = np.vstack([np.zeros(n), *(size * np.eye(n) for size in (NEARBY, -NEARBY, 1.0))])
    found: dict[int, int] = {}
    for sensor in problem.flight.sensors:
        rows, inputs = np.repeat(sensor.rows, len(moves)), sensor.read.sx_in()
        states = nominal.states[rows] + sigma[rows] * np.tile(moves, (len(sensor.rows), 1))
        read = Batched(inputs, [sensor.read(*inputs)[0]])
        values = read(states, nominal.times[rows], np.tile(nominal.globals, (rows.size, 1)))[0]
        here, ahead, behind, far = np.split(
            values.reshape(len(sensor.rows), len(moves), -1), [1, 1 + n, 1 + 2 * n], axis=1
        )
        changes = [
            np.where(sensor.is_angle, np.angle(np.exp(1j * (part - here))), part - here)
            for part in (ahead, behind, far)
        ]
        bend = np.maximum(np.abs(changes[0] + changes[1]), np.abs(changes[0]) - np.abs(changes[2]) / 2).max(axis=1)
        is_smooth = bend <= CORNER * np.abs(changes[2]).max(axis=1) + ROUNDING * np.abs(here[:, 0])
        noise = np.array([loop.system.measurements[row].sigma for row in sensor.rows])
        for i, element in np.argwhere(~is_smooth & ~(bend < CORNER * NEARBY * np.abs(noise))):
            found[sensor.lines[element]] = min(found.get(sensor.lines[element], sensor.rows[i]), sensor.rows[i])
    for line, row in sorted(found.items()):
        yield (
            f"the measurement (line {line}) has no derivative at {problem.describe_node(problem.layout.node_of(row))}, "
            "so the filter learns nothing from it there; take it in a scope that leaves that node out"
        )
