"""Feedback on the estimate, in the full-covariance form, whitened by the reference's Cholesky factors.

With Z_k a factor of the estimate's covariance and s_k the command's sigma on the reference, the unknown is the joint
covariance Sigma_k of (Z_k^-1 estimate, command / s_k). It is near the identity, whatever the model's scales.
"""

import numpy as np

from rtdsl.astro.gates import proportional_covariance
from rtdsl.compile.stochastic_model import ExecutionError
from rtdsl.lincov.analysis import Term, measure_of
from rtdsl.lincov.outputs import Output
from rtdsl.lincov.policy import Policy
from rtdsl.numerics.sqrt_factors import gram, triangular
from rtdsl.subproblem.cones import Cones, Unknowns, congruence, packed, places, triangle
from rtdsl.subproblem.policies.accumulators import accumulate
from rtdsl.subproblem.policies.steering import FICTITIOUS, Bound, SteeringInputs

DITHER = 0.03  # of each step's own sigma


class StateFeedback:
    is_tangent = True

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
        self._factor = self._whitening(noise, control)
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
        for error in loop.system.flight.execution:
            self._execution_noise(error)
        self._burn_noise()
        self._epigraphs: dict[tuple[Output, bool], tuple[int, float]] = {}
        self._whitened = {output: self._whiten(output) for output in outputs}
        self.bounds = [self._bound(term) for term in inputs.terms]

    def measures(self, solution: np.ndarray) -> np.ndarray:
        joint = self._joint_covariances(solution)
        return np.array(
            [
                measure_of(
                    term.measure,
                    (f := self._whitened[term.output]) @ joint[term.output.rows[-1]] @ f.T + term.unsteered,
                )
                for term in self._inputs.terms
            ]
        )

    def policy(self, solution: np.ndarray) -> Policy:
        """Regressing the command on the estimate drops the noise that the relaxation may add: covariances shrink."""
        size, n, memory = self._size, self._inputs.loop.system.states, self._memory
        joint = self._joint_covariances(solution)[:-1]
        whitened = joint[:, size:, :size] @ np.linalg.pinv(joint[:, :size, :size], rcond=1e-10, hermitian=True)
        gain, recall = np.split(self._commands[:-1] @ whitened @ self._inverse[:-1], [n], axis=2)
        by_state, by_command = np.split(memory.record, [n], axis=2)
        return Policy(gain, recall, by_state + by_command @ gain, memory.carry + by_command @ recall)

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

    def _whitening(self, noise: np.ndarray, control: np.ndarray) -> np.ndarray:
        """Z_k under the reference's policy, with a little dither so that whatever a command can move has some width."""
        loop, size, memory = self._inputs.loop, self._size, self._memory
        n, old = loop.system.states, loop.policy.memory
        order = np.r_[:n, size : size + old]  # of the reference's estimate and memory, among the accumulators
        into = np.eye(size + old, size)
        factors = [into @ noise[0]]
        for k, closed in enumerate(loop.transition):
            transition = np.zeros((size + old, size + old))
            transition[np.ix_(order, order)], transition[n:size, n:size] = closed, memory.carry[k]
            transition[n:size, order] = memory.record[k] @ np.vstack([np.eye(n, n + old), loop.feedback[k]])
            factors.append(triangular(transition @ factors[k], into @ noise[k + 1], into @ control[k] * DITHER))
        return np.array([factor[:size, :size] for factor in factors])

    def _execution_noise(self, error: ExecutionError) -> None:
        """Lets the subproblem see that thrust, planned or corrective, makes noise: that is linear in E[uu'].

        The nominal's share is u u' = m m' + m d' + d m' + D, for the reference m and the step d, with D >= d d'.
        """
        inputs, loop, cones, n = self._inputs, self._inputs.loop, self._cones, self._inputs.loop.system.states
        is_noisy = np.array([bool(terms.magnitude or terms.pointing) for terms in error.terms])
        steps = np.flatnonzero(is_noisy & (inputs.control_step[:, error.command.start] >= 0))
        if not steps.size:
            return
        count, scale = error.command.stop - error.command.start, inputs.control_scale[error.command.start]
        basis = (places(count) == np.arange(count * (count + 1) // 2)[:, None, None]).astype(float)
        gates = np.array([packed(proportional_covariance(error.terms[k], basis)).T for k in steps])
        reach = (
            self._inverse[steps + 1][:, :, :n] @ loop.updates.absorbed[steps + 1] @ loop.system.slopes.held[steps, :n]
        )
        effect = congruence(reach[:, :, error.noise]) @ gates  # of packed E[uu'] on the whitened covariance

        commands = self._commands[steps][:, error.command]
        commands = np.concatenate([np.zeros((len(steps), count, self._size)), commands], axis=2)
        rows, change = self._balance[steps + 1], inputs.control_step[steps][:, error.command]
        cones.zero.add_blocks(rows, self._joint[steps], effect @ congruence(commands))
        spent = packed(loop.control_covariance[steps][:, error.command, error.command])
        cones.zero.shift(rows, -(effect @ spent[:, :, None])[:, :, 0])

        mean, (i, j) = loop.system.nominal.controls[steps][:, error.command], triangle(count)
        crossed = mean[:, i, None] * np.eye(count)[j] + mean[:, j, None] * np.eye(count)[i]
        square = self._unknowns.new(len(steps), len(i))
        cones.zero.add_blocks(rows, change, effect @ crossed * scale)
        cones.zero.add_blocks(rows, square, effect * scale**2)
        lifted, index = cones.semidefinite(count + 1), places(count + 1)
        entries = lifted.extend(np.tile(packed(np.diag(np.eye(count + 1)[-1])), (len(steps), 1)))
        lifted.add(entries[:, packed(index[:count, :count])], square, 1.0)
        lifted.add(entries[:, index[:count, count]], change, 1.0)
        diagonal = square[:, i == j].ravel()
        self.effort = np.r_[self.effort[0], diagonal], np.r_[self.effort[1], np.full(diagonal.size, 1 / len(steps))]

    def _burn_noise(self) -> None:
        """Likewise, that corrections make the mass uncertain."""
        loop, zero = self._inputs.loop, self._cones.zero
        for k, (burns, spent) in enumerate(zip(loop.system.burns, loop.control_covariance, strict=True)):
            commands = np.hstack([np.zeros((len(spent), self._size)), self._commands[k]])
            for burn in burns:
                weights = burn.residual_weights(spent)
                effect = packed(gram(self._inverse[k + 1][:, : len(burn.effect)] @ burn.effect[:, None]))
                whitened = commands.T @ weights @ commands
                zero.add_blocks(
                    self._balance[k + 1],
                    self._joint[k],
                    np.outer(effect, packed(2 * whitened - np.diag(np.diag(whitened)))),
                )
                zero.shift(self._balance[k + 1], -effect * np.vdot(weights, spent))

    def _whiten(self, output: Output) -> np.ndarray:
        row, (state, control) = output.rows[-1], np.split(output.weights[-1], [self._inputs.loop.system.states], axis=1)
        return np.hstack(
            [np.hstack([state, self._memory.recall[output]]) @ self._factor[row], control @ self._commands[row]]
        )

    def _bound(self, term: Term) -> Bound:
        """A root is replaced by its tangent, which lies above it."""
        key, whitened = (term.output, term.measure == "trace"), self._whitened[term.output]
        if key not in self._epigraphs:
            self._epigraphs[key] = self._epigraph(term, whitened)
        unknown, variance = self._epigraphs[key]
        if term.measure != "sigma":
            return Bound(unknown, variance)
        inputs = self._inputs
        commanded = np.abs(term.output.weights[-1][:, inputs.loop.system.states :]) @ inputs.typical
        natural = commanded.max() + np.linalg.norm(whitened[:, : self._size])
        expected = term.reference * inputs.trend[term.spread]
        tangent = max(expected, inputs.floor * natural, 1e-150)
        return Bound(unknown, variance / (2 * tangent), tangent / 2, tangent if tangent == expected else None)

    def _epigraph(self, term: Term, whitened: np.ndarray) -> tuple[int, float]:
        """An unknown that bounds the largest eigenvalue or the trace, and the variance that it is a multiple of."""
        unsteered, size = term.unsteered, term.output.size
        variance = max(measure_of("trace", term.covariance.true), 1e-2 * (whitened**2).sum(), 1e-300)
        constant, slopes, identity = packed(unsteered), congruence(whitened), packed(np.eye(size))
        if term.measure == "trace":
            constant, slopes, identity, size = identity[None] @ constant, identity[None] @ slopes, np.ones(1), 1
        unknown, cone = self._unknowns.new(1), self._cones.semidefinite(size)
        rows = cone.extend(-constant / variance)
        cone.add_blocks(rows, self._joint[term.output.rows[-1]], -slopes / variance)
        cone.add(rows, unknown, identity)
        return int(unknown[0]), variance
