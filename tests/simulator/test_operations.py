import jax
import numpy as np
import pennylane as qml
import pytest
from scipy.linalg import expm

from pace_pl.errors import InputError
from pace_pl.simulator.circuit import Site
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.operations import IsingLayer, MixerLayer, SiteMixer, ValidState

every_site = pytest.mark.parametrize(
    ("width", "allows_empty"), [(w, empty) for w in range(1, 7) for empty in (True, False)]
)


def matrix(operation):
    gates = [qml.I(operation.wires), *operation.decomposition()]
    return qml.matrix(qml.tape.QuantumScript(gates), wire_order=operation.wires)


def valid_indices(width, allows_empty):
    return Site(tuple(range(width)), allows_empty).states @ 2 ** np.arange(width)[::-1]


def cnots(operation):
    """An Ising gate counts as two."""
    return sum(1 + (g.name != "CNOT") for g in operation.decomposition() if len(g.wires) == 2)


@every_site
def test_the_state_is_uniform_over_valid_strings(width, allows_empty):
    operation = ValidState(range(width), allows_empty)
    amplitudes = matrix(operation)[valid_indices(width, allows_empty), 0]
    np.testing.assert_allclose(amplitudes, len(amplitudes) ** -0.5, atol=1e-12)
    assert cnots(operation) == max(2 * width - 3, 0)


@every_site
def test_the_mixer_is_its_definition_up_to_a_phase(width, allows_empty):
    operation = SiteMixer(0.83, range(width), allows_empty)
    valid = valid_indices(width, allows_empty)
    found = matrix(operation)[np.ix_(valid, valid)]
    expected = expm(-0.5j * 0.83 * (1 - np.eye(len(valid))))
    phase = np.exp(1j * np.angle(found[0, 0] / expected[0, 0]))
    np.testing.assert_allclose(found, phase * expected, atol=1e-12)
    assert cnots(operation) <= max(6 * width - 8 if allows_empty else 4 * width - 4, 0)


def mixed_circuit(angles):
    sites = [(["a", 2], True), ([4, 0, "b"], False), ([1], True), ([3, 5, 6], True)]
    wires = [wire for site, _ in sites for wire in site]
    edges = [(0, 2), (1, 5), (3, 4), (5, 6), (8, 0)]
    for site, allows_empty in sites:
        ValidState(site, allows_empty)
    for gamma, beta in angles:
        IsingLayer(gamma * np.linspace(-1, 2, 9), gamma * np.linspace(1, 3, 5), wires, edges)
        for site, allows_empty in sites:
            SiteMixer(beta, site[::-1], allows_empty)
    placed = [Site((5,)), Site((1, 0)), Site((2, 3, 4), False)]
    MixerLayer(angles[0, 0] * np.array([0.5, 1, 2]), wires, placed)
    return qml.expval(qml.Z("a") @ qml.Z(2) + 0.5 * qml.Z(4) @ qml.Z(6) - qml.Z(5))


@pytest.mark.parametrize("other", ["default.qubit", "lightning.qubit"])
def test_native_sites_match_their_decomposition(other):
    angles = np.array([[0.3, -0.8], [0.5, 0.4]])
    value, gradient = jax.jit(jax.value_and_grad(qml.QNode(mixed_circuit, ExactDevice())))(angles)
    reference = qml.QNode(mixed_circuit, qml.device(other, wires=["a", "b", *range(7)]))
    np.testing.assert_allclose(value, reference(angles), atol=1e-10)
    np.testing.assert_allclose(gradient, qml.grad(reference)(qml.numpy.array(angles)), atol=1e-9)


def test_memory_follows_the_valid_states_and_not_the_qubits():
    gates = [ValidState([2 * s, 2 * s + 1]) for s in range(14)]
    gates += [qml.IsingZZ(0.1, [2 * s, 2 * s + 2]) for s in range(13)]
    gates += [SiteMixer(0.2, [2 * s, 2 * s + 1]) for s in range(14)]
    tape = qml.tape.QuantumScript(gates, [qml.sample()], shots=1)
    assert 16 * 3**14 < ExactDevice(method="dense").plan(tape).bytes < 24 * 3**14


@pytest.mark.parametrize(
    ("gates", "cause"),
    [
        ([qml.H(0), ValidState([0, 1])], "must be the first"),
        ([ValidState([0, 1]), qml.RX(0.1, 1)], "cannot run RX"),
        ([ValidState([0, 1]), SiteMixer(0.1, [0, 1], False)], "cannot run ValidMixer"),
        ([MixerLayer(np.ones(2), [0], [Site((0,))])], "an angle for each site"),
        ([SiteMixer(0.1, [0, 1])], "cannot run ValidMixer"),
        ([IsingLayer(np.ones(3), np.ones(1), [0, 1], [(0, 1)])], "a field for each wire"),
        ([IsingLayer(np.ones(2), np.ones(1), [0, 1], [(0, 2)])], "positions in its wires"),
    ],
)
def test_misuse_is_named(gates, cause):
    with pytest.raises(InputError, match=cause):
        ExactDevice(method="dense").execute(qml.tape.QuantumScript(gates, [qml.probs()]))
