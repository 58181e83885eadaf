"""Describe rotation gates, and write small matrices as rotations.

A rotation by θ is `exp(-iθ/2 · Σ scale·word)` for commuting Pauli words. The matrices may be traced
or batched.
"""

import itertools
from collections.abc import Hashable, Mapping

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike
from pennylane.wires import WiresLike
from scipy.linalg import hadamard

from pace_pl.tracing import constant, is_traced, namespace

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


def generator(gate: Operator) -> list[tuple[Letters, float]]:
    """Return the words of one of the ROTATIONS, each with its scale."""
    words = _GENERATORS.get(gate.name) or {
        gate.hyperparameters.get("pauli_word", "Z" * len(gate.wires)): 1
    }
    return [
        ({wire: x for wire, x in zip(gate.wires, word, strict=False) if x != "I"}, scale)
        for word, scale in words.items()
    ]


def rotation(angle: TensorLike, letters: Letters) -> Operator:
    """Return the simplest gate that equals `exp(-i·angle/2·word)`."""
    word, wires = "".join(letters.values()), list(letters)
    if word in _BY_WORD:
        return _BY_WORD[word](angle, wires)
    if not word:
        return qml.GlobalPhase(angle / 2)
    return qml.PauliRot(angle, word, wires) if word.strip("Z") else qml.MultiRZ(angle, wires)


WIDEST_DIAGONAL = 5  # wires, up to which a diagonal is written as products of Z
_ROUNDING = 1e-14


def euler_angles(matrix: TensorLike) -> tuple[TensorLike, TensorLike, TensorLike, TensorLike]:
    """Return the angles of RZ, RX, RZ and GlobalPhase, in the order that they act."""
    xp = namespace(matrix)
    phase, w, x, y, z = _quaternion(matrix)
    total, difference = xp.arctan2(z, w), xp.arctan2(y, x)
    tilt = 2 * xp.arctan2(xp.hypot(x, y), xp.hypot(w, z))
    return total - difference, tilt, total + difference, -phase


def unitary_gates(matrix: TensorLike, wires: WiresLike) -> list[Operator]:
    """Return gates that equal a 2 by 2 unitary, and have its derivatives along unitaries."""
    if not is_traced(matrix) and np.ndim(matrix) == 2:
        return [qml.QubitUnitary(np.asarray(matrix), wires)]
    # Euler angles have no derivative at some matrices. So they take the value alone, and the
    # derivatives go to three turns from the identity, where these are smooth.
    value = constant(matrix)
    *turns, phase = euler_angles(value)
    gates = [kind(turn, wires) for kind, turn in zip((qml.RZ, qml.RX, qml.RZ), turns, strict=True)]
    if not is_traced(matrix):
        return [*gates, qml.GlobalPhase(phase)]
    xp = namespace(matrix)
    drift, w, x, y, z = _quaternion(xp.matmul(value.conj().swapaxes(-1, -2), matrix))
    return [
        qml.RX(xp.arctan(2 * (w * x + y * z) / (1 - 2 * (x * x + y * y))), wires),
        qml.RY(xp.arcsin(2 * (w * y - z * x)), wires),
        qml.RZ(xp.arctan(2 * (w * z + x * y) / (1 - 2 * (y * y + z * z))), wires),
        *gates,
        qml.GlobalPhase(phase - drift),
    ]


def state_gates(state: TensorLike, wires: WiresLike) -> list[Operator]:
    """Return gates that take |0⟩ to a state of one wire."""
    xp, state = namespace(state), state if is_traced(state) else np.asarray(state)
    a, b = state[..., 0] + 0j, state[..., 1] + 0j
    rows = [xp.stack([a, -xp.conj(b)], axis=-1), xp.stack([b, xp.conj(a)], axis=-1)]
    return unitary_gates(xp.stack(rows, axis=-2), wires)


def diagonal_gates(
    angles: TensorLike, wires: WiresLike, factor: TensorLike = 1.0
) -> list[Operator]:
    """Write `exp(-i·factor·diag(angles))` as a rotation for each product of Z that it has."""
    weights = namespace(angles).dot(angles, hadamard(2 ** len(wires)) * 2.0 ** (1 - len(wires)))
    words = itertools.product((False, True), repeat=len(wires))
    return [
        rotation(weights[..., at] * factor, dict.fromkeys(itertools.compress(wires, word), "Z"))
        for at, word in enumerate(words)
        if is_traced(weights) or np.abs(weights[..., at]).max() > _ROUNDING * np.abs(angles).max()
    ]


def _quaternion(matrix: TensorLike) -> tuple[TensorLike, ...]:
    """Return φ, w, x, y and z of `exp(iφ)·(w - i·(xX + yY + zZ))`."""
    xp = namespace(matrix)
    a, b, c, d = (matrix[..., row, column] + 0j for row in (0, 1) for column in (0, 1))
    phase = xp.angle(a * d - b * c) / 2
    unwind = xp.exp(-1j * phase) / 2
    parts = a + d, 1j * (b + c), c - b, 1j * (a - d)
    return phase, *(xp.real(unwind * part) for part in parts)
