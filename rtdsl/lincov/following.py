"""How the gains follow a change of the path.

Gains that were held while A and B moved would miss a tight target by far, though a small change of them would mend
that. So the optimiser changes them by the dK that keeps each flight's weighted outputs nearest to what they were. With
M the closed loop, E the map from the estimate to the state and the command, and W the weights, going backward:

    G = S (dA + dB K) + V M,        D = (J' Z dJ) E,        H = W_uu + B' S B,
    dK = -inv(H) (B' G + D_u),      V <- M' (G + S B dK) + E' (D + W_u dK),      S <- E' W E + M' S M.

S prices a departure from the old flight, and V tells of the departures still to come. J is the outputs' Jacobian and Z
their weight. This is linear-quadratic model following with preview.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtdsl.lincov.lqr import command_hessian
from rtdsl.lincov.policy import Policy


@dataclass(frozen=True, eq=False)
class Plant:
    """A and B, (steps, states, states + controls) side by side, with the controls that may steer."""

    matrices: np.ndarray
    steerable: np.ndarray

    def closed(self, policy: Policy) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """M for each step, E for each row, and the B that may steer, all with room for the policy's memory."""
        (steps, n, width), size = self.matrices.shape, self.matrices.shape[1] + policy.memory
        joint = np.zeros((steps + 1, width, size))
        joint[:, :n, :n], joint[:-1, n:] = np.eye(n), np.dstack([policy.gain, policy.recall])
        closed = np.concatenate([self.matrices @ joint[:-1], np.dstack([policy.record, policy.carry])], axis=1)
        return closed, joint, np.eye(size, n) @ self.matrices[:, :, n:] * self.steerable[:, None]


def follow(policy: Policy, old: Plant, new: Plant, weights: np.ndarray, turned: np.ndarray) -> Policy:
    """``weights`` is W, and ``turned`` is J' Z dJ, both (rows, states + controls, the same)."""
    (before, joint, _), (after, _, control) = old.closed(policy), new.closed(policy)
    n, gain, direct = old.matrices.shape[1], policy.gain.copy(), turned @ joint
    to_go, preview = joint[-1].T @ weights[-1] @ joint[-1], joint[-1].T @ direct[-1]
    for k in reversed(range(len(gain))):
        ahead, steerable = to_go @ (after[k] - before[k]) + preview @ before[k], new.steerable[k]
        hessian = command_hessian(weights[k, n:, n:], control[k], to_go, steerable)
        change = -np.linalg.solve(hessian, control[k].T @ ahead + direct[k, n:] * steerable[:, None])
        change[:, n:] = 0.0
        gain[k] += change[:, :n]
        joint[k, n:] += change
        closed = after[k] + control[k] @ change
        preview = closed.T @ (ahead + to_go @ control[k] @ change) + joint[k].T @ (
            direct[k] + weights[k, :, n:] @ change
        )
        to_go = joint[k].T @ weights[k] @ joint[k] + closed.T @ to_go @ closed
    return replace(policy, gain=gain)


def pull_back(policy: Policy, plant: Plant, weights: np.ndarray, on_gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The adjoint of `follow`: slopes (sums, steps, ...) in the gains, as slopes in [A, B] and in J' Z dJ."""
    (closed, joint, control), (sums, steps, _, n) = plant.closed(policy), on_gain.shape
    to_go = joint.mT @ weights @ joint
    for k in reversed(range(steps)):
        to_go[k] += closed[k].T @ to_go[k + 1] @ closed[k]
    on_plant, on_direct = np.zeros((sums, *plant.matrices.shape)), np.zeros((sums, *joint.shape))
    on_preview = np.zeros((sums, *to_go.shape[1:]))
    for k, steerable in enumerate(plant.steerable):
        on_change = (control[k].T @ to_go[k + 1] @ closed[k] + weights[k, n:] @ joint[k]) @ on_preview
        on_change[:, :, :n] += on_gain[:, k]
        on_change[:, :, n:] = 0.0
        hessian = command_hessian(weights[k, n:, n:], control[k], to_go[k + 1], steerable)
        solved = -np.linalg.inv(hessian) * steerable @ on_change
        on_ahead, on_direct[:, k] = closed[k] @ on_preview + control[k] @ solved, joint[k] @ on_preview
        on_direct[:, k, n:] += solved
        on_plant[:, k], on_preview = to_go[k + 1, :n] @ on_ahead @ joint[k].T, on_ahead @ closed[k].T
    on_direct[:, -1] = joint[-1] @ on_preview
    return on_plant, on_direct @ joint.mT
