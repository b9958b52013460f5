"""A design under the model's own names, so that a file outlives the compiler's ordering of its numbers."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rtdsl.compile import Problem
from rtdsl.compile.layout import padded, width
from rtdsl.compile.requirements import Requirement
from rtdsl.numerics.runge_kutta import TABLEAUS, Scheme
from rtdsl.output.saved.records import from_record, to_record
from rtdsl.solve.design import Design, Uncertainty

Record = dict[str, Any]

_BY_REQUIREMENT = ("margins", "tolerances", "prices", "tightening")
_AS_THEY_ARE = ("status", "message", "objective", "reports", "history", "conflicts", "warnings", "uncertainty")


def design_record(problem: Problem, design: Design) -> Record:
    layout, values = problem.layout, padded(design.point)
    schemes = {
        step: scheme for mode, scheme in zip(problem.flight.modes, design.schemes, strict=False) for step in mode.steps
    }
    return {
        **{name: to_record(getattr(design, name)) for name in _AS_THEY_ARE},
        "times": layout.unpack(design.point).times,
        **{group: {name: values[index] for name, index in parts.items()} for group, parts in _groups(problem).items()},
        "scales": {
            **{name: design.state_scale[part] for name, part in layout.states.items()},
            **{name: design.control_scale[part] for name, part in layout.controls.items()},
        },
        "integrator": np.array([(schemes[k].order, schemes[k].substeps) for k in sorted(schemes)], int),
        "requirements": {
            key: {name: getattr(design, name)[requirement.rows] for name in _BY_REQUIREMENT}
            for key, requirement in _keyed(problem)
        },
    }


def read_design(problem: Problem, record: Record) -> Design:
    """Raises `KeyError`, `TypeError` or `ValueError` if the record is not of this problem."""
    layout = problem.layout
    values = np.zeros(layout.size + 1)
    for group, parts in _groups(problem).items():
        for name, index in parts.items():
            values[index] = _shaped(record[group][name], index.shape, name)
    by_row = {name: np.zeros(problem.program.margin.numel()) for name in _BY_REQUIREMENT}
    for key, requirement in _keyed(problem):
        for name, column in by_row.items():
            column[requirement.rows] = _shaped(record["requirements"][key][name], requirement.rows.shape, key)
    design = from_record(
        Design,
        {
            **{name: record[name] for name in _AS_THEY_ARE},
            **by_row,
            "point": values[:-1],
            "state_scale": _joined(record["scales"], layout.states),
            "control_scale": _joined(record["scales"], layout.controls),
            "schemes": [to_record(_scheme(record["integrator"][mode.steps[0]])) for mode in problem.flight.modes],
        },
    )
    if design.uncertainty:
        _require_fit(problem, design.uncertainty)
    return design


def _groups(problem: Problem) -> dict[str, dict[str, np.ndarray]]:
    """Where each named array lies in the flat vector."""
    layout, events = problem.layout, problem.model.timeline.events
    at_node = {event.node: event.name for event in events}
    globals_ = layout.global_index
    integrals = _numbered([integral.span.text for integral in layout.integrals])
    return {
        "states": {name: layout.state_index[:, part] for name, part in layout.states.items()},
        "controls": {name: layout.control_index[:, part] for name, part in layout.controls.items()},
        "variables": {name: globals_[part] for name, part in layout.variables.items()},
        "free_times": {events[event].name: globals_[i : i + 1] for event, i in layout.free_times.items()},
        "flyby_axes": {at_node[node]: globals_[part] for node, part in layout.flyby_axes.items()},
        "integrals": {key: layout.quadrature_index[:, i] for i, key in enumerate(integrals)},
    }


def _keyed(problem: Problem) -> Iterator[tuple[str, Requirement]]:
    keys = _numbered([f"{requirement.span.line}: {requirement.name}" for requirement in problem.requirements])
    return zip(keys, problem.requirements, strict=True)


def _numbered(names: list[str]) -> list[str]:
    """A name that comes again gets " #2", " #3" and so on."""
    seen: Counter[str] = Counter()
    keys = []
    for name in names:
        seen[name] += 1
        keys.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return keys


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
