import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest

from pace_pl.errors import InputError
from pace_pl.simulator.device import ExactDevice
from tests.simulator.circuits import qnode, ramp, random_model

MODEL = random_model(4)
KEYS = jax.random.split(jax.random.key(5), 3)


def two_draws(device):
    sample = qnode(MODEL, device, qml.sample, shots=30)
    return jnp.stack([sample(ramp(1)), sample(ramp(1))])


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("seeded", [lambda key: ExactDevice(seed=key), ExactDevice().with_seed])
def test_a_key_gives_the_same_shots_staged_or_not(seeded, backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)

    def draws(key):
        return two_draws(seeded(key))

    # The numbers of a key are an ordinary seed, which takes the path of the generator.
    plain = [two_draws(ExactDevice(seed=jax.random.key_data(key).tolist())) for key in KEYS]
    assert len(np.unique(np.concatenate(plain), axis=0)) == 6
    compiled, closed = jax.jit(draws), jax.jit(lambda: draws(KEYS[0]))
    for found in (
        [draws(key) for key in KEYS],
        [compiled(key) for key in KEYS],
        jax.vmap(draws)(KEYS),
        jax.jit(jax.vmap(draws))(jax.random.key_data(KEYS)),
        jax.lax.map(draws, KEYS),
    ):
        np.testing.assert_array_equal(found, plain)
    np.testing.assert_array_equal([closed(), closed()], [plain[0], plain[0]])


def test_estimates_in_a_scan_are_fresh_with_keys_and_have_gradients():
    device = ExactDevice(method="dense")

    def cosine(angle, key):
        @qml.qnode(device.with_seed(key), shots=4000)
        def circuit():
            qml.RX(angle, 0)
            return qml.expval(qml.Z(0))

        return circuit()

    values, slopes = jax.lax.map(lambda key: jax.value_and_grad(cosine)(1.0, key), KEYS)
    assert len(set(values.tolist())) == 3
    np.testing.assert_allclose(values, np.cos(1), atol=0.05)
    np.testing.assert_allclose(slopes, -np.sin(1), atol=0.05)
    assert device.last_plan.method == "dense"


@pytest.mark.parametrize("gate", [lambda angle: qml.RX(angle, 0), lambda _: qml.H(0)])
def test_estimates_at_fixed_angles_are_fresh_without_a_key(gate):
    @qml.qnode(ExactDevice(seed=1), shots=10**5, interface="jax")
    def estimate(angle):
        gate(angle)
        return qml.expval(qml.Z(0))

    def many(angle):
        looped = jax.lax.scan(lambda *_: (0, estimate(angle)), 0, length=3)[1]
        return jnp.append(looped, jnp.array([estimate(angle), estimate(angle)]))

    assert len(set(jax.jit(many)(1.0).tolist())) == 5


def test_several_keys_are_not_a_seed():
    with pytest.raises(InputError, match="one JAX key"):
        ExactDevice(seed=KEYS)
