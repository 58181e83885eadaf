import jax
import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings

import pace_pl as pace
from pace_pl.qaoa.schedules import interpolate
from tests.cases import builtin
from tests.encoding.definitions import all_strings
from tests.qaoa.oracle import probabilities
from tests.strategies import problems

ANGLES = np.array([[0.2, 0.5], [-0.6, -0.3]])


def textbook_energy(formulation, angles):
    """The same circuit from PennyLane's own QAOA layers, on default.qubit."""
    wires = range(formulation.qubits)

    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        for wire in wires:
            qml.Hadamard(wire)
        for gamma, beta in zip(*angles, strict=True):
            qml.qaoa.cost_layer(gamma, formulation.hamiltonian)
            qml.qaoa.mixer_layer(beta, qml.qaoa.x_mixer(wires))
        return qml.expval(formulation.hamiltonian)

    return circuit()


@settings(max_examples=4)
@given(problem=problems(max_buses=6))
def test_value_and_gradient_match_default_qubit(problem):
    formulation = pace.formulate(problem)
    value, gradient = jax.value_and_grad(pace.qaoa_energy(formulation, layers=2))(ANGLES)
    angles = qml.numpy.array(ANGLES)
    assert value == pytest.approx(textbook_energy(formulation, ANGLES), abs=1e-9)
    expected = qml.grad(lambda a: textbook_energy(formulation, a))(angles)
    np.testing.assert_allclose(gradient, expected, atol=1e-9)


def test_vmap_and_hessian_work_on_the_energy():
    energy = pace.qaoa_energy(pace.formulate(builtin("case14")), layers=2)
    batch = np.stack([ANGLES, 2 * ANGLES]).reshape(2, 4)
    np.testing.assert_allclose(jax.vmap(energy)(batch), [energy(row) for row in batch], atol=1e-12)
    gradient, flat = jax.jit(jax.grad(energy)), ANGLES.ravel()
    differences = [(gradient(flat + d) - gradient(flat - d)) / 2e-5 for d in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.hessian(energy)(flat), differences, atol=1e-5)


def test_another_device_gives_the_same_energy():
    formulation = pace.formulate(builtin("case9"))
    here, there = (
        pace.qaoa_energy(formulation, 2, device=d) for d in ("pace.exact", "lightning.qubit")
    )
    assert float(there(ANGLES)) == pytest.approx(float(here(ANGLES)), abs=1e-9)
    np.testing.assert_allclose(jax.grad(there)(ANGLES), jax.grad(here)(ANGLES), atol=1e-9)


def test_angles_of_the_wrong_shape_are_refused():
    energy = pace.qaoa_energy(pace.formulate(builtin("case9")), layers=3)
    with pytest.raises(pace.InputError, match=r"shape \(2, 3\)"):
        energy(np.zeros((3, 2)))


@pytest.mark.parametrize("name", ["e2-lagrangian", "onehot-lagrangian"])
@settings(max_examples=2)
@given(problem=problems(max_buses=4, islands=3, max_min_size=1))
def test_the_valid_mixer_never_leaves_the_valid_strings(name, problem):
    formulation = pace.formulate(problem, name, mixer="valid")
    ansatz = pace.QAOA(formulation, layers=2)
    here, there = (
        probabilities(lambda: ansatz(ANGLES), ansatz.wires, d)
        for d in ("pace.exact", "lightning.qubit")
    )
    valid = (formulation.decode(all_strings(formulation.qubits)) >= 0).all(axis=1)
    assert there[valid].sum() == pytest.approx(1)
    np.testing.assert_allclose(here, there, atol=1e-9)


def test_the_first_ramp_already_beats_random_bits():
    formulation = pace.formulate(builtin("case14"))
    ramp = pace.ramp_starts(3)[0]
    assert pace.qaoa_energy(formulation, 3)(ramp) < formulation.ising.constant - 1


def test_interpolation_keeps_a_schedule_and_follows_a_ramp():
    np.testing.assert_allclose(interpolate(ANGLES, 2), ANGLES)
    deep, shallow = (pace.ramp_starts(layers)[0] for layers in (8, 4))
    np.testing.assert_allclose(interpolate(deep, 4), shallow)


def test_a_device_with_other_wire_labels_is_refused():
    device = qml.device("default.qubit", wires=list("abcdef"))
    with pytest.raises(pace.InputError, match="Make it with wires=6"):
        pace.qaoa_energy(pace.formulate(builtin("case9")), device=device)
