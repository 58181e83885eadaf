import networkx as nx
import numpy as np
import pytest

from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.dense.method import Dense
from pace_pl.simulator.tensor import amplitudes, workers
from pace_pl.simulator.tensor.amplitudes import Amplitudes
from pace_pl.simulator.tensor.closed_form import ClosedForm
from tests.reference import ISING
from tests.simulator import brute_force
from tests.simulator.tensor import circuits
from tests.simulator.tensor.circuits import LIMITS, STRUCTURES, on_graph, random_angles


def draw(structure, angles, shots, seed=0):
    return Amplitudes(structure, LIMITS).sample(angles, shots, np.random.default_rng(seed)).values


@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize("name", STRUCTURES)
def test_shots_follow_the_dense_distribution(name, layers):
    structure = STRUCTURES[name](layers)
    angles = random_angles(structure)
    assert circuits.chi_square_p_value(structure, angles, draw(structure, angles, 20_001)) > 1e-3


def test_the_statistical_test_notices_slightly_wrong_angles():
    structure = STRUCTURES["twins"](2)
    angles = random_angles(structure)
    shots = draw(structure, angles._replace(couplings=1.05 * angles.couplings), 20_001)
    assert circuits.chi_square_p_value(structure, angles, shots) < 1e-6


@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize("name", STRUCTURES)
def test_likelihood_and_its_gradient_match_brute_force(name, layers):
    structure = STRUCTURES[name](layers)
    angles, rng = random_angles(structure), np.random.default_rng(3)
    strings = brute_force.strings(structure)
    rows, weights = rng.integers(len(strings), size=11), rng.normal(size=11)

    def expected(moved):
        return np.log(brute_force.distribution(structure, moved)[rows])

    method = Amplitudes(structure, LIMITS)
    plain, full = (method.likelihood(angles, strings[rows], given) for given in (None, weights))
    np.testing.assert_allclose(plain.values, expected(angles), atol=1e-10)
    np.testing.assert_allclose(full.values, expected(angles), atol=1e-10)
    brute_force.assert_gradient(full.gradient, lambda moved: weights @ expected(moved), angles, rng)


def test_a_seed_fixes_the_shots_on_any_number_of_threads(monkeypatch):
    structure = STRUCTURES["twins"](2)
    angles = random_angles(structure)
    runs = []
    for threads in 1, 3:
        sharing = workers.Sharing(threads, threads)
        monkeypatch.setattr(Amplitudes, "_sharing", lambda *_, sharing=sharing: sharing)
        runs.append(draw(structure, angles, 101))
    np.testing.assert_array_equal(*runs)
    assert not np.array_equal(runs[0], draw(structure, angles, 101, seed=1))


@pytest.mark.parametrize("name", ["case39-p2", "case57-p2"])
def test_wide_shots_have_the_reference_mean_energy(name):
    structure, angles, weights = circuits.ising_circuit(ISING[name])
    energies = brute_force.term_values(draw(structure, angles, 2000), structure.edges) @ weights
    assert abs(energies.mean() - ISING[name]["energy"]) < 4 * energies.std() / np.sqrt(2000)


def test_thousands_of_qubits_do_not_underflow():
    structure = on_graph(nx.path_graph(2400), 1)
    angles = random_angles(structure)
    shots = draw(structure, angles, 200)
    exact = ClosedForm(structure, LIMITS).expectation(angles, structure.edges, None).values
    errors = brute_force.term_values(shots, structure.edges).mean(axis=0) - exact
    assert np.mean(errors**2 / (1 - exact**2)) * 200 == pytest.approx(1, abs=0.1)

    uniform = Angles(*(np.zeros_like(array) for array in angles))
    logs = Amplitudes(structure, LIMITS).likelihood(uniform, shots[:3], None).values
    np.testing.assert_allclose(logs, -2400 * np.log(2))


@pytest.mark.parametrize("layers", [1, 2])
def test_shots_are_exact_when_a_hub_is_redrawn_last(monkeypatch, layers):
    structure = circuits.on_graph(nx.wheel_graph(5), layers, bits=2)
    monkeypatch.setattr(amplitudes, "_hub", lambda network, _, n: len(network.states) - 2 * n + 1)
    angles = random_angles(structure)
    assert circuits.chi_square_p_value(structure, angles, draw(structure, angles, 20_000)) > 1e-3


def test_products_large_enough_for_tiles_match_a_dense_state():
    structure = circuits.on_graph(nx.wheel_graph(6), 2, bits=3)
    angles, rng = random_angles(structure, scale=0.5), np.random.default_rng(0)
    bits, weights = rng.integers(2, size=(5, 18), dtype=np.uint8), rng.normal(size=5)
    found, expected = (
        kind(structure, LIMITS).likelihood(angles, bits, weights) for kind in (Amplitudes, Dense)
    )
    np.testing.assert_allclose(found.values, expected.values, atol=1e-9)
    np.testing.assert_allclose(np.hstack(found.gradient), np.hstack(expected.gradient), atol=1e-8)
