"""What every back end must do."""

import json

import pytest

from pace_pl.devices.factory import open_backend
from pace_pl.errors import InputError
from tests.devices.circuits import basis_tape, commonest, distance, qaoa_tape, sample

NOISY = [
    "ibm:fake_manila",
    "ibm:fake_almaden",  # an old snapshot, with other gates and no record of measurement
    "ibm:fake_marrakesh",
    "ibm:fake_marrakesh?method=pauli&chip_aware=true&mitigate=true",
]
CLEAN = [
    "pace.exact",
    "default.qubit",
    "default.mixed?chip_aware=true&mitigate=true",
    "lightning.qubit",
    "qiskit.aer",
    "braket:local",
    "ibm:ibm_sixteen?optimization_level=3",
    "ibm:ibm_five?chip_aware=true",
    "ibm:least_busy?chip_aware=true&mitigate=true",
    "braket:sv1",
    "braket:ionq",
    "braket:aqt?chip_aware=true&mitigate=true",
    "braket:rigetti",
    "braket:rigetti?chip_aware=true",
    "braket:iqm",
    "braket:iqm/garnet?mitigate=true",
]
EDGES = [(0, 1), (0, 2), (1, 2), (2, 3)]


@pytest.mark.parametrize("device", CLEAN + NOISY)
def test_contract(device, prepare):
    service = prepare(device)
    backend = open_backend(device, seed=1)
    tape, other = (qaoa_tape(4, EDGES, layers=2, seed=seed) for seed in (0, 1))

    estimate = backend.estimate(tape, [(2, 2000)])
    assert not (service and service.jobs), "an estimate sends nothing"
    assert estimate.paid == backend.remote
    assert estimate.compiled == backend.compiled(tape)
    assert estimate.compiled.two_qubit_gates >= 8
    json.dumps(estimate.to_dict())
    with pytest.raises(InputError, match="shots"):
        backend.estimate(tape, [(1, 0)])

    results = sample(backend, [tape, other], 2000)
    assert not backend.remote or len(service.jobs) == estimate.tasks
    for samples, circuit in zip(results, (tape, other), strict=True):
        assert samples.counts.sum() == pytest.approx(2000)
        assert distance(samples, circuit) < (0.25 if device in NOISY else 0.075)
    assert distance(results[0], other) > 0.3

    # Wire 2 has no gate. Reversed, shifted or closed up, the string would differ.
    (samples,) = sample(backend, [basis_tape("11.10")], 100)
    assert commonest(samples) == "11010"
    assert device in NOISY or len(samples.counts) == 1

    assert backend.device_seconds > 0
    assert {"method", "exact"} <= json.loads(json.dumps(backend.simulation)).keys()
    assert not (device in NOISY and backend.simulation["exact"])
    assert open_backend(backend.name).name == backend.name


@pytest.mark.parametrize("device", ["pace.exact", "lightning.qubit", "qiskit.aer", *NOISY[::3]])
def test_a_seed_repeats_a_run_but_not_a_call(device, prepare):
    prepare(device)
    tape = qaoa_tape(3, EDGES[:3])

    def two_calls():
        backend = open_backend(device, seed=0)
        return [backend.sample([tape], 500)[0].counts.tolist() for _ in range(2)]

    first, second = two_calls()
    assert first != second
    assert two_calls() == [first, second]
