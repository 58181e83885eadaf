"""Whole solves, with only the device string changed."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pace_pl as pace
from pace_pl.cli.main import main
from pace_pl.devices.jobs.ledger import runs_folder, unfinished_runs
from tests.reference import CASES, DATA

QUICK = ["--seed", "1", "--layers", "1", "--starts", "1", "--no-certificate", "--json"]
OPTIMUM = pytest.approx(CASES["case14"]["cut_mw"], abs=1e-3)


def run(capsys, *arguments):
    code = main(list(arguments))
    out, err = capsys.readouterr()
    return code, json.loads(out) if out.startswith("{") else out, err


@pytest.mark.parametrize(
    "device",
    ["default.qubit", "lightning.qubit", "qiskit.aer", "braket:local", "ibm:fake_marrakesh"],
)
def test_case14_reaches_its_optimum_locally(device, prepare, capsys):
    prepare(device)
    code, result, _ = run(capsys, "solve", "case14", *QUICK, "--device", device)
    assert (code, result["cut_mw"], result["device"]) == (0, OPTIMUM, device)
    assert result["simulation"]["exact"] == (device != "ibm:fake_marrakesh")
    assert result["compiled"]["two_qubit_gates"] >= 9
    assert 0 < result["seconds"]["device"] < result["seconds"]["total"]


@pytest.mark.parametrize(
    "device", ["ibm:ibm_sixteen", "braket:ionq", "braket:rigetti", "braket:iqm", "braket:aqt"]
)
def test_case14_reaches_its_optimum_on_each_vendor(device, prepare, capsys):
    service = prepare(device)
    code, result, err = run(capsys, "solve", "case14", *QUICK, "--device", device, "--yes")
    assert (code, result["cut_mw"]) == (0, OPTIMUM)
    assert result["simulation"] == {"method": "hardware", "exact": False}
    assert len(result["jobs"]["ids"]) == len(service.jobs) == 1
    assert "Cost" in err
    assert not unfinished_runs()


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["case14", "--dry-run"], 0, "at most $80.30"),
        (["case14"], 2, "paid run"),
        (["case14", "--budget", "80"], 2, "over the budget"),
        (["case14", "--yes", "--shots", "50"], 2, "100 to 5,000 shots"),
        (["case57", "--yes", "--layers", "1"], 2, "With --presolve it needs 13 qubits, which fits"),
    ],
)
def test_nothing_is_sent_unchecked(braket, capsys, arguments, code, message):
    found, out, err = run(capsys, "solve", *arguments, "--device", "braket:ionq")
    assert found == code
    assert message in out + err
    assert not braket.jobs
    assert not unfinished_runs()


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_resumes_with_its_optimiser_state_and_pays_nothing_twice(braket, capsys):
    training = ["--train", "spsa", "--steps", "2", "--rounds", "2", "--shots", "100", "--presolve"]
    solve = ["solve", "case14", *QUICK, *training, "--device", "braket:iqm", "--budget", "50"]
    client = [sys.executable, "-m", "tests.devices.killed_client", braket.folder, "2", *solve]
    killed = subprocess.run(client, cwd=Path(__file__).parents[2], capture_output=True, timeout=600)
    assert killed.returncode == -9, killed.stderr
    assert len(braket.jobs) == 2

    code, resumed, _ = run(capsys, "resume", "--json")
    sent = [job["action"] for job in braket.jobs]
    assert code == 0
    assert (
        len(sent) == len(set(sent)) == 2 + braket.requests_to_create == len(resumed["jobs"]["ids"])
    )

    shutil.rmtree(braket.folder)  # the stand-in seeds each job by its number
    braket.folder.mkdir()
    _, unbroken, _ = run(capsys, *solve)
    assert [job["action"] for job in braket.jobs] == sent
    assert resumed["training"] == unbroken["training"]


def test_parameter_shift_with_mitigation_sends_what_was_confirmed(ibm):
    pytest.importorskip("mthree")
    training = {"train": "parameter-shift", "steps": 2, "rounds": 1, "layers": 1, "shots": 100}
    options = {"presolve": True, "mitigate": True, "chip_aware": True, "seed": 1}
    shown = []
    result = pace.solve(
        pace.Problem(pace.load_grid("case14")),
        device="ibm:ibm_five?usd_per_minute=96",
        confirm=lambda estimate: not shown.append(estimate),
        **training,
        **options,
    )
    (estimate,) = shown
    assert result.cut_mw == OPTIMUM
    assert len(ibm.jobs) == estimate.tasks
    assert sum(len(job["gates"]) for job in ibm.jobs) == estimate.circuits
    assert 0 < result.jobs["usd"] <= estimate.cost_usd


def test_a_ledger_of_format_1_resumes_from_its_files_alone(braket):
    shutil.copytree(DATA / "ledger-1", runs_folder() / "sample")
    result = pace.resume()
    assert result.cut_mw == pytest.approx(2 + 1)  # the two light branches of its six-bus grid
    assert not braket.jobs


@pytest.mark.parametrize("case", ["case24_ieee_rts", "case30", "case57"])
def test_wide_grids_run_under_calibrated_noise(case, ibm):
    problem = pace.Problem(pace.load_grid(case))
    options = {"layers": 2 if case == "case57" else 1, "steps": 0, "starts": 1, "shots": 100}
    result = pace.solve(problem, device="ibm:fake_marrakesh", seed=1, certificate=False, **options)
    assert result.feasible
    assert result.qubits == CASES[case]["qubits"]["e2-lagrangian"]
    assert all(engine.startswith("Pauli") for engine in result.simulation["engines"])


@pytest.mark.parametrize(
    ("case", "layers", "published", "model"),
    [
        ("case14", 1, 27, {"chip_aware": True}),
        ("case30", 1, 127, {"chip_aware": True}),
        ("case24_ieee_rts", 1, 248, {"preset": "tuned"}),
        ("case57", 2, 638, {"chip_aware": True, "presolve": True}),
    ],
)
def test_chip_aware_circuits_have_at_most_half_the_published_gates(
    case, layers, published, model, ibm
):
    problem = pace.Problem(pace.load_grid(case))
    estimate = pace.estimate(problem, device="ibm:fake_marrakesh", layers=layers, seed=1, **model)
    assert estimate.compiled.two_qubit_gates <= published / 2


def test_the_listing_needs_no_sdk(capsys):
    script = (
        "import sys; from pace_pl.cli.main import main; main(['devices']);"
        "assert not {'pennylane', 'qiskit', 'boto3', 'numba'} & sys.modules.keys()"
    )
    text = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    listed = run(capsys, "devices", "--json")[1]["devices"]
    assert {"pace.exact", "ibm:least_busy", "braket:aqt"} <= {row["device"] for row in listed}
    assert all(row["device"].encode() in text for row in listed)
