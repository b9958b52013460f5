"""The paper's policy, du_k = K_k z_k, where z is the estimate's deviation as it would be with no corrections.

This has the optimum of the printed block form, but no cone grows with the number of steps. With z_k = Z_k zeta_k and
zeta_(k+1) = T_k zeta_k + V_(k+1) w_(k+1) white, the unknown is M_k = K_k Z_k. An output's factor is then the row of
blocks Psi_k V_k, where Psi_k = Psi_(k+1) T_k + (what zeta_k adds to the output directly and through M_k).
"""

import numpy as np

from rtdsl.lincov.outputs import Output
from rtdsl.lincov.policy import Policy
from rtdsl.lincov.terms import Term
from rtdsl.numerics.floors import LEAST_ROOT
from rtdsl.numerics.sqrt_factors import psd_factor, triangular
from rtdsl.subproblem.cones import Affine, Cones, Unknowns, packed, places
from rtdsl.subproblem.policies.steering import Bound, SteeringInputs


class BlockCholesky:
    is_tangent = follows_path = False

    def __init__(self, inputs: SteeringInputs, unknowns: Unknowns, cones: Cones) -> None:
        self._inputs, self._unknowns, self._cones = inputs, unknowns, cones
        system = inputs.loop.system
        n, steerable = system.states, system.flight.steerable
        self._state, self._control = system.slopes.state[:, :n], system.slopes.control[:, :n]
        self._whiten()
        self._gains = np.full((*steerable.shape, n), -1)  # M_k over the typical sigma
        self._gains[steerable] = unknowns.new(int(steerable.sum()), n)
        self.effort = self._effort()
        self._epigraphs: dict[tuple[Output, bool], tuple[np.ndarray, float]] = {}
        self.bounds = [self._bound(term) for term in inputs.terms]

    def measures(self, solution: np.ndarray) -> np.ndarray:
        gains, found = self._whitened_gains(solution), []
        for term in self._inputs.terms:
            covariance, chain = term.unsteered.copy(), np.zeros((term.output.size, self._state.shape[1]))
            for k, direct, by_gain, exit_ in self._links(term.output):
                chain = direct + (chain @ self._carried[k] + by_gain @ gains[k] if k < len(gains) else 0.0)
                covariance += chain @ exit_ @ exit_.T @ chain.T
            found.append(term.of(covariance))
        return np.array(found)

    def policy(self, solution: np.ndarray, share: float, usual: np.ndarray) -> Policy:
        """Lemma 2 in recursive form: z is the estimate less the memory of what corrections have done."""
        gain = np.linalg.solve(self._factor[:-1].mT, self._whitened_gains(solution).mT).mT
        return Policy(gain, -gain, self._control @ gain, self._state - self._control @ gain)

    def gradients(self) -> list[np.ndarray]:
        return []

    def _whitened_gains(self, solution: np.ndarray) -> np.ndarray:
        return np.where(self._gains >= 0, solution[self._gains], 0.0) * self._inputs.typical[:, None]

    def _whiten(self) -> None:
        loop, n = self._inputs.loop, self._state.shape[1]
        noise = triangular(loop.updates.innovation_factor, loop.known_factor, self._inputs.fictitious_factor)
        factors, carried, fresh = [noise[0]], [], [np.eye(n)]
        for state, added in zip(self._state, noise[1:], strict=True):
            orthogonal, upper = np.linalg.qr(np.hstack([state @ factors[-1], added]).T)
            factors.append(upper.T)
            carried.append(orthogonal[:n].T)
            fresh.append(orthogonal[n:].T)
        self._factor, self._carried, self._fresh = np.array(factors), np.array(carried), np.array(fresh)  # Z, T, V

    def _links(self, output: Output) -> list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Backward from the last row: k, the weights of zeta_k and of the command, and V_k.

        The chain ends where nothing earlier can matter, and there all of zeta_k counts as fresh.
        """
        n, steerable = self._state.shape[1], self._inputs.loop.system.flight.steerable
        weights = dict(zip(output.rows.tolist(), output.weights, strict=True))
        later, links = np.zeros((output.size, n)), []
        for k in range(output.rows[-1], -1, -1):
            on_state, on_command = np.split(weights.get(k, np.zeros(output.weights.shape[1:])), [n], axis=1)
            if k < len(steerable):
                on_command, later = (on_command + later @ self._control[k]) * steerable[k], later @ self._state[k]
            later = later + on_state
            is_last = k <= output.rows[0] and not (later.any() and steerable[:k].any())
            links.append((k, on_state @ self._factor[k], on_command, np.eye(n) if is_last else self._fresh[k]))
            if is_last:
                break
        return links

    def _bound(self, term: Term) -> Bound:
        key = (term.output, term.is_trace)
        if key not in self._epigraphs:
            self._epigraphs[key] = self._epigraph(term)
        root, sigma = self._epigraphs[key]
        if term.is_root:
            return Bound(int(root[0]), sigma)
        square, cone = self._unknowns.new(1), self._cones.second_order(3)
        cone.add(cone.extend(np.array([1.0, -1.0, 0.0])), np.r_[square, square, root], np.array([1.0, 1.0, 2.0]))
        return Bound(int(square[0]), sigma**2)

    def _epigraph(self, term: Term) -> tuple[np.ndarray, float]:
        """An unknown that bounds the norm of the output's factor, and the sigma that it is a multiple of."""
        inputs, zero, n, size = self._inputs, self._cones.zero, self._state.shape[1], term.output.size
        links = self._links(term.output)
        commanded = (np.abs(term.output.weights[-1][:, n:]) @ inputs.typical).max(initial=0.0)
        sigma = max(np.trace(term.covariance.true + term.offset * np.eye(size)) ** 0.5, commanded, LEAST_ROOT)
        chain = self._unknowns.new(len(links), size, n)
        rows = zero.extend(np.array([direct for _, direct, _, _ in links]) / sigma)
        zero.add(rows, chain, -1.0)
        for i, (k, _, on_command, _) in enumerate(links):
            if i:
                zero.add_blocks(rows[i], chain[i - 1], self._carried[k].T)
            if k < len(self._gains) and (used := self._gains[k, :, 0] >= 0).any():
                zero.add_blocks(rows[i].T, self._gains[k, used].T, (on_command * inputs.typical)[:, used] / sigma)

        exits, root = np.array([exit_ for _, _, _, exit_ in links]), self._unknowns.new(1)
        constant = psd_factor(term.unsteered) / sigma
        if term.is_trace or size == 1:
            self._frobenius(root, chain, exits, float(np.linalg.norm(constant)))
        else:
            self._spectral(root, chain, exits, constant)
        return root, sigma

    def _frobenius(self, root: np.ndarray, chain: np.ndarray, exits: np.ndarray, constant: float) -> None:
        cone = self._cones.second_order(2 + chain.size)
        cone.add(cone.extend(np.array([0.0, constant]))[:1], root, 1.0)
        cone.add_blocks(cone.extend(np.zeros(chain.shape)), chain, exits.mT[:, None])

    def _spectral(self, root: np.ndarray, chain: np.ndarray, exits: np.ndarray, constant: np.ndarray) -> None:
        """The norm of a row of blocks D_j is at most t if [[S_j, D_j], [D_j', t I]] >= 0 and the S_j add up to t I."""
        count, size, n = chain.shape
        identity = packed(np.eye(size))
        shares = self._unknowns.new(count + constant.any(), identity.size)
        rows = self._cones.zero.extend(np.zeros(identity.size))
        self._cones.zero.add(rows, shares, 1.0)
        self._cones.zero.add(rows, root, -identity)

        def blocks(share: np.ndarray, width: int) -> tuple[Affine, np.ndarray]:
            cone, index = self._cones.semidefinite(size + width), places(size + width)
            entries = cone.extend(np.zeros((len(share), index.max() + 1)))
            cone.add(entries[:, packed(index[:size, :size])], share, 1.0)
            cone.add(entries[:, np.diagonal(index)[size:]], root, 1.0)
            return cone, entries[:, index[:size, size:]]

        cone, corner = blocks(shares[:count], n)
        cone.add_blocks(corner, chain, exits.mT[:, None])
        if constant.any():
            cone, corner = blocks(shares[count:], size)
            cone.shift(corner, constant)

    def _effort(self) -> tuple[np.ndarray, np.ndarray]:
        gains = self._gains[self._gains >= 0].reshape(-1, self._gains.shape[2])
        squares, cone = self._unknowns.new(len(gains)), self._cones.second_order(2 + gains.shape[1])
        rows = cone.extend(np.tile(np.r_[1.0, -1.0, np.zeros(gains.shape[1])], (len(gains), 1)))
        cone.add(rows[:, :2], squares[:, None], 1.0)
        cone.add(rows[:, 2:], gains, 2.0)
        return squares, np.full(len(gains), 1 / len(self._gains))
