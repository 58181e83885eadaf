"""The options, limits and mishaps of each service."""

import pennylane as qml
import pytest

from pace_pl.devices.factory import open_backend
from pace_pl.devices.jobs.ledger import Ledger, give_up, unfinished_runs
from pace_pl.errors import CapacityError, InputError, JobError, PaceWarning
from tests.devices.braket_devices import IONQ
from tests.devices.circuits import basis_tape, commonest, ibm_object, new_ledger, qaoa_tape, sample

BITS = ["100", "010", "110", "001"]
TAPES = [basis_tape(bits) for bits in BITS]
QUOTA = "pace_pl.devices.braket.processor.ACTION_BYTES"
RESERVATION = "arn:aws:braket:us-east-1:000000000000:reservation/ours"


def again(backend, tapes, **options):
    with Ledger.open(**options) as ledger:
        return list(map(commonest, backend.sample(tapes, 100, ledger=ledger)))


def test_the_options_of_a_braket_object_reach_the_task_and_the_string(braket):
    from braket.error_mitigation import Debias

    tags = {"team": "grids & co", "a:b": "1,2"}
    device = qml.device(
        "braket.aws.qubit",
        wires=3,
        device_arn=IONQ,
        s3_destination_folder=("ours", "runs/2026"),
        reservation_arn=RESERVATION,
        tags=tags,
        device_parameters={"errorMitigation": Debias()},
    )
    adopted = open_backend(device)
    for backend in (adopted, open_backend(adopted.name)):
        sample(backend, TAPES[:1], 500)
        task = braket.jobs[-1]
        assert (task["outputS3Bucket"], task["outputS3KeyPrefix"]) == ("ours", "runs/2026")
        assert task["associations"][0]["arn"] == RESERVATION
        assert tags.items() < task["tags"].items()
        assert "Debias" in task["deviceParameters"]


def test_a_reservation_block_holds_for_the_whole_run(braket):
    from braket.aws import DirectReservation

    with DirectReservation(IONQ, RESERVATION):
        backend = open_backend("braket:ionq")
    sample(backend, TAPES[:1], 100)
    assert braket.jobs[0]["associations"][0]["arn"] == RESERVATION


def test_the_options_of_an_ibm_object_reach_the_job_and_the_string(ibm):
    decoupling = {"enable": True, "sequence_type": "XY4"}
    adopted = open_backend(
        ibm_object(
            options={"dynamical_decoupling": decoupling, "twirling": {"enable_gates": True}},
            environment={"job_tags": ["ours"]},
        )
    )
    for backend in (adopted, open_backend(adopted.name)):
        sample(backend, TAPES[:1], 100)
        options = ibm.jobs[-1]["options"]
        assert options["dynamical_decoupling"] == decoupling
        assert options["twirling"] == {"enable_gates": True}
        assert "ours" in ibm.jobs[-1]["tags"]
    sample(open_backend("ibm:ibm_five?dynamical_decoupling=true&twirling=true"), TAPES[:1], 100)
    assert ibm.jobs[-1]["options"]["dynamical_decoupling"] == {"enable": True}
    assert ibm.jobs[-1]["options"]["twirling"] == {"enable_gates": True, "enable_measure": True}


def test_an_option_that_cannot_be_honoured_is_refused_by_name(ibm, braket):
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    fake = {"wires": 3, "backend": FakeManilaV2(), "twirling": {"enable_gates": True}}
    devices = {
        "max_execution_time": ibm_object(options={"max_execution_time": 5}),
        "session": ibm_object(session=object()),
        "twirling": qml.device("qiskit.remote", **fake),
        "verbatim": qml.device("braket.aws.qubit", wires=3, device_arn=IONQ, verbatim=True),
        "disable_qubit_rewiring": qml.device(
            "braket.aws.qubit", wires=3, device_arn=IONQ, disable_qubit_rewiring=True
        ),
        "does not offer debiasing": "braket:iqm?debias=true",
        "key:value": "braket:ionq?tags=ours",
        "reservation/ID": "braket:ionq?reservation_arn=tuesday",
        "sequence_type": "ibm:ibm_five?dynamical_decoupling.sequence_type=ZZ",
        "cannot twirl": "ibm:ibm_five?twirling=true&fractional=true",
    }
    for name, device in devices.items():
        with pytest.raises(InputError, match=name):
            open_backend(device)
    with pytest.raises(InputError, match="2,500 to 5,000 shots"):
        open_backend("braket:ionq?debias=true").estimate(TAPES[0], [(1, 100)])


