"""Small problems, and a state vector made with NumPy alone to check them against."""

from functools import reduce

import numpy as np
import pennylane as qml
from scipy.linalg import expm

import pace_pl as pace
from tests.encoding.definitions import all_strings

ANGLES = np.array([[0.3, 0.6], [-0.5, -0.2]])
X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def on_qubit(matrix, qubit, qubits):
    return reduce(np.kron, [matrix if q == qubit else np.eye(2) for q in range(qubits)])


def x_mixer(qubits):
    return sum(on_qubit(X, q, qubits) for q in range(qubits))


def state(energies, angles, mixer=None, start=None):
    """`Π exp(-iβ·mixer)·exp(-iγ·energies)` on `start`, by default the X mixer on `|+…+⟩`."""
    mixer = x_mixer(len(energies).bit_length() - 1) if mixer is None else mixer
    psi = np.full(len(energies), len(energies) ** -0.5) if start is None else start
    for gamma, beta in zip(*angles, strict=True):
        psi = expm(-1j * beta * mixer) @ (np.exp(-1j * gamma * energies) * psi)
    return psi


def shares(*arguments, **keywords):
    return np.abs(state(*arguments, **keywords)) ** 2


def knapsack(weight=1.0):
    """Four bits, a cost, and the values of that cost and of a load on every string."""
    y, strings = pace.Polynomial.bits(4), all_strings(4).astype(float)

    def cost(y):
        return -y[0] - 0.7 * y[1] - 1.2 * y[2] + weight * y[0] * y[3] - 0.5 * y[1] * y[2]

    def load(y):
        return y[0] + 2 * y[1] + 1.5 * y[2] - 0.5 * y[3]

    return cost(y), load(y), cost(strings.T), load(strings.T)


def probabilities(queue, wires, device="default.qubit"):
    @qml.qnode(qml.device(device))
    def circuit():
        queue()
        return qml.probs(wires=wires)

    return np.asarray(circuit())


def differences(function, point, step=1e-6):
    point = np.asarray(point, float)
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    return np.reshape(slopes, point.shape)
