"""Merging each SWAP with a ZZ gate beside it: three two-qubit gates where there were five.

Qiskit finds this only once the angles are numbers, and we compile before they are.
"""

from typing import Any

from qiskit.circuit import CircuitInstruction
from qiskit.circuit.library import CXGate, RZGate


def merge_swaps(circuit: Any) -> Any:
    slots: list[list[Any]] = []  # one for each instruction, emptied or rewritten by a merge
    since: dict[Any, list[int]] = {}  # a qubit's slots, from its last gate with another qubit
    for step in circuit.data:
        slots.append([step])
        if len(step.qubits) == 2:
            _merge_with_earlier(slots, [since.get(qubit, []) for qubit in step.qubits])
        for qubit in step.qubits:
            earlier = since.get(qubit, []) if len(step.qubits) == 1 else []
            since[qubit] = [*earlier, len(slots) - 1]
    merged = circuit.copy_empty_like()
    for slot in slots:
        for step in slot:
            merged.append(step)
    return merged


def _merge_with_earlier(slots: list[list[Any]], histories: list[list[int]]) -> None:
    """Merge the last slot with the gate before it on the same pair, if one is each kind."""
    first, second = histories
    if not (first and second and first[0] == second[0]):
        return
    pair = {slots[at][0].name: at for at in (first[0], -1) if len(slots[at]) == 1}
    if pair.keys() != {"swap", "rzz"}:
        return
    (gate,) = slots[pair["rzz"]]
    a, b = gate.qubits
    # The SWAP moves to the ZZ gate, so the one-qubit gates between them change sides.
    for at in first[1:] + second[1:]:
        (between,) = slots[at]
        slots[at] = [between.replace(qubits=[b if between.qubits[0] == a else a])]
    slots[pair["swap"]] = []
    slots[pair["rzz"]] = [
        CircuitInstruction(CXGate(), (a, b)),
        CircuitInstruction(RZGate(gate.params[0]), (b,)),
        CircuitInstruction(CXGate(), (b, a)),
        CircuitInstruction(CXGate(), (a, b)),
    ]
