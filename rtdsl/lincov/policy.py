"""A causal linear feedback policy, in a form whose size grows linearly with the number of steps."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Policy:
    """With d_k the estimate's deviation from the nominal in row k, and a memory m that starts at zero:

        du_k    = gain[k] @ d_k + recall[k] @ m_k
        m_(k+1) = record[k] @ d_k + carry[k] @ m_k

    State feedback needs no memory. The paper's policy remembers what its corrections have done so far.
    """

    gain: np.ndarray  # (steps, controls, states)
    recall: np.ndarray  # (steps, controls, memory)
    record: np.ndarray  # (steps, memory, states)
    carry: np.ndarray  # (steps, memory, memory)

    @staticmethod
    def of_gains(gain: np.ndarray) -> "Policy":
        steps, controls, states = gain.shape
        return Policy(gain, np.zeros((steps, controls, 0)), np.zeros((steps, 0, states)), np.zeros((steps, 0, 0)))

    @property
    def memory(self) -> int:
        return self.carry.shape[1]

    def history_gain(self, step: int, row: int) -> np.ndarray:
        """The paper's K-hat (Lemma 2): the change of the control in ``step`` for each deviation in ``row``."""
        if row == step:
            return self.gain[step]
        gain = self.recall[step]
        for k in range(step - 1, row, -1):
            gain = gain @ self.carry[k]
        return gain @ self.record[row]

    def rescaled(self, state_scale: np.ndarray, control_scale: np.ndarray) -> "Policy":
        """The same policy, for states and controls that are these multiples of the present ones."""
        across = control_scale[:, None]
        return Policy(self.gain * across / state_scale, self.recall * across, self.record / state_scale, self.carry)
