"""A matrix product state that takes all the couplings of a few sites in one sweep.

Those couplings are a sum, over the states c of the controlling sites, of products of one-site
diagonals. The sweep applies that sum and cuts each bond back by the leading eigenvectors of the
exact reduced density matrix, which is the best cut of that bond. No site is ever swapped.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_NEGLIGIBLE = 1e-14  # a weight that rounding cannot tell from zero


class Cut(NamedTuple):
    """Hold the eigenvectors of one bond's density matrix, split into kept and dropped ones."""

    tensor: np.ndarray  # the kept ones, as the site's new isometry
    dropped: np.ndarray
    weights: np.ndarray  # all the eigenvalues, ascending
    weight: float  # the sum of the kept eigenvalues

    def rest(self, matrix: np.ndarray) -> np.ndarray:
        """Project the matrix on the kept eigenvectors, and normalise it."""
        return self.tensor.reshape(len(matrix), -1).conj().T @ matrix / self.weight**0.5


class Swept(NamedTuple):
    """Record what one call of `apply_diagonals` did to the sites from `first`."""

    first: int
    before: list[np.ndarray]
    cuts: list[Cut]
    last: np.ndarray  # the new tensor of the last site
    norm: np.ndarray  # of the sites beyond it


class MatrixState:
    """Hold tensors (left bond, state, right bond), which start as the uniform superposition."""

    def __init__(self, states: Sequence[int], bond: int) -> None:
        self.tensors = [np.full((1, d, 1), d**-0.5, dtype=complex) for d in states]
        self.fidelity = 1.0  # the product of the weights kept at every cut
        self._bond = bond
        self._norms = [np.ones((1, 1), dtype=complex)]  # `norm` of the last bonds, right to left

    def copy(self) -> "MatrixState":
        """Return a copy that shares the tensors, which are replaced but never written to."""
        twin = copy.copy(self)
        twin.tensors, twin._norms = list(self.tensors), list(self._norms)
        return twin

    def apply_gate(self, site: int, unitary: np.ndarray) -> None:
        self.tensors[site] = unitary @ self.tensors[site]

    def apply_diagonals(self, first: int, diagonals: Sequence[np.ndarray]) -> Swept:
        """Apply Σ_c ⊗_k diag(diagonals[k][c]) to the sites from `first`.

        Sites before `first` must be left isometries. All before the last one touched become so.
        """
        last, branches = first + len(diagonals) - 1, len(diagonals[0])
        before, beyond, cuts = self.tensors[first : last + 1], self.norm(last + 1), []
        overlaps = overlaps_from(before, diagonals, beyond)
        del self._norms[len(self.tensors) - last :]

        carry = np.repeat(np.eye(len(before[0]), dtype=complex), branches, axis=0)
        for tensor, diagonal in zip(before[:-1], diagonals, strict=False):
            grown = grow(carry, tensor, diagonal)
            matrix = grown.reshape(len(grown) * tensor.shape[1], -1)
            cuts.append(self._cut(matrix @ overlaps.pop() @ matrix.conj().T, len(grown)))
            carry = cuts[-1].rest(matrix)
        self.tensors[first:last] = [cut.tensor for cut in cuts]
        self.tensors[last] = grow(carry, before[-1], diagonals[-1]).sum(axis=2)
        return Swept(first, before, cuts, self.tensors[last], beyond)

    def _cut(self, density: np.ndarray, left: int) -> Cut:
        weights, vectors = np.linalg.eigh(density)
        dropped = max(len(weights) - self._bond, int(weights.searchsorted(_NEGLIGIBLE)))
        weight = float(weights[dropped:].sum())
        self.fidelity *= min(weight, 1.0)
        kept = vectors[:, dropped:].copy().reshape(left, len(weights) // left, -1)
        return Cut(kept, vectors[:, :dropped].copy(), weights, weight)

    def norm(self, site: int) -> np.ndarray:
        """Return the overlaps [ket, bra] of the states of all sites from this one on."""
        while len(self._norms) <= len(self.tensors) - site:
            self._norms.append(norm_from(self.tensors[-len(self._norms)], self._norms[-1]))
        return self._norms[len(self.tensors) - site]

    def sample(self, shots: int, rng: np.random.Generator) -> np.ndarray:
        """Draw (shots, sites) states. All sites but the last must be left isometries."""
        drawn = np.empty((shots, len(self.tensors)), dtype=np.int16)
        rest, every = np.ones((shots, 1), dtype=complex), np.arange(shots)
        for site in reversed(range(len(self.tensors))):
            options = rest @ self.tensors[site].transpose(1, 2, 0)
            weights = np.vecdot(options, options).real
            bounds = weights.cumsum(axis=0)
            drawn[:, site] = chosen = (bounds[:-1] <= rng.random(shots) * bounds[-1]).sum(axis=0)
            rest = options[chosen, every] / np.sqrt(weights[chosen, every, None])
        return drawn


def grow(carry: np.ndarray, tensor: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Extend [new bond, branch, old bond] by one site, to [new bond, state, branch, old bond]."""
    left, states, right = tensor.shape
    grown = carry.reshape(-1, left) @ tensor.reshape(left, -1)
    return (grown.reshape(-1, len(diagonal), states, right) * diagonal[..., None]).swapaxes(1, 2)


def norm_from(tensor: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Extend the overlaps [ket, bra] of the right-hand states by one site."""
    return (tensor @ after).reshape(len(tensor), -1) @ tensor.reshape(len(tensor), -1).conj().T


def overlaps_from(
    tensors: Sequence[np.ndarray], diagonals: Sequence[np.ndarray], beyond: np.ndarray
) -> list[np.ndarray]:
    """Return the overlaps of all that follows each site of a sweep, from last site to first."""
    overlaps = [np.tile(beyond, (len(diagonals[0]),) * 2)]
    for tensor, diagonal in zip(tensors[:0:-1], diagonals[:0:-1], strict=True):
        overlaps.append(_overlap(tensor, diagonal, overlaps[-1]))
    return overlaps


def _overlap(tensor: np.ndarray, diagonal: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Extend the overlaps [(c, bond), (c', bond')] of the right-hand states by one site."""
    left, states, right = tensor.shape
    branches = len(diagonal)
    kets = tensor * diagonal[:, None, :, None]  # [c, left, state, right]
    half = kets.reshape(branches, -1, right) @ after.reshape(branches, right, -1)
    half = half.reshape(-1, states, branches, right).transpose(2, 0, 1, 3)
    whole = half.reshape(branches, -1, states * right) @ kets.conj().reshape(branches, left, -1).mT
    return whole.swapaxes(0, 1).reshape(branches * left, -1)
