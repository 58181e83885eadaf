"""Gates of one angle θ that are `exp(-iθ/2 · Σ scale·word)` for commuting Pauli words."""

from collections.abc import Hashable, Mapping
from typing import Any

import pennylane as qml

Letters = Mapping[Hashable, str]  # a Pauli word: X, Y or Z on each of its wires

_GENERATORS: dict[str, dict[str, float]] = {
    "GlobalPhase": {"": 2},
    "RX": {"X": 1},
    "RY": {"Y": 1},
    "RZ": {"Z": 1},
    "PhaseShift": {"Z": 1, "I": -1},
    "IsingXX": {"XX": 1},
    "IsingYY": {"YY": 1},
    "IsingZZ": {"ZZ": 1},
    "IsingXY": {"XX": -0.5, "YY": -0.5},
    "SingleExcitation": {"XY": -0.5, "YX": 0.5},
    "CRX": {"IX": 0.5, "ZX": -0.5},
    "CRY": {"IY": 0.5, "ZY": -0.5},
    "CRZ": {"IZ": 0.5, "ZZ": -0.5},
    "ControlledPhaseShift": {"II": -0.5, "ZI": 0.5, "IZ": 0.5, "ZZ": -0.5},
}
NAMED = frozenset(_GENERATORS)
ROTATIONS = NAMED | {"MultiRZ", "PauliRot"}
_BY_WORD = {
    "X": qml.RX,
    "Y": qml.RY,
    "Z": qml.RZ,
    "XX": qml.IsingXX,
    "YY": qml.IsingYY,
    "ZZ": qml.IsingZZ,
}


def generator(gate: Any) -> list[tuple[Letters, float]]:
    """The words of one of the ROTATIONS, each with its scale."""
    words = _GENERATORS.get(gate.name) or {
        gate.hyperparameters.get("pauli_word", "Z" * len(gate.wires)): 1
    }
    return [
        ({wire: x for wire, x in zip(gate.wires, word, strict=False) if x != "I"}, scale)
        for word, scale in words.items()
    ]


def rotation(angle: Any, letters: Letters) -> Any:
    """`exp(-i·angle/2·word)` under its simplest name."""
    word, wires = "".join(letters.values()), list(letters)
    if word in _BY_WORD:
        return _BY_WORD[word](angle, wires)
    if not word:
        return qml.GlobalPhase(angle / 2)
    return qml.PauliRot(angle, word, wires) if word.strip("Z") else qml.MultiRZ(angle, wires)
