"""Ising models, and their translation from quadratic forms in bits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

# Coefficients this far below the largest are what rounding leaves of terms that cancel.
_CANCELLED = 1e-13


@dataclass(frozen=True, eq=False)
class Ising:
    """`constant + Σ fields[q]·Z_q + Σ couplings[e]·Z_a·Z_b`, with (a, b) = `edges[e]`, a < b."""

    constant: float
    fields: np.ndarray
    edges: np.ndarray
    couplings: np.ndarray

    @classmethod
    def from_quadratic(cls, form: sparse.sparray) -> "Ising":
        """From `xᵀ·form·x`, where `x = (1, y)` and `y = (1 - Z) / 2`."""
        qubits = form.shape[0] - 1
        column = np.r_[1.0, np.full(qubits, 0.5)]
        to_spins = sparse.hstack(
            [column[:, None], -0.5 * sparse.eye_array(qubits + 1, qubits, k=-1)], format="csr"
        )
        spins = to_spins.T @ form @ to_spins
        upper = sparse.triu(spins + spins.T, k=1, format="csr")
        upper.data[np.abs(upper.data) <= _CANCELLED * np.abs(upper.data).max(initial=0.0)] = 0
        upper.eliminate_zeros()
        upper.sort_indices()
        pairs = upper[1:, 1:].tocoo()
        return cls(
            constant=float(spins.trace()),
            fields=upper[:1, 1:].toarray()[0],
            edges=np.column_stack([pairs.row, pairs.col]).astype(np.int64),
            couplings=pairs.data,
        )

    @property
    def qubits(self) -> int:
        return len(self.fields)

    @property
    def terms(self) -> int:
        """Pauli terms with a non-zero coefficient, the identity left out."""
        return int(np.count_nonzero(self.fields)) + len(self.couplings)

    @property
    def local_field(self) -> float:
        """The root mean square of the field that a qubit feels in a uniformly random string."""
        squares = self.fields @ self.fields + 2 * self.couplings @ self.couplings
        return float(np.sqrt(squares / max(self.qubits, 1)))

    def divided_by(self, scale: float) -> "Ising":
        return Ising(self.constant / scale, self.fields / scale, self.edges, self.couplings / scale)

    def energies(self, bits: np.ndarray) -> np.ndarray:
        """The energy of each row of `bits`."""
        spins = 1.0 - 2.0 * np.asarray(bits)
        matrix = sparse.csr_array((self.couplings, self.edges.T), shape=(self.qubits,) * 2)
        return self.constant + ((self.fields + spins @ matrix) * spins).sum(axis=-1)

    def to_hamiltonian(self) -> Any:
        """The same model as a `qml.Hamiltonian` on wires 0 … n - 1."""
        import pennylane as qml

        active = np.flatnonzero(self.fields).tolist()
        with qml.QueuingManager.stop_recording():
            words = [qml.Identity(0), *(qml.Z(q) for q in active)]
            words += [qml.Z(a) @ qml.Z(b) for a, b in self.edges.tolist()]
            coefficients = [self.constant, *self.fields[active].tolist(), *self.couplings.tolist()]
            return qml.Hamiltonian(coefficients, words)
