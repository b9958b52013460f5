"""The six states that an OEM holds: those that the user names, or else the model's one Cartesian place."""

from collections.abc import Sequence

import numpy as np

from rtdsl.errors import InputError
from rtdsl.language.dimensions import LENGTH, SPEED
from rtdsl.output.place import find_places
from rtdsl.output.result import Result

_CARTESIAN = [LENGTH] * 3 + [SPEED] * 3
_HOW_TO_NAME = 'name them with --states r,v (in Python, states="r, v")'


def orbit_index(result: Result, states: str | Sequence[str] | None) -> np.ndarray:
    """The six places in the state vector. Without ``states``, they are found from the equations."""
    if states is None:
        names = _find(result)
    else:
        names = states.replace(",", " ").split() if isinstance(states, str) else list(states)
    for name in names:
        if name not in result.states:
            raise InputError(f"the model has no state '{name}'; it has {', '.join(result.states)}")
    dimensions = [result.states[name].dimension for name in names for _ in range(result.states[name].size)]
    if dimensions != _CARTESIAN or len(set(names)) < len(names):
        raise InputError(f"an OEM needs three lengths and then three speeds, which '{', '.join(names)}' are not")
    return np.r_[tuple(result.problem.layout.states[name] for name in names)]


def _find(result: Result) -> list[str]:
    """Of the places that have a velocity, the one that is Cartesian: a vector, or else scalars x, y and z."""
    owners = [name for name, state in result.states.items() for _ in range(state.size)]
    found = [
        list(dict.fromkeys(owners[column] for column in (*place.position, *place.velocity)))
        for place in find_places(result)
        if [result.states[owners[i]].dimension for i in (*place.position, *place.velocity)] == _CARTESIAN
    ]
    vectors = sorted(names for names in found if len(names) == 2)
    if len(vectors) > 1:
        choices = " or ".join(f"'{', '.join(names)}'" for names in vectors)
        raise InputError(f"the position and velocity for an OEM could be {choices}; {_HOW_TO_NAME}")
    if chosen := vectors or [names for names in found if names[:3] == ["x", "y", "z"]]:
        return chosen[0]
    raise InputError(
        f"an OEM needs a Cartesian position and velocity in three dimensions; if the model has them, {_HOW_TO_NAME}, "
        "or else export .csv or .mat"
    )
