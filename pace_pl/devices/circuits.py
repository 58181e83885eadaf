"""Circuits of a few basic gates, and the decomposition of PennyLane's operations into them.

The angles are kept apart from the gates, so that one compilation serves a whole batch.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pace_pl.devices.estimate import Resources
from pace_pl.errors import InputError
from pace_pl.simulator.memory import total_memory
from pace_pl.simulator.rewriting.gates import basic_gates
from pace_pl.simulator.samples import Samples

ROTATIONS = frozenset({"RX", "RY", "RZ", "IsingZZ"})
_PLAIN = ROTATIONS | {"Hadamard", "PauliX", "CNOT"}


class Gate(NamedTuple):
    """One gate. Ledgers store a hash of its `repr`, so the class and field names must stay."""

    name: str  # as in PennyLane
    wires: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class GateCircuit:
    """A circuit of basic gates on wires 0 … qubits - 1, all of which are then measured."""

    qubits: int
    gates: tuple[Gate, ...]
    angles: np.ndarray  # one for each gate; 0 where it takes none
    pinned: tuple[int, ...] | None = None  # the chip's qubit for each wire, if that is fixed

    @classmethod
    def from_tape(cls, tape: QuantumScript) -> "GateCircuit":
        operations = list(decomposed(tape.operations, lambda op: op.name in _PLAIN))
        for op in operations:
            if op.name not in _PLAIN:
                raise InputError(f"{op.name} cannot be written in standard gates. Remove it.")
        angles = np.array([float(op.data[0]) if op.data else 0.0 for op in operations])
        if not np.isfinite(angles).all():
            raise InputError("The circuit has an angle that is not a finite number.")
        gates = tuple(Gate(op.name, tuple(map(int, op.wires))) for op in operations)
        return cls(width(tape), gates, angles)

    @property
    def structure(self) -> Hashable:
        """A key that is equal for circuits that differ only in their angles."""
        return self.qubits, self.gates, self.pinned

    @cached_property
    def digest(self) -> str:
        """A short hash of the structure, which ledgers store."""
        return hashlib.sha256(repr(self.structure).encode()).hexdigest()[:16]

    def operations(self) -> list[Operator]:
        """Return the gates as PennyLane operations."""
        with qml.QueuingManager.stop_recording():
            return [
                getattr(qml, name)(*([angle] if name in ROTATIONS else []), wires=wires)
                for (name, wires), angle in zip(self.gates, self.angles.tolist(), strict=True)
            ]

    def select(self, indices: Sequence[int]) -> "GateCircuit":
        """Return the circuit of the gates at these positions, in this order."""
        gates = tuple(self.gates[index] for index in indices)
        return GateCircuit(self.qubits, gates, self.angles[list(indices)], self.pinned)

    def positions(self, wires: Sequence[int]) -> list[int]:
        """Return the positions of the gates on `wires`."""
        chosen = set(wires)
        return [index for index, gate in enumerate(self.gates) if gate.wires[0] in chosen]

    def restrict(self, wires: Sequence[int]) -> "GateCircuit":
        """Return the part on `wires`, renumbered from 0. No gate may join it to the rest."""
        place = {wire: index for index, wire in enumerate(wires)}
        part = self.select(self.positions(wires))
        gates = tuple(Gate(name, tuple(place[w] for w in on)) for name, on in part.gates)
        return GateCircuit(len(wires), gates, part.angles)

    def components(self) -> list[list[int]]:
        return components(range(self.qubits), (gate.wires for gate in self.gates))


class Order(NamedTuple):
    """Circuits that are to run with the same number of shots."""

    circuits: Sequence[GateCircuit]
    shots: int
    failures: int = 0  # how many earlier attempts ran and failed


def width(tape: QuantumScript) -> int:
    """Return the highest wire plus one, so that an idle wire below it is measured too."""
    labels = tape.wires.labels
    if not labels or not all(isinstance(wire, int | np.integer) and wire >= 0 for wire in labels):
        raise InputError(f"A circuit must be on wires 0 … n - 1, not {list(labels)}.")
    return int(max(labels)) + 1


def components(wires: Iterable[int], gates: Iterable[Sequence[int]]) -> list[list[int]]:
    """Return the sets of wires that gates connect, each sorted, in order of their first wire."""
    graph = nx.empty_graph(wires)
    graph.add_edges_from(on for on in gates if len(on) == 2)
    return sorted(sorted(part) for part in nx.connected_components(graph))


def families(circuits: Sequence[GateCircuit]) -> list[list[int]]:
    """Group the positions of the circuits that differ only in their angles."""
    groups: dict[Hashable, list[int]] = {}
    for index, circuit in enumerate(circuits):
        groups.setdefault(circuit.structure, []).append(index)
    return list(groups.values())


def from_tapes(tapes: Sequence[QuantumScript]) -> list[GateCircuit]:
    """Convert tapes, and drop each rotation that is zero in all circuits of its structure."""
    circuits = [GateCircuit.from_tape(tape) for tape in tapes]
    for family in families(circuits):
        turned = np.any([circuits[index].angles for index in family], axis=0)
        gates = circuits[family[0]].gates
        kept = [i for i, gate in enumerate(gates) if turned[i] or gate.name not in ROTATIONS]
        for index in family:
            circuits[index] = circuits[index].select(kept)
    return circuits


def count_resources(target: str, gates: Iterable[Sequence[int]], wires: Iterable[int]) -> Resources:
    """Count the gates, each given by its qubits, of a circuit that measures `wires`."""
    reached = dict.fromkeys(wires, 0)
    total = two_qubit = 0
    for on in gates:
        reached |= dict.fromkeys(on, 1 + max(reached.get(wire, 0) for wire in on))
        total += 1
        two_qubit += len(on) == 2
    return Resources(target, len(reached), max(reached.values()), two_qubit, total)


def logical_resources(circuit: GateCircuit) -> Resources:
    gates = (gate.wires for gate in circuit.gates)
    return count_resources("logical gates, no routing", gates, range(circuit.qubits))


def samples_to_counts(samples: Samples) -> dict[str, float]:
    """Return counts by bit string. This is the inverse of `Samples.from_counts`."""
    strings = ((row + ord("0")).tobytes().decode() for row in samples.bits.astype(np.uint8))
    return dict(zip(strings, samples.counts.tolist(), strict=True))


def whole_counts(samples: Samples, shots: int) -> np.ndarray:
    """Return whole counts that sum to `shots` and are nearest to each string's share."""
    exact = samples.shares * shots
    counts = np.floor(exact).astype(int)
    counts[np.argsort(counts - exact, kind="stable")[: shots - counts.sum()]] += 1
    return counts


