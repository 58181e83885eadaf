"""Read an observable as a sum of products of Z."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pace_pl.errors import InputError
from pace_pl.simulator.queries import Word
from pace_pl.simulator.tracing import real


def z_terms(observable: Any, qubit: Mapping[Hashable, int]) -> dict[Word, Any]:
    """The coefficient of each word. The empty word holds the constant."""
    sentence = getattr(observable, "pauli_rep", None)
    if sentence is None or any(letter != "Z" for word in sentence for letter in word.values()):
        raise InputError(
            f"pace.exact cannot measure {str(observable)[:80]}. It measures sums and products of "
            "PauliZ. Rotate the wires first (Hadamard turns X into Z), or use lightning.qubit."
        )
    return {
        tuple(sorted(qubit[wire] for wire in word)): value if type(value) is float else real(value)
        for word, value in sentence.items()
    }


def on_shots(terms: Mapping[Word, Any], bits: Any) -> Any:
    """The observable's value on each row of bits."""
    spins = 1.0 - 2.0 * bits
    total = np.zeros(len(bits))
    for word, coefficient in terms.items():
        total = total + coefficient * spins[:, np.array(word, int)].prod(axis=1)
    return total


def on_outcomes(terms: Mapping[Word, Any], qubits: Sequence[int]) -> Any:
    """The observable's value on each outcome of some qubits, the first being the highest bit."""
    outcomes = np.arange(2 ** len(qubits))
    total = np.zeros(len(outcomes))
    for word, coefficient in terms.items():
        mask = sum(1 << (len(qubits) - 1 - qubits.index(q)) for q in word)
        total = total + coefficient * (1.0 - 2.0 * (np.bitwise_count(outcomes & mask) & 1))
    return total