def test_a_user_who_may_not_create_buckets_names_one(braket):
    braket.may_create_buckets = False
    with pytest.raises(JobError, match="s3_destination_folder=BUCKET"):
        sample(open_backend("braket:iqm"), TAPES, 100)
    sample(open_backend("braket:iqm?s3_destination_folder=s3://ours"), TAPES, 100)
    assert [task["outputS3Bucket"] for task in braket.jobs] == ["ours"]


def test_time_and_price_follow_the_chips_delay_between_shots(ibm):
    ibm.rep_delay = 4000.0
    backend = open_backend("ibm:ibm_five?usd_per_minute=60")
    cost = backend.estimate(TAPES[0], [(1, 4000)]).cost_usd
    sample(backend, TAPES[:1], 4000)
    (job,) = ibm.jobs
    assert job["seconds"] == 18 < job["cost"] == cost


def test_a_paused_chip_is_waited_for(ibm, caplog):
    ibm.paused.add("ibm_five")
    backend = open_backend("ibm:ibm_five")
    assert "paused" in str(backend.estimate(TAPES[0], [(1, 100)]))
    caplog.clear()
    with pytest.warns(UserWarning, match="paused"):  # the SDK's own
        assert commonest(sample(backend, TAPES[:1], 100)[0]) == BITS[0]
    assert "will wait" in caplog.text


def test_ibm_limits_only_the_executions_in_a_job(ibm):
    backend = open_backend("ibm:ibm_five")
    assert sample(backend, TAPES[:1], 5001)[0].counts.sum() == 5001
    assert backend.estimate(TAPES[0], [(5, 4_000_000)]).tasks == 3
    with pytest.raises(InputError, match="1 to 10,000,000 shots"):
        backend.estimate(TAPES[0], [(1, 10_000_001)])


def test_a_used_up_quota_fails_the_dry_run(ibm):
    backend = open_backend("ibm:ibm_five")
    ibm.quota = {"usage_limit_seconds": 600, "usage_consumed_seconds": 590}
    assert "10 s of its quota" in str(backend.estimate(TAPES[0], [(1, 100)]))
    ibm.quota |= {"usage_consumed_seconds": 601, "usage_limit_reached": True}
    with pytest.raises(InputError, match="used up its quota"):
        backend.estimate(TAPES[0], [(1, 100)])


def test_program_sets_are_split_by_size_as_the_estimate_says(braket, monkeypatch):
    tapes = [qaoa_tape(3, [(0, 1), (1, 2)], layers=2, seed=seed) for seed in range(4)]
    backend = open_backend("braket:rigetti?chip_aware=true")
    sample(backend, tapes, 10)
    braket.action_bytes = int(0.7 * len(braket.jobs[0]["action"]))
    monkeypatch.setattr(QUOTA, braket.action_bytes)
    tasks = backend.estimate(tapes[0], [(4, 10)]).tasks
    assert len(sample(backend, tapes, 10)) == 4
    assert len(braket.jobs) - 1 == tasks > 1
    monkeypatch.setattr(QUOTA, 1000)
    with pytest.raises(CapacityError, match="MB in a task"):
        backend.estimate(tapes[0], [(1, 10)])


def test_a_recorded_job_that_is_too_large_goes_in_parts(braket, monkeypatch):
    backend = open_backend("braket:iqm")
    braket.action_bytes = 1500
    with pytest.raises(JobError, match="too large"):
        sample(backend, TAPES, 100)
    monkeypatch.setattr(QUOTA, braket.action_bytes)
    assert again(backend, TAPES, retry_failed=True) == BITS
    assert sum(task["shots"] for task in braket.jobs) == 400


