"""Read an operator as Pauli words, and group them into sums that one basis can measure."""

import itertools
import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.typing import TensorLike

from pace_pl.simulator.accumulation import accumulate
from pace_pl.simulator.measurements import ZSum
from pace_pl.simulator.queries import Word
from pace_pl.simulator.unsupported import UnsupportedError
from pace_pl.tracing import is_traced

Basis = dict[int, str]  # X, Y or Z for each qubit that is measured
_Group = tuple[Basis, list[Word], list[TensorLike]]  # and the coefficients, as scalars or vectors


class DiagonalTerms(NamedTuple):
    """Hold `Σ weights[t] · Π Z` over the qubits of `words[t]`, after a change to `basis`."""

    basis: Basis
    words: tuple[Word, ...]  # distinct; the empty word holds the constant
    weights: TensorLike

    def on_shots(self, bits: TensorLike) -> TensorLike:
        """Return the value on each row of bits."""
        spins = 1.0 - 2.0 * bits
        total = np.zeros(len(bits))
        for at, word in enumerate(self.words):
            total = total + self.weights[at] * spins[:, np.array(word, int)].prod(axis=1)
        return total

    def on_outcomes(self, qubits: Sequence[int]) -> TensorLike:
        """Return the value on each outcome of these qubits."""
        total = np.zeros(2 ** len(qubits))
        for at, word in enumerate(self.words):
            total = total + self.weights[at] * signs(word, qubits)
        return total


def signs(word: Word, qubits: Sequence[int]) -> np.ndarray:
    """Return a product of Z on each outcome of these qubits, with the first as the highest bit."""
    mask = sum(1 << (len(qubits) - 1 - qubits.index(q)) for q in word)
    return 1.0 - 2.0 * (np.bitwise_count(np.arange(2 ** len(qubits)) & mask) & 1)


def read(
    observable: Operator, qubit: Mapping[Hashable, int], *, squared: bool = False
) -> list[DiagonalTerms]:
    """Split the observable, or its square, into a few bases. The first also has the idle wires."""
    groups: list[_Group]
    if isinstance(observable, ZSum):
        words = [_word(word, qubit) for word in observable.hyperparameters["words"]]
        groups = [({}, words, list(observable.data))]
    elif (terms := sentence(observable)) is None:
        raise cannot_measure(observable)
    else:
        groups = _grouped(terms @ terms if squared else terms, qubit)
    every = dict.fromkeys((qubit[wire] for wire in observable.wires), "Z")
    return [
        _terms(basis if at else every | basis, words, values)
        for at, (basis, words, values) in enumerate(groups)
    ]


def join(bases: list[Basis], basis: Basis) -> int:
    """Merge a basis into the first that agrees with it, or append it. Return its position."""
    for place, other in enumerate(bases):
        if all(other.get(q, letter) == letter for q, letter in basis.items()):
            other.update(basis)
            return place
    bases.append(dict(basis))
    return len(bases) - 1


def cannot_measure(what: Operator | MeasurementProcess) -> UnsupportedError:
    return UnsupportedError(f"measure {' '.join(str(what).split())[:80]}")


def _word(wires: Iterable[Hashable], qubit: Mapping[Hashable, int]) -> Word:
    return tuple(sorted(qubit[wire] for wire in wires))


def _grouped(terms: PauliSentence, qubit: Mapping[Hashable, int]) -> list[_Group]:
    if all(letter == "Z" for word in terms for letter in word.values()):
        return [({}, [_word(word, qubit) for word in terms], list(terms.values()))]
    bases: list[Basis] = []
    members: dict[int, list[PauliWord]] = {}
    # Words of one letter go first, so that an Ising model with a field in X takes two bases.
    for word in sorted(terms, key=lambda word: (len({*word.values()}), sorted(word.values())[:1])):
        place = join(bases, {qubit[wire]: letter for wire, letter in word.items()})
        members.setdefault(place, []).append(word)
    return [
        (basis, [_word(word, qubit) for word in words], [terms[word] for word in words])
        for basis, words in zip(bases, members.values(), strict=True)
    ]


def _terms(basis: Basis, words: list[Word], values: list[TensorLike]) -> DiagonalTerms:
    column = {word: at for at, word in enumerate(dict.fromkeys(words))}
    targets = np.array([column[word] for word in words], int)
    return DiagonalTerms(basis, tuple(column), accumulate(values, targets, len(column)))


_WIDEST_MATRIX = 2
_WIDEST_PRODUCT = 4  # of matrices: it has up to four times the words for each further wire
_ROUNDING = 1e-15


def sentence(op: Operator) -> PauliSentence | None:
    """Return the operator's Pauli words, or None if it holds a matrix on more than two wires."""
    if op.pauli_rep is not None:
        return op.pauli_rep
    if isinstance(op, qml.ops.SProd):
        base = sentence(op.base)
        return base and PauliSentence({word: op.scalar * value for word, value in base.items()})
    is_sum = isinstance(op, qml.ops.Sum)
    if is_sum or (isinstance(op, qml.ops.Prod) and len(op.wires) <= _WIDEST_PRODUCT):
        parts = [sentence(operand) for operand in op.operands]
        if any(part is None for part in parts):
            return None
        return reduce(operator.add if is_sum else operator.matmul, parts)
    return _of_matrix(op) if op.has_matrix and len(op.wires) <= _WIDEST_MATRIX else None


def _of_matrix(op: Operator) -> PauliSentence:
    matrix, found = op.matrix(), PauliSentence()
    for letters in itertools.product("IXYZ", repeat=len(op.wires)):
        word = PauliWord(dict(zip(op.wires, letters, strict=True)))
        value = qml.math.sum(matrix * word.to_mat(op.wires).conj()) / len(matrix)
        if is_traced(value) or np.abs(value) > _ROUNDING * np.abs(matrix).max():
            found[word] = value
    return found
