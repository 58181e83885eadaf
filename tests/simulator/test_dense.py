import multiprocessing
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pace_pl import cores
from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.dense import layout
from pace_pl.simulator.dense.method import Dense
from pace_pl.simulator.method import Limits, SimulationTask
from tests.simulator import brute_force

QUBIT = (1, True)


def make(sites, layers):
    rng = np.random.default_rng(len(sites))
    structure = brute_force.random_structure(rng, sites, layers, extra_edges=8)
    weights = rng.normal(size=structure.qubits + len(structure.edges))
    return Dense(structure, Limits(2**30)), brute_force.random_angles(rng, structure), weights


def assert_exact(method, angles, weights):
    structure, rng = method.structure, np.random.default_rng(0)
    strings = brute_force.strings(structure)
    terms = brute_force.term_values(strings, structure.edges)
    shares = brute_force.distribution(structure, angles)
    outcome = method.expectation(angles, structure.edges, weights)
    np.testing.assert_allclose(outcome.values, shares @ terms, atol=1e-12)
    brute_force.assert_gradient(
        outcome.gradient,
        lambda moved: brute_force.distribution(structure, moved) @ terms @ weights,
        angles,
        rng,
    )
    # The same gradient, from a state that is stored between the two sweeps.
    scored = method.likelihood(angles, strings, shares * (terms @ weights))
    np.testing.assert_allclose(np.exp(scored.values), shares, atol=1e-13)
    np.testing.assert_allclose(np.hstack(scored.gradient), np.hstack(outcome.gradient), atol=1e-10)


@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize(
    "sites",
    [
        [QUBIT] * 2,
        [QUBIT] * 4,
        [QUBIT] * 11,
        [(1, False)],
        [(2, True)] * 6,
        [(3, True)] * 4,
        [(4, True)] * 3,
        [(20, True), QUBIT],
        [QUBIT, (3, True), (2, False), (1, False), (2, True), *[QUBIT] * 4],
    ],
)
def test_every_layout_with_tiles_so_small_that_there_are_many_groups(sites, layers, monkeypatch):
    monkeypatch.setattr(layout, "TILE", 16)
    monkeypatch.setattr(layout, "BLOCK", 4)
    assert_exact(*make(sites, layers))


def test_a_state_larger_than_a_real_tile():
    assert_exact(*make([QUBIT] * 15, 2))


def test_mixers_whose_tangent_is_all_but_infinite():
    method, angles, weights = make([QUBIT] * 9, 3)
    angles.mixers[1] = np.pi
    assert_exact(method, angles, weights)


def test_a_batch_too_large_for_one_call_keeps_its_order():
    method, angles, weights = make([QUBIT] * 8, 2)
    scales = np.linspace(0, 1, 3000)
    batch = Angles(*(np.multiply.outer(scales, part) for part in angles))
    outcome = method.expectations(batch, method.structure.edges, np.outer(scales, weights))
    last = method.expectation(angles, method.structure.edges, weights)
    assert (outcome.values[-1] == last.values).all()
    assert (np.hstack(outcome.point(-1).gradient) == np.hstack(last.gradient)).all()


def threaded_gradient(_=None):
    method, angles, weights = make([QUBIT] * 17, 2)
    return np.hstack(method.expectation(angles, method.structure.edges, weights).gradient)


def test_results_are_identical_for_any_threads_and_callers(monkeypatch):
    monkeypatch.setattr(cores, "thread_count", lambda: 1)
    alone = threaded_gradient()
    monkeypatch.setattr(cores, "thread_count", lambda: 3)
    with ThreadPoolExecutor(4) as callers:
        assert all((result == alone).all() for result in callers.map(threaded_gradient, range(8)))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_it_still_runs_after_a_fork():
    expected = threaded_gradient()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert (pool.apply_async(threaded_gradient).get(timeout=60) == expected).all()


@pytest.mark.parametrize("layers", [1, 12])
def test_a_gradient_takes_two_vectors_at_any_depth_as_estimated(layers):
    method, angles, weights = make([QUBIT] * 19, layers)
    edges, vectors = method.structure.edges, 2 * 16 * 2**19
    method.expectation(angles, edges, weights)
    tracemalloc.start()
    method.expectation(angles, edges, weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert vectors < peak <= method.cost(SimulationTask("expectation", edges)).bytes < 1.1 * vectors
