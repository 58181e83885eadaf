"""PennyLane's gradient transforms on JAX parameters, against the Jacobian of the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.simulator.device import ExactDevice

COST = qml.Z(0) @ qml.Z(1) + 0.5 * qml.Z(0)
ANGLES = jnp.array([[0.3], [-0.5]])
DEVICES = {
    "pace.exact": lambda: ExactDevice(wires=3),
    "pace.device": lambda: pace.device("pace.exact", wires=3),
    "default.qubit": lambda: qml.device("default.qubit", wires=3),
}


def templates(angles):
    qml.ApproxTimeEvolution(qml.Y(0) + 0.3 * qml.X(1), jnp.array(0.4), 1)  # not trainable
    qml.qaoa.cost_layer(angles[0, 0], COST)
    qml.qaoa.mixer_layer(angles[1, 0], qml.qaoa.x_mixer([0, 1]))


def energy(gates, device, **options):
    def circuit(angles):
        gates(angles)
        return qml.expval(COST)

    return qml.QNode(circuit, device, **options)


def metric_and_gradient(gates):
    @qml.qnode(qml.device("default.qubit", wires=2))
    def state(angles):
        gates(angles)
        return qml.state()

    psi, jacobian = state(ANGLES), jax.jacfwd(state)(ANGLES).reshape(4, 2)
    overlap = jacobian.conj().T @ psi
    metric = jacobian.conj().T @ jacobian - np.outer(overlap, overlap.conj())
    return metric.real, 2 * (jacobian.conj().T @ qml.matrix(COST, [0, 1]) @ psi).real


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("compiled", [False, True])
def test_metrics_and_shifts_of_an_ansatz(device, compiled):
    ansatz = pace.QAOA(COST)
    metric, gradient = metric_and_gradient(ansatz)
    for transform, expected in [
        (qml.metric_tensor, metric),
        (qml.adjoint_metric_tensor, metric),
        (qml.gradients.param_shift, gradient),
    ]:
        function = transform(energy(ansatz, DEVICES[device]()))
        found = (jax.jit(function) if compiled else function)(ANGLES)
        np.testing.assert_allclose(np.ravel(found), np.ravel(expected), atol=1e-10)


@pytest.mark.parametrize("device", ["pace.exact", "default.qubit"])
@pytest.mark.parametrize("gates", [templates, pace.QAOA(COST, mixer=pace.ValidMixer([[0, 1]]))])
def test_shifts_through_templates(device, gates):
    _, gradient = metric_and_gradient(gates)
    shifted = energy(gates, DEVICES[device](), diff_method="parameter-shift")
    for function in (
        qml.gradients.param_shift(energy(gates, DEVICES[device]())),
        jax.grad(shifted),
        jax.jit(jax.grad(shifted)),
    ):
        np.testing.assert_allclose(np.ravel(function(ANGLES)), gradient, atol=1e-10)
