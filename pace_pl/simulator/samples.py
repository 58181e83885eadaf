"""Hold measured bit strings compactly."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Samples:
    """Hold distinct bit strings and how often each was seen. Column q is wire q.

    `counts` are whole numbers unless error mitigation has reweighted them. `bits` is unsigned, so
    convert it before arithmetic such as `1 - 2 * bits`.
    """

    bits: np.ndarray  # (distinct, qubits) uint8
    counts: np.ndarray  # (distinct,)

    @classmethod
    def from_shots(cls, shots: np.ndarray) -> "Samples":
        """Count the rows of a (shots, qubits) array."""
        bits, counts = np.unique(np.asarray(shots, dtype=np.uint8), axis=0, return_counts=True)
        return cls(bits, counts)

    @classmethod
    def from_counts(cls, counts: Mapping[str, float]) -> "Samples":
        """Read the result of `qml.counts()`, where wire 0 is the leftmost bit."""
        seen = sorted(text for text in counts if counts[text] > 0)
        bits = np.array([[int(bit) for bit in text] for text in seen], dtype=np.uint8)
        return cls(bits, np.array([counts[text] for text in seen]))

    @property
    def shares(self) -> np.ndarray:
        """Return each string's share of the shots."""
        return self.counts / self.counts.sum()
