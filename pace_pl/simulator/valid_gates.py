"""Standard gates that prepare and mix one `Site`, exact on its states up to a global phase.

With u the uniform state of the site's d states, the mixer is the phase `exp(-iθd/2)` on u alone.
So each mixer turns u into a basis state, applies that phase there, and turns it back.
"""

import math
from collections.abc import Sequence
from typing import Any

import pennylane as qml

Gate = tuple[Any, ...]  # its class, its angle if it has one, then its wires


def preparation(wires: Sequence[Any], allows_empty: bool) -> list[Gate]:
    """From all zeros to the uniform state, with 2w - 3 CNOTs on w > 1 wires."""
    if len(wires) == 1:
        return [(qml.Hadamard if allows_empty else qml.X, [wires[0]])]
    states, last = len(wires) + allows_empty, len(wires) - 1
    # Each wire but the last first records that no wire up to it is the chosen one.
    gates = [_raise(wires[0], 1 - 1 / states)]
    for k in range(1, last):
        gates += _raise_if(wires[k - 1], wires[k], 1 - 1 / (states - k))
    gates += _raise_if(wires[-2], wires[-1], 1 / (states - last))
    gates += [(qml.CNOT, [wires[k - 1], wires[k]]) for k in range(last - 1, 0, -1)]
    return [*gates, (qml.X, [wires[0]])]


def mixer(angle: Any, wires: Sequence[Any], allows_empty: bool) -> list[Gate]:
    """`exp(-i·angle/2·(J - I))`. Every gate's angle is constant or proportional to `angle`."""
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
        turn += _raise_if(wire, wires[1], 1 / width, sign=-1)
    turn += _inverse(
        [
            _raise(wires[0], width / (width + 1)),
            *_raise_if(wires[0], wires[1], 1 - 1 / width),
            (qml.X, [wires[0]]),
        ]
    )
    quarter = angle * ((width + 1) / 4)
    on_zeros = [(qml.RZ, quarter, [wire]) for wire in wires[:2]]
    return [*turn, *on_zeros, (qml.IsingZZ, quarter, list(wires[:2])), *_inverse(turn)]


def _raise(wire: Any, chance: float) -> Gate:
    return qml.RY, 2 * math.asin(math.sqrt(chance)), [wire]


def _raise_if(control: Any, target: Any, chance: float, sign: int = 1) -> list[Gate]:
    """A controlled `_raise`, which needs only one CNOT when the target starts at 0."""
    angle = math.pi / 2 - sign * math.asin(math.sqrt(chance))
    flip = (qml.CNOT, [control, target])
    return [(qml.RY, angle, [target]), flip, (qml.RY, -angle, [target])] if angle else [flip]


def _gather(wires: Sequence[Any]) -> list[Gate]:
    """Givens rotations that move an excitation shared evenly by the wires onto the first."""
    gates: list[Gate] = []
    for gathered in range(1, len(wires)):
        a, b = wires[-gathered - 1], wires[-gathered]
        angle = -math.atan(math.sqrt(gathered))
        entangle: list[Gate] = [(qml.Hadamard, [a]), (qml.CNOT, [a, b])]
        gates += [*entangle, (qml.RY, angle, [a]), (qml.RY, angle, [b]), *entangle[::-1]]
    return gates


def _inverse(gates: list[Gate]) -> list[Gate]:
    return [(kind, *(-angle for angle in angles), wires) for kind, *angles, wires in gates[::-1]]
