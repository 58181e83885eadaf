"""Money and interruptions, against both vendors' stand-ins."""

import json
import os

import numpy as np
import pytest

from pace_pl.devices.factory import open_backend
from pace_pl.devices.jobs.billing import authorise
from pace_pl.devices.jobs.ledger import Ledger, runs_folder, unfinished_runs
from pace_pl.errors import InputError, JobError
from tests.devices.circuits import basis_tape, commonest, new_ledger, qaoa_tape

BITS = ["100", "010", "110", "001", "101"]
TAPES = [basis_tape(bits) for bits in BITS]


class Vendor:
    def __init__(self, device, service, create, poll):
        self.device, self.service, self.create, self.poll = device, service, create, poll


@pytest.fixture(params=["ibm", "braket"])
def vendor(request):
    service = request.getfixturevalue(request.param)
    if request.param == "ibm":
        return Vendor("ibm:ibm_five?usd_per_minute=60&timeout=0", service, "create", "job")
    return Vendor("braket:ionq?timeout=0", service, "CreateQuantumTask", "GetQuantumTask")


def two_batches(backend, ledger):
    results = [backend.sample([tape], 100, ledger=ledger)[0] for tape in TAPES[:2]]
    assert list(map(commonest, results)) == BITS[:2]
    ledger.finish()


def start(device, usd=None):
    backend = open_backend(device)
    with new_ledger(backend, usd) as ledger:
        two_batches(backend, ledger)


def resume(**options):
    with Ledger.open(**options) as ledger:
        two_batches(open_backend(ledger.device), ledger)
    assert not unfinished_runs()
    return ledger


def on_second_job(vendor, hooks, step, error, sent):
    def hook():
        if len(vendor.service.jobs) == sent:
            hooks.clear()
            raise error

    hooks[step] = hook


@pytest.mark.parametrize("error", [KeyboardInterrupt, ConnectionResetError])
@pytest.mark.parametrize("moment", ["before sending", "before the id arrives", "while waiting"])
def test_an_interrupted_run_sends_each_job_once(vendor, moment, error):
    service = vendor.service
    hooks, step, sent = {
        "before sending": (service.before, vendor.create, 1),
        "before the id arrives": (service.after, vendor.create, 2),
        "while waiting": (service.before, vendor.poll, 2),
    }[moment]
    on_second_job(vendor, hooks, step, error, sent)
    with pytest.raises((KeyboardInterrupt, JobError), match="pace-pl resume"):
        start(vendor.device)
    assert len(service.jobs) == sent
    assert len(resume().job_ids) == len(service.jobs) == 2
    assert getattr(service, "requests_to_create", 2) == 2


def test_braket_drops_a_repeat_that_its_listing_had_missed(braket):
    vendor = Vendor("braket:ionq", braket, "CreateQuantumTask", None)
    on_second_job(vendor, braket.after, vendor.create, KeyboardInterrupt, 2)
    with pytest.raises(KeyboardInterrupt):
        start(vendor.device)
    braket.lists_tasks = False
    resume()
    assert (braket.requests_to_create, len(braket.jobs)) == (3, 2)


def test_ibm_does_not_post_again_after_a_gateway_error(ibm):
    ibm.after["create"] = lambda: 502
    with pytest.raises(JobError, match="502"):
        start("ibm:ibm_five")
    ibm.after.clear()
    assert len(ibm.jobs) == 1
    resume()
    assert len(ibm.jobs) == 2


@pytest.mark.parametrize(
    ("fate", "message"), [("FAILED", "failed: .*fridge"), ("CANCELLED", "was cancelled")]
)
def test_a_failed_job_is_sent_again_only_on_request(vendor, fate, message):
    vendor.service.fates[1] = fate
    with pytest.raises(JobError, match=f"0001 {message}.*--retry-failed"):
        start(vendor.device)
    with pytest.raises(JobError, match=message):
        resume()
    assert len(vendor.service.jobs) == 2
    resume(retry_failed=True)
    assert len(vendor.service.jobs) == 3


def test_a_job_still_queued_is_waited_for_again(vendor):
    vendor.service.fates[0] = "QUEUED"
    for attempt in (lambda: start(vendor.device), lambda: resume(retry_failed=True)):
        with pytest.raises(JobError, match=r"Timed out.*keeps its place"):
            attempt()
    vendor.service.fates.clear()
    resume()
    assert len(vendor.service.jobs) == 2


