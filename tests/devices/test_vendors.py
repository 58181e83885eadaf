"""What is checked before anything is sent."""

import json
import os
from pathlib import Path

import pennylane as qml
import pytest

from pace_pl.devices import sdk
from pace_pl.devices.factory import open_backend
from pace_pl.devices.jobs.billing import authorise
from pace_pl.errors import InputError, TooWideError
from tests.devices.braket_devices import AQT, IONQ, IQM, RIGETTI
from tests.devices.circuits import basis_tape, commonest, distance, qaoa_tape, sample

TAPE = qaoa_tape(4, [(0, 1), (0, 2), (1, 2), (2, 3)])
# Braket's own capability documents, which we may not copy, where they lie beside the project.
REAL_DOCUMENTS = Path(__file__).parents[3] / "shared" / "braket"


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("ibm:fake_marakesh", "Did you mean 'ibm:fake_marrakesh'"),
        ("ibm:ibm_sixten", "Did you mean 'ibm:ibm_sixteen'"),
        ("ibm:ibm_five?optimization_level=4", "from 0 to 3"),
        ("ibm:ibm_five?usd_per_minute=-1", "at least 0"),
        ("ibm:fake_manila?optimisation_level=3", "Did you mean 'optimization_level'"),
        ("ibm:fake_manila?mitigate=perhaps", "true or false"),
        ("ibm:fake_manila?method=exact", "auto, aer, pauli"),
        ("qiskit.remote", "no budget and no ledger"),
        ("qiskit.aer?shots=3", "no option 'shots'"),
        ("braket:iomq", "Did you mean 'braket:ionq'"),
        ("braket:iqm/Garnett", "Did you mean 'braket:iqm/Garnet'"),
        ("braket:arn:aws:s3:::bucket", "not a Braket device ARN"),
        ("braket.aws.qubit", "no budget and no ledger"),
        ("fake_manila", "Did you mean 'ibm:fake_manila'"),
    ],
)
def test_a_bad_vendor_string_names_its_cause(device, message, ibm, braket):
    with pytest.raises(InputError, match=message):
        open_backend(device)


@pytest.mark.parametrize(
    ("device", "extra"),
    [("ibm:fake_manila", "ibm"), ("qiskit.aer", "ibm"), ("braket:iqm", "braket")],
)
def test_a_missing_extra_gives_the_install_command(device, extra, monkeypatch):
    monkeypatch.setattr(sdk, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=rf'pip install "pace-pl\[{extra}\]"'):
        open_backend(device)


def test_missing_ibm_credentials(ibm, monkeypatch, tmp_path):
    monkeypatch.delenv("QISKIT_IBM_TOKEN")
    saved = "qiskit_ibm_runtime.accounts.management._DEFAULT_ACCOUNT_CONFIG_JSON_FILE"
    monkeypatch.setattr(saved, str(tmp_path / "none.json"))
    with pytest.raises(InputError, match=r"Unable to find account.*save_account"):
        open_backend("ibm:least_busy")


def test_missing_aws_credentials(monkeypatch, tmp_path):
    """boto3 signs a request below the stand-in, so this runs without one, and stops there."""
    pytest.importorskip("braket.pennylane_plugin")
    for name in set(os.environ) - {"AWS_EC2_METADATA_DISABLED"}:
        if name.startswith("AWS_"):
            monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("BRAKET_ENDPOINT", "http://127.0.0.1:1")
    with pytest.raises(InputError, match=r"Unable to locate credentials.*aws configure"):
        open_backend("braket:ionq")


def test_least_busy_is_pinned_and_an_offline_chip_refused(ibm):
    backend = open_backend("ibm:least_busy?optimization_level=1")
    assert backend.name == "ibm:ibm_sixteen?optimization_level=1"
    ibm.online["ibm_sixteen"] = False
    assert open_backend("ibm:least_busy").name == "ibm:ibm_five"
    with pytest.raises(InputError, match="offline"):
        open_backend(backend.name).estimate(TAPE, [(1, 100)])


def test_native_rzz_halves_a_zz_gate(ibm):
    tape = qaoa_tape(3, [(0, 1), (1, 2)], layers=2)
    for fractional, gates in (("false", 6), ("true", 4)):
        backend = open_backend(f"ibm:ibm_five?chip_aware=true&fractional={fractional}")
        assert distance(sample(backend, [tape], 4000)[0], tape) < 0.04
        assert backend.compiled(tape).two_qubit_gates == gates
    assert ibm.jobs[-1]["gates"][0]["rzz"] >= 2


def test_an_ibm_budget_needs_a_price(ibm):
    def estimate(device):
        return open_backend(device).estimate(TAPE, [(2, 100), (1, 100)])

    with pytest.raises(InputError, match=r"(?s)unknown.*usd_per_minute"):
        authorise(estimate("ibm:ibm_five"), budget=1e6)
    assert estimate("ibm:ibm_five?usd_per_minute=6").cost_usd == pytest.approx(2 * 10 * 0.1)
    ibm.pricing = "free"
    assert authorise(estimate("ibm:ibm_five"), budget=0).usd == 0
    with pytest.raises(InputError, match="Confirm it"):
        authorise(estimate("ibm:ibm_five"))


