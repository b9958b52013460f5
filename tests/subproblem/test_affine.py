import numpy as np

from rtdsl.lincov.outputs import Output
from rtdsl.subproblem.cones import congruence, packed, places
from rtdsl.subproblem.policies.accumulators import accumulate

random = np.random.default_rng(0)


def test_congruence_acts_on_packed_matrices():
    factor, root = random.normal(size=(5, 2, 4)), random.normal(size=(5, 4, 4))
    matrix = root @ root.mT
    found = (congruence(factor) @ packed(matrix)[:, :, None])[:, :, 0]
    np.testing.assert_allclose(found[:, places(2)], factor @ matrix @ factor.mT)


def test_outputs_that_share_their_past_share_an_accumulator():
    first = random.normal(size=(1, 3))
    outputs = [
        Output(np.array([0, row]), np.stack([row * first, random.normal(size=(1, 3))]), np.zeros((2, 1, 0)))
        for row in (2, 3, 5)
    ]
    memory = accumulate(outputs, 5, np.array([1e3, 1.0, 1e-3]))
    assert memory.carry.shape == (5, 1, 1)
    deviations, sums = random.normal(size=(6, 3)), [np.zeros(1)]
    for k in range(5):
        sums.append(memory.carry[k] @ sums[k] + memory.record[k] @ deviations[k])
    for output in outputs:
        np.testing.assert_allclose(memory.recall[output] @ sums[output.rows[-1]], output.weights[0] @ deviations[0])
