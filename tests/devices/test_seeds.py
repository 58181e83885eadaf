"""A batch that is drawn from a seed of its own."""

import jax
import numpy as np
import pennylane as qml
import pytest

from pace_pl.devices.factory import device as open_device
from pace_pl.errors import InputError
from tests.devices.circuits import distance, histogram, qaoa_tape

TAPE = qaoa_tape(3, [(0, 1), (1, 2)])


def noisy_aer():
    from qiskit_aer.noise import NoiseModel, depolarizing_error

    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.01, 1), "h")
    return qml.device("qiskit.aer", wires=3, noise_model=noise, seed_simulator=3)


def fake_chip():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    return qml.device("qiskit.remote", wires=3, backend=FakeManilaV2())


STRINGS = [
    "pace.exact",
    "default.qubit",
    "default.qubit?seed=4",
    "lightning.qubit",
    "qiskit.aer",
    "qiskit.aer?method=statevector",
    "ibm:fake_manila?mitigate=true",
    "ibm:fake_manila?method=pauli",
]
OBJECTS = {
    "pace.exact object": lambda: qml.device("pace.exact", seed=3),
    "default.qubit object": lambda: qml.device("default.qubit", seed=3),
    "default.qubit with a key": lambda: qml.device("default.qubit", seed=jax.random.key(3)),
    "default.mixed object": lambda: qml.device("default.mixed", seed=3),
    "lightning.qubit object": lambda: qml.device("lightning.qubit", wires=3, seed=3),
    "qiskit.aer object": noisy_aer,
    "ibm:fake_manila object": fake_chip,
}


def shares(batch):
    return [histogram(samples).tolist() for samples in batch]


def opened(name, seed=1):
    return open_device(OBJECTS[name]() if name in OBJECTS else name, seed=seed)


@pytest.mark.parametrize("name", [*STRINGS, *OBJECTS])
def test_a_seeded_batch_depends_on_the_seed_and_the_tapes_alone(name, prepare):
    prepare(name)
    device = opened(name)
    batch = device.draw([TAPE, TAPE], 1000, seed=7)
    first, second = shares(batch)
    assert first != second
    assert distance(batch[0], TAPE) < (0.2 if "fake" in name else 0.08)
    device.draw([TAPE], 10)
    assert shares(device.draw([TAPE, TAPE], 1000, seed=np.uint32(7))) == [first, second]
    assert shares(device.draw([TAPE], 1000, seed=8)) not in ([first], [second])
    if "fake" not in name:  # Qiskit may lay the circuit out differently for another device
        assert shares(opened(name, seed=2).draw([TAPE, TAPE], 1000, seed=7)) == [first, second]


@pytest.mark.parametrize("name", [*STRINGS, *OBJECTS])
def test_a_seeded_batch_leaves_the_devices_own_stream_alone(name, prepare):
    prepare(name)
    device, other = opened(name), opened(name)
    if "fake" in name:  # so that both have the same layout
        other.backend._compiler = device.backend._compiler

    def second_draw(device, interruption):
        np.random.seed(0)  # noqa: NPY002 - the stream of qiskit.aer?method=statevector
        device.draw([TAPE], 200)
        device.draw(interruption, 200, seed=7)
        return shares(device.draw([TAPE], 200))

    assert second_draw(device, [TAPE]) == second_draw(other, [])


def test_the_pieces_of_a_split_circuit_are_paired_by_the_seed():
    device = open_device("lightning.qubit", chip_aware=True)
    tape = qaoa_tape(14, [(wire, wire + 1) for wire in range(0, 14, 2)])
    first, second = (device.draw([tape], 50, seed=7)[0] for _ in range(2))
    np.testing.assert_array_equal(first.bits, second.bits)


def test_a_remote_device_ignores_the_seed(braket):
    device = open_device("braket:iqm", budget=5)
    assert shares(device.draw([TAPE], 500, seed=7)) != shares(device.draw([TAPE], 500, seed=7))


@pytest.mark.parametrize("seed", [-1, 0.5])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(InputError, match="seed must be"):
        open_device().draw([TAPE], 10, seed=seed)
