"""Batches and gradients from shots through the templates in which QAOA is written."""

import jax
import networkx as nx
import numpy as np
import pennylane as qml
import pytest

from pace_pl.errors import InputError
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.wrapped_errors import unwrap_errors

COST, MIXER = qml.qaoa.maxcut(nx.cycle_graph(4))
ANGLES = np.array([0.3, -0.2])
every_template = pytest.mark.parametrize(
    "evolve",
    [
        lambda hamiltonian, time: qml.qaoa.mixer_layer(time, hamiltonian),
        lambda hamiltonian, time: qml.TrotterProduct(hamiltonian, -time),
        lambda hamiltonian, time: qml.pow(qml.adjoint(qml.evolve(hamiltonian, -time / 2)), 2),
        qml.CommutingEvolution,
        qml.evolve,
    ],
)


def qaoa(evolve, measure=qml.expval, **options):
    @qml.qnode(ExactDevice(seed=1), **options)
    def circuit(angles):
        for wire in range(4):
            qml.Hadamard(wire)
        evolve(COST, angles[0])
        evolve(MIXER, angles[1])
        return measure(COST)

    return circuit


@every_template
def test_a_batch(evolve):
    found = qaoa(evolve)([np.array([0.3, 0.5, 0.7]), -0.4])
    np.testing.assert_allclose(found, [-2.56440171, -2.84111218, -2.98502954], atol=1e-8)
    found = jax.jit(qaoa(evolve))([np.array([0.3, 0.7]), np.array([-0.4, 0.0])])
    np.testing.assert_allclose(found, [-2.56440171, -2], atol=1e-8)


@every_template
def test_autograd_follows_plain_floats(evolve):
    found = qml.grad(lambda gamma, beta: qaoa(evolve)([gamma, beta]), argnums=[0, 1])(0.3, -0.2)
    np.testing.assert_allclose(found, [-1.18411906, 1.5735608], atol=1e-8)


def test_a_batch_of_counts_and_of_shot_vectors():
    batch = [np.array([0.0, 0.7]), -0.4]
    counts = qaoa(qml.evolve, lambda _: qml.counts(), shots=9)(batch)
    assert [sum(point.values()) for point in counts] == [9, 9]
    bins = qaoa(qml.evolve, lambda _: qml.sample(), shots=[3, 5])(batch)
    assert [bits.shape for bits in bins] == [(2, 3, 4), (2, 5, 4)]


@every_template
def test_a_gradient_from_shots(evolve):
    found = qml.grad(qaoa(evolve, shots=20_000))(qml.numpy.array(ANGLES))
    np.testing.assert_allclose(found, [-1.184, 1.574], atol=0.1)


@pytest.mark.parametrize("jitted", [False, True])
def test_the_gradient_of_a_variance_from_shots(jitted):
    variance = qaoa(qml.evolve, qml.var, shots=200_000)
    found = (
        jax.jit(jax.grad(variance))(ANGLES)
        if jitted
        else qml.grad(variance)(qml.numpy.array(ANGLES))
    )
    np.testing.assert_allclose(found, [-0.146, 0.149], atol=0.05)


def test_the_shift_rule_refuses_what_it_cannot_differentiate():
    @qml.qnode(ExactDevice(), shots=100)
    def matrix(angle):
        qml.QubitUnitary(qml.IsingXX.compute_matrix(angle), [0, 1])
        return qml.expval(qml.Z(0))

    @qml.qnode(ExactDevice(), shots=100)
    def variance(angle):
        qml.RX(angle, 0)
        return qml.var(angle * qml.Z(0))

    for circuit, cause in (matrix, "QubitUnitary"), (variance, "qml.var"):
        with pytest.raises(InputError, match=f"cannot differentiate {cause}"):
            jax.grad(circuit)(0.3)


def test_an_exponential_that_is_not_unitary_is_never_taken_for_one():
    @qml.qnode(ExactDevice())
    def circuit(coefficient):
        qml.exp(qml.X(0), coefficient)
        return qml.probs(0)

    assert circuit(0.3)[0] == pytest.approx(np.cosh(0.3) ** 2)
    assert jax.jit(circuit)(0.3j)[0] == pytest.approx(np.cos(0.3) ** 2)
    assert jax.jit(jax.grad(lambda t: circuit(1j * t)[0]))(0.3) == pytest.approx(-np.sin(0.6))
    for staged, value in [(jax.jit, 0.3 + 0.1j), (jax.vmap, np.array([0.3j, 0.3]))]:
        with pytest.raises(InputError, match="not unitary"), unwrap_errors():
            staged(circuit)(value).block_until_ready()


@pytest.mark.parametrize("traced", ["coefficient", "generator"])
def test_an_exponential_of_terms_that_do_not_commute_is_unitary_or_refused(traced):
    @qml.qnode(ExactDevice())
    def circuit(x):
        if traced == "coefficient":
            qml.exp(0.6 * qml.X(0) + 0.8 * qml.Z(0), x)
        else:
            qml.exp(0.6 * x * qml.X(0) + 0.8 * x * qml.Z(0), 1.0)
        return qml.probs(0)

    assert jax.jit(circuit)(0.3j)[1] == pytest.approx((0.6 * np.sin(0.3)) ** 2)
    assert jax.grad(lambda x: circuit(x)[1])(0.3) == pytest.approx(0.36 * np.sinh(0.6))
    with pytest.raises(InputError, match="not unitary"), unwrap_errors():
        jax.jit(circuit)(0.3).block_until_ready()
