"""A matrix product state that takes all the couplings of a few sites in one sweep.

Those couplings are a sum, over the states c of the controlling sites, of products of one-site
diagonals. The sweep applies that sum and cuts each bond back by the leading eigenvectors of the
exact reduced density matrix, which is the best cut of that bond. No site is ever swapped.
"""

from collections.abc import Sequence

import numpy as np

_NEGLIGIBLE = 1e-14  # a weight that rounding cannot tell from zero


class MatrixState:
    """Tensors are (left bond, state, right bond). It starts as the uniform superposition."""

    def __init__(self, states: Sequence[int], bond: int) -> None:
        self.tensors = [np.full((1, d, 1), d**-0.5, dtype=complex) for d in states]
        self.fidelity = 1.0  # the product of the weights kept at every cut
        self._bond = bond
        self._norms = [np.ones((1, 1), dtype=complex)]  # `_norm` of the last bonds, right to left

    def apply_gate(self, site: int, unitary: np.ndarray) -> None:
        self.tensors[site] = unitary @ self.tensors[site]

    def apply_diagonals(self, first: int, diagonals: Sequence[np.ndarray]) -> None:
        """Apply Σ_c ⊗_k diag(diagonals[k][c]) to the sites from `first`.

        Sites before `first` must be left isometries. All before the last one touched become so.
        """
        last, branches = first + len(diagonals) - 1, len(diagonals[0])
        overlaps = [np.tile(self._norm(last + 1), (branches, branches))]
        for site in range(last, first, -1):
            overlaps.append(_overlap(self.tensors[site], diagonals[site - first], overlaps[-1]))
        del self._norms[len(self.tensors) - last :]

        width = len(self.tensors[first])
        carry = np.repeat(np.eye(width, dtype=complex), branches, axis=0)
        for site, diagonal in enumerate(diagonals, first):
            left, states, right = self.tensors[site].shape
            grown = carry.reshape(-1, left) @ self.tensors[site].reshape(left, -1)
            grown = (grown.reshape(-1, branches, states, right) * diagonal[..., None]).swapaxes(
                1, 2
            )
            if site == last:
                self.tensors[site] = grown.sum(axis=2)
            else:
                kept, carry = self._cut(grown.reshape(-1, branches * right), overlaps.pop())
                self.tensors[site] = kept.reshape(len(grown), states, -1)

    def _cut(self, matrix: np.ndarray, overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split `matrix` into an isometry and the normalised rest."""
        weights, vectors = np.linalg.eigh(matrix @ overlap @ matrix.conj().T)
        dropped = max(len(weights) - self._bond, int(weights.searchsorted(_NEGLIGIBLE)))
        weight, kept = float(weights[dropped:].sum()), vectors[:, dropped:]
        self.fidelity *= min(weight, 1.0)
        return kept, kept.conj().T @ matrix / weight**0.5

    def _norm(self, site: int) -> np.ndarray:
        """The overlaps [ket, bra] of the states of all sites from this one on."""
        while len(self._norms) <= len(self.tensors) - site:
            tensor = self.tensors[-len(self._norms)]
            self._norms.append(_overlap(tensor, np.ones((1, tensor.shape[1])), self._norms[-1]))
        return self._norms[len(self.tensors) - site]

    def sample(self, shots: int, rng: np.random.Generator) -> np.ndarray:
        """(shots, sites) states. All sites but the last must be left isometries."""
        drawn = np.empty((shots, len(self.tensors)), dtype=np.int16)
        rest, every = np.ones((shots, 1), dtype=complex), np.arange(shots)
        for site in reversed(range(len(self.tensors))):
            options = rest @ self.tensors[site].transpose(1, 2, 0)
            weights = np.vecdot(options, options).real
            bounds = weights.cumsum(axis=0)
            drawn[:, site] = chosen = (bounds[:-1] <= rng.random(shots) * bounds[-1]).sum(axis=0)
            rest = options[chosen, every] / np.sqrt(weights[chosen, every, None])
        return drawn

    def joint_distributions(self, first: int, others: set[int]) -> dict[int, np.ndarray]:
        """P[state of `first`, state of k] for each k ≥ `first` in `others`, on the same terms."""
        by_state = self.tensors[first].swapaxes(0, 1)
        opened = by_state.mT @ by_state.conj()  # [state of first, ket, bra]
        joint = {first: np.diag((opened * self._norm(first + 1)).sum(axis=(1, 2)).real)}
        for site in range(first + 1, max(others, default=first) + 1):
            by_state = self.tensors[site].swapaxes(0, 1)
            both = by_state.mT @ opened[:, None] @ by_state.conj()
            if site in others:
                joint[site] = (both * self._norm(site + 1)).sum(axis=(2, 3)).real
            opened = both.sum(axis=1)
        return joint


def _overlap(tensor: np.ndarray, diagonal: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Extend the overlaps [(c, bond), (c', bond')] of the right-hand states by one site."""
    left, states, right = tensor.shape
    branches = len(diagonal)
    kets = tensor * diagonal[:, None, :, None]  # [c, left, state, right]
    half = kets.reshape(branches, -1, right) @ after.reshape(branches, right, -1)
    half = half.reshape(-1, states, branches, right).transpose(2, 0, 1, 3)
    whole = half.reshape(branches, -1, states * right) @ kets.conj().reshape(branches, left, -1).mT
    return whole.swapaxes(0, 1).reshape(branches * left, -1)
