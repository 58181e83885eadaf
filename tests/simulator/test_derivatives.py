import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest

from pace_pl.errors import InputError
from pace_pl.simulator.device import ExactDevice
from tests.simulator.circuits import MODELS, qaoa, qnode, ramp, random_model

MODEL = random_model(5, edges=[(0, 1), (1, 2), (0, 2), (3, 4)])
ANGLES = ramp(2)
REFERENCE = qml.device("default.qubit")


def assert_close(ours, theirs, tolerance=1e-9):
    np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=0)


def reference(derivative, measure=None):
    """From default.qubit under Autograd, which needs no compilation."""
    return derivative(qnode(MODEL, REFERENCE, measure))(qml.numpy.array(ANGLES))


@pytest.fixture(scope="module")
def hessian():
    return reference(lambda energy: qml.jacobian(qml.grad(energy)))


@pytest.mark.parametrize("name", MODELS)
def test_reference_models_through_plain_gates(name):
    model = MODELS[name]
    device = qml.device("pace.exact", wires=model["qubits"])
    step = jax.jit(jax.value_and_grad(qnode(model, device)))
    energy, gradient = step(jnp.array([model["gammas"], model["betas"]]))
    assert_close(energy, model["energy"], 1e-8)
    assert_close(gradient, model["gradient"], 1e-3)
    assert device.last_plan.exact


@pytest.mark.parametrize(
    "differentiate", [jax.grad, jax.jacfwd, lambda energy: jax.jit(jax.grad(jax.jit(energy)))]
)
def test_jax_gradients(differentiate):
    assert_close(differentiate(qnode(MODEL, ExactDevice()))(ANGLES), reference(qml.grad))


@pytest.mark.parametrize("diff_method", ["best", "adjoint", "parameter-shift"])
def test_autograd_gradients(diff_method):
    energy = qnode(MODEL, ExactDevice(), diff_method=diff_method)
    assert_close(qml.grad(energy)(qml.numpy.array(ANGLES)), reference(qml.grad))


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_jax_hessians(outer, inner, hessian):
    assert_close(jax.jit(outer(inner(qnode(MODEL, ExactDevice()))))(ANGLES), hessian)


def test_autograd_hessian(hessian):
    energy = qnode(MODEL, ExactDevice())
    assert_close(qml.jacobian(qml.grad(energy))(qml.numpy.array(ANGLES)), hessian)


def test_third_derivative_against_a_closed_form():
    @qml.qnode(ExactDevice())
    def cosine(angle):
        qml.RX(angle, 0)
        return qml.expval(qml.Z(0))

    assert_close(jax.jit(jax.grad(jax.grad(jax.grad(cosine))))(0.4), np.sin(0.4))


def test_every_gate_angle_and_coefficient_has_its_gradient():
    # One pair is repeated, one is not an edge, and two span the components.
    words = [(0,), (3,), (0, 1), (1, 0), (0, 2), (1, 4), (2, 4), ()]

    def circuit(numbers):
        for wire in range(5):
            qml.H(wire)
        for layer in numbers[:24].reshape(2, 12):
            for wire in range(4):
                qml.RZ(layer[wire], wire)
            for angle, pair in zip(layer[4:8], [(0, 1), (2, 1), (1, 0), (3, 4)], strict=True):
                qml.IsingZZ(angle, pair)
            for wire in range(5):
                qml.RX(layer[8 + wire % 4], wire)
        terms = [qml.prod(*map(qml.Z, word)) if word else qml.I(0) for word in words]
        return qml.expval(qml.Hamiltonian(numbers[24:], terms))

    numbers = np.random.default_rng(0).normal(size=32)
    expected = qml.grad(qml.QNode(circuit, REFERENCE))(qml.numpy.array(numbers))
    assert_close(jax.jit(jax.grad(qml.QNode(circuit, ExactDevice())))(numbers), expected)
    assert_close(qml.grad(qml.QNode(circuit, ExactDevice()))(qml.numpy.array(numbers)), expected)


@pytest.mark.parametrize(("jacobian", "wires"), [(jax.jacrev, [4, 0, 2]), (jax.jacfwd, [2, 1])])
def test_probabilities_are_differentiable(jacobian, wires):
    ours = jax.jit(jacobian(qnode(MODEL, ExactDevice(), lambda: qml.probs(wires=wires))))(ANGLES)
    assert_close(ours, reference(qml.jacobian, lambda: qml.probs(wires=wires)))


def test_vmap_equals_a_loop():
    step = jax.jit(jax.value_and_grad(qnode(MODEL, ExactDevice())))
    points = np.random.default_rng(0).normal(size=(30, 40, 2, 2))
    values, gradients = jax.vmap(jax.vmap(step))(points)
    for index in [(0, 0), (17, 3), (29, 39)]:
        assert_close(values[index], step(points[index])[0], 1e-12)
        assert_close(gradients[index], step(points[index])[1], 1e-12)


def test_components_of_one_shape_keep_their_own_angles():
    model = random_model(7, edges=[(0, 4), (1, 2), (3, 6)])
    points = np.random.default_rng(0).normal(size=(3, 2, 2))
    found = jax.jit(jax.vmap(jax.grad(qnode(model, ExactDevice()))))(points)
    assert_close(found, [qml.grad(qnode(model, REFERENCE))(qml.numpy.array(p)) for p in points])


def test_single_precision_input_is_simulated_in_double():
    energy = jax.jit(qnode(MODEL, ExactDevice()))(ANGLES.astype(np.float32))
    assert energy.dtype == np.float64
    assert_close(energy, reference(lambda energy: energy), 1e-5)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_jitted_shots_are_fresh_and_repeatable(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)

    def draws():
        sample = qnode(MODEL, ExactDevice(seed=3), qml.sample, shots=40)
        both = jax.jit(lambda angles: jnp.stack([sample(angles), sample(angles), sample(ANGLES)]))
        return np.concatenate([both(ANGLES), both(ANGLES)])

    first = draws()
    assert len(np.unique(first, axis=0)) == 6
    assert (first == draws()).all()


def test_shots_under_vmap_scan_and_grad():
    @qml.qnode(ExactDevice(seed=0), shots=30)
    def sample(angle):
        qml.RX(angle, 0)
        return qml.sample()

    angles = jnp.array([0, np.pi, np.pi])
    assert jax.vmap(sample)(angles).sum(axis=(1, 2)).tolist() == [0, 30, 30]
    assert jax.lax.map(sample, angles).sum(axis=(1, 2)).tolist() == [0, 30, 30]
    assert jax.jit(jax.grad(lambda angle: angle * sample(angle).sum()))(np.pi) == 30


def test_an_estimate_from_shots_has_a_parameter_shift_gradient():
    @qml.qnode(ExactDevice(seed=0), shots=10_000)
    def cosine(angle):
        qml.RX(angle, 0)
        return qml.expval(qml.Z(0))

    assert_close(jax.jit(jax.grad(cosine))(0.8), -np.sin(0.8), 0.02)


def test_counts_cannot_be_jitted():
    @qml.qnode(ExactDevice(), shots=5)
    def counts(angles):
        qaoa(MODEL, angles)
        return qml.counts()

    assert sum(counts(jnp.asarray(ANGLES)).values()) == 5
    with pytest.raises(InputError, match=r"qml\.sample"):
        jax.jit(counts)(ANGLES)
