"""The budget, the confirmation and the named run of a user's own loop."""

import itertools
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest

from pace_pl.devices.factory import device as open_device
from pace_pl.devices.jobs.ledger import runs_folder, unfinished_runs
from pace_pl.errors import InputError, JobError, PaceWarning
from tests.devices.circuits import ibm_object, interrupt, sv1_object

jax.config.update("jax_enable_x64", True)
IBM = "ibm:ibm_five?usd_per_minute=60"


def energy(device, shots=100):
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return qml.expval(qml.Z(1))

    return qml.QNode(circuit, device, shots=shots)


def descend(device):
    """Four circuits in two batches, the last of which depends on the shots before it."""
    angle = jnp.array(0.8)
    angle -= 0.3 * jax.grad(energy(device))(angle)
    return float(angle), float(energy(device)(angle))


PLACES = {
    "a second IBM instance": lambda: f"{IBM}&instance=second",
    "a second AWS region": lambda: sv1_object("eu-west-2"),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_loop_interrupted_at_any_call_pays_for_each_circuit_once(place, prepare):
    service = prepare("ibm" if "IBM" in place else "braket")

    def script():
        device = open_device(PLACES[place](), budget=100, run="descent")
        return descend(device), device.usage

    calls = itertools.count()
    service.on_call = lambda: next(calls)
    unbroken, jobs = script(), service.jobs
    assert sum(job["shots"] for job in jobs) == unbroken[1].shots == 400
    assert all("0:1::" in job.get("instance", "0:1::") for job in jobs)
    assert ("region" in place) == (":eu-west-2:" in str(jobs))
    for moment in range(next(calls)):
        for folder in (service.folder, runs_folder()):
            shutil.rmtree(folder)
            folder.mkdir()
        ticks = itertools.count()

        def press(ticks=ticks, moment=moment):
            if next(ticks) == moment:
                raise KeyboardInterrupt

        service.on_call = press
        with pytest.raises((KeyboardInterrupt, InputError)):  # IBM's log-in turns it into an error
            script()
        assert script() == unbroken
        assert [job["shots"] for job in service.jobs] == [job["shots"] for job in jobs]
        assert not unfinished_runs()


def test_a_finished_run_replays_with_no_service_and_no_consent(ibm):
    first = descend(open_device("ibm:least_busy", confirm=lambda _: True, run="once"))
    ibm.on_call = pytest.fail
    assert descend(open_device("ibm:least_busy?timeout=5", run="once")) == first


def test_the_same_circuit_twice_is_two_jobs_and_a_changed_script_pays_only_for_the_change(braket):
    def script(*angles):
        measure = energy(open_device("braket:aqt", budget=100, run="edited"))
        return [measure(angle) for angle in angles]

    a, b, c = script(1.0, 1.0, 2.0)
    assert a != b
    with pytest.warns(PaceWarning, match="circuits are new"):
        assert script(0.5, 2.0, 1.0, 1.0)[1:] == [c, a, b]
    assert len(braket.jobs) == 4


def test_the_same_device_carries_on_after_an_interruption_in_its_calibration(braket):
    pytest.importorskip("mthree")
    shown = []
    device = open_device("braket:iqm", mitigate=True, confirm=lambda e: not shown.append(e))
    braket.after["GetObject"] = lambda: interrupt(braket.after, "CreateQuantumTask")
    with pytest.raises(KeyboardInterrupt, match=r"pace\.device\(\.\.\., run='2"):
        energy(device)(1.0)
    braket.after.clear()
    assert [run.id for run in unfinished_runs()] == [device.usage.run]
    energy(device)(1.0)
    (estimate,) = shown
    assert len(braket.jobs) == estimate.tasks == 2
    assert (device.usage.shots, device.usage.usd) == (300, pytest.approx(estimate.cost_usd))


def test_the_budget_covers_the_whole_life_of_a_run(braket):
    def measure(budget):
        return energy(open_device("braket:ionq", budget=budget, run="dear"))

    first = measure(17)
    first(0.1)
    with pytest.raises(InputError, match=r"\$24.90, over the budget of \$17"):
        first(np.array([0.2, 0.3]))
    first(0.2)
    with pytest.raises(InputError, match="over the budget"):
        measure(17)(0.3)
    assert len(braket.jobs) == 2
    last = measure(25)
    last(0.3)
    assert str(last.device.usage) == "300 shots in 3 jobs, for $24.90"


def test_a_batch_is_priced_whole_with_its_calibration_and_its_other_shots(braket):
    pytest.importorskip("mthree")
    tapes = [qml.tape.QuantumScript([qml.X(0)], [qml.counts()], shots=n) for n in (100, 200)]
    with pytest.raises(InputError, match="over the budget"):
        qml.execute(tapes, open_device("braket:ionq", budget=20))
    with pytest.raises(InputError, match="over the budget"):
        qml.execute(tapes[:1], open_device("braket:ionq", budget=20, mitigate=True))
    assert not braket.jobs


def test_each_new_batch_is_confirmed(ibm):
    shown = []
    descend(open_device(IBM, confirm=lambda estimate: not shown.append(estimate)))
    assert [estimate.circuits for estimate in shown] == [3, 1]
    assert "300 shots in 1 job" in str(shown[-1])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (IBM, {}, "paid run"),
        (IBM, {"confirm": lambda _: False}, "not confirmed"),
        (IBM, {"confirm": True}, "must be a function"),
        (IBM, {"budget": "5"}, "0 or more"),
        (IBM, {"budget": 1, "confirm": lambda _: True}, "over the budget"),
        ("ibm:ibm_five", {"budget": 1e6}, "unknown"),
        (IBM, {"budget": 100, "run": "../up"}, "run's name"),
    ],
)
def test_nothing_is_sent_without_approval(ibm, name, options, message):
    with pytest.raises(InputError, match=message):
        energy(open_device(name, **options))(1.0)
    assert not ibm.jobs


def test_a_run_keeps_its_device(ibm):
    energy(open_device(IBM, budget=100, run="ours"))(1.0)
    for other in ("ibm:ibm_sixteen", f"{IBM}&twirling=true"):
        with pytest.raises(InputError, match="Run ours is on ibm:ibm_five"):
            open_device(other, run="ours")
    energy(open_device("lightning.qubit", run="ours"))(1.0)
    energy(open_device(ibm_object(), run="ours"))(1.0)
    assert len(ibm.jobs) == 1


def test_a_failed_job_is_paid_for_again_only_on_request(ibm):
    ibm.fates[0] = "FAILED"
    for _ in range(2):
        with pytest.raises(JobError, match=r"run='ours', retry_failed=True"):
            energy(open_device(IBM, budget=100, run="ours"))(1.0)
    energy(open_device(IBM, confirm=lambda _: True, run="ours", retry_failed=True))(1.0)
    assert len(ibm.jobs) == 2


def test_a_compiled_loop_replays(braket):
    def script():
        slope = jax.jit(jax.grad(energy(open_device("braket:iqm", budget=10, run="jit"))))
        return float(slope(0.8 - slope(0.8)))

    first, jobs = script(), len(braket.jobs)
    assert (script(), len(braket.jobs)) == (first, jobs)
