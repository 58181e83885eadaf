"""The layered form to which every circuit is reduced, and which every method simulates.

Each site starts in the uniform superposition of its d states. Layer l then applies

    exp(-i/2 · (Σ_q fields[l, q]·Z_q + Σ_e couplings[l, e]·Z_a·Z_b))

and, on each site s, `exp(-i/2 · mixers[l, s] · (J - I))`, where J is the d by d matrix of ones.
On a lone qubit these are Hadamard, RZ, IsingZZ and RX, with the gates' own angles.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Site:
    """A site is a group of qubits with one bit set, or with none if it `allows_empty`."""

    qubits: tuple[int, ...]
    allows_empty: bool = True

    @property
    def states(self) -> np.ndarray:
        """Return the bits of each state, (d, len(qubits)), with the empty state first."""
        width = len(self.qubits)
        return np.eye(width + 1, width, k=-1, dtype=np.uint8)[0 if self.allows_empty else 1 :]


@dataclass(frozen=True)
class Structure:
    """Describe a circuit without its angles. It is hashable, so plans are cached on it."""

    sites: tuple[Site, ...]  # they partition qubits 0 … n - 1
    edges: tuple[tuple[int, int], ...]  # qubit pairs, a < b, each once
    layers: int
    # Layers that hold no coupling gate: their couplings are 0, and their gradient is not read.
    uncoupled: frozenset[int] = frozenset()

    @property
    def qubits(self) -> int:
        return sum(len(site.qubits) for site in self.sites)


class Angles(NamedTuple):
    """Hold the gate angles, which may have a leading axis of points."""

    fields: np.ndarray  # (layers, qubits)
    couplings: np.ndarray  # (layers, edges)
    mixers: np.ndarray  # (layers, sites)
