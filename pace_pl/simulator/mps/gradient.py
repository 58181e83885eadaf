"""Carry the slopes of a result back through the steps that made a matrix product state.

This is reverse-mode differentiation of the truncated evolution, cuts included. Treating a cut as a
projection on the tangent space is cheaper, but on the grids' circuits it is 2 to 50
times as far from the exact gradient.
"""

from collections.abc import Sequence

import numpy as np

from pace_pl.simulator.mps.state import Cut, Swept, grow, norm_from, overlaps_from

# Where a kept weight meets a dropped one the true derivative diverges, though the exact circuit's
# does not. Gaps below this share of the dropped weight are smoothed away.
_SOFT_GAP = 0.3


class Slopes:
    """Hold the derivatives of f in each tensor A and some norms N: δf = Re Σ S·δA + ½ Σ T·δN."""

    def __init__(self, tensors: Sequence[np.ndarray]) -> None:
        self.tensors = [np.zeros_like(tensor) for tensor in tensors]
        self._norms: dict[int, np.ndarray] = {}

    def add_norm(self, site: int, slopes: np.ndarray) -> None:
        """Add Hermitian slopes in `MatrixState.norm(site)`. They reach the tensors when needed."""
        self._norms[site] = self._norms.get(site, 0) + slopes

    def settle(self, first: int, tensors: Sequence[np.ndarray], beyond: np.ndarray) -> None:
        """Pass the slopes in norms on through these tensors, which the norm `beyond` follows."""
        end = first + len(tensors)
        start = min(end, min(self._norms, default=end))
        norms = [beyond]
        for site in range(end - 1, start, -1):
            norms.append(norm_from(tensors[site - first], norms[-1]))
        for site in range(start, end):
            by_state = tensors[site - first].swapaxes(0, 1)
            half = self._norms.pop(site) @ by_state.conj()
            self.tensors[site] = self.tensors[site] + (half @ norms.pop().T).swapaxes(0, 1)
            self.add_norm(site + 1, (by_state.mT @ half).sum(axis=0))
        self._norms.pop(len(self.tensors), None)

    def normalise(self, last: np.ndarray) -> None:
        """Allow for a division by the state's norm, which its last tensor holds."""
        self.tensors[-1] = self.tensors[-1] - np.sum(self.tensors[-1] * last).real * last.conj()

    def through_gates(
        self, before: Sequence[np.ndarray], gates: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Move back over a unitary on every site, and return the slopes in their entries."""
        by_entry = [(s @ a.mT).sum(axis=0) for s, a in zip(self.tensors, before, strict=True)]
        self.tensors = [gate.T @ s for gate, s in zip(gates, self.tensors, strict=True)]
        self.settle(0, before, np.ones((1, 1)))  # unitaries change no norm
        return by_entry

    def through_sweep(self, swept: Swept, diagonals: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Move back over `apply_diagonals`, and return each diagonal times its own slopes."""
        first, branches = swept.first, len(diagonals[0])
        self.settle(first, [*(cut.tensor for cut in swept.cuts), swept.last], swept.norm)
        overlaps = overlaps_from(swept.before, diagonals, swept.norm)[::-1]
        by_kets, by_overlaps = self._through_cuts(swept, diagonals, overlaps)
        products, pulled = [], None
        for at, (tensor, diagonal) in enumerate(zip(swept.before, diagonals, strict=True)):
            spread = diagonal[:, None, :, None]
            if pulled is not None:
                by_ket, pulled = _through_overlap(pulled, tensor * spread, overlaps[at])
                by_kets[at] += by_ket
            if at < len(by_overlaps):
                pulled = by_overlaps[at] if pulled is None else pulled + by_overlaps[at]
            by_ket = by_kets[at] * spread
            self.tensors[first + at] = by_ket.sum(axis=0)
            products.append((by_ket * tensor).sum(axis=(1, 3)))
        if pulled is not None:
            pulled = pulled.reshape(branches, len(swept.norm), branches, -1).sum(axis=(0, 2))
            self.add_norm(first + len(diagonals), pulled)
        return products

    def _through_cuts(
        self, swept: Swept, diagonals: Sequence[np.ndarray], overlaps: Sequence[np.ndarray]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the slopes in each tensor times its diagonal, and in each cut's overlaps."""
        branches, width = len(diagonals[0]), len(swept.before[0])
        carries, matrices = [np.repeat(np.eye(width, dtype=complex), branches, axis=0)], []
        for tensor, diagonal, cut in zip(swept.before, diagonals, swept.cuts, strict=False):
            matrices.append(grow(carries[-1], tensor, diagonal).reshape(len(cut.weights), -1))
            carries.append(cut.rest(matrices[-1]))
        by_kets, by_overlaps = [], []
        by_grown = self.tensors[swept.first + len(swept.cuts)][None]  # [branch, bond, state, bond]
        for at in range(len(swept.cuts), -1, -1):
            tensor = swept.before[at]
            by_grown = by_grown.reshape(len(by_grown), -1, tensor[0].size)
            carry = carries[at].reshape(-1, branches, len(tensor)).transpose(1, 2, 0)
            by_kets.append((carry @ by_grown).reshape(branches, *tensor.shape))
            if at:
                kets = (tensor * diagonals[at][:, None, :, None]).reshape(branches, len(tensor), -1)
                by_rest = (by_grown @ kets.mT).swapaxes(0, 1).reshape(by_grown.shape[1], -1)
                by_kept = self.tensors[swept.first + at - 1].reshape(-1, len(by_rest))
                by_matrix, by_overlap = _through_cut(
                    swept.cuts[at - 1], matrices[at - 1], overlaps[at - 1], by_kept, by_rest
                )
                by_overlaps.append(by_overlap)
                by_grown = by_matrix.reshape(len(by_matrix), branches, -1).swapaxes(0, 1)
        return by_kets[::-1], by_overlaps[::-1]


def _through_cut(
    cut: Cut, matrix: np.ndarray, overlap: np.ndarray, by_kept: np.ndarray, by_rest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes in the matrix and the overlap. Rotating the kept space has no effect."""
    kept, dropped = cut.tensor.reshape(len(matrix), -1), cut.dropped
    count, bra = dropped.shape[1], matrix.conj()
    by_rest = by_rest / cut.weight**0.5
    by_matrix = kept.conj() @ by_rest
    if not count:
        return by_matrix, np.zeros_like(overlap)
    gaps = cut.weights[count:] - cut.weights[:count, None]
    rates = gaps / (gaps**2 + (_SOFT_GAP * cut.weights[:count, None]) ** 2)
    turns = rates * (dropped.T @ (by_kept + bra @ by_rest.conj().T))
    by_density = dropped.conj() @ turns @ kept.T
    half = (by_density + by_density.conj().T) @ bra
    return by_matrix + half @ overlap.T, matrix.T @ half


def _through_overlap(
    slopes: np.ndarray, kets: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn slopes in the overlaps that include a site into those in its kets and in `after`."""
    branches, left, states, right = kets.shape
    half = slopes.reshape(-1, branches, left).swapaxes(0, 1) @ kets.conj().reshape(
        branches, left, -1
    )
    half = half.reshape(branches, -1, right).swapaxes(0, 1).reshape(branches, left * states, -1)
    by_kets = half @ after.reshape(branches, right, -1).mT
    by_after = kets.reshape(branches, -1, right).mT @ half
    return by_kets.reshape(kets.shape), by_after.reshape(after.shape)
