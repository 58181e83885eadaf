"""Random circuits against default.qubit.

The reference only ever runs one point of plain numbers, and its slopes are differences: its own
batches and derivatives go wrong on some of these operations.
"""

import os

import jax
import numpy as np
import pennylane as qml
import pytest

from pace_pl.simulator.device import ExactDevice
from tests.simulator import random_circuits as menu

MORE = int(os.environ.get("PACE_MORE_SEEDS", 1))
REFERENCE = qml.device("default.qubit", wires=menu.WIRES)
KINDS = {
    "kernels": (menu.NATIVE, menu.NATIVE_MEASUREMENTS),
    "any gate": (menu.NATIVE + 2 * menu.OTHERS, menu.NATIVE_MEASUREMENTS),
    "anything": (menu.NATIVE + menu.OTHERS, menu.OTHER_MEASUREMENTS),
}


def cases(count):
    return pytest.mark.parametrize(
        ("kind", "seed"), [(kind, seed) for kind in KINDS for seed in range(count * MORE)]
    )


def qnodes(kind, seed, **options):
    circuit, angles = menu.random_circuit(seed, *KINDS[kind])
    method = ("dense", "auto")[seed % 2] if kind == "kernels" else "auto"
    device = ExactDevice(menu.WIRES, method=method, seed=seed)
    return qml.QNode(circuit, device, **options), qml.QNode(circuit, REFERENCE), angles


def scalar(qnode):
    def mixed(angles):
        parts = (qml.math.reshape(result, (-1,)) for result in qnode(angles))
        return sum(qml.math.real(qml.math.sum(p * np.exp(1j * np.arange(len(p))))) for p in parts)

    return mixed


def differences(function, angles, step=1e-5):
    moves = step * np.eye(len(angles))
    return [(function(angles + move) - function(angles - move)) / (2 * step) for move in moves]


@cases(24)
def test_values(kind, seed):
    ours, theirs, angles = qnodes(kind, seed)
    for found, expected in zip(ours(angles), theirs(angles), strict=True):
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(found, expected, atol=1e-10)
    if kind == "kernels":
        assert "qubit" not in ours.device.last_plan.method


@cases(6)
def test_batches(kind, seed):
    ours, theirs, angles = qnodes(kind, 1000 + seed)
    points = angles + np.array([[0, 0, 0], [0.4, -1, 0]])
    found = ours([points[:, 0], points[:, 1], angles[2]])
    for at, point in enumerate(points):
        for batch, expected in zip(found, theirs(point), strict=True):
            np.testing.assert_allclose(batch[at], expected, atol=1e-10)


@cases(8)
def test_gradients(kind, seed):
    ours, theirs, angles = qnodes(kind, 2000 + seed)
    if seed % 8:
        found = qml.grad(scalar(ours))(qml.numpy.array(angles))
    else:
        found = jax.jit(jax.grad(scalar(ours)))(angles)
    np.testing.assert_allclose(found, differences(scalar(theirs), angles), atol=1e-6)


@pytest.mark.parametrize("seed", range(6 * MORE))
def test_the_parameter_shift_rule(seed):
    ours, theirs, angles = qnodes("kernels", 3000 + seed, diff_method="parameter-shift")
    found = qml.grad(scalar(ours))(qml.numpy.array(angles))
    np.testing.assert_allclose(found, differences(scalar(theirs), angles), atol=1e-6)


@pytest.mark.parametrize("seed", range(8 * MORE))
@pytest.mark.parametrize("kind", ["kernels", "any gate"])
def test_estimates_from_shots(kind, seed):
    ours, theirs, angles = qnodes(kind, 4000 + 2 * seed + 1, shots=20_000)
    for found, expected in zip(ours(angles), theirs(angles), strict=True):
        np.testing.assert_allclose(found, expected, atol=0.08 if np.ndim(found) == 0 else 0.02)
