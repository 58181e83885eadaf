import itertools
import json
import tracemalloc

import jax
import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.errors import CapacityError, PaceWarning
from pace_pl.simulator import planner, queries, routes
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.tensor import workers
from tests.simulator.circuits import qnode, ramp, random_model

RING = random_model(60)


def complete(qubits):
    return random_model(qubits, edges=list(itertools.combinations(range(qubits), 2)))


def plan(model, layers, measure=None, shots=None, **options):
    device = ExactDevice(**options)
    circuit = qnode(model, device, measure, shots=shots)
    return device.plan(qml.workflow.construct_tape(circuit)(ramp(layers)))


@pytest.mark.parametrize(
    ("model", "layers", "measure", "method"),
    [
        (complete(40), 1, None, "closed-form"),
        (complete(12), 3, None, "dense"),
        (RING, 2, None, "light-cone"),
        (RING, 2, qml.sample, "amplitude"),
        (complete(36), 3, qml.sample, "mps"),
    ],
)
def test_the_method_suits_the_circuit(model, layers, measure, method):
    found = plan(model, layers, measure, shots=100 if measure else None)
    assert (found.method, found.exact) == (method, method != "mps")
    assert found.fidelity == (1 if found.exact else None)


def test_each_component_has_its_own_method():
    model = random_model(44, edges=[(0, 1), (2, 3), *((q, q + 1) for q in range(4, 43))])
    found = plan(model, 2)
    parts = [(part.qubits, part.method) for part in found.components]
    assert parts == [(2, "dense"), (2, "dense"), (40, "light-cone")]
    assert json.loads(json.dumps(found.to_dict()))["method"] == "dense+light-cone"
    assert "2 × 2 qubits at depth 2: expectation by dense" in str(found)


@pytest.mark.parametrize(("method", "used"), [("tensor", "light-cone"), ("mps", "mps")])
def test_a_forced_method_is_used_and_agrees(method, used):
    model, device = random_model(6), ExactDevice(method=method)
    assert device.last_plan is None
    expected = qnode(model, qml.device("default.qubit"))(ramp(2))
    assert qnode(model, device)(ramp(2)) == pytest.approx(expected, abs=1e-9)
    assert device.last_plan.method == used


def test_planning_allocates_no_state():
    tracemalloc.start()
    found = plan(random_model(24), 2, method="dense")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.bytes > 2**29 > 50 * peak


def test_past_the_memory_cap_it_says_what_would_fit():
    circuit = qnode(RING, ExactDevice(method="dense", max_memory="100MiB"))
    with pytest.raises(CapacityError, match=r'100 MiB.*32 EiB.*"light-cone".*up to 21 connected'):
        jax.jit(circuit)(ramp(2))
    assert plan(random_model(21), 2, method="dense", max_memory="100MiB").exact


def test_a_memory_cap_changes_the_choice():
    model = complete(22)
    assert plan(model, 3, qml.sample, 10).method == "dense"
    assert plan(model, 3, qml.sample, 10, max_memory="32MiB").method == "mps"


def test_past_the_time_limit_it_refuses():
    with pytest.raises(CapacityError, match=r"0\.001 s.*max_seconds"):
        plan(complete(22), 2, method="dense", max_seconds=1e-3)


def test_memory_that_others_have_taken_is_not_allocated(monkeypatch):
    monkeypatch.setattr(queries, "free_memory", lambda: 2**28)
    with pytest.raises(CapacityError, match="only 256 MiB is free"):
        qnode(random_model(24), ExactDevice(method="dense"))(ramp(1))


@pytest.mark.parametrize(("measure", "shots"), [(qml.probs, None), (qml.sample, 10**12)])
def test_results_too_large_to_hold_are_refused(measure, shots):
    with pytest.raises(CapacityError, match="Ask for fewer"):
        plan(RING, 1, measure, shots)


def test_two_wires_of_a_wide_circuit_have_probabilities():
    def marginal(method):
        return qnode(random_model(8), ExactDevice(method=method), lambda: qml.probs([5, 2]))(
            ramp(2)
        )

    np.testing.assert_allclose(marginal("tensor"), marginal("dense"), atol=1e-12)
    with pytest.raises(CapacityError, match='What would fit: method="dense"'):
        plan(random_model(8), 2, qml.probs, method="tensor")


def test_a_gradient_is_exact_or_refused():
    energy = qnode(complete(22), ExactDevice(max_memory="32MiB"))
    with pytest.raises(CapacityError, match=r"exact gradient.*would fit: depth 1"):
        jax.jit(jax.grad(energy)).trace(ramp(2))


def test_poor_fidelity_is_reported_and_warned_of_under_jit():
    device = ExactDevice(method="mps", max_bond=2, seed=0)
    sample = jax.jit(qnode(complete(6), device, qml.sample, shots=10))
    with pytest.warns(PaceWarning, match="fidelity"):
        sample(ramp(3)).block_until_ready()
    assert not device.last_plan.exact
    assert device.last_plan.components[0].bond == 2
    assert 0 < device.last_plan.fidelity < 0.9
    sample(ramp(3) * 1e-3)
    assert device.last_plan.fidelity > 0.99


@pytest.mark.parametrize(
    ("model", "layers", "measure", "shots"),
    [(complete(90), 1, None, None), (RING, 7, None, None), (RING, 3, qml.sample, 2000)],
)
def test_the_choice_does_not_follow_the_machines_cores(monkeypatch, model, layers, measure, shots):
    made = [plan_on(monkeypatch, cores, model, layers, measure, shots) for cores in (1, 2, 16)]
    assert len({(each.method, each.reference_seconds) for each in made}) == 1
    assert made[0].seconds > made[1].seconds == made[1].reference_seconds >= made[2].seconds


def plan_on(monkeypatch, cores, *arguments, **options):
    for module in workers, planner:
        monkeypatch.setattr(module, "thread_count", lambda: cores)
    planner._instance.cache_clear()
    routes._query.cache_clear()
    return plan(*arguments, **options)


def test_more_cores_allow_more_work_but_never_change_the_sampler(monkeypatch):
    model = complete(24)
    for measure, shots, on_many in (None, None, "dense"), (qml.sample, 10, "mps"):
        work = model, 3, measure, shots
        limit = 0.7 * plan_on(monkeypatch, 2, *work, method="dense").seconds
        with pytest.raises(CapacityError):
            plan_on(monkeypatch, 2, *work, method="dense", max_seconds=limit)
        assert plan_on(monkeypatch, 8, *work, method="dense", max_seconds=limit).seconds < limit
        found = [plan_on(monkeypatch, cores, *work, max_seconds=limit).method for cores in (2, 8)]
        assert found == ["mps", on_many]


def test_a_deep_ring_is_not_planned_at_every_depth_once_a_state_vector_wins(monkeypatch):
    from pace_pl.simulator.tensor.amplitudes import Amplitudes

    depths, plan = [], Amplitudes._plan
    monkeypatch.setattr(Amplitudes, "_plan", lambda own, at: depths.append(at) or plan(own, at))
    ansatz = pace.QAOA(sum(qml.Z(q) @ qml.Z((q + 1) % 17) for q in range(17)), layers=40)
    tape = ansatz.outline().copy(measurements=[qml.sample()], shots=500)
    assert qml.device("pace.exact").plan(tape).method == "dense"
    assert 0 < max(depths) < 10