def test_ionq_limits_gates_times_shots(braket):
    tape = qml.tape.QuantumScript([qml.RX(0.1, 0)] * 250)
    backend = open_backend("braket:ionq")
    with pytest.raises(CapacityError, match="at most 4,000 shots"):
        backend.estimate(tape, [(1, 4001)])
    assert sample(backend, [tape], 4000)[0].counts.sum() == 4000
    open_backend(f"braket:ionq?reservation_arn={RESERVATION}").estimate(tape, [(1, 5000)])


@pytest.mark.parametrize("device", ["braket:ionq", "ibm:ibm_five?usd_per_minute=60"])
def test_a_refused_job_costs_nothing_and_can_be_retried_or_given_up(device, prepare):
    service, backend = prepare(device), open_backend(device)
    service.refuse("not on Tuesdays")
    with pytest.raises(JobError, match=r"Tuesdays.*permanent.*--retry-failed.*--give-up"):
        sample(backend, TAPES[:1], 100)
    (run,) = unfinished_runs()
    assert run.spent_usd == 0
    assert give_up() == run
    assert not unfinished_runs()
    service.before = {}
    assert again(backend, TAPES[:1], run=run.id, retry_failed=True) == BITS[:1]
    assert len(service.jobs) == 1


@pytest.mark.parametrize(
    ("device", "fate", "message"),
    [("braket:ionq", "GONE", "gone for good from s3://"), ("ibm:ibm_five", "DELETED", "deleted")],
)
def test_a_lost_result_is_named_and_paid_for_again_only_on_request(device, fate, message, prepare):
    service = prepare(device)
    service.fates[0] = fate
    with pytest.raises(JobError, match=f"{message}.*--retry-failed"):
        sample(open_backend(device), TAPES[:1], 100)
    with pytest.raises(JobError, match=message):
        again(open_backend(device), TAPES[:1])
    assert again(open_backend(device), TAPES[:1], retry_failed=True) == BITS[:1]
    assert len(service.jobs) == 2


def test_a_result_that_comes_back_is_not_paid_for_again(braket):
    braket.fates[0], backend = "GONE", open_backend("braket:ionq")
    with pytest.raises(JobError):
        sample(backend, TAPES[:1], 100)
    braket.fates.clear()
    assert again(backend, TAPES[:1], retry_failed=True) == BITS[:1]
    assert len(braket.jobs) == 1


@pytest.mark.parametrize("device", ["braket:ionq", "braket:aqt"])  # probabilities, and shots
def test_a_short_task_gives_its_true_shots_with_a_warning(device, braket):
    braket.shots_run[0] = 37
    with pytest.warns(PaceWarning, match="only 37 of the 1,000 shots"):
        (samples,) = sample(open_backend(device), [qaoa_tape(3, [(0, 1)])], 1000)
    assert samples.counts.sum() == 37


def test_the_finished_circuits_of_a_cancelled_program_set_are_kept(braket):
    braket.fates[0], backend = "STOPPED", open_backend("braket:iqm")
    with pytest.raises(JobError, match="cancelled"):
        sample(backend, TAPES, 100)
    assert again(backend, TAPES, retry_failed=True) == BITS
    assert [task["shots"] for task in braket.jobs] == [400, 300]


def test_a_program_set_is_read_as_the_sdk_reads_it(braket):
    from braket.aws import AwsQuantumTask

    tapes = [qaoa_tape(3, [(0, 1)], seed=seed) for seed in range(3)]
    ours = sample(open_backend("braket:iqm"), tapes, 100)
    theirs = AwsQuantumTask(braket.jobs[0]["quantumTaskArn"]).result()
    for samples, program in zip(ours, theirs, strict=True):
        strings = ["".join(map(str, row)) for row in samples.bits]
        assert dict(zip(strings, samples.counts, strict=True)) == program[0].counts


def test_each_tape_may_have_its_own_shots(ibm):
    backend = open_backend("ibm:ibm_five")
    with new_ledger(backend) as ledger:
        results = backend.sample(TAPES, [20, 10, 20, 10], ledger=ledger)
    assert [(commonest(r), r.counts.sum()) for r in results] == [
        *zip(BITS, [20, 10] * 2, strict=True)
    ]
    assert [job["shots"] for job in ibm.jobs] == [20, 40]
