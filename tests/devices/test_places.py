"""A ledger holds all that locates its jobs, and a resume needs only what is still missing."""

import json

import pennylane as qml
import pytest

from pace_pl.devices.factory import open_backend, reopen_backend
from pace_pl.devices.jobs.ledger import Ledger, runs_folder
from pace_pl.errors import InputError, JobError
from tests.devices.braket_devices import IQM, SV1
from tests.devices.circuits import (
    basis_tape,
    commonest,
    ibm_object,
    interrupt,
    new_ledger,
    sv1_object,
)

TAPE = basis_tape("110")


def stop(backend, hooks, step):
    interrupt(hooks, step)
    with pytest.raises(KeyboardInterrupt), new_ledger(backend) as ledger:
        backend.sample([TAPE], 100, ledger=ledger)


def resume(tapes=1, **options):
    with Ledger.open(**options) as ledger:
        backend = reopen_backend(ledger, 1)
        for _ in range(tapes):
            assert commonest(backend.sample([TAPE], 100, ledger=ledger)[0]) == "110"
    return backend


def as_format_1():
    """Leave the only ledger as release 0.1 would have written it."""
    for path in runs_folder().glob("*/*.json"):
        document = json.loads(path.read_text()) | {"format": 1}
        document.get("values", {}).clear()
        document.pop("compiled", None)
        for attempt in document.get("attempts", ()):
            del attempt["programs"]
        path.write_text(json.dumps(document))


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("step", ["create", "job"])
def test_a_job_on_a_second_ibm_instance_is_found_there(ibm, step, old):
    from tests.devices.ibm_service import SECOND_CRN

    stop(open_backend(ibm_object(SECOND_CRN)), ibm.after, step)
    if old:
        as_format_1()
    resume(tapes=1 if old else 2)
    assert [job["instance"] for job in ibm.jobs] == [SECOND_CRN] * (1 if old else 2)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("step", ["CreateQuantumTask", "GetQuantumTask"])
def test_a_task_in_a_second_aws_region_is_found_there(braket, step, old):
    stop(open_backend(sv1_object("eu-west-2")), braket.after, step)
    if old:
        as_format_1()
    resume(tapes=1 if old else 2)
    regions = [task["quantumTaskArn"].split(":")[3] for task in braket.jobs]
    assert regions == ["eu-west-2"] * (1 if old else 2)


def test_a_job_goes_to_the_chips_instance_whichever_the_service_used_last(ibm):
    from tests.devices.ibm_service import CRN, SECOND_CRN

    device = ibm_object(SECOND_CRN)
    backend = open_backend(device)
    device.backend.service.jobs(instance=CRN, job_tags=["other work"])
    with new_ledger(backend) as ledger:
        backend.sample([TAPE], 100, ledger=ledger)
    assert ibm.jobs[0]["instance"] == SECOND_CRN


def test_credentials_of_another_aws_account_send_nothing(braket):
    stop(open_backend(f"braket:{SV1}"), braket.after, "CreateQuantumTask")
    braket.account = "111111111111"
    with pytest.raises(InputError, match=r"account 000000000000.*111111111111"):
        resume()
    assert len(braket.jobs) == 1


def test_a_job_is_fetched_from_an_ibm_chip_that_has_retired(ibm):
    backend = open_backend("ibm:ibm_five?chip_aware=true")
    stop(backend, ibm.before, "job")
    ibm.retired.add("ibm_five")
    assert resume().compiled(TAPE) == backend.compiled(TAPE)
    with pytest.raises(InputError, match="retired"):
        resume(tapes=2)


@pytest.mark.parametrize(
    "device", ["ibm:ibm_five?mitigate=true", "braket:aqt?chip_aware=true", "braket:sv1"]
)
def test_results_in_the_ledger_need_no_service(device, prepare):
    service, backend = prepare(device), open_backend(device)
    with new_ledger(backend) as ledger:
        backend.sample([TAPE], 100, ledger=ledger)
    service.on_call = pytest.fail
    again = resume()
    assert (again.simulation, again.compiled(TAPE)) == (backend.simulation, backend.compiled(TAPE))


def recalibrate(braket):
    """Take qubits 1 and 2 out of service, so that a circuit is placed elsewhere."""
    paradigm = braket.devices[IQM]["deviceCapabilities"]["paradigm"]
    graph = paradigm["connectivity"]["connectivityGraph"]
    paradigm["connectivity"]["connectivityGraph"] = {
        qubit: [other for other in others if other not in ("1", "2")]
        for qubit, others in graph.items()
        if qubit not in ("1", "2")
    }


def test_a_repeat_that_braket_drops_is_read_with_the_first_qubit_map(braket):
    stop(open_backend("braket:iqm?chip_aware=true"), braket.after, "CreateQuantumTask")
    braket.lists_tasks = False
    recalibrate(braket)
    resume()
    assert (braket.requests_to_create, len(braket.jobs)) == (2, 1)


def test_a_task_that_never_arrived_is_placed_anew_if_its_qubits_have_gone(braket):
    stop(open_backend("braket:iqm?chip_aware=true"), braket.before, "CreateQuantumTask")
    recalibrate(braket)
    with pytest.raises(JobError, match="no such qubit"):
        resume()
    resume(retry_failed=True)
    assert len(braket.jobs) == 1


def test_an_old_ledger_never_reads_a_dropped_repeat_with_a_new_map(braket):
    stop(open_backend("braket:iqm?chip_aware=true"), braket.after, "CreateQuantumTask")
    as_format_1()
    braket.lists_tasks = False
    recalibrate(braket)
    with pytest.raises(JobError, match="recalibrated"):
        resume()
    braket.lists_tasks = True
    resume()
    assert braket.requests_to_create == 1


def test_an_object_with_native_rzz_resumes_with_it(ibm):
    tape = qml.tape.QuantumScript([qml.Hadamard(0), qml.IsingZZ(0.3, [0, 1]), qml.Hadamard(0)])
    new_ledger(backend := open_backend(ibm_object(use_fractional_gates=True))).close()
    with Ledger.open() as ledger:
        backend.attach(ledger)
        reopen_backend(ledger, 1).sample([tape], 10, ledger=ledger)
    assert ibm.jobs[0]["gates"][0]["rzz"] == 1
