from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.method import Limits, SimulationTask
from pace_pl.simulator.tensor.closed_form import ClosedForm
from pace_pl.simulator.tensor.light_cone import LightCone
from tests.reference import ISING
from tests.simulator import brute_force
from tests.simulator.tensor import circuits
from tests.simulator.tensor.circuits import LIMITS, LONE_QUBITS, STRUCTURES, on_graph, random_angles

CASES = [(ClosedForm, name, 1) for name in LONE_QUBITS]
CASES += [(LightCone, name, layers) for name in STRUCTURES for layers in (1, 2, 3)]


def check_against_brute_force(method, angles, pairs):
    structure = method.structure
    weights = np.random.default_rng(1).normal(size=structure.qubits + len(pairs))
    expected = circuits.expectations(structure, angles, pairs)
    plain, full = (method.expectation(angles, pairs, given) for given in (None, weights))
    assert plain.gradient is None
    np.testing.assert_allclose(plain.values, expected, atol=1e-12)
    np.testing.assert_allclose(full.values, expected, atol=1e-12)
    brute_force.assert_gradient(
        full.gradient,
        lambda moved: weights @ circuits.expectations(structure, moved, pairs),
        angles,
        np.random.default_rng(2),
    )


@pytest.mark.parametrize(("kind", "name", "layers"), CASES)
def test_values_and_gradients_match_brute_force(kind, name, layers):
    structure = STRUCTURES[name](layers)
    method = kind(structure, LIMITS)
    any_pairs = tuple(combinations(range(structure.qubits), 2))[::4]
    for pairs in structure.edges, any_pairs, ():
        check_against_brute_force(method, random_angles(structure), pairs)


@pytest.mark.parametrize("kind", [ClosedForm, LightCone])
@pytest.mark.parametrize("angle", [0, np.pi / 2, np.pi])
def test_gradients_hold_where_factors_vanish(kind, angle):
    structure = STRUCTURES["twins"](1)
    angles = random_angles(structure)
    for array in angles:
        array[:, ::3] = angle
    check_against_brute_force(kind(structure, LIMITS), angles, structure.edges)


@pytest.mark.parametrize("name", ISING)
def test_light_cones_give_the_reference_energy_and_gradient(name):
    structure, angles, weights = circuits.ising_circuit(ISING[name])
    values, slopes, _ = LightCone(structure, LIMITS).expectation(angles, structure.edges, weights)
    by_gamma = 2 * np.hstack([slopes.fields, slopes.couplings]) @ weights
    assert weights @ values == pytest.approx(ISING[name]["energy"], abs=1e-8)
    np.testing.assert_allclose(
        [by_gamma, 2 * slopes.mixers.sum(axis=1)], ISING[name]["gradient"], atol=1e-3
    )


@pytest.mark.parametrize(
    "structure",
    [
        on_graph(nx.barabasi_albert_graph(80, 2, seed=1), 1, bits=2),
        on_graph(nx.complete_graph(20), 1),
    ],
    ids=["sparse", "dense"],
)
def test_the_two_methods_agree_beyond_brute_force(structure):
    angles = random_angles(structure, scale=0.2)
    weights = np.random.default_rng(2).normal(size=structure.qubits + len(structure.edges))
    closed, cones = (
        kind(structure, LIMITS).expectation(angles, structure.edges, weights)
        for kind in (ClosedForm, LightCone)
    )
    np.testing.assert_allclose(closed.values, cones.values, atol=1e-12)
    for name in Angles._fields:
        np.testing.assert_allclose(
            getattr(closed.gradient, name), getattr(cones.gradient, name), atol=1e-10
        )


def test_light_cones_are_sliced_to_fit_a_memory_cap():
    structure = on_graph(nx.complete_bipartite_graph(3, 3), 2, bits=2)
    task = SimulationTask("expectation", structure.edges)
    cap = LightCone(structure, LIMITS).cost(task).bytes // 3
    method = LightCone(structure, Limits(max_memory=cap))
    assert method.cost(task).bytes <= cap
    check_against_brute_force(method, random_angles(structure), structure.edges)


def test_the_closed_form_declines_what_it_cannot_do():
    task = SimulationTask("expectation")
    assert ClosedForm(STRUCTURES["path"](1), LIMITS).cost(task).seconds > 0
    assert ClosedForm(STRUCTURES["path"](1), LIMITS).cost(SimulationTask("sample", shots=1)) is None
    assert ClosedForm(STRUCTURES["path"](2), LIMITS).cost(task) is None
    assert ClosedForm(STRUCTURES["wide sites"](1), LIMITS).cost(task) is None
    assert ClosedForm(STRUCTURES["one state"](1), LIMITS).cost(task) is None
