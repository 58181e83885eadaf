import jax
import numpy as np
import pennylane as qml
import pytest

from pace_pl.errors import InputError
from pace_pl.simulator.dense.method import Dense
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.measurements import log_likelihood, z_sum
from pace_pl.simulator.operations import ValidState
from tests.simulator.circuits import qaoa, qnode, ramp, random_model

MODEL = random_model(5, edges=[(0, 3), (3, 2), (1, 4)])
ANGLES = ramp(2)
PLACES = 2 ** np.arange(5)[::-1]
PROBABILITIES = qnode(MODEL, qml.device("default.qubit"), qml.probs)


@qml.qnode(ExactDevice())
def score(angles, bits, weights):
    qaoa(MODEL, angles)
    return log_likelihood(bits, weights)


step = jax.jit(jax.value_and_grad(score))


def test_value_and_gradient_with_repeated_and_weightless_strings():
    rng = np.random.default_rng(0)
    bits, weights = rng.integers(2, size=(60, 5)), rng.normal(size=60) * rng.integers(2, size=60)

    def expected(angles):
        return qml.numpy.sum(weights * qml.numpy.log(PROBABILITIES(angles)[bits @ PLACES]))

    value, gradient = step(ANGLES, bits, weights)
    assert value == pytest.approx(expected(ANGLES), abs=1e-9)
    assert score(ANGLES, bits, weights) == pytest.approx(float(value), abs=1e-9)
    trainable = qml.numpy.array(ANGLES)
    np.testing.assert_allclose(gradient, qml.grad(expected)(trainable), atol=1e-9)
    np.testing.assert_allclose(gradient, qml.grad(score)(trainable, bits, weights), atol=1e-9)


def test_it_estimates_the_gradient_of_any_function_of_the_shots():
    shots, table = 100_000, np.random.default_rng(1).normal(size=32)
    bits = qnode(MODEL, ExactDevice(seed=0), qml.sample, shots=shots)(ANGLES)
    values = table[bits @ PLACES]
    _, estimate = step(ANGLES, bits, (values - values.mean()) / (shots - 1))
    exact = qml.grad(lambda angles: PROBABILITIES(angles) @ table)(qml.numpy.array(ANGLES))
    assert np.abs(exact).max() > 0.3
    np.testing.assert_allclose(estimate, exact, atol=0.05)


def test_zero_weights_simulate_nothing(monkeypatch):
    monkeypatch.delattr(Dense, "likelihood")
    bits, weights = np.ones((60, 5), int), np.zeros(60)
    value, gradient = step(ANGLES, bits, weights)
    assert value == score(ANGLES, bits, weights) == 0
    assert not gradient.any()


@pytest.mark.parametrize(
    ("bits", "weights", "shots", "cause"),
    [
        ([0, 1], [1.0], None, "shapes"),
        ([[0, 1, 0]], [1.0], None, "each of the 2 wires"),
        ([[0, 256]], [1.0], None, "0 or 1"),
        ([[1, 1]], [1.0], None, "impossible"),
        ([[0, 1]], [1.0], 10, "without shots"),
    ],
)
def test_bad_strings_are_named(bits, weights, shots, cause):
    @qml.qnode(ExactDevice(), shots=shots)
    def circuit():
        ValidState([0, 1])
        return log_likelihood(bits, weights)

    with pytest.raises(InputError, match=cause):
        circuit()


def test_a_z_sum_is_the_hamiltonian_of_its_words():
    words, coefficients = [(0,), (3, 0), (), (0, 3), (1, 2)], np.arange(1.5, 6.0)
    terms = [qml.prod(*map(qml.Z, word)) if word else qml.I(0) for word in words]

    def energy(device, measure):
        return lambda angles, c: qnode(MODEL, device, lambda: measure(c))(angles)

    ours = energy(ExactDevice(), lambda c: z_sum(words, c))
    theirs = energy(qml.device("default.qubit"), lambda c: qml.expval(qml.dot(c, terms)))
    value, slopes = jax.jit(jax.value_and_grad(ours, (0, 1)))(ANGLES, coefficients)
    assert value == pytest.approx(theirs(ANGLES, coefficients), abs=1e-12)
    expected = qml.grad(theirs)(qml.numpy.array(ANGLES), qml.numpy.array(coefficients))
    for found, reference in zip(slopes, expected, strict=True):
        np.testing.assert_allclose(found, reference, atol=1e-10)
