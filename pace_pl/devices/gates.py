"""Writing any of PennyLane's operations in simpler ones."""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations
from typing import Any

import pennylane as qml

_NO_EFFECT = frozenset({"Identity", "GlobalPhase", "Barrier"})


def spelled_out(operations: Iterable[Any], keep: Callable[[Any], bool]) -> Iterator[Any]:
    """The same circuit up to a phase, in operations that pass `keep` or cannot be broken down."""
    for op in operations:
        if op.name in _NO_EFFECT:
            continue
        with qml.QueuingManager.stop_recording():
            parts = None if keep(op) else _parts(op)
        yield from [op] if parts is None else spelled_out(parts, keep)


def _parts(op: Any) -> list[Any] | None:
    if op.name == "MultiRZ" and len(op.wires) == 2:  # the compilers know that these commute
        return [qml.IsingZZ(op.data[0], op.wires)]
    if op.name == "CZ":  # PennyLane's own takes two CNOTs
        return [qml.Hadamard(op.wires[1]), qml.CNOT(op.wires), qml.Hadamard(op.wires[1])]
    if isinstance(op, qml.ops.Exp) and (rotations := _commuting_rotations(op)) is not None:
        return rotations
    if isinstance(op, qml.ops.Adjoint) and isinstance(op.base, qml.ops.Exp):
        parts = _parts(op.base)
        return parts and [qml.adjoint(part, lazy=False) for part in parts[::-1]]
    if isinstance(op, qml.ops.Pow) and isinstance(op.base, qml.ops.Evolution) and op.z % 1 == 0:
        return [qml.evolve(op.base.base, op.z * op.base.data[0])]
    try:
        return op.decomposition() if op.has_decomposition else None
    except qml.exceptions.DecompositionUndefinedError:
        return None


def _commuting_rotations(op: Any) -> list[Any] | None:
    """`exp(-i·t·H)` term by term, which is exact where the terms commute."""
    terms = op.base.pauli_rep
    if terms is None or not all(a.commutes_with(b) for a, b in combinations(terms, 2)):
        return None
    if isinstance(op, qml.ops.Evolution):
        time = op.data[0]
    elif qml.math.is_abstract(op.coeff) or qml.math.allclose(qml.math.real(op.coeff), 0):
        time = -qml.math.imag(op.coeff)
    else:
        return None
    return [
        qml.PauliRot(2 * time * qml.math.real(weight), "".join(word.values()), list(word))
        for word, weight in terms.items()
        if word
    ]
