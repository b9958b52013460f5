"""The ways in which a solver's run can end."""

from enum import Enum


class Ending(Enum):
    """Each value is how the log says it."""

    OPTIMAL = "optimal"
    OUT_OF_ITERATIONS = "out of iterations"
    DIVERGED = "diverged"
    OUTGROWN = "outgrew its scales"
    UNBOUNDED = "unbounded"
    PROVED_INFEASIBLE = "proved infeasible"
    STALLED = "stalled"
    BROKE_DOWN = "the convex solver failed"
    UNDEFINED = "not a number"
    CONTRADICTED = "two bounds contradict each other"
    DISAGREEING = "repeated equalities disagree"
    BEATEN = "another start did better"
    STOPPED = "stopped"
