from functools import reduce
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from pace_pl.simulator.method import Limits
from pace_pl.simulator.tensor.mps import MatrixProduct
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
    return vector.transpose(np.argsort(method.order)).ravel(), state.fidelity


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
    assert method.order in (labels, labels[::-1])
    assert method.evolve(random_angles(structure)).fidelity == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("limits", [Limits(2**31, max_seconds=2), Limits(2**23)])
def test_the_bond_shrinks_to_fit_the_limits(limits):
    structure = on_graph(nx.random_regular_graph(3, 100, seed=1), 3)
    assert 2 <= MatrixProduct(structure, limits).bond < MatrixProduct(structure, LIMITS).bond == 32
