"""Operations that pace.exact runs natively, and that other devices receive as standard gates."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike
from pennylane.wires import WiresLike

from pace_pl.simulator.circuit import Site


class IsingLayer(qml.operation.Operation):
    """Apply `RZ(fields[q])` to each wire, then `IsingZZ(couplings[e])` to each pair in `edges`.

    `edges` holds positions in `wires`. Other devices receive the plain gates, in that order.
    As one operation, a layer lets JAX trace two arrays and not every gate.
    """

    num_params = 2
    ndim_params = (1, 1)
    grad_method = None

    def __init__(
        self,
        fields: TensorLike,
        couplings: TensorLike,
        wires: WiresLike,
        edges: Sequence[tuple[int, int]],
    ) -> None:
        super().__init__(fields, couplings, wires=wires)
        self.hyperparameters["edges"] = tuple(edges)

    @staticmethod
    def compute_decomposition(
        fields: TensorLike,
        couplings: TensorLike,
        wires: WiresLike,
        edges: Sequence[tuple[int, int]],
    ) -> list[Operator]:
        return [qml.RZ(fields[q], [wire]) for q, wire in enumerate(wires)] + [
            qml.IsingZZ(couplings[e], [wires[a], wires[b]]) for e, (a, b) in enumerate(edges)
        ]


class ValidState(qml.operation.Operation):
    """Prepare, from all zeros, the uniform superposition of the strings with one wire set.

    With `allows_empty`, the all-zero string is among them. It must be the wires' first operation.
    """

    num_params = 0
    grad_method = None

    def __init__(self, wires: WiresLike, allows_empty: bool = True) -> None:
        super().__init__(wires=wires)
        self.hyperparameters["allows_empty"] = bool(allows_empty)

    @staticmethod
    def compute_decomposition(wires: WiresLike, allows_empty: bool) -> list[Operator]:
        return [kind(*rest) for kind, *rest in _preparation_gates(list(wires), allows_empty)]


class SiteMixer(qml.operation.Operation):
    """Apply `exp(-i·angle/2·(J - I))` to the strings of a `ValidState`. J is a matrix of ones.

    It never leaves those strings. On one wire that may be empty it is `RX(angle)`.
    """

    num_params = 1
    ndim_params = (0,)
    grad_method = None

    def __init__(self, angle: TensorLike, wires: WiresLike, allows_empty: bool = True) -> None:
        super().__init__(angle, wires=wires)
        self.hyperparameters["allows_empty"] = bool(allows_empty)

    @staticmethod
    def compute_decomposition(
        angle: TensorLike, wires: WiresLike, allows_empty: bool
    ) -> list[Operator]:
        return [kind(*rest) for kind, *rest in _mixer_gates(angle, list(wires), allows_empty)]


# PennyLane names an operation after its class, and drawings and messages use the public mixer's.
SiteMixer.__name__ = "ValidMixer"


class MixerLayer(qml.operation.Operation):
    """Mix each site by its own angle: with `RX` on a plain qubit, and otherwise `SiteMixer`.

    The qubits of `sites` are positions in `wires`. Like `IsingLayer`, it keeps a trace short.
    """

    num_params = 1
    ndim_params = (1,)
    grad_method = None

    def __init__(self, angles: TensorLike, wires: WiresLike, sites: Sequence[Site]) -> None:
        super().__init__(angles, wires=wires)
        self.hyperparameters["sites"] = tuple(sites)

    @staticmethod
    def compute_decomposition(
        angles: TensorLike, wires: WiresLike, sites: Sequence[Site]
    ) -> list[Operator]:
        return [
            qml.RX(angles[s], [wires[site.qubits[0]]])
            if site == Site(site.qubits[:1])
            else SiteMixer(angles[s], [wires[q] for q in site.qubits], site.allows_empty)
            for s, site in enumerate(sites)
        ]


_GateSpec = tuple[Any, ...]  # its class, its angle if it has one, then its wires


def _preparation_gates(wires: Sequence[Hashable], allows_empty: bool) -> list[_GateSpec]:
    """Return gates from all zeros to the uniform state, with 2w - 3 CNOTs on w > 1 wires."""
    if len(wires) == 1:
        return [(qml.Hadamard if allows_empty else qml.X, [wires[0]])]
    states, last = len(wires) + allows_empty, len(wires) - 1
    # Each wire but the last first records that no wire up to it is the chosen one.
    gates = [_set_bit(wires[0], 1 - 1 / states)]
    for k in range(1, last):
        gates += _set_if(wires[k - 1], wires[k], 1 - 1 / (states - k))
    gates += _set_if(wires[-2], wires[-1], 1 / (states - last))
    gates += [(qml.CNOT, [wires[k - 1], wires[k]]) for k in range(last - 1, 0, -1)]
    return [*gates, (qml.X, [wires[0]])]


def _mixer_gates(
    angle: TensorLike, wires: Sequence[Hashable], allows_empty: bool
) -> list[_GateSpec]:
    """Return gates that equal the mixer on a site's states, up to a global phase.

    With u the uniform state of the d states, the mixer is the phase `exp(-iθd/2)` on u alone. So
    the gates turn u into a basis state, apply that phase there, and turn it back. Every gate's
    angle is constant or proportional to `angle`.
    """
    width = len(wires)
    if width + allows_empty == 1:
        return []
    if width + allows_empty == 2:
        return [(qml.RX if allows_empty else qml.IsingXX, angle, list(wires))]
    if not allows_empty:
        turn = _gather(wires)
        return [*turn, (qml.RZ, angle * (-width / 2), [wires[0]]), *_inverse(turn)]
    # What is orthogonal to the gathered state must also end up orthogonal to u on the first pair.
    turn = _gather(wires[1:])
    for wire in wires[2:]:
        turn += _set_if(wire, wires[1], 1 / width, sign=-1)
    turn += _inverse(
        [
            _set_bit(wires[0], width / (width + 1)),
            *_set_if(wires[0], wires[1], 1 - 1 / width),
            (qml.X, [wires[0]]),
        ]
    )
    quarter = angle * ((width + 1) / 4)
    on_zeros = [(qml.RZ, quarter, [wire]) for wire in wires[:2]]
    return [*turn, *on_zeros, (qml.IsingZZ, quarter, list(wires[:2])), *_inverse(turn)]


def _set_bit(wire: Hashable, chance: float) -> _GateSpec:
    """Return the rotation that takes the wire from 0 to 1 with this probability."""
    return qml.RY, 2 * math.asin(math.sqrt(chance)), [wire]


def _set_if(control: Hashable, target: Hashable, chance: float, sign: int = 1) -> list[_GateSpec]:
    """Return a controlled `_set_bit`, which needs only one CNOT when the target starts at 0."""
    angle = math.pi / 2 - sign * math.asin(math.sqrt(chance))
    flip = (qml.CNOT, [control, target])
    return [(qml.RY, angle, [target]), flip, (qml.RY, -angle, [target])] if angle else [flip]


def _gather(wires: Sequence[Hashable]) -> list[_GateSpec]:
    """Return Givens rotations that move an evenly shared excitation onto the first wire."""
    gates: list[_GateSpec] = []
    for gathered in range(1, len(wires)):
        a, b = wires[-gathered - 1], wires[-gathered]
        angle = -math.atan(math.sqrt(gathered))
        entangle: list[_GateSpec] = [(qml.Hadamard, [a]), (qml.CNOT, [a, b])]
        gates += [*entangle, (qml.RY, angle, [a]), (qml.RY, angle, [b]), *entangle[::-1]]
    return gates


def _inverse(gates: list[_GateSpec]) -> list[_GateSpec]:
    return [(kind, *(-angle for angle in angles), wires) for kind, *angles, wires in gates[::-1]]
