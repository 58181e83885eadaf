import math
import tracemalloc

import networkx as nx
import numpy as np
import pytest

from pace_pl.simulator.method import SimulationTask
from pace_pl.simulator.mps.method import MatrixProduct
from pace_pl.simulator.tensor import light_cone
from pace_pl.simulator.tensor.amplitudes import Amplitudes
from pace_pl.simulator.tensor.closed_form import ClosedForm
from pace_pl.simulator.tensor.light_cone import LightCone
from tests.simulator.tensor.circuits import LIMITS, on_graph, random_angles

LATTICE = nx.grid_2d_graph(5, 6)


def task_for(kind, structure):
    return (
        SimulationTask(kind, structure.edges)
        if kind == "expectation"
        else SimulationTask(kind, shots=24)
    )


def run(method, task):
    structure = method.structure
    angles = random_angles(structure)
    if task.kind == "sample":
        return method.sample(angles, task.shots, np.random.default_rng(0))
    if task.kind == "likelihood":
        bits = np.zeros((task.shots, structure.qubits), dtype=np.uint8)
        return method.likelihood(angles, bits, np.ones(task.shots))
    weights = np.ones(structure.qubits + len(task.pairs))
    return method.expectation(angles, task.pairs, weights)


@pytest.mark.parametrize(
    ("kind", "work", "structure"),
    [
        (ClosedForm, "expectation", on_graph(nx.complete_graph(120), 1)),
        (LightCone, "expectation", on_graph(nx.grid_2d_graph(3, 3), 2, bits=2)),
        (Amplitudes, "sample", on_graph(LATTICE, 1, bits=2)),
        (Amplitudes, "likelihood", on_graph(LATTICE, 2)),
        (MatrixProduct, "sample", on_graph(LATTICE, 2)),
        (MatrixProduct, "expectation", on_graph(LATTICE, 2)),
        (MatrixProduct, "likelihood", on_graph(LATTICE, 2)),
    ],
)
def test_the_memory_estimate_covers_a_run_without_much_to_spare(kind, work, structure):
    task = task_for(work, structure)
    run(kind(structure, LIMITS), task)  # the compiler and late imports are not the run's memory
    method = kind(structure, LIMITS)
    estimate = method.cost(task).bytes
    tracemalloc.start()
    try:
        run(method, task)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= estimate <= 8 * peak


@pytest.mark.parametrize(
    "structure",
    [on_graph(nx.complete_graph(160), 2), on_graph(nx.grid_2d_graph(20, 20), 7, bits=2)],
    ids=["dense", "deep"],
)
def test_only_the_fallback_offers_to_run_a_hopeless_circuit(structure, monkeypatch):
    searches = []
    eliminate = light_cone.eliminate
    monkeypatch.setattr(light_cone, "eliminate", lambda *a: searches.append(a) or eliminate(*a))
    assert (
        LightCone(structure, LIMITS).cost(SimulationTask("expectation", structure.edges)).seconds
        == math.inf
    )
    assert len(searches) == 1
    shots = SimulationTask("sample", shots=1000)
    assert Amplitudes(structure, LIMITS).cost(shots).seconds == math.inf
    assert MatrixProduct(structure, LIMITS).cost(shots).seconds < LIMITS.max_seconds


def test_light_cones_cost_in_proportion_to_the_width():
    small, large = (on_graph(nx.circular_ladder_graph(n), 2, bits=2) for n in (40, 400))
    costs = [
        LightCone(s, LIMITS).cost(SimulationTask("expectation", s.edges)) for s in (small, large)
    ]
    assert 3 < costs[1].seconds / costs[0].seconds < 12


@pytest.mark.parametrize(
    ("kind", "work"),
    [(LightCone, "sample"), (Amplitudes, "expectation"), (MatrixProduct, "probabilities")],
)
def test_a_method_declines_other_kinds_of_work(kind, work):
    assert kind(on_graph(LATTICE, 1), LIMITS).cost(SimulationTask(work)) is None
