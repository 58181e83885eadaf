"""Circuits that are written with other gates than the kernels', and still run on the kernels."""

import itertools

import jax
import numpy as np
import pennylane as qml
import pytest

from pace_pl.simulator.circuit import Site
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.operations import IsingLayer, MixerLayer, ValidState
from pace_pl.simulator.rewriting.gates import basic_gates
from pace_pl.simulator.rewriting.native import rewrite
from pace_pl.simulator.rewriting.rotations import NAMED, generator

ANGLES = np.array([[0.3, 0.5], [-0.4, -0.2]])


def ladder(angle, pair):
    qml.CNOT(pair), qml.RZ(angle, pair[1]), qml.CNOT(pair)


def warm_start(tilts, angles, pairs, couple=ladder):
    for wire, tilt in enumerate(tilts):
        qml.RY(tilt, wire)
    for gamma, beta in zip(2 * angles[0], -2 * angles[1], strict=True):
        for pair in pairs:
            couple(gamma, pair)
        for wire, tilt in enumerate(tilts):
            qml.RY(-tilt, wire), qml.RZ(beta, wire), qml.RY(tilt, wire)


def ring(qubits):
    return [(q, (q + 1) % qubits) for q in range(qubits)]


def ring_energy(device, qubits):
    hamiltonian = qml.sum(
        *(qml.Z(a) @ qml.Z(b) + 0.5 * qml.X(a) @ qml.X(b) + qml.Y(a) for a, b in ring(qubits))
    )

    @qml.qnode(device)
    def energy(tilts, angles):
        warm_start([*tilts] * (qubits // len(tilts)), angles, ring(qubits))
        return qml.expval(hamiltonian)

    return energy


def structure(circuit, qubits):
    gates = basic_gates(qml.tape.make_qscript(circuit)().operations, 2**30)
    return rewrite(gates, range(qubits)).circuit.structure


def test_a_warm_started_ring_of_100_qubits_is_ten_rings_of_ten():
    # At depth 2 no term reaches round ten qubits.
    tilts, device = np.array([0.4, 1.9, 2.8, 1.0, np.pi / 2]), ExactDevice()
    value, slopes = jax.jit(jax.value_and_grad(ring_energy(device, 100), (0, 1)))(tilts, ANGLES)
    small = ring_energy(qml.device("default.qubit"), 10)
    assert value == pytest.approx(10 * small(tilts, ANGLES), abs=1e-9)
    expected = qml.grad(small)(qml.numpy.array(tilts), qml.numpy.array(ANGLES))
    for found, reference in zip(slopes, expected, strict=True):
        np.testing.assert_allclose(found, 10 * reference, atol=1e-9)
    assert device.last_plan.exact and device.last_plan.method == "light-cone"


@pytest.mark.parametrize(
    "couple",
    [
        ladder,
        qml.CRZ,
        qml.ControlledPhaseShift,
        qml.CPhaseShift00,
        lambda angle, pair: qml.CZ(pair),
        lambda angle, pair: (qml.X(pair[0]), ladder(angle, pair), qml.X(pair[0])),
        lambda angle, pair: (qml.SWAP(pair), qml.IsingZZ(angle, pair), qml.SWAP(pair)),
        lambda angle, pair: (qml.H(pair[1]), qml.CNOT(pair), qml.H(pair[1])),
        lambda angle, pair: qml.QubitUnitary(qml.CRZ.compute_matrix(angle), pair),
        lambda angle, pair: IsingLayer(np.ones(2), np.array([angle]), pair, [(0, 1)]),
    ],
)
def test_a_warm_start_costs_one_layer_without_couplings(couple):
    found = structure(lambda: warm_start(np.arange(6.0), ANGLES, ring(6), couple), 6)
    assert (found.layers, found.uncoupled, len(found.edges)) == (3, {0}, 6)


def test_ladders_give_the_structure_of_ising_gates():
    def qaoa(couple):
        for wire in range(5):
            qml.H(wire)
        for pair in itertools.combinations(range(5), 2):
            couple(0.3, pair)
        for wire in range(5):
            qml.H(wire), qml.RZ(0.2, wire), qml.H(wire)

    found = structure(lambda: qaoa(ladder), 5)
    assert found == structure(lambda: qaoa(qml.IsingZZ), 5)
    assert (found.layers, found.uncoupled) == (1, set())


def test_qubits_that_need_no_preparation_wait_for_those_that_do():
    def circuit():
        qml.H(0), qml.H(1), qml.RX(0.2, 2)
        for wire in range(3):
            qml.IsingZZ(0.1, [wire, (wire + 1) % 3])
        for wire in range(3):
            qml.RX(0.3, wire)

    found = structure(circuit, 3)
    assert (found.layers, found.uncoupled) == (2, {0})


def test_valid_sites_beside_warm_started_qubits():
    def circuit(angles):
        ValidState([3, 0]), qml.RY(0.7, 1), qml.X(2), qml.H(2)
        for gamma, beta in zip(*angles, strict=True):
            ladder(gamma, [0, 1]), qml.CRZ(gamma, [2, 3]), qml.T(0), qml.CZ([1, 2])
            MixerLayer(beta * np.array([1, 2]), [2, 0, 3], [Site((1, 2)), Site((0,))])
            qml.RY(beta, 1), qml.RX(gamma, 1)
        return qml.expval(qml.Z(0) @ qml.X(1) + qml.Z(3) + qml.Y(2))

    found, expected = (
        qml.grad(qml.QNode(circuit, device))(qml.numpy.array(ANGLES))
        for device in (ExactDevice(method="dense"), qml.device("default.qubit"))
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)


def turns(angles):
    qml.RY(0.7, 0), qml.RX(1.1, 1), qml.IsingZZ(0.9, [0, 1])
    qml.RX(angles[0], 0), qml.RY(angles[1], 0), qml.RZ(angles[2], 0), qml.RX(angles[3], 0)
    qml.RY(np.pi, 1), qml.X(1)
    qml.IsingZZ(0.5, [0, 1]), qml.RY(0.4, 0), qml.RX(0.8, 1)
    return qml.expval(qml.Z(0) @ qml.Z(1) + qml.X(0) + 0.3 * qml.Y(1))


def test_derivatives_at_and_near_the_angles_where_euler_angles_have_none():
    special = np.array(list(itertools.product([0, np.pi], [0, np.pi], [0, 0.6], [0])))
    nudges = np.array([0, 1e-13, 1e-10, 1e-8, 3e-8, 1e-6, 1e-3])[:, None, None] * [1, -1, 0.5, 0]
    points = (special + nudges).reshape(-1, 4)
    ours, theirs = (qml.QNode(turns, d) for d in (ExactDevice(), qml.device("default.qubit")))

    def shifted(function, axis):  # exact, since each angle is in one gate
        move = np.pi / 2 * np.eye(4)[axis]
        return lambda at: (function(at + move) - function(at - move)) / 2

    slopes = [shifted(lambda at: theirs(at.T), axis) for axis in range(4)]
    found = jax.jit(jax.vmap(jax.grad(ours)))(points)
    expected = np.transpose([slope(points) for slope in slopes])
    np.testing.assert_allclose(found[:8], expected[:8], atol=1e-13)
    np.testing.assert_allclose(found, expected, atol=3e-8)
    curvatures = [[shifted(slope, axis)(special) for axis in range(4)] for slope in slopes]
    found = jax.jit(jax.vmap(jax.hessian(ours)))(special)
    np.testing.assert_allclose(found, np.transpose(curvatures), atol=1e-8)


def test_an_evolution_follows_traced_coefficients():
    @qml.qnode(ExactDevice(method="dense"))
    def height(field):
        qml.evolve(qml.Hamiltonian(field, [qml.X(0), qml.Z(0)]), 0.7)
        return qml.expval(qml.Z(0))

    def rabi(field):
        strength = qml.numpy.linalg.norm(field)
        return 1 - 2 * (field[0] / strength * qml.numpy.sin(0.7 * strength)) ** 2

    field = qml.numpy.array([0.8, -1.3])
    np.testing.assert_allclose(qml.grad(height)(field), qml.grad(rabi)(field), atol=1e-10)


@pytest.mark.parametrize("name", sorted(NAMED - {"GlobalPhase"}))
def test_each_generator_gives_its_gate(name):
    kind = getattr(qml, name)
    gate = kind(0.83, range(kind.num_wires))
    words = sum(scale * qml.pauli.PauliWord(w).to_mat(gate.wires) for w, scale in generator(gate))
    np.testing.assert_allclose(qml.math.expm(-0.415j * words), gate.matrix(), atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_networks_of_cnots_and_swaps_match_default_qubit(seed):
    def circuit():
        rng = np.random.default_rng(seed)
        for _ in range(40):
            kind = (qml.CNOT, qml.CNOT, qml.CNOT, qml.SWAP, qml.X, qml.RY, qml.RX)[rng.integers(7)]
            kind(*rng.normal(size=kind.num_params), rng.permutation(5)[: kind.num_wires].tolist())
        return qml.probs()

    np.testing.assert_allclose(
        qml.QNode(circuit, ExactDevice(5, method="dense"))(),
        qml.QNode(circuit, qml.device("default.qubit", wires=5))(),
        atol=1e-12,
    )
