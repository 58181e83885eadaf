"""What a draw takes, what it returns, and how it is counted."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.measurements import log_likelihood

ANGLES = jnp.array([0.7, -0.4])
# The last gate of each sends the circuit to another simulator.
ENDINGS = {
    "kernels": lambda: None,
    "lightning.qubit": lambda: qml.IsingXY(0.3, [0, 1]),
    "default.qubit": lambda: qml.cond(qml.measure(0), qml.X)(1),
}


def circuit(angles, measure, ending=ENDINGS["kernels"]):
    qml.RY(angles[0], 0)
    qml.RY(angles[1], 1)
    qml.IsingZZ(0.8, [0, 1])
    qml.Rot(angles[0], angles[1], 0.2, 0)
    qml.RX(angles[0], 0)
    qml.QubitUnitary(qml.RX.compute_matrix(angles[1]), 1)
    ending()
    return measure()


def sampler(device, simulator="kernels", **options):
    qnode = qml.QNode(circuit, device, shots=50, mcm_method="deferred", **options)
    return lambda angles: qnode(angles, lambda: qml.sample(wires=[0, 1]), ENDINGS[simulator])


@pytest.mark.parametrize(
    ("method", "simulator"),
    [
        *((method, "kernels") for method in ("dense", "amplitude", "mps")),
        ("auto", "lightning.qubit"),
    ],
)
def test_jax_angles_give_the_shots_of_numpy_angles(method, simulator):
    def draw(angles):
        return sampler(ExactDevice(seed=3, method=method), simulator)(angles)

    expected = draw(np.array(ANGLES))
    _, differentiated = jax.grad(lambda angles: (angles[0], draw(angles)), has_aux=True)(ANGLES)
    np.testing.assert_array_equal([draw(ANGLES), differentiated], [expected, expected])


@pytest.mark.parametrize("method", ["dense", "light-cone", "amplitude", "mps"])
def test_jax_arrays_give_the_values_of_default_qubit(method):
    bits, weights = jnp.array([[0, 1], [1, 1]]), jnp.array([0.3, -2.0])
    ours = qml.QNode(circuit, ExactDevice(method=method))
    shares = qml.QNode(circuit, qml.device("default.qubit"))(ANGLES, qml.probs)
    if method != "amplitude":
        mean = ours(ANGLES, lambda: qml.expval(weights[0] * qml.Z(0)))
        assert mean == pytest.approx(0.3 * shares @ np.array([1, 1, -1, -1]))
    if method != "light-cone":
        score, _ = jax.value_and_grad(lambda w: ours(ANGLES, lambda: log_likelihood(bits, w)))(
            weights
        )
        assert score == pytest.approx(weights @ np.log(shares[1::2]))


def test_a_warm_start_has_a_sampled_gradient_outside_jit():
    a, b = pace.Polynomial.bits(2)

    def energy(probabilities, **options):
        ansatz = pace.QAOA(2 * a * b - a - 0.4 * b, mixer=pace.WarmStart(probabilities))
        return pace.qaoa_energy(ansatz, **options)(jnp.array([0.3, -0.5]))

    start = jnp.array([0.3, 0.6])
    sampled = jax.grad(energy)(start, shots=10**5, device=ExactDevice(seed=1))
    np.testing.assert_allclose(sampled, jax.grad(energy)(start), atol=0.02)


@pytest.mark.parametrize("simulator", ENDINGS)
@pytest.mark.parametrize("diff_method", ["best", "parameter-shift"])
def test_bits_are_signed_as_on_default_qubit(simulator, diff_method):
    expected = sampler(qml.device("default.qubit"))(np.array(ANGLES)).dtype
    draw = sampler(ExactDevice(seed=1), simulator, diff_method=diff_method)
    for bits in draw(np.array(ANGLES)), draw(ANGLES), jax.jit(draw)(ANGLES):
        assert bits.dtype == expected == np.int64
        assert set(np.ravel(1 - 2 * bits).tolist()) == {-1, 1}


@pytest.mark.parametrize("simulator", ENDINGS)
def test_each_draw_is_counted_when_it_runs(simulator):
    device, keys = ExactDevice(seed=1), jax.random.split(jax.random.key(0), 3)

    def keyed(key):
        return sampler(device.with_seed(key), simulator)(ANGLES)

    def jobs_of(function, *arguments):
        before = device.drawn.jobs
        jax.block_until_ready(function(*arguments))
        return device.drawn.jobs - before

    compiled = jax.jit(sampler(device, simulator)).lower(ANGLES).compile()
    assert device.drawn == (0, 0)
    assert [jobs_of(compiled, ANGLES), jobs_of(compiled, ANGLES)] == [1, 1]
    assert [jobs_of(sampler(device, simulator), ANGLES), jobs_of(keyed, keys[0])] == [1, 1]
    assert [jobs_of(jax.vmap(keyed), keys), jobs_of(jax.lax.map, keyed, keys)] == [3, 3]
    sometimes = jax.jit(lambda on: jax.lax.cond(on, lambda: keyed(keys[0]).sum(), lambda: 0))
    assert [jobs_of(sometimes, False), jobs_of(sometimes, True)] == [0, 1]
    assert (device.drawn.shots, device.drawn.jobs) == (550, 11)


def test_each_basis_and_shift_is_a_draw_and_an_exact_value_is_none():
    device = ExactDevice()

    def mean(angle):
        qml.RY(angle, 0)
        return qml.expval(qml.X(0) + qml.Z(0))

    jax.grad(qml.QNode(mean, device))(0.3)
    assert device.drawn == (0, 0)
    jax.grad(qml.QNode(mean, device, shots=10))(0.3)  # a value and two shifts, in two bases
    assert device.drawn == (60, 6)
