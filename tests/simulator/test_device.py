import pickle

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pace_pl.errors import InputError
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.operations import IsingLayer
from tests.simulator.circuits import hamiltonian, qaoa, qnode, ramp, random_model

WIRES = ["b", 3, "a", 0, (1, 2)]
MODEL = random_model(5)
TWO_PARTS = random_model(6, edges=[(0, 2), (2, 4), (1, 3)])


def assert_same(circuit, wires=None):
    ours = qml.QNode(circuit, ExactDevice(wires))()
    theirs = qml.QNode(circuit, qml.device("default.qubit", wires=wires))()
    for mine, reference in zip(ours, theirs, strict=True):
        assert np.shape(mine) == np.shape(reference)
        np.testing.assert_allclose(mine, reference, atol=1e-11, rtol=0)


def test_the_entry_point_gives_the_device():
    device = qml.device("pace.exact", wires=3, seed=1)
    assert isinstance(device, ExactDevice)
    assert device.name == "pace.exact"


gates = st.tuples(
    st.sampled_from([qml.Hadamard, qml.RZ, qml.RX, qml.RX, qml.IsingZZ, qml.IsingZZ]),
    st.floats(-7, 7) | st.just(np.pi),
    st.permutations(WIRES),
)


@given(st.sets(st.sampled_from(WIRES), min_size=3), st.lists(gates, min_size=8, max_size=30))
def test_gates_in_any_order_match_default_qubit(started, drawn):
    def circuit():
        for wire in started:
            qml.Hadamard([wire])
        for gate, angle, wires in drawn:
            gate(*[angle][: gate.num_params], wires=wires[: gate.num_wires])
        energy = 0.3 * qml.Z("a") @ qml.Z(3) - qml.Z(0) + 2 * qml.I(0) + qml.Z("b") @ qml.Z(0)
        return (
            qml.probs(),
            qml.probs(wires=[0, "idle", "b"]),
            qml.expval(energy),
            qml.var(energy),
            qml.expval(qml.Z("a") @ qml.Z("b") @ qml.Z(3) + qml.Z("idle")),
            qml.expval(qml.I("a")),
        )

    assert_same(circuit, [*WIRES, "idle"])


@pytest.mark.parametrize("labels", [[2, 0, 1], ["z", "x", "y"], [5, 1, 3]])
def test_without_device_wires_the_order_is_default_qubits(labels):
    def circuit():
        for angle, wire in enumerate(labels):
            qml.RX(angle + 0.4, wire)
        return [qml.probs()]

    assert_same(circuit)


def test_operations_that_decompose_into_native_gates():
    cost, mixer = hamiltonian(MODEL), qml.qaoa.x_mixer(range(5))

    def circuit():
        for wire in range(5):
            qml.H(wire)
        qml.qaoa.cost_layer(0.3, cost)
        qml.qaoa.mixer_layer(0.7, mixer)
        qml.Barrier(range(5))
        qml.MultiRZ(0.2, [3, 1])
        qml.PauliRot(0.4, "ZIZ", [0, 1, 2])
        qml.adjoint(qml.IsingZZ(0.5, [0, 4]))
        qml.S(2)
        qml.X(1)
        qml.GlobalPhase(0.3)
        qml.TrotterProduct(cost + mixer, 0.4, n=2)
        qml.evolve(mixer, 0.3)
        qml.evolve(cost, 0.6)
        IsingLayer(np.array([0.1, 0.2, 0.3]), np.array([0.4, 0.5]), [4, 0, 2], [(0, 1), (2, 0)])
        qml.ApproxTimeEvolution(mixer, 0.2, 1)
        return qml.probs(), qml.expval(cost)

    assert_same(circuit)


def test_a_batch_of_parameters_is_broadcast():
    angles = np.random.default_rng(0).normal(size=(2, 2, 3))
    assert_same(lambda: (qaoa(MODEL, angles), qml.probs(wires=[1]), qml.expval(qml.Z(0)))[1:])


