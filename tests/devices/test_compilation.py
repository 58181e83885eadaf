from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pace_pl.devices.circuits import GateCircuit, from_tapes, logical_resources
from pace_pl.devices.compilation.chip import Chip
from pace_pl.devices.compilation.routing import route
from pace_pl.devices.compilation.stages import coloured_gates
from pace_pl.devices.factory import open_backend
from pace_pl.errors import TooWideError
from pace_pl.simulator.operations import IsingLayer, SiteMixer, ValidState
from tests.devices.circuits import distance, probabilities, qaoa_tape, sample

SHAPES = [nx.path_graph(7), nx.grid_2d_graph(3, 3), nx.balanced_tree(2, 2), nx.cycle_graph(6)]
graphs = st.lists(st.sampled_from(list(combinations(range(6), 2))), unique=True, max_size=9)


def chip_of(shape, native_zz=False, errors=()):
    graph = nx.convert_node_labels_to_integers(shape, first_label=10)
    couplers = dict.fromkeys(graph.edges, 0.003) | dict(errors)
    return Chip(couplers, dict.fromkeys(graph, 0.01), native_zz)


def two_qubit_gates(routed):
    return [gate.wires for gate in routed.gates if len(gate.wires) == 2]


def assert_routes_faithfully(tape, chip):
    (circuit,) = from_tapes([tape])
    routed = route(circuit, chip)
    assert all(chip.graph().has_edge(*pair) for pair in two_qubit_gates(routed))
    operations = GateCircuit(0, routed.gates, routed.angles(circuit)).operations()
    placed = qml.tape.QuantumScript(operations, [qml.probs(wires=routed.readout)])
    (found,) = qml.execute([placed], qml.device("default.qubit"))
    np.testing.assert_allclose(found, probabilities(tape), atol=1e-12)
    return routed


@given(graphs, st.integers(1, 3), st.sampled_from(SHAPES), st.booleans())
def test_a_routed_circuit_has_the_same_distribution(edges, layers, shape, native_zz):
    assert_routes_faithfully(qaoa_tape(6, edges, layers), chip_of(shape, native_zz))


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from(SHAPES))
def test_gates_that_do_not_commute_keep_their_order(seed, shape):
    rng = np.random.default_rng(seed)
    operations = [qml.Hadamard(wire) for wire in range(5)]
    for _ in range(16):
        (a, b), angle = rng.choice(5, 2, replace=False).tolist(), rng.uniform(-2, 2)
        choices = [qml.CNOT([a, b]), qml.RY(angle, a), qml.RZ(angle, a), qml.IsingZZ(angle, [a, b])]
        operations.append(choices[min(rng.integers(5), 3)])
    tape = qml.tape.QuantumScript(operations + [qml.RX(0.7, wire) for wire in range(5)])
    assert_routes_faithfully(tape, chip_of(shape))
    (circuit,) = from_tapes([tape])
    ordered = qml.tape.QuantumScript(circuit.select(coloured_gates(circuit.gates)).operations())
    np.testing.assert_allclose(probabilities(ordered), probabilities(tape), atol=1e-12)


@pytest.mark.parametrize(("width", "layers"), [(2, 3), (3, 1)])
def test_the_valid_mixer_is_routed_faithfully(width, layers):
    sites = [list(range(first, first + width)) for first in range(0, 6, width)]
    edges = [(a, b) for left, right in pairwise(sites) for a in left for b in right]
    rng, operations = np.random.default_rng(1), [ValidState(site) for site in sites]
    for _ in range(layers):
        operations.append(IsingLayer(rng.random(6), rng.random(len(edges)), range(6), edges))
        operations += [SiteMixer(rng.random(), site) for site in sites]
    assert_routes_faithfully(qml.tape.QuantumScript(operations), chip_of(SHAPES[2]))


def test_a_complete_graph_opens_with_one_gate_for_each_edge():
    tape = qaoa_tape(4, list(combinations(range(4), 2)))
    assert len(two_qubit_gates(assert_routes_faithfully(tape, chip_of(SHAPES[0])))) == 6


def test_components_share_a_chip_that_they_fill():
    errors = {(12, 13): 1e-4}  # the best coupler is where it would cut the chip in three
    tape = qaoa_tape(6, [(0, 1), (1, 2), (3, 4), (4, 5)], layers=2)
    assert_routes_faithfully(tape, chip_of(nx.path_graph(6), errors=errors))


def test_the_best_couplers_are_chosen_and_dead_ones_never():
    chip = chip_of(nx.path_graph(7), errors={(14, 15): 0.002, (15, 16): 0.002, (12, 13): 1.0})
    routed = assert_routes_faithfully(qaoa_tape(3, [(0, 1), (1, 2)]), chip)
    assert set(routed.readout) == {14, 15, 16}
    with pytest.raises(TooWideError, match="join only 4"):
        route(from_tapes([qaoa_tape(5, [(0, k) for k in range(1, 5)])])[0], chip)


def test_colouring_runs_a_ring_in_two_rounds():
    (circuit,) = from_tapes([qaoa_tape(12, [(k, (k + 1) % 12) for k in range(12)])])
    assert logical_resources(circuit).depth == 3 + 12
    assert logical_resources(circuit.select(coloured_gates(circuit.gates))).depth == 3 + 2


def test_components_go_separately_to_a_device_too_small_for_all():
    tape = qaoa_tape(6, [(0, 3), (3, 5), (1, 4)], layers=2)
    with pytest.raises(TooWideError, match="--chip-aware"):
        open_backend(qml.device("default.qubit", wires=3)).compiled(tape)
    backend = open_backend(qml.device("default.qubit", wires=3, seed=1), seed=1, chip_aware=True)
    estimate = backend.estimate(tape, [(1, 100)])
    assert (estimate.circuits, estimate.shots, estimate.compiled.qubits) == (2, 200, 6)
    assert distance(sample(backend, [tape], 20_000)[0], tape) < 0.03


@pytest.mark.parametrize(
    "options", ["optimization_level=0", "optimization_level=3", "chip_aware=1"]
)
def test_ibm_runs_a_dense_circuit_and_one_with_cnots(ibm, options):
    dense = qaoa_tape(5, list(combinations(range(5), 2)), layers=2)
    mixed = qml.tape.QuantumScript(
        [qml.CRY(0.9, [4, 0]), *dense.operations, qml.IsingXY(1, [0, 2])]
    )
    tapes = [dense, mixed]
    results = sample(open_backend(f"ibm:ibm_sixteen?{options}"), tapes, 8000)
    assert max(map(distance, results, tapes)) < 0.04
