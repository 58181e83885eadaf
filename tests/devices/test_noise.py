import numpy as np
import pennylane as qml
import pytest

from pace_pl.devices.circuits import from_tapes
from pace_pl.devices.factory import open_backend
from pace_pl.devices.mitigation import correct_readout
from pace_pl.errors import InputError, PaceWarning
from pace_pl.simulator.samples import Samples
from tests.devices.braket_devices import IQM
from tests.devices.circuits import basis_tape, distance, histogram, qaoa_tape, sample

pytest.importorskip("pennylane_qiskit")
pytest.importorskip("mthree")

TAPE = qaoa_tape(4, [(0, 1), (0, 2), (0, 3), (1, 2), (2, 3)], layers=2, seed=3)
SHOTS = 30_000


def apart(first, second):
    return np.abs(histogram(first) - histogram(second)).sum() / 2


@pytest.mark.parametrize(
    "device", ["ibm:fake_manila?seed_transpiler=2", "ibm:fake_manila?chip_aware=1"]
)
def test_both_engines_match_aers_model_of_the_whole_chip(device):
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, ReadoutError
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    chip = FakeManilaV2()
    model = NoiseModel.from_backend(chip, readout_error=False)
    for qubit in range(5):
        known = chip.properties().qubit_property(qubit)
        up, down = known["prob_meas1_prep0"][0], known["prob_meas0_prep1"][0]
        model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    (circuit,) = from_tapes([TAPE])
    compiled = open_backend(device)._compiler.template(circuit).bind(circuit)
    run = AerSimulator(noise_model=model).run(compiled, shots=SHOTS, seed_simulator=1)
    expected = Samples.from_counts({k[::-1]: n for k, n in run.result().get_counts().items()})
    assert distance(expected, TAPE) > 0.08, "the noise is strong enough to tell"
    for method, engine, tolerance in (("aer", "Aer", 0.018), ("pauli", "Pauli", 0.025)):
        backend = open_backend(f"{device}&method={method}", seed=1)
        assert apart(backend.sample([TAPE], SHOTS)[0], expected) < tolerance
        assert backend.simulation["engines"][0].startswith(engine)


@pytest.mark.parametrize("chip", ["fake_sherbrooke", "fake_torino"])
def test_trajectories_follow_other_native_gates(chip):
    aer, pauli = (open_backend(f"ibm:{chip}?method={m}", seed=1) for m in ("aer", "pauli"))
    expected = aer.sample([TAPE], 10_000)[0]
    assert apart(pauli.sample([TAPE], 10_000)[0], expected) < 0.035
    assert pauli.simulation["engines"][0].startswith("Pauli")


def test_a_chip_whose_couplers_are_all_out_of_service_is_refused():
    with pytest.raises(InputError, match="working couplers join only 1"):
        open_backend("ibm:fake_kyoto").compiled(TAPE)


def test_other_gates_fall_back_on_aer():
    tape = qml.tape.QuantumScript([qml.RY(1.0, 0), qml.CNOT([0, 1])])
    backend = open_backend("ibm:fake_manila?method=pauli", seed=1)
    assert distance(backend.sample([tape], 2000)[0], tape) < 0.1
    assert backend.simulation["engines"] == ["Aer density_matrix"]


def test_a_wider_circuit_of_other_gates_gets_the_twirled_noise():
    chain = [qml.CNOT([wire, wire + 1]) for wire in range(10)]
    tape = qml.tape.QuantumScript([qml.RY(np.pi, 0), *chain])
    full, twirled = (
        open_backend(f"ibm:fake_guadalupe?method={m}", seed=1) for m in ("aer", "auto")
    )
    ones = [backend.sample([tape], 600)[0] for backend in (full, twirled)]
    ones = [samples.shares @ samples.bits.mean(axis=1) for samples in ones]
    assert ones[0] < 0.95
    assert ones[1] == pytest.approx(ones[0], abs=0.04)
    assert twirled.simulation["engines"] == ["Aer statevector, Pauli noise"]


def test_mitigation_undoes_known_uneven_readout_errors():
    flips = np.array([[0.02, 0.2], [0.1, 0.0], [0.0, 0.0], [0.05, 0.1]])
    clean = open_backend("default.qubit", seed=1).sample([TAPE], 100_000)[0]
    bits = np.repeat(clean.bits, clean.counts, axis=0)
    bits ^= np.random.default_rng(1).random(bits.shape) < np.where(bits, flips[:, 1], flips[:, 0])
    noisy = Samples.from_shots(bits)
    mended = correct_readout(noisy, flips)
    assert apart(noisy, clean) > 0.1
    assert apart(mended, clean) < 0.01
    assert mended.counts.min() > 0
    assert mended.counts.sum() == pytest.approx(100_000)


def test_a_qubit_that_reads_at_random_is_left_alone():
    samples = Samples.from_counts({"00": 30, "01": 70})
    with pytest.warns(PaceWarning, match=r"Wires \[1\]"):
        mended = correct_readout(samples, [[0, 0], [0.5, 0.5]])
    np.testing.assert_allclose(mended.counts, [30, 70], rtol=1e-5)
    with pytest.raises(InputError, match="shape"):
        correct_readout(samples, [[0, 0]])


def test_mitigation_helps_under_calibrated_noise():
    tape = basis_tape("11011")
    plain, mended = (
        open_backend("ibm:fake_manila", seed=1, mitigate=on).sample([tape], 20_000)[0]
        for on in (False, True)
    )
    assert distance(plain, tape) > 0.1
    assert distance(mended, tape) < 0.02


def test_braket_calibrates_the_very_qubits_that_it_reads(braket):
    decay = {str(qubit): 0.3 * (qubit % 2) for qubit in range(1, 21)}
    braket.devices[IQM]["deviceCapabilities"]["decay"] = decay
    plain, mended = (
        sample(open_backend("braket:iqm", chip_aware=True, mitigate=on), [TAPE], 9000)[0]
        for on in (False, True)
    )
    assert distance(plain, TAPE) > 0.12
    assert distance(mended, TAPE) < 0.04
