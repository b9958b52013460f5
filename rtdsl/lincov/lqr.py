"""The linear-quadratic regulator, which is the best feedback for given prices of the covariances."""

import numpy as np

from rtdsl.lincov.system import LinearSystem

RIDGE = 1e-13  # of a Hessian's diagonal: some hundreds of roundings, which keeps it definite


def regulate(system: LinearSystem, weights: np.ndarray) -> np.ndarray:
    """The gains that make the sum of [x; u]' W[k] [x; u] least, by Riccati's recursion in Joseph's form:

    H = W_uu + B' S B,      K = -inv(H) (W_ux + B' S A),      S <- [I; K]' W [I; K] + (A + B K)' S (A + B K).
    """
    n, steerable = system.states, system.flight.steerable
    state, control = system.slopes.state[:, :n], system.slopes.control[:, :n] * steerable[:, None]
    gain, to_go, joint = np.zeros((*steerable.shape, n)), weights[-1, :n, :n], np.eye(weights.shape[1], n)
    for k in reversed(range(len(gain))):
        hessian = command_hessian(weights[k, n:, n:], control[k], to_go, steerable[k])
        crossed = weights[k, n:, :n] * steerable[k, :, None] + control[k].T @ to_go @ state[k]
        gain[k] = joint[n:] = -np.linalg.solve(hessian, crossed)
        closed = state[k] + control[k] @ gain[k]
        to_go = joint.T @ weights[k] @ joint + closed.T @ to_go @ closed
    return gain


def command_hessian(weight: np.ndarray, control: np.ndarray, to_go: np.ndarray, steerable: np.ndarray) -> np.ndarray:
    """H, with a 1 for each control that may not steer, and definite in spite of rounding where one is all but free."""
    hessian = weight * steerable * steerable[:, None] + control.T @ to_go @ control
    return hessian + np.diag(RIDGE * np.diagonal(hessian) + ~steerable)
