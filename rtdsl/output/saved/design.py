"""A design under the model's own names, so that a file outlives the compiler's ordering of its numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtdsl.compile import Problem
from rtdsl.compile.layout import padded, width
from rtdsl.numerics.runge_kutta import TABLEAUS, Scheme
from rtdsl.output.saved.requirements import numbered, read_requirements, requirement_records
from rtdsl.output.saved.schema import DESIGN
from rtdsl.solve.design import Design, Uncertainty

Record = dict[str, Any]


def design_record(problem: Problem, design: Design) -> Record:
    layout, values = problem.layout, padded(design.point)
    schemes = {
        step: scheme for mode, scheme in zip(problem.flight.modes, design.schemes, strict=False) for step in mode.steps
    }
    return {
        **DESIGN.write(design),
        "times": layout.unpack(design.point).times,
        **{group: {name: values[index] for name, index in parts.items()} for group, parts in _groups(problem).items()},
        "scales": {
            **{name: design.state_scale[part] for name, part in layout.states.items()},
            **{name: design.control_scale[part] for name, part in layout.controls.items()},
        },
        "integrator": np.array([(schemes[k].order, schemes[k].substeps) for k in sorted(schemes)], int),
        "requirements": requirement_records(problem, design),
    }


def read_design(problem: Problem, record: Record) -> tuple[Problem, Design]:
    """The problem, with its requirements named as they were saved, and the design.

    Raises `KeyError`, `TypeError` or `ValueError` if the record is not of this problem.
    """
    layout = problem.layout
    values = np.zeros(layout.size + 1)
    for group, parts in _groups(problem).items():
        for name, index in parts.items():
            if group != "integrals" or name in record[group]:  # the compiler chooses which need quadrature
                values[index] = _shaped(record[group][name], index.shape, name)
    problem, by_row = read_requirements(problem, record["requirements"])
    design = DESIGN.read(
        record,
        **by_row,
        point=values[:-1],
        state_scale=_joined(record["scales"], layout.states),
        control_scale=_joined(record["scales"], layout.controls),
        schemes=tuple(_scheme(record["integrator"][mode.steps[0]]) for mode in problem.flight.modes),
    )
    if design.uncertainty:
        _require_fit(problem, design.uncertainty)
    return problem, design


def _groups(problem: Problem) -> dict[str, dict[str, np.ndarray]]:
    """Where each named array lies in the flat vector."""
    layout, events = problem.layout, problem.model.timeline.events
    at_node = {event.node: event.name for event in events}
    globals_ = layout.global_index
    integrals = numbered(integral.span.text for integral in layout.integrals)
    return {
        "states": {name: layout.state_index[:, part] for name, part in layout.states.items()},
        "controls": {name: layout.control_index[:, part] for name, part in layout.controls.items()},
        "variables": {name: globals_[part] for name, part in layout.variables.items()},
        "free_times": {events[event].name: globals_[i : i + 1] for event, i in layout.free_times.items()},
        "flyby_axes": {at_node[node]: globals_[part] for node, part in layout.flyby_axes.items()},
        "integrals": {key: layout.quadrature_index[:, i] for i, key in enumerate(integrals)},
    }


def _joined(arrays: Mapping[str, np.ndarray], slices: Mapping[str, slice]) -> np.ndarray:
    whole = np.zeros(width(slices))
    for name, part in slices.items():
        whole[part] = _shaped(arrays[name], whole[part].shape, name)
    return whole


def _scheme(entry: np.ndarray) -> Scheme:
    scheme = Scheme(*map(int, entry))
    if scheme.order not in TABLEAUS or scheme.substeps < 0:
        raise ValueError(f"no integrator has order {scheme.order} and {scheme.substeps} substeps")
    return scheme


def _require_fit(problem: Problem, uncertainty: Uncertainty) -> None:
    layout, policy = problem.layout, uncertainty.policy
    steps, states, controls = len(layout.steps), width(layout.states), width(layout.controls)
    _shaped(uncertainty.state_covariance, (steps + 1, states, states), "state_covariance")
    _shaped(uncertainty.error_covariance, (steps + 1, states, states), "error_covariance")
    _shaped(uncertainty.control_covariance, (steps, controls, controls), "control_covariance")
    _shaped(policy.gain, (steps, controls, states), "gain")
    _shaped(policy.carry, (steps, policy.memory, policy.memory), "carry")
    _shaped(policy.recall, (steps, controls, policy.memory), "recall")
    _shaped(policy.record, (steps, policy.memory, states), "record")


def _shaped(array: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if np.shape(array) != shape:
        raise ValueError(f"{name} has the shape {np.shape(array)}, where the model needs {shape}")
    return array
