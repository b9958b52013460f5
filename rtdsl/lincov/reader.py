"""A sensor's values, expanded to second order along a nominal."""

import casadi as ca
import numpy as np

from rtdsl.compile.layout import Trajectory
from rtdsl.lincov.kalman import NO_SLOPE, Measurements
from rtdsl.numerics.casadi_eval import Batched


class Reader:
    def __init__(self, read: ca.Function) -> None:
        inputs = read.sx_in()
        values, sigma = read(*inputs)
        gradient = ca.jacobian(values, inputs[0])
        count, states = gradient.shape
        hessians = ca.vertsplit(ca.jacobian(ca.vec(gradient.T), inputs[0]), states) if count else []
        bends = [sorted(set(hessian.row())) for hessian in hessians]
        # Each has as many states as the one with the most. The last of them may be any, with zeros for their entries.
        most = max(map(len, bends), default=0)
        self._bends, blocks = np.zeros((count, most), int), ca.SX(count * most, most)
        for i, (hessian, bend) in enumerate(zip(hessians, bends, strict=True)):
            self._bends[i, : len(bend)] = bend
            blocks[i * most : i * most + len(bend), : len(bend)] = hessian[bend, bend]
        self._read = Batched(inputs, [gradient, sigma, *([blocks] if most else [])])

    def __call__(self, nominal: Trajectory, rows: np.ndarray) -> list[Measurements]:
        shared = np.tile(nominal.globals, (len(rows), 1))
        gradients, sigmas, *curved = self._read(nominal.states[rows], nominal.times[rows], shared)
        is_usable = (np.abs(gradients) < NO_SLOPE).all(axis=2, keepdims=True)
        gradients = np.where(is_usable, gradients, 0.0)
        if not curved:
            return list(map(Measurements, gradients, sigmas[:, :, 0]))
        hessians = curved[0].reshape(len(rows), *self._bends.shape, self._bends.shape[1])
        hessians = np.where(is_usable[..., None] & (np.abs(hessians) < NO_SLOPE), hessians, 0.0)
        return [Measurements(*parts, self._bends) for parts in zip(gradients, sigmas[:, :, 0], hessians, strict=True)]
