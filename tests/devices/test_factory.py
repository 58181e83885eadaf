import numpy as np
import pennylane as qml
import pytest

from pace_pl.devices.factory import open_backend
from pace_pl.errors import InputError, TooWideError
from tests.devices.circuits import basis_tape, commonest, qaoa_tape


@pytest.mark.parametrize(
    ("string", "message"),
    [
        ("lightening.qubit", "Did you mean 'lightning.qubit'"),
        ("default.qubit?sead=1", "Did you mean 'seed'"),
        ("default.qubit?seed", "name=value"),
        ("default.qubit?seed=1&seed=2", "twice"),
        ("default.qubit?wires=2", "no option 'wires'"),
    ],
)
def test_a_bad_string_names_its_cause(string, message):
    with pytest.raises(InputError, match=message):
        open_backend(string)


def test_a_credential_in_the_string_is_refused_and_not_repeated():
    with pytest.raises(InputError, match="credential") as caught:
        open_backend("default.qubit?api_key=hunter2")
    assert "hunter2" not in str(caught.value)


def test_the_variable_names_the_default(monkeypatch):
    monkeypatch.setenv("PACE_DEVICE", "lightning.qubit")
    assert open_backend().name == "lightning.qubit"
    assert open_backend("default.qubit").name == "default.qubit"


def test_a_device_object_keeps_its_own_wire_labels_and_width():
    backend = open_backend(qml.device("default.qubit", wires=["c", "a", "b", "spare"]))
    assert commonest(backend.sample([basis_tape("110")], 10)[0]) == "110"
    with pytest.raises(TooWideError) as caught:
        backend.sample([basis_tape("11000")], 10)
    assert (caught.value.qubits, caught.value.limit) == (5, 4)


def test_a_state_too_big_for_memory_is_refused():
    with pytest.raises(TooWideError, match="60 qubits"):
        open_backend("default.qubit").estimate(basis_tape("1" * 60), [(1, 10)])


def test_zero_rotations_are_not_counted():
    tape = qaoa_tape(3, [(0, 1), (1, 2)])
    tape.operations[3].data = (np.array([0.0, 0.3, 0.0]), np.array([0.0, 0.5]))
    resources = open_backend("default.qubit").compiled(tape)
    assert (resources.gates, resources.two_qubit_gates, resources.depth) == (8, 1, 4)
