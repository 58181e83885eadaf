"""Expand any operation into basic gates, with the same global phase.

The basic gates are the layers of `operations`, the ROTATIONS, gates without a parameter, and
whatever cannot be expanded. Evolutions, adjoints, powers and controls are expanded here, because
PennyLane's own rules for them lose batches or pass through angles that have no derivative.
"""

import itertools
import math
import numbers
from collections.abc import Iterable

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike
from pennylane.wires import WiresLike

from pace_pl.errors import InputError
from pace_pl.simulator.rewriting.evolution import evolution_gates
from pace_pl.simulator.rewriting.rotations import (
    NAMED,
    ROTATIONS,
    WIDEST_DIAGONAL,
    diagonal_gates,
    generator,
    rotation,
    state_gates,
    unitary_gates,
)
from pace_pl.tracing import is_traced, namespace

LAYERS = frozenset({"IsingLayer", "MixerLayer", "ValidState", "ValidMixer"})
FIXED = frozenset(
    {"Hadamard", "PauliX", "PauliY", "PauliZ", "S", "T", "SX", "CNOT", "CY", "CZ", "SWAP"}
    | {"Toffoli", "CSWAP"}
)
_BASIC = LAYERS | FIXED | NAMED
_MAX_NESTING = 30  # some decompositions never end
_MOST_CONTROLS = 4  # each doubles the rotations


def basic_gates(operations: Iterable[Operator], max_memory: int) -> list[Operator]:
    """Return the basic gates of a whole circuit. A batch appears as an axis of their angles."""
    gates: list[Operator] = []
    with qml.QueuingManager.stop_recording():
        for op in operations:
            if op.name in _BASIC:
                gates.append(op)
            elif isinstance(op, qml.StatePrep):
                gates += _prepared(op, gates, max_memory)
            else:
                gates += _Expansion(max_memory).of(op)
    return gates


def without_layers(gates: Iterable[Operator]) -> list[Operator]:
    """Return the gates, with the operations that only pace.exact has decomposed."""
    with qml.QueuingManager.stop_recording():
        parts = (without_layers(g.decomposition()) if g.name in LAYERS else [g] for g in gates)
        return [gate for part in parts for gate in part]


def at_point(gate: Operator, point: int) -> Operator:
    """Return a basic gate at one point of the batch."""
    if gate.batch_size is None:
        return gate
    pairs = zip(gate.data, gate.ndim_params, strict=True)
    data = [part[point] if qml.math.ndim(part) > axes else part for part, axes in pairs]
    with qml.QueuingManager.stop_recording():
        if gate.name in ROTATIONS:
            return _with_angle(gate, *data)
        if type(gate) is qml.ops.ControlledOp:
            return qml.ctrl(at_point(gate.base, point), gate.control_wires)
        return qml.ops.functions.bind_new_parameters(gate, data)


def _prepared(op: Operator, earlier: list[Operator], max_memory: int) -> list[Operator]:
    one_wire = len(op.wires) == 1 and not op.is_sparse
    if one_wire and not any(op.wires[0] in gate.wires for gate in earlier):
        return state_gates(op.data[0], op.wires)
    return _Expansion(max_memory).of(op) if earlier else [op]


