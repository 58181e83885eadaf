"""Diagonal Hamiltonians as arrays: a coefficient on each product of Z."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pace_pl.algebra import words as word_rows
from pace_pl.algebra.arrays import add_up, check_precision, real_array
from pace_pl.errors import InputError
from pace_pl.tracing import Array, constant, is_traced, namespace

if TYPE_CHECKING:
    from pennylane import Hamiltonian
    from pennylane.operation import Operator
    from pennylane.pauli import PauliSentence

Word = tuple[int, ...]
# Coefficients this far below the largest are what rounding leaves of terms that cancel.
_CANCELLED = 1e-13
_MAX_MATRIX_WIRES = 10


class Basis:
    """Products of Z: the identity, each Z, the pairs in order, then any longer products.

    It is compared by value, so that a compiled function serves every model with the same terms.
    """

    def __init__(self, qubits: int, longer: np.ndarray) -> None:
        self.qubits, self._longer = qubits, longer
        self._key = (qubits, longer.shape, longer.astype(np.int32).tobytes())

    def __len__(self) -> int:
        return 1 + self.qubits + len(self._longer)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basis) and self._key == other._key

    @classmethod
    def spanning(cls, qubits: int, words: np.ndarray) -> tuple["Basis", np.ndarray]:
        """Return the basis that holds `words`, and the place of each in it."""
        shortest = np.arange(word_rows.NONE, qubits)[:, None]
        found, places = word_rows.distinct(word_rows.stack([shortest, words]))
        longer = found[1 + qubits :]
        return cls(qubits, longer if len(longer) else np.empty((0, 2), int)), places[1 + qubits :]

    @cached_property
    def rows(self) -> np.ndarray:
        """Every word, padded."""
        return word_rows.stack([np.arange(word_rows.NONE, self.qubits)[:, None], self._longer])

    @cached_property
    def edges(self) -> np.ndarray:
        """The pairs (a, b), with a < b."""
        return self._longer[word_rows.lengths(self._longer) == 2, -2:].astype(np.int64)

    @cached_property
    def words(self) -> tuple[Word, ...]:
        return tuple(tuple(q for q in row if q != word_rows.NONE) for row in self.rows.tolist())

    def signs(self, bits: Array) -> Array:
        """Return the value of every word on each row of `bits`."""
        xp = namespace(bits)
        spins = xp.concatenate([1.0 - 2.0 * bits, xp.ones((*bits.shape[:-1], 1))], axis=-1)
        signs = spins[..., self.rows[:, 0]]  # padding picks the final 1
        for column in self.rows.T[1:]:
            signs = signs * spins[..., column]
        return signs

    def values(self, coefficients: Array, bits: Array) -> Array:
        """Return `signs(bits) @ coefficients`, in bounded memory where nothing is traced."""
        step = max(2**22 // len(self), 1)
        if is_traced(bits) or bits.ndim == 1 or len(bits) <= step:
            return self.signs(bits) @ coefficients
        parts = [
            self.signs(bits[at : at + step]) @ coefficients for at in range(0, len(bits), step)
        ]
        return namespace(coefficients).concatenate(parts)


@dataclass(frozen=True, eq=False)
class Ising:
    """`constant + Σ fields[q]·Z_q + Σ couplings[e]·Z_a·Z_b`, and any longer products."""

    basis: Basis
    coefficients: Array  # one for each word, NumPy or traced

    @classmethod
    def of_terms(cls, qubits: int, words: np.ndarray, coefficients: Array) -> "Ising":
        """Add up like terms. Those that cancel are dropped, or if traced are set to exactly 0."""
        basis, places = Basis.spanning(qubits, words)
        total = add_up(coefficients, places, len(basis))
        sizes = namespace(total).abs(total) * (np.arange(len(basis)) > 0)
        is_rounding = namespace(total).logical_and(sizes <= _CANCELLED * sizes.max(), sizes > 0)
        total = total - namespace(total).where(is_rounding, constant(total), 0.0)
        if is_traced(total):
            return cls(basis, total)
        if total[1 + qubits :].all():
            return cls(basis, total)
        return cls.of_terms(qubits, basis.rows[total != 0], total[total != 0])

    @classmethod
    def of_operator(cls, operator: "Operator", wires: Sequence[Hashable]) -> "Ising":
        """Read a diagonal PennyLane operator. Qubit q is `wires[q]`."""
        qubit = {wire: q for q, wire in enumerate(wires)}
        rows, values = [np.empty((0, 1), int)], []
        for word, value in pauli_terms(operator).items():
            if set(word.values()) - {"Z"}:
                if is_traced(value) or abs(value) > 1e-12:
                    raise InputError(
                        f"The cost Hamiltonian is not diagonal: it has the term {word}. QAOA's "
                        "phase takes products of Z alone. X and Y belong in the mixer."
                    )
                continue
            if unknown := [wire for wire in word if wire not in qubit]:
                raise InputError(f"The Hamiltonian acts on wires {unknown}, outside {list(wires)}.")
            rows.append(np.array([[qubit[wire] for wire in word]], int))
            check_precision(value, "A coefficient")
            values.append(value.real if is_traced(value) else np.real_if_close(value))
        return cls.of_terms(len(wires), word_rows.stack(rows), real_array(values, "A coefficient"))

    @property
    def qubits(self) -> int:
        return self.basis.qubits

    @property
    def constant(self) -> Array:
        return self.coefficients[0]

    @property
    def fields(self) -> Array:
        return self.coefficients[1 : 1 + self.qubits]

    @property
    def edges(self) -> np.ndarray:
        return self.basis.edges

    @property
    def couplings(self) -> Array:
        return self.coefficients[1 + self.qubits :][: len(self.edges)]

    @property
    def present(self) -> np.ndarray:
        """Which words after the identity have a coefficient that is, or may be, non-zero."""
        if is_traced(self.coefficients):
            return np.ones(len(self.basis) - 1, bool)
        return np.asarray(self.coefficients)[1:] != 0

    @property
    def terms(self) -> int:
        """Pauli terms, the identity left out."""
        return int(self.present.sum())

    @property
    def local_field(self) -> Array:
        """The root mean square of the field that a qubit feels in a uniformly random string."""
        squares = word_rows.lengths(self.basis.rows) @ self.coefficients**2
        return (squares / max(self.qubits, 1)) ** 0.5

    def divided_by(self, scale: Array | float) -> "Ising":
        return replace(self, coefficients=self.coefficients / scale)

    def energies(self, bits: Array) -> Array:
        """Return the energy of each row of `bits`."""
        return self.basis.values(self.coefficients, bits if is_traced(bits) else np.asarray(bits))

    def to_hamiltonian(self, wires: Sequence[Hashable] | None = None) -> "Hamiltonian":
        """Return the same model as a `qml.Hamiltonian`, by default on wires 0 … n - 1."""
        import pennylane as qml

        kept = np.flatnonzero(np.r_[True, self.present])
        values = self.coefficients[kept]
        with qml.QueuingManager.stop_recording():
            words = [z_product(self.basis.words[at], wires) for at in kept]
            return qml.Hamiltonian(values if is_traced(values) else values.tolist(), words)


def z_product(word: Word, wires: Sequence[Hashable] | None = None) -> "Operator":
    """Return a word as a PennyLane operator."""
    import pennylane as qml

    labels = [wires[q] if wires else q for q in word or (0,)]
    if not word:
        return qml.Identity(labels)
    return qml.prod(*map(qml.Z, labels)) if len(word) > 1 else qml.Z(labels)


def pauli_terms(operator: "Operator") -> "PauliSentence":
    """Return an operator as a sum of Pauli words. Projectors and matrices are decomposed."""
    import pennylane as qml

    if operator.pauli_rep is not None:
        return operator.pauli_rep
    if isinstance(operator, qml.ops.Sum):
        return sum(map(pauli_terms, operator.operands), qml.pauli.PauliSentence())
    if isinstance(operator, qml.ops.SProd):
        return pauli_terms(operator.base) * operator.scalar
    if len(operator.wires) > _MAX_MATRIX_WIRES or not operator.has_matrix:
        raise InputError(f"{operator!s:.80} cannot be read. Write it as a sum of Pauli words.")
    return qml.pauli_decompose(
        operator.matrix(), wire_order=operator.wires, pauli=True, check_hermitian=False
    )


def on_one_basis(models: Sequence[Ising]) -> tuple[Basis, Array]:
    """Return a basis that holds every model, and a row of coefficients for each."""
    qubits = max(model.qubits for model in models)
    basis, places = Basis.spanning(qubits, word_rows.stack([m.basis.rows for m in models]))
    places = places + len(basis) * np.repeat(range(len(models)), [len(m.basis) for m in models])
    values = [model.coefficients for model in models]
    table = add_up(namespace(*values).concatenate(values), places, len(models) * len(basis))
    return basis, table.reshape(len(models), len(basis))
