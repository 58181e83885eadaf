"""The framework's pieces on every device, with only the string changed."""

import json
import shutil

import jax
import numpy as np
import optax
import pennylane as qml
import pytest

import pace_pl as pace
from pace_pl.devices.jobs.ledger import runs_folder
from tests.devices.circuits import interrupt
from tests.reference import CASES, DATA

A, B, C = pace.Polynomial.bits(3)
ANSATZ = pace.QAOA(A * B - 2 * B * C + 0.5 * A - C)
PARAMS = np.array([[0.6], [-0.4]])
LOCAL = ["pace.exact", "lightning.qubit", "qiskit.aer", "braket:local", "ibm:fake_marrakesh"]
PAID = [
    "ibm:ibm_sixteen?usd_per_minute=96",
    *(f"braket:{vendor}" for vendor in ("ionq", "rigetti", "iqm", "aqt")),
]


@pytest.fixture(scope="module")
def sketch():
    problem = pace.Problem(pace.load_grid("case14"))
    Y = pace.indicators(problem, "e2")
    cost = Y.cut() + 5.0 * Y[4, 0] * Y[5, 1]
    ansatz = pace.QAOA(cost / cost.scale, layers=2)
    loss = pace.lagrangian(ansatz, [Y[9, 0] + Y[10, 0] <= 1], fields=True)
    method = pace.multiplier_method(optax.adam(0.05), every=20)
    return Y, pace.train(loss, method, ansatz.init(jax.random.key(0)), steps=60)


@pytest.mark.parametrize("name", LOCAL + PAID)
def test_the_sketch_runs(name, sketch, prepare):
    (Y, trained), service = sketch, prepare(name)
    device = pace.device(name, budget=100, seed=1)

    @qml.qnode(device, shots=1000)
    def sample():
        trained.circuit()
        return qml.sample(wires=range(Y.qubits))

    @qml.qnode(qml.device("default.qubit"))
    def agreements():
        trained.circuit()
        return [qml.expval(qml.Z(a) @ qml.Z(b)) for a in range(Y.qubits) for b in range(a)]

    shots = sample()
    assert pace.assess(Y, shots).cut_mw == pytest.approx(CASES["case14"]["cut_mw"], abs=1e-3)
    spins = 1 - 2 * np.asarray(shots)
    found = (spins.T @ spins / 1000)[np.tril_indices(Y.qubits, -1)]
    np.testing.assert_allclose(found, agreements(), atol=0.3 if "fake" in name else 0.14)
    assert (device.usage.shots, device.usage.jobs) == (1000, 1)
    assert (device.usage.usd > 0) == (name in PAID) == bool(service and service.jobs)


@pytest.mark.parametrize("gradient", ["parameter-shift", "spsa"])
def test_gradients_of_a_loss_from_shots_match_exact_ones_within_their_error(gradient):
    def slope(**options):
        loss = pace.lagrangian(ANSATZ, [A + B + C <= 1], multipliers=1.5, **options)
        return jax.grad(lambda params: loss(params)[0])

    sampled = slope(device=pace.device("lightning.qubit", seed=1), shots=2000, gradient=gradient)
    draws = np.array([sampled(PARAMS) for _ in range(12 if gradient != "spsa" else 60)])
    error, exact = draws.std(axis=0, ddof=1) / np.sqrt(len(draws)), slope()(PARAMS)
    assert (np.abs(draws.mean(axis=0) - exact) < 4 * error).all()
    assert error.max() < (0.2 if gradient == "spsa" else 0.02) * np.abs(exact).max()


@pytest.mark.parametrize("name", ["qiskit.aer", "ibm:fake_manila"])
def test_the_energy_comes_from_shots_where_there_is_no_exact_one(name, prepare):
    prepare(name)
    exact = float(pace.qaoa_energy(ANSATZ)(PARAMS))
    with pytest.warns(pace.PaceWarning, match="1,000 shots"):
        energy = pace.qaoa_energy(ANSATZ, device=pace.device(name, seed=1))
    # The standard error is 0.05, and the chip's noise adds 0.25. Random bits are off by 1.1.
    assert float(energy(PARAMS)) == pytest.approx(exact, abs=0.5 if "fake" in name else 0.2)


def test_the_shots_of_a_device_object_are_used():
    with pytest.warns(qml.exceptions.PennyLaneDeprecationWarning):
        own = qml.device("default.qubit", wires=3, shots=2, seed=1)
    for device in (own, pace.device(own)):
        assert 4 * pace.qaoa_energy(ANSATZ, device=device)(PARAMS) % 1 == 0


def training(gradient="spsa", steps=3, **options):
    device = pace.device("braket:iqm", run="mine", **options)
    loss = pace.lagrangian(
        ANSATZ, [A + B <= 1], fields=True, device=device, shots=50, gradient=gradient
    )
    method = pace.multiplier_method(optax.adam(0.1), every=1)
    return pace.train(loss, method, PARAMS, steps=steps), device.usage


@pytest.mark.parametrize(("gradient", "circuits"), [("spsa", 2), ("parameter-shift", 17)])
def test_training_on_a_paid_device_carries_on_after_an_interruption(braket, gradient, circuits):
    braket.after["GetObject"] = lambda: interrupt(braket.after, "CreateQuantumTask")
    with pytest.raises(KeyboardInterrupt):
        training(gradient, 2, budget=20)
    braket.after.clear()
    trained, usage = training(gradient, 2, budget=20)
    assert sum(task["shots"] for task in braket.jobs) == usage.shots == 2 * circuits * 50
    assert np.array_equal(training(gradient, 2)[0].params, trained.params)


def test_a_stored_run_of_a_script_carries_on(braket):
    stored = DATA / "ledger-2-script"
    shutil.copytree(stored, runs_folder() / "mine")
    with pytest.raises(pace.InputError, match="run='mine'"):
        pace.resume("mine")
    assert training(budget=20)[1].jobs == 3
    assert len(braket.jobs) == 3 - json.loads((stored / "run.json").read_text())["jobs"] == 1


def test_a_paid_string_alone_sends_nothing(ibm):
    with pytest.raises(pace.InputError, match=r"pace\.device\(name, budget="):
        pace.qaoa_energy(ANSATZ, device="ibm:ibm_five", shots=100)(PARAMS)
    assert not ibm.jobs