class _Expansion:
    def __init__(self, max_memory: int, nesting: int = _MAX_NESTING) -> None:
        self._max_memory, self._nesting = max_memory, nesting

    def of(self, op: Operator) -> list[Operator]:
        if op.name in _BASIC or isinstance(op, qml.ops.Conditional) or not self._nesting:
            return [op]
        if isinstance(op, qml.Identity | qml.Barrier | qml.WireCut):
            return []
        if op.name in ROTATIONS:
            return [_with_angle(op, op.data[0])]
        if isinstance(op, qml.ops.Exp):
            return self._evolution(op, op, 1)
        if isinstance(op, qml.ops.Adjoint):
            return _inverse(self._all([op.base]))
        if isinstance(op, qml.ops.Pow):
            return self._power(op)
        if isinstance(op, qml.ops.Controlled):
            return self._controlled(op)
        if isinstance(op, qml.BasisState):
            return _basis_state(op)
        if op.name == "QubitUnitary":
            return (
                [op]
                if op.wires[1:] or op.has_sparse_matrix
                else unitary_gates(op.data[0], op.wires)
            )
        if op.name == "DiagonalQubitUnitary":
            return _diagonal(op)
        return self._decomposed(op)

    def _all(self, ops: Iterable[Operator]) -> list[Operator]:
        inner = _Expansion(self._max_memory, self._nesting - 1)
        return [gate for op in ops for gate in inner.of(op)]

    def _decomposed(self, op: Operator) -> list[Operator]:
        return self._all(op.decomposition()) if op.has_decomposition else [op]

    def _evolution(self, op: Operator, exponential: Operator, power: TensorLike) -> list[Operator]:
        gates = evolution_gates(exponential, power, self._max_memory)
        return [op] if gates is None else gates

    def _power(self, op: Operator) -> list[Operator]:
        base = op.base
        if isinstance(base, qml.ops.Exp):
            return self._evolution(op, base, op.z)
        if base.name in ROTATIONS:
            return [_with_angle(base, base.data[0] * op.z)]
        has_own_rule = base.name in FIXED or isinstance(base, qml.QubitUnitary)
        if isinstance(op.z, numbers.Integral) and not (has_own_rule and op.has_decomposition):
            gates = self._all([base])
            return (gates if int(op.z) >= 0 else _inverse(gates)) * abs(int(op.z))
        return self._decomposed(op)

    def _controlled(self, op: Operator) -> list[Operator]:
        controls = op.control_wires
        flips = [qml.X(w) for w, on in zip(controls, op.control_values, strict=True) if not on]
        gates = without_layers(self._all([op.base]))
        return [*flips, *(part for gate in gates for part in _control(gate, controls)), *flips]


def _with_angle(gate: Operator, angle: TensorLike) -> Operator:
    if gate.name in NAMED:
        return type(gate)(angle, wires=gate.wires)
    return rotation(angle, generator(gate)[0][0])


def _inverse(gates: list[Operator]) -> list[Operator]:
    return [
        _with_angle(gate, -gate.data[0])
        if gate.name in ROTATIONS
        else qml.adjoint(gate, lazy=False)
        for gate in without_layers(gates)[::-1]
    ]


def _control(gate: Operator, controls: WiresLike) -> list[Operator]:
    """Return the controlled gate, by the projector Π (1 - Z)/2 on all controls being 1."""
    whole = qml.ctrl(gate, controls)
    if gate.name not in ROTATIONS or whole.name in NAMED or len(controls) > _MOST_CONTROLS:
        return [whole]
    return [
        rotation(
            gate.data[0] * (scale * (-1) ** count / 2 ** len(controls)),
            {**dict.fromkeys(some, "Z"), **letters},
        )
        for letters, scale in generator(gate)
        for count in range(len(controls) + 1)
        for some in itertools.combinations(controls, count)
    ]


def _diagonal(op: Operator) -> list[Operator]:
    (entries,) = op.data
    if not is_traced(entries) and not np.allclose(np.abs(entries), 1):
        raise InputError(f"The DiagonalQubitUnitary on wires {op.wires.tolist()} is not unitary.")
    if len(op.wires) > WIDEST_DIAGONAL:
        return [op]
    return diagonal_gates(namespace(entries).angle(entries), op.wires, -1.0)


def _basis_state(op: Operator) -> list[Operator]:
    bits = op.data[0] if is_traced(op.data[0]) else np.asarray(op.data[0])
    if not is_traced(bits) and np.ndim(bits) == 1:
        return [qml.X(wire) for wire, bit in zip(op.wires, bits, strict=True) if bit]
    turns = math.pi * bits
    flips = [qml.RX(turns[..., place], wire) for place, wire in enumerate(op.wires)]
    return [*flips, qml.GlobalPhase(-turns.sum(axis=-1) / 2)]