@pytest.mark.parametrize(
    ("device", "tasks", "usd"),
    [
        ("braket:ionq", 10, 10 * 0.30 + 1000 * 0.08),
        ("braket:iqm", 4, 4 * 0.30 + 1000 * 0.002),  # program sets of four
        ("braket:iqm?mitigate=true", 6, 6 * 0.30 + 1400 * 0.002),
        ("braket:aqt?usd_per_shot=0.5&usd_per_task=0", 10, 500),
        ("braket:sv1", 10, 10 * 0.075 / 4),
    ],
)
def test_braket_prices(device, tasks, usd, prepare):
    prepare(device)
    estimate = open_backend(device).estimate(TAPE, [(9, 100), (1, 100)])
    assert (estimate.tasks, estimate.cost_usd) == (tasks, pytest.approx(usd))


def test_an_unlisted_price_and_a_long_simulation_are_unknown(braket):
    braket.devices[AQT]["deviceCapabilities"]["service"]["deviceCost"] = None
    assert open_backend("braket:aqt").estimate(TAPE, [(1, 10)]).cost_usd is None
    assert open_backend("braket:sv1").estimate(basis_tape("1" * 32), [(1, 10)]).cost_usd is None


def test_braket_limits(braket):
    with pytest.raises(InputError, match="100 to 5,000 shots"):
        open_backend("braket:ionq").estimate(TAPE, [(1, 100), (1, 99)])
    with pytest.raises(TooWideError, match="needs 13 qubits") as caught:
        open_backend("braket:aqt").estimate(basis_tape("1" * 13), [(1, 100)])
    assert caught.value.limit == 12
    action = braket.devices[AQT]["deviceCapabilities"]["action"]["braket.ir.openqasm.program"]
    action["supportedOperations"].remove("rx")
    with pytest.raises(InputError, match="does not offer the gates rx"):
        open_backend("braket:aqt").estimate(TAPE, [(1, 100)])


@pytest.mark.parametrize("status", ["OFFLINE", "RETIRED"])
def test_a_vendor_name_moves_on_from_a_device_that_is_gone(braket, status):
    successor = braket.devices[IONQ] | {"deviceName": "Next"}
    braket.devices[IONQ]["deviceStatus"] = status
    for device in ("braket:ionq", "braket:ionq/Forte-Enterprise-1", f"braket:{IONQ}"):
        with pytest.raises(InputError, match=status.lower()):
            open_backend(device).estimate(TAPE, [(1, 100)])
    arn = IONQ.replace("Forte-Enterprise-1", "Next")
    braket.devices[arn] = successor
    assert open_backend("braket:ionq").name == open_backend("braket:ionq/Next").name
    assert open_backend("braket:ionq").name == f"braket:{arn}"


def test_a_users_own_paid_device_goes_through_the_ledger(ibm, braket):
    from qiskit_ibm_runtime import QiskitRuntimeService

    chip = QiskitRuntimeService().backend("ibm_five")
    devices = {
        "ibm:ibm_five?optimization_level=1": qml.device(
            "qiskit.remote", wires=3, backend=chip, optimization_level=1
        ),
        f"braket:{IONQ}": qml.device("braket.aws.qubit", wires=3, device_arn=IONQ),
    }
    for name, device in devices.items():
        backend = open_backend(device)
        assert (backend.name, backend.remote) == (name, True)
        assert commonest(sample(backend, [basis_tape("110")], 100)[0]) == "110"


@pytest.mark.skipif(not REAL_DOCUMENTS.is_dir(), reason="Braket's own documents are not here")
@pytest.mark.parametrize(
    ("arn", "file", "usd"),
    [
        (IONQ, "ionq_forte_enterprise", 0.08),
        (IQM, "iqm_garnet", 0.00145),
        (RIGETTI, "rigetti", 0.000425),
    ],
)
def test_against_brakets_own_capability_documents(braket, arn, file, usd):
    document = json.loads((REAL_DOCUMENTS / f"{file}.json").read_text())
    braket.devices[arn]["deviceCapabilities"] = document
    for chip_aware in (False, True):
        backend = open_backend(f"braket:{arn}", chip_aware=chip_aware)
        assert backend.estimate(TAPE, [(1, 2000)]).cost_usd == pytest.approx(0.30 + 2000 * usd)
        turned, still = sample(backend, [TAPE, basis_tape("1.10")], 2000)
        assert distance(turned, TAPE) < 0.06
        assert commonest(still) == "1010"
        assert ("verbatim" in braket.jobs[-1]["action"]) == (chip_aware and arn != IONQ)
