"""A one-step method for stiff equations: the linearly implicit Euler method, extrapolated to a zero step.

Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.9 (SEULEX). It needs no Newton iteration, so
a step is a closed expression that CasADi can differentiate.
"""

from collections.abc import Callable

import casadi as ca

ORDER = 6  # higher orders lose more to rounding than they gain


def advance_stiff(rates: Callable[[ca.SX, float], ca.SX], start: ca.SX, step: ca.SX, order: int = ORDER) -> ca.SX:
    """One step. ``rates`` takes a value and the share of the step gone. With J its Jacobian, and h = step / j,

    y[i+1] = y[i] + inv(I - h J) h f(y[i]),     T[j, 1] = y[j]
    T[j, k+1] = T[j, k] + (T[j, k] - T[j-1, k]) / (j / (j - k) - 1)
    """
    probe = ca.SX.sym("probe", start.numel())
    jacobian = ca.substitute(ca.jacobian(rates(probe, 0.0), probe), probe, start)
    previous: list[ca.SX] = []
    for j in range(1, order + 1):
        damped = step / j * ca.inv(ca.SX.eye(start.numel()) - step / j * jacobian)
        change = ca.SX.zeros(start.numel())
        for i in range(j):
            change += damped @ rates(start + change, (i + 1) / j)
        row = [change]
        for k, above in enumerate(previous, 1):
            row.append(row[-1] + (row[-1] - above) / (j / (j - k) - 1))
        previous = row
    return start + previous[-1]
