import time
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import pace_pl.cores
from pace_pl.simulator.dense.method import Dense
from pace_pl.simulator.method import SimulationTask
from pace_pl.simulator.mps.method import MatrixProduct
from pace_pl.simulator.tensor import workers
from pace_pl.simulator.tensor.amplitudes import Amplitudes
from pace_pl.simulator.tensor.closed_form import ClosedForm
from pace_pl.simulator.tensor.light_cone import LightCone
from tests.simulator.tensor import circuits
from tests.simulator.tensor.circuits import LIMITS, STRUCTURES, on_graph, random_angles


def use_cores(monkeypatch, cores):
    for module in pace_pl.cores, workers:
        monkeypatch.setattr(module, "thread_count", lambda: cores)


@pytest.mark.parametrize(
    ("kind", "structure"),
    [
        (ClosedForm, on_graph(nx.complete_graph(110), 1)),
        (LightCone, on_graph(nx.grid_2d_graph(3, 4), 2, bits=2)),
        (Amplitudes, on_graph(nx.grid_2d_graph(4, 6), 2)),
    ],
)
def test_a_gradient_is_the_same_to_the_last_bit_on_any_threads(monkeypatch, kind, structure):
    angles, rng = random_angles(structure), np.random.default_rng(0)
    bits = rng.integers(2, size=(2000, structure.qubits), dtype=np.uint8)
    task = SimulationTask("likelihood", shots=len(bits))
    arguments = bits, rng.normal(size=len(bits))
    if kind is not Amplitudes:
        task = SimulationTask("expectation", structure.edges)
        arguments = task.pairs, rng.normal(size=structure.qubits + len(task.pairs))
    found = set()
    for cores in 1, 2, 5:
        use_cores(monkeypatch, cores)
        method = kind(structure, LIMITS)
        assert method.cost(task).most_threads > 2
        outcome = getattr(method, task.kind)(angles, *arguments)
        found.add(outcome.values.tobytes() + np.hstack(outcome.gradient).tobytes())
    assert len(found) == 1


def test_portions_are_added_in_order_whichever_ends_first(monkeypatch):
    use_cores(monkeypatch, 2)
    numbers = [1.0, 1e17, -1e17, 0.5]

    def work(portion, _):
        time.sleep(0.05 * (portion == 0))
        return np.array([numbers[portion]])

    assert workers.Sharing(4, 2).total(work) == [0.5]


@pytest.mark.parametrize("uncoupled", [{0}, {1}, {2}, {0, 2}])
@pytest.mark.parametrize("name", ["loops", "twins", "wide sites"])
def test_layers_with_no_couplings_are_skipped_rightly(name, uncoupled):
    structure = replace(STRUCTURES[name](3), uncoupled=frozenset(uncoupled))
    angles, rng = random_angles(structure), np.random.default_rng(0)
    angles.couplings[list(uncoupled)] = 0
    dense, terms = Dense(structure, LIMITS), structure.qubits + len(structure.edges)
    tasks = {
        "expectation": (LightCone, structure.edges, rng.normal(size=terms)),
        "likelihood": (Amplitudes, dense.sample(angles, 20, rng).values, rng.normal(size=20)),
    }
    for task, (exact, *arguments) in tasks.items():
        expected = getattr(dense, task)(angles, *arguments)
        for kind in exact, MatrixProduct:
            found = getattr(kind(structure, LIMITS), task)(angles, *arguments)
            np.testing.assert_allclose(found.values, expected.values, atol=1e-6)
            found.gradient.couplings[list(uncoupled)] = expected.gradient.couplings[list(uncoupled)]
            gradients = (np.hstack(outcome.gradient) for outcome in (found, expected))
            np.testing.assert_allclose(*gradients, atol=1e-5)
    shots = Amplitudes(structure, LIMITS).sample(angles, 5000, rng).values
    assert circuits.chi_square_p_value(structure, angles, shots) > 1e-3


@pytest.mark.parametrize("kind", [LightCone, Amplitudes, MatrixProduct])
def test_a_first_layer_with_no_couplings_costs_little(kind):
    plain = on_graph(nx.grid_2d_graph(6, 6), 2)
    started = replace(plain, layers=3, uncoupled=frozenset({0}))
    task = (
        SimulationTask("expectation", plain.edges)
        if kind is LightCone
        else SimulationTask("sample", shots=1000)
    )
    before, after = (kind(structure, LIMITS).cost(task).seconds for structure in (plain, started))
    assert after < 3 * before