def test_shots_follow_the_distribution():
    shots, angles = 20_000, ramp(2)
    energy = hamiltonian(TWO_PARTS)
    exact = qnode(
        TWO_PARTS,
        qml.device("default.qubit"),
        lambda: (qml.probs(wires=[4, 1, 0]), qml.expval(energy), qml.var(energy)),
    )(angles)
    bits, counts, shares, mean, variance, energies, signs = qnode(
        TWO_PARTS,
        ExactDevice(seed=1),
        lambda: (
            qml.sample(),
            qml.counts(wires=[4, 1, 0]),
            qml.probs(wires=[4, 1, 0]),
            qml.expval(energy),
            qml.var(energy),
            qml.sample(energy),
            qml.counts(qml.Z(2), all_outcomes=True),
        ),
        shots=shots,
    )(angles)
    assert bits.shape == (shots, 6)
    np.testing.assert_allclose(shares, exact[0], atol=2 / np.sqrt(shots))
    assert counts["101"] == (bits[:, [4, 1, 0]] == [1, 0, 1]).all(axis=1).sum()
    assert counts["101"] == round(shares[5] * shots)
    assert mean == pytest.approx(exact[1], abs=4 * np.sqrt(exact[2] / shots))
    assert variance == pytest.approx(exact[2], rel=0.05)
    assert energies.mean() == mean
    assert signs == {-1: bits[:, 2].sum(), 1: shots - bits[:, 2].sum()}


def test_a_seed_repeats_the_shots_and_each_call_has_new_ones():
    def two_calls(seed):
        circuit = qnode(MODEL, ExactDevice(seed=seed), qml.sample, shots=50)
        return np.array([circuit(ramp(1)), circuit(ramp(1))])

    first = two_calls(1)
    assert (first == two_calls(1)).all()
    assert (first != two_calls(2)).any()
    assert (first[0] != first[1]).any()


def test_a_used_device_can_be_sent_to_a_worker():
    device = ExactDevice(seed=1)
    qnode(MODEL, device, qml.sample, shots=20)(ramp(1))
    copy = pickle.loads(pickle.dumps(device))
    here, there = (qnode(MODEL, d, qml.sample, shots=20)(ramp(1)) for d in (device, copy))
    assert (here == there).all()


def test_shot_vectors():
    results = qnode(MODEL, ExactDevice(), lambda: qml.sample(wires=[0, 1]), shots=[3, 5])(ramp(1))
    assert [result.shape for result in results] == [(3, 2), (5, 2)]


@pytest.mark.parametrize(
    ("circuit", "cause"),
    [
        (lambda: (qml.BitFlip(0.1, 0), qml.probs())[1], "cannot run BitFlip.*default.mixed"),
        (lambda: (qml.RX(0.1j, 0), qml.probs())[1], "must be real"),
        (lambda: qml.expval(qml.s_prod(np.ones(2), qml.Z(0))), "jax.vmap"),
        (qml.sample, "needs shots"),
        (lambda: qml.expval(qml.Z(7)), r"wires \[7\]"),
    ],
)
def test_what_it_cannot_run_is_named(circuit, cause):
    with pytest.raises(InputError, match=cause):
        qml.QNode(circuit, ExactDevice(3))()


def test_a_wire_that_is_only_measured_comes_last():
    def circuit():
        qml.RX(np.pi, 1), qml.RX(0.0, 2)
        return qml.probs(), qml.expval(qml.Z(0))

    assert qml.QNode(circuit, ExactDevice())()[0].argmax() == 0b100


def test_undefined_angles_are_not_sampled():
    with pytest.raises(InputError, match="NaN"):
        qnode(MODEL, ExactDevice(), qml.sample, shots=5)(np.full((2, 1), np.nan))


@pytest.mark.parametrize(
    "option",
    [{"method": "fast"}, {"max_memory": "lots"}, {"max_seconds": 0}, {"max_bond": 0}, {"seed": -1}],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        ExactDevice(**option)
