"""Writing any of PennyLane's operations in simpler ones."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pennylane as qml

from pace_pl.simulator.memory import total_memory
from pace_pl.simulator.rewriting.gates import basic_gates

_NO_EFFECT = (qml.Identity, qml.GlobalPhase, qml.Barrier)
_SYMBOLIC = (qml.ops.Exp, qml.ops.Adjoint, qml.ops.Pow, qml.ops.ControlledOp)
_EVOLUTIONS = (qml.ApproxTimeEvolution, qml.CommutingEvolution, qml.TrotterProduct, qml.ops.Exp)


def spelled_out(operations: Iterable[Any], keep: Callable[[Any], bool]) -> Iterator[Any]:
    """The same circuit up to a phase, in operations that pass `keep` or cannot be broken down."""
    for op in operations:
        if isinstance(op, _NO_EFFECT):
            continue
        with qml.QueuingManager.stop_recording():
            parts = None if keep(op) else _parts(op)
        yield from [op] if parts is None else spelled_out(parts, keep)


def _parts(op: Any) -> list[Any] | None:
    if op.name == "MultiRZ" and len(op.wires) == 2:  # the compilers know that these commute
        return [qml.IsingZZ(op.data[0], op.wires)]
    if op.name == "CZ":  # PennyLane's own takes two CNOTs
        return [qml.Hadamard(op.wires[1]), qml.CNOT(op.wires), qml.Hadamard(op.wires[1])]
    # Their own decompositions are missing, or lose a batch.
    if isinstance(op, _SYMBOLIC) and (_evolves(op) or not op.has_decomposition):
        gates = basic_gates([op], total_memory() // 2)
        if [gate.name for gate in gates] != [op.name]:
            return gates
    try:
        return op.decomposition() if op.has_decomposition else None
    except qml.exceptions.DecompositionUndefinedError:
        return None


@qml.transform
def reveal_batches(tape: Any) -> tuple[list[Any], Callable[[Any], Any]]:
    """Write out the evolutions that take an array of times without telling the tape so."""
    if any(map(_hides_a_batch, tape.operations)):
        operations = spelled_out(tape.operations, lambda op: not _hides_a_batch(op))
        tape = tape.copy(operations=[qml.Identity(tape.wires), *operations])
    return [tape], lambda results: results[0]


def _hides_a_batch(op: Any) -> bool:
    return _evolves(op) and any(qml.math.ndim(value) == 1 for value in op.data)


def _evolves(op: Any) -> bool:
    return isinstance(op, _EVOLUTIONS) or (isinstance(op, _SYMBOLIC) and _evolves(op.base))
