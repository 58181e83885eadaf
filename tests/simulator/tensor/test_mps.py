from functools import reduce
from itertools import combinations

import jax
import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.errors import CapacityError
from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.dense.method import Dense
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.measurements import log_likelihood
from pace_pl.simulator.method import Limits, SimulationTask
from pace_pl.simulator.mps.method import MatrixProduct
from tests.simulator import brute_force
from tests.simulator.tensor import circuits
from tests.simulator.tensor.circuits import LIMITS, STRUCTURES, on_graph, random_angles


@pytest.mark.parametrize("layers", [1, 3])
@pytest.mark.parametrize("name", STRUCTURES)
def test_an_uncut_state_is_exact(name, layers):
    structure = STRUCTURES[name](layers)
    angles, method = random_angles(structure), MatrixProduct(structure, LIMITS)
    pairs = tuple(combinations(range(structure.qubits), 2))
    values, _, fidelity = method.expectation(angles, pairs, None)
    np.testing.assert_allclose(values, circuits.expectations(structure, angles, pairs), atol=1e-6)
    assert fidelity == pytest.approx(1, abs=1e-9)
    shots = method.sample(angles, 20_001, np.random.default_rng(0)).values
    assert circuits.chi_square_p_value(structure, angles, shots) > 1e-3


def state_vector(method, angles):
    state = method.evolve(angles)
    vector = reduce(lambda a, b: np.tensordot(a, b, 1), state.tensors).squeeze()
    return vector.transpose(np.argsort(method.chain.order)).ravel(), state.fidelity


@pytest.mark.parametrize("bond", [3, 6, 12, 24])
def test_the_fidelity_estimate_tracks_the_true_overlap(bond):
    structure = on_graph(nx.random_regular_graph(3, 14, seed=1), 3)
    angles = random_angles(structure, scale=0.8)
    whole, _ = state_vector(MatrixProduct(structure, Limits(2**31, max_bond=128)), angles)
    np.testing.assert_allclose(
        abs(whole) ** 2, brute_force.distribution(structure, angles), atol=1e-8
    )
    method = MatrixProduct(structure, Limits(2**31, max_bond=bond))
    cut, fidelity = state_vector(method, angles)
    overlap = abs(np.vdot(whole, cut)) ** 2
    assert np.linalg.norm(cut) == pytest.approx(1)
    assert overlap < 0.999
    assert np.log(fidelity) == pytest.approx(np.log(overlap), rel=0.2)
    assert method.sample(angles, 1, np.random.default_rng(0)).fidelity == fidelity


def test_a_scrambled_line_is_found_and_needs_no_cut():
    labels = np.random.default_rng(0).permutation(60).tolist()
    graph = nx.empty_graph(60)
    nx.add_path(graph, labels)
    structure = on_graph(graph, 2)
    method = MatrixProduct(structure, Limits(2**31, max_bond=4))
    assert method.chain.order in (labels, labels[::-1])
    assert method.evolve(random_angles(structure)).fidelity == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("limits", [Limits(2**31, max_seconds=2), Limits(2**23)])
def test_the_bond_shrinks_to_fit_the_limits(limits):
    structure = on_graph(nx.random_regular_graph(3, 100, seed=1), 3)
    assert 2 <= MatrixProduct(structure, limits).bond < MatrixProduct(structure, LIMITS).bond == 32


def gradient_errors(method, angles):
    """Against the dense method, relative, for a sum of expectations and one of likelihoods."""
    structure, rng = method.structure, np.random.default_rng(1)
    dense, pairs = Dense(structure, LIMITS), tuple(combinations(range(structure.qubits), 2))
    weights, scores = rng.normal(size=structure.qubits + len(pairs)), rng.normal(size=300)
    bits = dense.sample(angles, len(scores), rng).values
    errors = []
    for task, *arguments in ("expectation", pairs, weights), ("likelihood", bits, scores):
        found, exact = (getattr(m, task)(angles, *arguments).gradient for m in (method, dense))
        found, exact = np.hstack(found), np.hstack(exact)
        errors.append(np.linalg.norm(found - exact) / max(np.linalg.norm(exact), 1))
    return errors


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_gradient_of_an_uncut_state_is_exact(name):
    structure = STRUCTURES[name](2)
    assert max(gradient_errors(MatrixProduct(structure, LIMITS), random_angles(structure))) < 1e-6


