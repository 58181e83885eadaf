"""Circuits that go to lightning.qubit or default.qubit."""

import json

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pennylane as qml
import pytest

from pace_pl.errors import CapacityError, InputError
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.measurements import log_likelihood, z_sum
from pace_pl.simulator.operations import SiteMixer, ValidState

GRAPH = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)])
ANGLES = np.array([0.4, -0.3])
REFERENCE = qml.device("default.qubit")


def cycles():
    graph = nx.complete_graph(3).to_directed()
    nx.set_edge_attributes(graph, {e: 1.0 + at for at, e in enumerate(graph.edges)}, "weight")
    return qml.qaoa.max_weight_cycle(graph, constrained=True)[:2]


def xy_circuit(device, measure, qubits=4, **options):
    def circuit(angles):
        for wire in range(qubits):
            qml.RY(0.5 + wire, wire)
        for wire in range(qubits - 1):
            qml.IsingZZ(angles[0], [wire, wire + 1])
            qml.IsingXY(angles[1], [wire, wire + 1])
        return measure()

    return qml.QNode(circuit, device, **options)


def energy():
    return qml.expval(qml.Z(0) @ qml.Z(1) @ qml.Z(3) + 0.5 * qml.X(2))


@pytest.mark.parametrize(
    "problem",
    [
        lambda: qml.qaoa.min_vertex_cover(GRAPH, constrained=True),
        lambda: qml.qaoa.max_independent_set(GRAPH, constrained=True),
        lambda: qml.qaoa.max_clique(GRAPH, constrained=True),
        cycles,
    ],
)
def test_pennylanes_constrained_problems(problem):
    cost, mixer = problem()

    def circuit(angles):
        for at, wire in enumerate(mixer.wires):
            qml.RY(0.3 + at, wire)
        qml.qaoa.cost_layer(angles[0], cost)
        qml.qaoa.mixer_layer(angles[1], mixer)
        return qml.expval(cost)

    device, theirs = ExactDevice(), qml.QNode(circuit, REFERENCE)
    value, gradient = jax.jit(jax.value_and_grad(qml.QNode(circuit, device)))(ANGLES)
    assert value == pytest.approx(theirs(ANGLES), abs=1e-11)
    np.testing.assert_allclose(gradient, qml.grad(theirs)(qml.numpy.array(ANGLES)), atol=1e-11)
    assert device.last_plan.method == "lightning.qubit"


@pytest.mark.parametrize("measure", [energy, lambda: qml.purity(0)])
def test_vmap_and_hessian(measure):
    points = np.array([ANGLES, 2 * ANGLES])
    found = jax.jit(
        jax.vmap(jax.hessian(xy_circuit(ExactDevice(), measure, 2 + 2 * (measure is energy))))
    )(points)
    theirs = qml.jacobian(qml.grad(xy_circuit(REFERENCE, measure, 2 + 2 * (measure is energy))))
    np.testing.assert_allclose(found, [theirs(qml.numpy.array(p)) for p in points], atol=1e-9)


@pytest.mark.parametrize(
    ("beside", "method"), [(qml.probs, "lightning.qubit"), (qml.state, "default.qubit")]
)
def test_the_devices_own_measurements(beside, method):
    bits, weights = (
        np.array([[0, 1, 1], [1, 0, 0], [0, 1, 1], [7, 7, 7]]),
        np.array([1, -2, 0.5, 0]),
    )
    device = ExactDevice()

    def ours(angles, bits, weights):
        def measure():
            return log_likelihood(bits, weights), z_sum([(), (0, 1, 2)], angles), beside()

        return sum(xy_circuit(device, measure, 3)(angles)[:2])

    def theirs(angles):
        shares = xy_circuit(REFERENCE, qml.probs, 3)(angles)
        parity = shares @ np.array([1, -1, -1, 1, -1, 1, 1, -1])
        return qml.numpy.log(shares[[3, 4, 3]]) @ weights[:3] + angles[0] + angles[1] * parity

    value, gradient = jax.jit(jax.value_and_grad(ours))(ANGLES, bits, weights)
    assert value == pytest.approx(theirs(ANGLES), abs=1e-11)
    np.testing.assert_allclose(gradient, qml.grad(theirs)(qml.numpy.array(ANGLES)), atol=1e-10)
    assert device.last_plan.method == method


