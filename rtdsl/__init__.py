"""A modelling language and solver for spacecraft trajectories that must stay safe under uncertainty.

>>> import rtdsl
>>> solution = rtdsl.load("model.rtm", params={"thrust": "0.3 N"}).solve()  # doctest: +SKIP

Throughout the package, "the paper" is K. Oguri and G. Lantoine, "Convex Block-Cholesky Approach to Risk-Constrained
Low-thrust Trajectory Design under Operational Uncertainty" (an earlier version is AAS 22-708, 2022).
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtdsl.api.model import Model, load, parse
    from rtdsl.api.reading import read_solution
    from rtdsl.api.solution import Solution
    from rtdsl.api.sweep import Sweep
    from rtdsl.errors import InputError, ModelError

__all__ = ["InputError", "Model", "ModelError", "Solution", "Sweep", "load", "parse", "read_solution"]

# Each name is imported on first use, so that the command line starts at once and can set up NumPy before it loads.
_HOMES = {
    "InputError": "rtdsl.errors",
    "ModelError": "rtdsl.errors",
    "Model": "rtdsl.api.model",
    "load": "rtdsl.api.model",
    "parse": "rtdsl.api.model",
    "Solution": "rtdsl.api.solution",
    "read_solution": "rtdsl.api.reading",
    "Sweep": "rtdsl.api.sweep",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rtdsl")
    if name not in _HOMES:
        raise AttributeError(f"module 'rtdsl' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