_NO_EFFECT = (qml.Identity, qml.GlobalPhase, qml.Barrier)
_SYMBOLIC = (qml.ops.Exp, qml.ops.Adjoint, qml.ops.Pow, qml.ops.ControlledOp)
_EVOLUTIONS = (qml.ApproxTimeEvolution, qml.CommutingEvolution, qml.TrotterProduct, qml.ops.Exp)


def decomposed(
    operations: Iterable[Operator], keep: Callable[[Operator], bool]
) -> Iterator[Operator]:
    """Decompose until each operation passes `keep` or has no parts. A global phase is lost."""
    for op in operations:
        if isinstance(op, _NO_EFFECT):
            continue
        with qml.QueuingManager.stop_recording():
            parts = None if keep(op) else _parts(op)
        yield from [op] if parts is None else decomposed(parts, keep)


def _parts(op: Operator) -> list[Operator] | None:
    if op.name == "MultiRZ" and len(op.wires) == 2:  # the compilers know that these commute
        return [qml.IsingZZ(op.data[0], op.wires)]
    if op.name == "CZ":  # PennyLane's own takes two CNOTs
        return [qml.Hadamard(op.wires[1]), qml.CNOT(op.wires), qml.Hadamard(op.wires[1])]
    # PennyLane's decompositions of these are missing, or lose the batch dimension.
    if isinstance(op, _SYMBOLIC) and (_evolves(op) or not op.has_decomposition):
        gates = basic_gates([op], total_memory() // 2)
        if [gate.name for gate in gates] != [op.name]:
            return gates
    try:
        return op.decomposition() if op.has_decomposition else None
    except qml.exceptions.DecompositionUndefinedError:
        return None


@qml.transform
def reveal_batches(
    tape: QuantumScript,
) -> tuple[list[QuantumScript], Callable[[Sequence[Any]], Any]]:
    """Decompose each evolution over an array of times, so that the tape sees the batch."""
    if any(map(_hides_a_batch, tape.operations)):
        operations = decomposed(tape.operations, lambda op: not _hides_a_batch(op))
        tape = tape.copy(operations=[qml.Identity(tape.wires), *operations])
    return [tape], lambda results: results[0]


def _hides_a_batch(op: Operator) -> bool:
    return _evolves(op) and any(qml.math.ndim(value) == 1 for value in op.data)


def _evolves(op: Operator) -> bool:
    return isinstance(op, _EVOLUTIONS) or (isinstance(op, _SYMBOLIC) and _evolves(op.base))
