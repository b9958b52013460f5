"""Feedback on the estimate, in the full-covariance form, whitened by the reference's Cholesky factors.

With Z_k a factor of the estimate's covariance and s_k the command's sigma on the reference, the unknown is the joint
covariance Sigma_k of (Z_k^-1 estimate, command / s_k). It is near the identity, whatever the model's scales.
The covariance recursion is linear in it (Liu, Rapakoulias and Tsiotras, "Optimal Covariance Steering for
Discrete-Time Linear Stochastic Systems", IEEE Trans. Automatic Control, 2025):

    Sigma[k+1][xx] = M[k] Sigma[k] M[k]' + N[k+1] N[k+1]',      Sigma[k] >= 0,
    M[k] = inv(Z[k+1]) [A[k] Z[k], B[k] s[k]],      N[k] = inv(Z[k]) W[k].
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rtdsl.lincov.outputs import Output
from rtdsl.lincov.policy import Policy
from rtdsl.lincov.terms import Term
from rtdsl.numerics.floors import LEAST_DIVISOR, LEAST_ROOT
from rtdsl.numerics.sqrt_factors import gram, positive_part, triangular
from rtdsl.subproblem.cones import Cones, Unknowns, congruence, packed, places
from rtdsl.subproblem.policies.accumulators import accumulate
from rtdsl.subproblem.policies.steering import FICTITIOUS, Bound, SteeringInputs

DITHER = 0.03  # of each step's own sigma
UNEXCITED = 1e-6  # a whitened variance that the solver cannot resolve, so that it says nothing of the gain there
LEAST_DAMPING = 1e-8  # of the cost: a step whose covariance could change a hundredfold for 1e-4 needs none
MOST_HELP = 3.0  # a variance that helps counts up to this multiple of itself, or the relaxation would add noise for it
LEAST_SCALE = 1e-2  # of an output's variance if its parts did not cancel: a smaller scale would magnify its rows


class StateFeedback:
    is_tangent = follows_path = True

    def __init__(self, inputs: SteeringInputs, unknowns: Unknowns, cones: Cones) -> None:
        self._inputs, self._unknowns, self._cones = inputs, unknowns, cones
        loop, n = inputs.loop, inputs.loop.system.states
        steps, slopes = len(loop.transition), loop.system.slopes
        sigma = np.diagonal(inputs.fictitious_factor, axis1=1, axis2=2).max(axis=0) / FICTITIOUS
        outputs = list(dict.fromkeys(term.output for term in inputs.terms))
        self._memory = memory = accumulate(outputs, steps, np.r_[sigma, inputs.typical])
        self._size = size = n + memory.carry.shape[1]

        self._commands = self._command_map()  # (rows, controls, slots): the command for each whitened one
        state = np.block(
            [[slopes.state[:, :n], np.zeros((steps, n, size - n))], [memory.record[:, :, :n], memory.carry]]
        )
        control = np.concatenate([slopes.control[:, :n], memory.record[:, :, n:]], axis=1) @ self._commands[:-1]
        noise = self._noise_factor()
        self._noise, self._control = noise, control
        self._factor = self._reference(DITHER)[0][:, :, :size]
        self._inverse = np.linalg.inv(self._factor)

        joint = size + self._commands.shape[2]
        self._joint = unknowns.new(steps + 1, joint * (joint + 1) // 2)
        semidefinite = cones.semidefinite(joint)
        semidefinite.add(semidefinite.extend(np.zeros(self._joint.shape)), self._joint, 1.0)
        self._balance = cones.zero.extend(packed(gram(self._inverse @ noise)))
        cones.zero.add(self._balance, self._joint[:, packed(places(joint)[:size, :size])], -1.0)
        moved = self._inverse[1:] @ np.concatenate([state @ self._factor[:-1], control], axis=2)
        cones.zero.add_blocks(self._balance[1:], self._joint[:-1], congruence(moved))

        variances = self._joint[:, np.diagonal(places(joint))[size:]]
        weights = ((self._commands / inputs.typical[:, None]) ** 2).sum(axis=1)
        self.effort = variances.ravel(), np.where(weights > 0, weights / steps, 1.0).ravel()
        self._add_burn_noise()
        self._epigraphs: dict[tuple[Output, bool, bool], Epigraph] = {}
        self._reshaped: dict[Epigraph, tuple[np.ndarray, np.ndarray]] = {}
        self._whitened = {output: self._whiten(output) for output in outputs}
        self._limits = [self._epigraph(*pair) for pair in zip(inputs.terms, inputs.is_harmful, strict=True)]
        self.bounds = [self._bound(*pair) for pair in zip(inputs.terms, self._limits, strict=True)]

    def measures(self, solution: np.ndarray) -> np.ndarray:
        joint, found = self._joint_covariances(solution), []
        for term, limit in zip(self._inputs.terms, self._limits, strict=True):
            whitened = self._whitened[term.output]
            covariance = whitened @ joint[term.output.rows[-1]] @ whitened.T + term.unsteered
            if limit in self._reshaped:
                unknowns, matrices = self._reshaped[limit]
                covariance += np.tensordot(solution[unknowns], matrices, 1)
            found.append(term.of(covariance))
        return np.array(found)

    def policy(self, solution: np.ndarray, share: float, usual: np.ndarray) -> Policy:
        """The regression of the command on the estimate, which drops the noise that the relaxation may add:

        K = (Sigma_ux + e K_usual) inv(Sigma_xx + e I),   with e = UNEXCITED.
        """
        size, n, memory = self._size, self._inputs.loop.system.states, self._memory
        joint = self._joint_covariances(solution)[:-1]
        if share < 1:  # the achievable covariances are a convex set, and the gains are not
            joint = share * joint + (1 - share) * self._centre[:, places(joint.shape[1])]
        spread, crossed = joint[:, :size, :size], self._commands[:-1] @ joint[:, size:, :size]
        crossed = crossed + UNEXCITED * usual @ self._factor[:-1, :n]
        whitened = np.linalg.solve(positive_part(spread) + UNEXCITED * np.eye(size), crossed.mT).mT
        gain, recall = np.split(whitened @ self._inverse[:-1], [n], axis=2)
        by_state, by_command = np.split(memory.record, [n], axis=2)
        return Policy(gain, recall, by_state + by_command @ gain, memory.carry + by_command @ recall)

    def gradients(self) -> list[np.ndarray]:
        found = []
        for term, limit, bound in zip(self._inputs.terms, self._limits, self.bounds, strict=True):
            direction = term.direction()
            if limit.row is not None and np.trace(dual := self._cones.dual(term.output.size, limit.row)) > 0:
                direction = positive_part(dual + dual.T) / np.trace(2 * dual)
            found.append(bound.slope / limit.variance * direction)
        return found

    def weigh(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For ``weights`` (..., steps, states + controls, the same) on the joint covariance of each step, the change
        of their sum: its unknowns (steps, any), its slopes (..., steps, any), and its constant (..., steps).
        """
        factor = self._joint_factor
        slopes = packed(factor.mT @ weights @ factor * (2 - np.eye(factor.shape[2])))
        return self._joint[:-1], slopes, -(slopes * self._centre).sum(axis=-1)

    def reshape(self, term: Term, unknowns: np.ndarray, matrices: np.ndarray) -> None:
        """Adds these multiples of the ``matrices`` to the covariance whose largest eigenvalue the term has."""
        if (limit := self._epigraphs.get((term.output, False, True))) and limit.row is not None:
            slopes = -packed(matrices).T / limit.variance
            self._cones.semidefinite(term.output.size).add_blocks(limit.row + np.arange(len(slopes)), unknowns, slopes)
            self._reshaped[limit] = unknowns, matrices

    def scale_noise(self, steps: np.ndarray, covariances: np.ndarray, unknowns: np.ndarray, slopes: np.ndarray) -> None:
        """A part of what these steps add to the estimate's covariance becomes ``slopes * unknowns`` times as large."""
        inverse = self._inverse[steps + 1][:, :, : covariances.shape[1]]
        whitened = packed(inverse @ covariances @ inverse.mT)
        self._cones.zero.add(self._balance[steps + 1], unknowns[:, None], slopes[:, None] * whitened)
        self._cones.zero.shift(self._balance[steps + 1], -whitened)

    def damping(
        self, hessians: np.ndarray | None, stiffness: float, unknowns: int
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The Hessian and the centre of a convex quadratic in the change dP of each step's joint covariance.

        It is the sum of tr(G dP G dP) / 2, with G^2 the ``stiffness`` plus the sum of the squares of the step's
        whitened ``hessians`` H (steps, any, states + controls, the same). That is above the sum of tr(H dP H dP) / 2.
        """
        factor, centre = self._joint_factor, np.zeros(unknowns)
        squares = np.tile(stiffness / factor[:, 0].size * np.eye(factor.shape[2]), (len(factor), 1, 1))
        if hessians is not None:
            squares += gram(factor.mT[:, None] @ hessians @ factor[:, None]).sum(axis=1)
        values, axes = np.linalg.eigh(squares)
        steps = np.flatnonzero(values[:, -1] > LEAST_DAMPING)
        roots = ((axes * np.sqrt(np.maximum(values, 0.0))[:, None]) @ axes.mT)[steps]
        blocks = packed(2 - np.eye(factor.shape[2]))[:, None] * congruence(roots)
        rows, columns = np.broadcast_arrays(self._joint[steps, :, None], self._joint[steps, None, :])
        centre[self._joint[:-1]] = self._centre
        entries = ((blocks + blocks.mT) / 2).ravel(), (rows.ravel(), columns.ravel())
        return sparse.csr_array(entries, shape=(unknowns, unknowns)), centre

    @cached_property
    def _joint_factor(self) -> np.ndarray:
        """(steps, states + controls, any): the estimate and the command, for each whitened one."""
        size, n, (_, m, slots) = self._size, self._inputs.loop.system.states, self._commands.shape
        factor = np.zeros((len(self._joint) - 1, n + m, size + slots))
        factor[:, :n, :size], factor[:, n:, size:] = self._factor[:-1, :n], self._commands[:-1]
        return factor

    @cached_property
    def _centre(self) -> np.ndarray:
        """(steps, any) the unknowns under the reference's policy."""
        estimates, commands = self._reference(0.0)
        sigma = np.abs(self._commands[:-1]).sum(axis=1)[:, :, None]
        commands = self._commands[:-1].mT @ commands / np.where(sigma > 0, sigma, 1.0) ** 2
        return packed(gram(np.concatenate([(self._inverse @ estimates)[:-1], commands], axis=1)))

    def _joint_covariances(self, solution: np.ndarray) -> np.ndarray:
        return solution[self._joint][:, places(self._size + self._commands.shape[2])]

    def _command_map(self) -> np.ndarray:
        inputs, steerable = self._inputs, self._inputs.loop.system.flight.steerable
        shares = np.diagonal(inputs.loop.control_covariance, axis1=1, axis2=2) / inputs.typical**2
        sigma = inputs.typical * np.maximum(np.sqrt(shares.max(axis=1, initial=0.0)), inputs.floor)[:, None]
        commands = np.zeros((len(steerable) + 1, steerable.shape[1], steerable.sum(axis=1).max()))
        steps, controls = np.nonzero(steerable)
        commands[steps, controls, (steerable.cumsum(axis=1) - 1)[steerable]] = sigma[steerable]
        return commands

    def _noise_factor(self) -> np.ndarray:
        """(rows, size, size): of what each row adds to the estimate and the accumulators."""
        loop, n = self._inputs.loop, self._inputs.loop.system.states
        noise = np.tile(FICTITIOUS * np.eye(self._size), (len(loop.known_factor), 1, 1))
        noise[:, :n, :n] = triangular(loop.updates.innovation_factor, loop.known_factor, self._inputs.fictitious_factor)
        return noise

    def _reference(self, dither: float) -> tuple[np.ndarray, np.ndarray]:
        """Factors of the estimate and the accumulators (rows, size, any) under the reference's policy, and of its
        commands. With some ``dither`` in the commands, whatever they can move has some width.
        """
        loop, size, memory = self._inputs.loop, self._size, self._memory
        n, old = loop.system.states, loop.policy.memory
        order = np.r_[:n, size : size + old]  # of the reference's estimate and memory, among the accumulators
        into = np.eye(size + old, size)
        factors = [triangular(into @ self._noise[0])]
        for k, closed in enumerate(loop.transition):
            transition = np.zeros((size + old, size + old))
            transition[np.ix_(order, order)], transition[n:size, n:size] = closed, memory.carry[k]
            transition[n:size, order] = memory.record[k] @ np.vstack([np.eye(n, n + old), loop.feedback[k]])
            added = into @ np.hstack([self._noise[k + 1], dither * self._control[k]])
            factors.append(triangular(transition @ factors[k], added))
        stacked = np.array(factors)
        return stacked[:, :size], loop.feedback @ stacked[:-1, order]

    def _add_burn_noise(self) -> None:
        """Corrections make the mass uncertain, and the gains on the mass must allow for that."""
        loop, n = self._inputs.loop, self._inputs.loop.system.states
        for burn in loop.system.burns:
            slope = np.pad(burn.noise_slope(slice(None), loop.control_covariance), ((0, 0), (n, 0), (n, 0)))
            positions, slopes, constants = self.weigh(slope)
            effect = packed(gram(self._inverse[1:, :, :n] @ burn.effect[:, :, None]))
            self._cones.zero.add_blocks(self._balance[1:], positions, effect[:, :, None] * slopes[:, None])
            self._cones.zero.shift(self._balance[1:], effect * constants[:, None])

    def _whiten(self, output: Output) -> np.ndarray:
        row, (state, control) = output.rows[-1], np.split(output.weights[-1], [self._inputs.loop.system.states], axis=1)
        return np.hstack(
            [np.hstack([state, self._memory.recall[output]]) @ self._factor[row], control @ self._commands[row]]
        )

    def _bound(self, term: Term, limit: "Epigraph") -> Bound:
        """A root is replaced by its tangent at some s, which lies above it: sqrt(v) <= s / 2 + v / (2 s)."""
        if not term.is_root:
            return Bound(limit.unknown, limit.variance)
        inputs, whitened = self._inputs, self._whitened[term.output]
        commanded = np.abs(term.output.weights[-1][:, inputs.loop.system.states :]) @ inputs.typical
        natural = commanded.max() + np.linalg.norm(whitened[:, : self._size])
        expected = term.reference * (inputs.trend[term.spread] if term.rows is not None else 1.0)
        tangent = max(expected, inputs.floor * natural, LEAST_ROOT)
        return Bound(
            limit.unknown, limit.variance / (2 * tangent), tangent / 2, tangent if tangent == expected else None
        )

    def _epigraph(self, term: Term, is_harmful: bool) -> "Epigraph":
        key = (term.output, term.is_trace, is_harmful)
        if key in self._epigraphs:
            return self._epigraphs[key]
        whitened, size, joint = self._whitened[term.output], term.output.size, self._joint[term.output.rows[-1]]
        variance = max(np.trace(term.covariance.true) + term.offset, LEAST_SCALE * (whitened**2).sum(), LEAST_DIVISOR)
        constant, slopes, identity = packed(term.unsteered), congruence(whitened), packed(np.eye(size))
        if term.is_trace or not is_harmful:
            along = packed(term.direction() * (2 - np.eye(size)))[None]
            constant, slopes, identity, size = along @ constant, along @ slopes, np.ones(1), 1
        unknown, cone, sign = self._unknowns.new(1), self._cones.semidefinite(size), 1 if is_harmful else -1
        rows = cone.extend(-sign * constant / variance)
        cone.add_blocks(rows, joint, -sign * slopes / variance)
        cone.add(rows, unknown, sign * identity)
        if not is_harmful:
            cone.add(cone.extend(np.array([MOST_HELP])), unknown, -1.0)
        self._epigraphs[key] = Epigraph(int(unknown[0]), variance, int(rows[0]) if size > 1 else None)
        return self._epigraphs[key]


@dataclass(frozen=True)
class Epigraph:
    """``unknown`` times ``variance`` bounds an output's variance. ``row`` is where its matrix inequality starts."""

    unknown: int
    variance: float
    row: int | None