def test_an_ibm_job_that_ran_too_long_gets_twice_the_time(ibm):
    ibm.fates[0] = "TIMEOUT"
    with pytest.raises(JobError, match="timed out on the processor"):
        start("ibm:ibm_five")
    resume(retry_failed=True)
    assert [job["cost"] for job in ibm.jobs] == [10, 20, 10]


def test_only_the_lost_part_of_a_program_set_is_paid_for_again(braket):
    braket.fates[0] = "PARTIAL"
    backend = open_backend("braket:iqm")
    with pytest.raises(JobError, match="failed"), new_ledger(backend) as ledger:
        backend.sample(TAPES, 100, ledger=ledger)
    with Ledger.open(retry_failed=True) as ledger:
        assert list(map(commonest, backend.sample(TAPES, 100, ledger=ledger))) == BITS
    assert [job["shots"] for job in braket.jobs] == [400, 100, 300]
    assert ledger.spent_usd == pytest.approx(3 * 0.30 + 800 * 0.002)


def test_the_budget_holds_across_resumes(vendor):
    one_job = open_backend(vendor.device).estimate(TAPES[0], [(1, 100)]).cost_usd
    for attempt in (lambda: start(vendor.device, usd=one_job), resume):
        with pytest.raises(JobError, match="--budget"):
            attempt()
        assert len(vendor.service.jobs) == 1
    assert 0 < resume(budget=2 * one_job).spent_usd <= 2 * one_job


def test_a_failed_job_counts_against_a_budget_but_not_a_confirmation(braket):
    backend = open_backend("braket:ionq")
    estimate = backend.estimate(TAPES[0], [(1, 100)] * 2)
    for consent in ({"confirm": lambda _: True}, {"budget": estimate.cost_usd}):
        braket.fates[len(braket.jobs) + 1] = "FAILED"
        allowance = authorise(estimate, **consent)
        with (
            pytest.raises(JobError),
            Ledger.create({}, device=backend.name, allowance=allowance) as run,
        ):
            two_batches(backend, run)
        if "confirm" in consent:
            resume(retry_failed=True)
    with pytest.raises(JobError, match="more than was allowed"):
        resume(retry_failed=True)


def test_a_confirmation_covers_only_the_shots_shown(ibm):
    backend = open_backend("ibm:ibm_five")
    allowance = authorise(backend.estimate(TAPES[0], [(1, 100)]), confirm=lambda _: True)
    ledger = Ledger.create({}, device=backend.name, allowance=allowance)
    with pytest.raises(JobError, match="200 shots"), ledger:
        two_batches(backend, ledger)
    assert len(ibm.jobs) == 1


def test_a_resume_tolerates_rounding_but_not_other_circuits(vendor):
    backend, tape = open_backend(vendor.device), qaoa_tape(2, [(0, 1)])

    def replay(shift, shots=100):
        angles = [np.asarray(angle) + shift for angle in tape.get_parameters()]
        with Ledger.open() as ledger:
            shifted = tape.bind_new_parameters(angles, range(len(angles)))
            return backend.sample([shifted], shots, ledger=ledger)[0].counts.tolist()

    new_ledger(backend).close()
    assert replay(0) == replay(1e-12)
    for change in ((1e-4, 100), (0, 200)):
        with pytest.raises(JobError, match="other circuits"):
            replay(*change)
    assert len(vendor.service.jobs) == 1


def test_nothing_is_sent_without_a_ledger(vendor):
    with pytest.raises(InputError, match="ledger"):
        open_backend(vendor.device).sample(TAPES, 100)
    assert not vendor.service.jobs


def test_credentials_reach_no_file_log_or_message(vendor, caplog):
    secret = os.environ["QISKIT_IBM_TOKEN" if "ibm" in vendor.device else "AWS_SECRET_ACCESS_KEY"]
    caplog.set_level("DEBUG", logger="pace_pl")
    on_second_job(vendor, vendor.service.before, vendor.poll, RuntimeError(f"bad {secret}"), 2)
    with pytest.raises(JobError, match="bad") as caught:
        start(vendor.device)
    resume()
    files = [json.loads(path.read_text()) for path in runs_folder().glob("*/*.json")]
    assert len(files) == 3
    assert secret not in f"{caught.value}{caplog.text}{files}"