SPECIAL = {
    "no couplings": lambda a: a._replace(couplings=0 * a.couplings),
    "half turns": lambda a: a._replace(couplings=np.full_like(a.couplings, np.pi)),
    "no first mixer": lambda a: a._replace(mixers=a.mixers * [[0], [1]]),
    "all equal": lambda a: Angles(*(np.full_like(part, 0.4) for part in a)),
}


@pytest.mark.parametrize("special", SPECIAL)
@pytest.mark.parametrize("name", ["complete", "wide sites"])
def test_the_gradient_holds_where_the_state_needs_a_smaller_bond(name, special):
    structure = STRUCTURES[name](2)
    angles, method = SPECIAL[special](random_angles(structure)), MatrixProduct(structure, LIMITS)
    assert max(gradient_errors(method, angles)) < 5e-3
    alone, with_gradient = (
        method.expectation(angles, (), w).values for w in (None, np.ones(structure.qubits))
    )
    np.testing.assert_array_equal(alone, with_gradient)


def test_the_error_of_a_cut_gradient_falls_with_the_weight_dropped():
    structure = on_graph(nx.random_regular_graph(3, 14, seed=1), 3)
    angles = random_angles(structure, scale=0.5)
    errors = []
    for bond in 8, 16, 32:
        method = MatrixProduct(structure, Limits(2**31, max_bond=bond))
        dropped = 1 - method.evolve(angles).fidelity
        assert dropped > 1e-6
        errors.append(gradient_errors(method, angles)[0])
        assert errors[-1] < 2 * dropped**0.5
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_a_gradient_with_little_memory_repeats_steps_and_is_the_same():
    structure = on_graph(nx.random_regular_graph(3, 20, seed=1), 4)
    angles, weights = random_angles(structure, scale=0.5), np.ones(20)
    roomy, tight = (MatrixProduct(structure, Limits(size, max_bond=8)) for size in (2**31, 2**23))
    task = SimulationTask("expectation")
    assert roomy.bond == tight.bond
    assert tight.cost(task).seconds > roomy.cost(task).seconds
    found = [np.hstack(m.expectation(angles, (), weights).gradient) for m in (roomy, tight)]
    np.testing.assert_array_equal(*found)


def test_a_value_that_fits_is_given_even_if_its_gradient_does_not():
    structure = on_graph(nx.random_regular_graph(3, 20, seed=1), 4)
    angles, method = random_angles(structure), MatrixProduct(structure, Limits(2**21))
    assert method.cost(SimulationTask("expectation")).bytes <= 2**21
    assert len(method.expectation(angles, (), None).values) == 20
    with pytest.raises(CapacityError, match="Lower max_bond, or raise max_memory"):
        method.expectation(angles, (), np.ones(20))


def test_case39_at_depth_3_is_within_3_percent_of_the_exact_gradient():
    formulation = pace.formulate(pace.Problem(pace.load_grid("case39")))
    angles = np.array([[0.15, 0.45, 0.75], [-0.58, -0.35, -0.12]])
    devices = ExactDevice(method="mps"), ExactDevice()
    found, exact = (jax.grad(pace.qaoa_energy(formulation, 3, device=d))(angles) for d in devices)
    assert np.linalg.norm(found - exact) < 0.03 * np.linalg.norm(exact)
    assert [device.last_plan.exact for device in devices] == [False, True]
    assert 0.9 < devices[0].last_plan.fidelity < 1


@pytest.mark.parametrize(
    "measure",
    [lambda: qml.expval(qml.Z(0)), lambda: log_likelihood(np.zeros((1, 30), int), np.ones(1))],
    ids=["expectation", "likelihood"],
)
def test_an_approximate_gradient_is_given_only_when_asked_for(measure):
    def circuit(angle):
        for wire in range(30):
            qml.Hadamard(wire)
        for _ in range(2):
            for wires in combinations(range(30), 2):
                qml.IsingZZ(0.02, wires)
            for wire in range(30):
                qml.RZ(0.3, wire)
                qml.RX(angle, wire)
        return measure()

    with pytest.raises(CapacityError, match=r'would fit.*method="mps" \(approximate\)'):
        jax.grad(qml.QNode(circuit, ExactDevice(max_memory="1GiB", max_bond=4)))(0.4)
    device = ExactDevice(method="mps", max_bond=4)
    qnode = jax.jit(qml.QNode(circuit, device))
    slope = jax.grad(qnode)(0.4)
    assert not device.last_plan.exact
    assert 0.9 < device.last_plan.fidelity < 1
    assert slope == pytest.approx(float(qnode(0.4001) - qnode(0.3999)) / 2e-4, rel=1e-2)
