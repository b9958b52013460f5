"""`Problem` to `Design`: the noise-free optimum, and then the trajectory and the policy together."""

from rtdsl.solve.driver import solve
from rtdsl.solve.guess.warm_start import Start

__all__ = ["Start", "solve"]
