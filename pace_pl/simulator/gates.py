"""Which operations the device runs, and the native gates that they come down to."""

from collections.abc import Iterator, Mapping
from typing import Any

import pennylane as qml

from pace_pl.errors import InputError

_NATIVE = {
    "Hadamard",
    "RZ",
    "IsingZZ",
    "RX",
    "IsingLayer",
    "MixerLayer",
    "ValidState",
    "ValidMixer",
}
_WITHOUT_EFFECT = {"Identity", "GlobalPhase", "Barrier", "WireCut"}
_ROTATIONS = {"Z": qml.RZ, "ZZ": qml.IsingZZ, "X": qml.RX}
_MAX_NESTING = 10  # some decompositions go round in circles


class _UnsupportedError(Exception):
    pass


def native_gates(operation: Any) -> list[Any]:
    """Native gates that equal the operation up to a global phase."""
    if operation.name in _NATIVE:
        return [operation]
    try:
        with qml.QueuingManager.stop_recording():
            return list(_expand(operation, _MAX_NESTING))
    except _UnsupportedError:
        raise InputError(
            f"pace.exact cannot run {operation.name} on wires {operation.wires.tolist()}. It runs "
            "Hadamard, RZ, IsingZZ and RX gates, and operations that decompose into them. "
            "Use lightning.qubit or default.qubit for other circuits."
        ) from None


def _expand(operation: Any, nesting: int) -> Iterator[Any]:
    if operation.name in _NATIVE:
        yield operation
    elif operation.name in ("MultiRZ", "PauliRot"):
        # PennyLane's own decomposition of these would go through CNOTs.
        letters = operation.hyperparameters.get("pauli_word", "Z" * len(operation.wires))
        yield from _rotation(operation.data[0], dict(zip(operation.wires, letters, strict=True)))
    elif operation.name == "Evolution" and _has_one_axis(operation.base.pauli_rep):
        for word, coefficient in operation.base.pauli_rep.items():
            yield from _rotation(2 * coefficient * operation.param, word)
    elif operation.name not in _WITHOUT_EFFECT:
        if not nesting or not operation.has_decomposition:
            raise _UnsupportedError
        for part in operation.decomposition():
            yield from _expand(part, nesting - 1)


def _has_one_axis(sentence: Any) -> bool:
    """Whether a sum of Pauli words uses only one letter, so that its terms commute."""
    return sentence is not None and len({x for word in sentence for x in word.values()}) == 1


def _rotation(angle: Any, letters: Mapping[Any, str]) -> Iterator[Any]:
    wires = [wire for wire, letter in letters.items() if letter != "I"]
    word = "".join(letters[wire] for wire in wires)
    if word in _ROTATIONS:
        yield _ROTATIONS[word](angle, wires)
    elif word:
        raise _UnsupportedError