@pytest.mark.parametrize("measure", [qml.sample, lambda: qml.sample(qml.Hadamard(1))])
def test_shots_are_fresh_under_jit_and_follow_a_key(measure):
    device = ExactDevice(seed=1)
    sample = jax.jit(xy_circuit(device, measure, 2, shots=50))
    assert (sample(ANGLES) != sample(ANGLES)).any()
    twice = jax.vmap(sample)(jnp.array([ANGLES, ANGLES]))
    assert (twice[0] != twice[1]).any()

    def keyed(key):
        return xy_circuit(device.with_seed(key), measure, 2, shots=50)(ANGLES)

    keys = jax.random.split(jax.random.key(0), 2)
    np.testing.assert_array_equal(jax.jit(jax.vmap(keyed))(keys), [keyed(key) for key in keys])


def test_sites_that_are_measured_in_x_and_measurements_in_mid_circuit():
    def sites():
        ValidState([0, 1]), qml.RZ(0.4, 0), SiteMixer(0.3, [0, 1])
        return qml.expval(qml.X(0) @ qml.X(1))

    def feedback():
        qml.RY(0.8, 0)
        outcome = qml.measure(0, reset=True)
        qml.cond(outcome, qml.RX)(1.2, 1)
        return qml.expval(qml.Z(1)), qml.expval(outcome)

    for circuit in sites, feedback:
        found, expected = (qml.QNode(circuit, device)() for device in (ExactDevice(), REFERENCE))
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("measure", "method", "reason"),
    [
        (energy, "lightning.qubit", "run IsingXY on wires [0, 1]"),
        (qml.state, "default.qubit", "give StateMP"),
    ],
)
def test_the_plan_names_the_simulator_and_the_reason(measure, method, reason):
    small, large = (
        ExactDevice().plan(qml.workflow.construct_tape(xy_circuit(REFERENCE, measure, n))(ANGLES))
        for n in (4, 22)
    )
    assert (large.method, large.exact) == (method, True)
    assert large.bytes > 16 * 2**22 and large.seconds > 20 * small.seconds > 0
    assert reason in str(large)
    assert json.loads(json.dumps(large.to_dict()))["components"][0]["reason"] == reason


@pytest.mark.parametrize("measure", [energy, qml.state])
@pytest.mark.parametrize("qubits", [20, 1200])
def test_the_memory_cap_holds(measure, qubits):
    with pytest.raises(CapacityError, match=rf"(IsingXY|StateMP).*{qubits} wires.*16 MiB"):
        xy_circuit(ExactDevice(max_memory="16MiB"), measure, qubits)(ANGLES)


def test_idle_wires_cost_lightning_nothing():
    bits = xy_circuit(ExactDevice(100, seed=0), qml.sample, shots=20)(ANGLES)
    assert bits.shape == (20, 100) and bits[:, :4].any() and not bits[:, 4:].any()


@pytest.mark.parametrize("measure", [energy, lambda: qml.purity(0)])
def test_a_gradient_past_the_cap_is_refused_while_the_value_runs(measure):
    value = xy_circuit(ExactDevice(max_memory="150KiB"), measure, 10)
    assert jax.eval_shape(value, ANGLES).shape == ()
    for gradient in jax.grad(value), jax.grad(jax.jit(value)), qml.grad(value):
        with pytest.raises(CapacityError, match="its gradient"):
            gradient(qml.numpy.array(ANGLES) if isinstance(gradient, qml.grad) else ANGLES)


def test_an_exact_evolution_past_the_cap_is_refused():
    tape = qml.tape.QuantumScript(
        [qml.evolve(qml.qaoa.xy_mixer(nx.cycle_graph(20)), 0.1)], [qml.probs(0)]
    )
    with pytest.raises(CapacityError, match=r"20 wires.*TrotterProduct"):
        ExactDevice().plan(tape)


@pytest.mark.parametrize(
    ("gates", "measurement", "cause"),
    [
        ([qml.IsingXY(0.1, [0, 1])], qml.probs(), r"run IsingXY on wires \[0, 1\]"),
        ([qml.MultiRZ(0.1, [0, 1, 2])], qml.probs(), r"run MultiRZ on wires \[0, 1, 2\]"),
        ([qml.evolve(qml.X(0) @ qml.Z(2), 0.1)], qml.probs(), r"PauliRot XZ on wires \[0, 2\]"),
        ([qml.CNOT([0, 1]), qml.CNOT([1, 2]), qml.RZ(0.1, 2)], qml.probs(), "phase on 3 wires"),
        ([], qml.expval(qml.Hermitian(np.eye(8), [0, 1, 2])), "measure Hermitian"),
        ([], qml.state(), "give StateMP"),
    ],
)
def test_a_forced_method_names_the_term_at_fault(gates, measurement, cause):
    with pytest.raises(InputError, match=f'{cause}.*method="dense"'):
        ExactDevice(3, method="dense").execute(qml.tape.QuantumScript(gates, [measurement]))
