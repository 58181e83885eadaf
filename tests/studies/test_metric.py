"""The Fubini-Study metric, against differences of PennyLane's own state vector."""

import tracemalloc

import jax
import numpy as np
import pennylane as qml
import pytest
from jax.flatten_util import ravel_pytree

import pace_pl as pace
from pace_pl.qaoa.metric import metric_tensor

Y = pace.Polynomial.bits(5)
COST = 1.5 * Y[0] * Y[1] * Y[4] - Y[0] * Y[3] + 0.4 * Y[2] + 0.8 * Y[1] * Y[2]


def own_mixer(beta, wires):
    qml.Rot(beta, beta**2, 0.3, wires[3])
    qml.CRY(2 * beta, [wires[4], wires[0]])
    qml.IsingXY(beta, [wires[1], "ancilla"])
    qml.evolve(qml.X(wires[2]) @ qml.Y(wires[0]), beta)
    cos, sin = qml.math.cos(beta), qml.math.sin(beta)
    qml.QubitUnitary(cos * np.eye(2) + 1j * sin * np.eye(2)[::-1], wires[2])
    qml.ctrl(qml.PhaseShift(beta, wires[0]), wires[1:])


def own_start(wires):
    qml.StatePrep(np.arange(1.0, 33), wires, normalize=True)


@pytest.mark.parametrize(
    "options",
    [
        {"parameters": pace.MultiAngle()},
        {"parameters": pace.FourierAngles(1), "mixer": pace.WarmStart([0.1, 0.3, 0.5, 0.6, 0.8])},
        {"mixer": pace.ValidMixer([[4, 0, 2]]), "parameters": pace.MultiAngle()},
        {"mixer": qml.Projector(np.full(4, 0.5), [3, 1]) + 0.7 * qml.X(0) @ qml.Y(4)},
        {"mixer": own_mixer, "start": own_start, "wires": "abcde"},
    ],
)
def test_the_metric_of_any_ansatz(options):
    ansatz = pace.QAOA(COST, 2, **options)
    point, unravel = ravel_pytree(ansatz.init())
    point = point + np.random.default_rng(0).normal(size=point.size) / 3
    device = qml.device("default.qubit", wires=ansatz.width)

    def state(vector):
        tape = ansatz.tape(ansatz.gates(unravel(vector))).copy(measurements=[qml.state()])
        return qml.execute([tape], device)[0]

    moves = 1e-6 * np.eye(point.size)
    slopes = np.array([(state(point + move) - state(point - move)) / 2e-6 for move in moves])
    along = slopes.conj() @ state(point)
    expected = (slopes.conj() @ slopes.T - np.outer(along, along.conj())).real
    np.testing.assert_allclose(metric_tensor(ansatz, unravel(point)), expected, atol=1e-7)


@pytest.mark.parametrize("scale", [1e-5, 1e6])
def test_the_metric_holds_at_any_scale(scale):
    angles, units = np.array([[0.3, 0.6], [-0.5, -0.2]]), np.array([scale, scale, 1, 1])
    found = metric_tensor(pace.QAOA(scale * COST, 2), angles / [[scale], [1]])
    expected = metric_tensor(pace.QAOA(COST, 2), angles)
    np.testing.assert_allclose(found / np.outer(units, units), expected, atol=1e-12)
    bits = np.arange(32)[:, None] >> np.arange(5) & 1
    assert expected[0, 0] == pytest.approx(COST(bits).var())


def test_the_metric_keeps_to_the_memory_that_it_asks_for():
    ansatz = pace.QAOA(sum(qml.Z(q) @ qml.Z(q + 1) for q in range(17)), 2)
    params = jax.device_get(ansatz.init())
    metric_tensor(ansatz, params)  # compiling is not counted
    tracemalloc.start()
    metric_tensor(ansatz, params)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 2**18 * (4 + 4)


def test_a_channel_has_no_metric():
    ansatz = pace.QAOA(COST, mixer=lambda beta, wires: qml.BitFlip(0.1, wires[0]))
    with pytest.raises(pace.InputError, match="BitFlip is not unitary"):
        metric_tensor(ansatz, ansatz.init())
