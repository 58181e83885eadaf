"""`pace.device` under anyone's QNode, against default.qubit's exact values."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pennylane as qml
import pytest

from pace_pl.devices.factory import device as open_device
from pace_pl.errors import CapacityError, InputError

jax.config.update("jax_enable_x64", True)
SHOTS = 20_000
SUM = 0.5 * qml.X("a") @ qml.Y(2) - 1.5 * qml.Z("a") @ qml.Z(0) + qml.Y(0) + 2 * qml.I(0) + qml.X(2)
DIAGONAL = qml.Z("a") @ qml.Z(0) + 0.5 * qml.Z(2)
MATRIX = qml.Hermitian(np.array([[1.0, 0.5j], [-0.5j, -2.0]]), 0)
COST, MIXER = qml.qaoa.maxcut(nx.cycle_graph(4))


def gates(x):
    qml.StatePrep(np.array([0.6, 0.8j]), "a")
    qml.Rot(x[0], 0.7, x[1], 2)
    qml.CRY(2 * x[0], ["a", 0])
    qml.CZ([2, 0])
    qml.IsingXY(x[1], [2, "a"])
    qml.Toffoli(["a", 2, 0])
    qml.MultiRZ(0.4, [0, 2, "a"])
    qml.adjoint(qml.SX)(0)


def node(device, measure, shots=None, body=gates, **options):
    def circuit(*x):
        body(*x)
        return measure()

    return qml.QNode(circuit, device, shots=shots, **options)


def exact(measure, body=gates):
    return node(qml.device("default.qubit"), measure, body=body)


def sampled(measure, body=gates, shots=SHOTS, **options):
    return node(open_device("lightning.qubit", seed=1), measure, shots, body, **options)


X = np.array([0.5, -0.9])


def test_means_variances_and_probabilities_of_any_observable():
    def measure():
        observables = [SUM, DIAGONAL, MATRIX, MATRIX @ qml.X(2) + qml.Y("a"), qml.Hadamard(2)]
        return (
            *(qml.expval(observable) for observable in observables),
            *(qml.var(observable) for observable in observables),
            qml.expval(qml.Projector([1, 0], [0, "a"])),
            qml.probs(wires=[0, "a"]),
            qml.probs(op=qml.X(2) @ qml.Y(0)),
            qml.probs(),
        )

    for found, right in zip(sampled(measure)(X), exact(measure)(X), strict=True):
        np.testing.assert_allclose(
            found, right, rtol=0.03, atol=0.03 if np.ndim(right) == 0 else 0.012
        )


def test_samples_and_counts_are_the_same_shots_in_random_order():
    def measure():
        return qml.sample(), qml.counts(wires=[0, "a"]), qml.sample(DIAGONAL), qml.counts(qml.Z(2))

    rows, counts, values, signs = sampled(measure, shots=400)(X)
    a, two, zero = 1 - 2 * rows.T
    assert counts == {
        f"{i}{j}": int(((rows[:, 2] == i) & (rows[:, 0] == j)).sum())
        for i in (0, 1)
        for j in (0, 1)
    }
    np.testing.assert_allclose(values, a * zero + 0.5 * two)
    assert signs == {1: (two == 1).sum(), -1: (two == -1).sum()}
    assert np.abs(np.diff(a)).sum() > 100


def assert_signed_as_on_default_qubit(device, body, shots):
    def measure():
        return qml.sample(wires=[0, 1]), qml.sample(qml.Z(0))

    def circuit():
        qml.X(0)
        body()

    bits, signs, *_ = jax.tree.leaves(node(device, measure, shots, circuit)())
    assert bits.dtype == node(qml.device("default.qubit"), measure, 1, lambda: None)()[0].dtype
    assert (1 - 2 * bits == [-1, 1]).all()
    assert (signs == -1).all()


SIMULATORS = ["pace.exact", "default.qubit", "lightning.qubit", "default.mixed"]


@pytest.mark.parametrize("shots", [100, (100, 100)])
@pytest.mark.parametrize(
    "name", [*SIMULATORS, "qiskit.aer", "braket:local", "ibm:ibm_five", "braket:iqm?mitigate=true"]
)
def test_sampled_bits_are_signed(name, shots, prepare):
    prepare(name)
    assert_signed_as_on_default_qubit(
        open_device(name, confirm=lambda _: True), lambda: None, shots
    )


@pytest.mark.parametrize("name", SIMULATORS)
def test_bits_are_signed_where_the_simulator_takes_the_whole_tape(name):
    def body():
        qml.PhaseFlip(0.5, 0) if name == "default.mixed" else qml.measure(0, postselect=1)

    assert_signed_as_on_default_qubit(open_device(name), body, 10)


def test_bits_are_signed_under_jit():
    flipped = sampled(lambda: qml.sample(wires=[0]), lambda x: qml.RX(x, 0), 10)
    assert (jax.jit(lambda x: 1 - 2 * flipped(x))(np.pi) == -1).all()


def test_shot_vectors_and_named_wires():
    device = open_device("default.qubit", wires=["idle", "b", "a"])
    parts = node(
        device, lambda: (qml.counts(), qml.expval(qml.Z("a"))), (3, 5), lambda: qml.X("a")
    )()
    assert parts == (({"001": 3}, -1), ({"001": 5}, -1))
    assert (device.usage.shots, device.usage.jobs) == (8, 1)
    assert node(device, qml.state, body=lambda: qml.X("a"))()[1] == 1


def test_terms_that_agree_share_a_circuit():
    device = open_device("default.qubit")
    node(device, lambda: qml.expval(SUM), 10)(X)
    assert device.usage.shots == 20


def test_a_wide_sum_needs_no_table_of_eigenvalues():
    chain = qml.sum(*(qml.Z(wire) @ qml.Z(wire + 1) for wire in range(69)))

    def alternate():
        for wire in range(70):
            qml.RX(np.pi * (wire % 2), wire)

    device = open_device("lightning.qubit", chip_aware=True)
    mean, counts = node(device, lambda: (qml.expval(chain), qml.counts()), 5, alternate)()
    assert (mean, counts) == (-69, {"01" * 35: 5})


def layers(evolve):
    def body(gamma, beta):
        for wire in range(4):
            qml.Hadamard(wire)
        evolve(COST, gamma)
        evolve(MIXER, beta)

    return body


EVOLUTIONS = {
    "layers": lambda H, t: qml.qaoa.cost_layer(t, H) if H is COST else qml.qaoa.mixer_layer(t, H),
    "trotter": lambda H, t: qml.TrotterProduct(H, -t),
    "commuting": qml.CommutingEvolution,
    "evolve": qml.evolve,
    "adjoint": lambda H, t: qml.adjoint(qml.evolve(H, -t)),
    "power": lambda H, t: qml.pow(qml.evolve(H, t / 2), 2),
}


@pytest.mark.parametrize("form", EVOLUTIONS)
def test_broadcasting_and_gradients_through_each_form_of_evolution(form):
    right = exact(lambda: qml.expval(COST), layers(EVOLUTIONS["layers"]))
    found = sampled(lambda: qml.expval(COST), layers(EVOLUTIONS[form]))
    gammas = np.array([0.3, 0.7])
    np.testing.assert_allclose(found(gammas, -0.4), [right(g, -0.4) for g in gammas], atol=0.04)
    slopes = [jax.grad(f, (0, 1))(0.3, -0.2) for f in (found, right)]
    np.testing.assert_allclose(*slopes, atol=0.15)


@pytest.mark.parametrize(("measure", "jit"), [(qml.expval, True), (qml.var, False)])
def test_gradients_from_shots_match_exact_ones_within_their_standard_error(measure, jit):
    def body(x):
        qml.RY(x[0], "a")
        qml.CRX(2 * x[1], ["a", 0])
        qml.RY(x[0] * x[1], 2)

    slope = jax.grad(sampled(lambda: measure(SUM), body, 2000, diff_method="parameter-shift"))
    slope = jax.jit(slope) if jit else slope
    draws = np.array([slope(jnp.array(X)) for _ in range(10)])
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    right = jax.grad(exact(lambda: measure(SUM), body))(jnp.array(X))
    assert (np.abs(draws.mean(axis=0) - right) < 4 * error).all()
    assert (error < 0.1 * np.abs(right).max()).all()


def test_a_broadcast_angle_has_a_gradient_from_one_batch():
    device = open_device("lightning.qubit", seed=1)
    cosines = node(device, lambda: qml.expval(qml.Z(0)), SHOTS, lambda x: qml.RY(x, 0))
    np.testing.assert_allclose(jax.jacobian(cosines)(X), np.diag(-np.sin(X)), atol=0.03)
    assert device.usage.jobs == 1


def test_a_compiled_loop_draws_afresh():
    mean = sampled(lambda: qml.expval(qml.Z(0)), lambda: qml.Hadamard(0), 1000)
    _, means = jax.lax.scan(lambda *_: (None, mean()), None, length=4)
    assert len(set(means.tolist())) > 1


def test_autograd_vmap_and_gradients_in_coefficients():
    def energy(device, shots):
        def circuit(x, weights):
            qml.RY(x, 0)
            return qml.expval(qml.dot(weights, [qml.Z(0), qml.X(0)]))

        return qml.QNode(circuit, device, shots=shots)

    found = energy(open_device("default.qubit", seed=1), SHOTS)
    slope, by_weight = jax.grad(found, (0, 1))(0.4, jnp.array([2.0, 0.5]))
    np.testing.assert_allclose(by_weight, [np.cos(0.4), np.sin(0.4)], atol=0.03)
    assert slope == pytest.approx(0.5 * np.cos(0.4) - 2 * np.sin(0.4), abs=0.05)
    assert qml.grad(found)(qml.numpy.array(0.4), [2.0, 0.5]) == pytest.approx(
        float(slope), abs=0.07
    )
    values = jax.jit(jax.vmap(lambda x: found(x, [1.0, 0.0])))(jnp.array(X))
    np.testing.assert_allclose(values, np.cos(X), atol=0.03)


@pytest.mark.parametrize("name", ["pace.exact", "default.qubit", "lightning.qubit"])
def test_a_simulator_without_shots_is_exact_under_jit_and_grad(name):
    body = layers(EVOLUTIONS["layers"])
    found = jax.jit(
        jax.value_and_grad(node(open_device(name), lambda: qml.expval(COST), body=body))
    )
    right = jax.value_and_grad(exact(lambda: qml.expval(COST), body))
    np.testing.assert_allclose(found(0.3, -0.2), right(0.3, -0.2))


def test_a_simulator_keeps_its_channels_and_every_device_takes_feedback():
    noisy = node(open_device("default.mixed"), qml.counts, 10, lambda: qml.BitFlip(1.0, "a"))
    assert noisy() == {"1": 10}

    def copy():
        qml.Hadamard(0)
        qml.cond(qml.measure(0, reset=True), qml.X)(1)

    assert set(sampled(lambda: qml.counts(wires=[0, 1]), copy, 100)()) == {"00", "01"}


@pytest.mark.parametrize(
    "name", ["ibm:ibm_five?chip_aware=true", "braket:iqm?chip_aware=true", "braket:ionq"]
)
def test_general_gates_survive_each_compiler_and_a_batch_is_one_job(name, prepare):
    service, device = prepare(name), open_device(name, confirm=lambda _: True)
    batch = np.array([X, -X]).T
    found = node(device, lambda: qml.expval(SUM), 4000)(batch)
    np.testing.assert_allclose(found, exact(lambda: qml.expval(SUM))(batch), atol=0.12)
    assert len(service.jobs) == device.usage.jobs == (4 if "ionq" in name else 1)


def test_a_cost_layer_is_compiled_as_commuting_gates(ibm):
    def two_qubit_gates(options):
        device = open_device(f"ibm:ibm_sixteen{options}", confirm=lambda _: True)
        node(device, qml.counts, 10, layers(EVOLUTIONS["layers"]))(0.3, 0.2)
        return ibm.jobs[-1]["gates"][0]["cx"]

    assert two_qubit_gates("?chip_aware=true") < min(two_qubit_gates(""), 9)


def test_mitigation_corrects_a_mean(ibm):
    pytest.importorskip("mthree")

    def mean(**options):
        device = open_device("ibm:fake_manila", seed=1, **options)
        return node(
            device, lambda: qml.expval(qml.Z(0) + qml.Z(1)), 8000, lambda: qml.X(0) @ qml.X(1)
        )()

    assert abs(mean(mitigate=True) + 2) < 0.04 < abs(mean() + 2)


def test_the_default_and_an_object_with_shots(monkeypatch):
    assert open_device().name == "pace.exact"
    monkeypatch.setenv("PACE_DEVICE", "lightning.qubit")
    assert open_device().name == "lightning.qubit"
    with pytest.warns(qml.exceptions.PennyLaneDeprecationWarning):
        own = qml.device("default.qubit", wires=["b", "a"], shots=7)
    assert qml.QNode(lambda: [qml.X("a"), qml.counts()][1], open_device(own))() == {"01": 7}


class Mystery(qml.operation.Operation):
    num_wires = 1


@pytest.mark.parametrize(
    ("body", "measure", "shots", "message"),
    [
        (lambda: qml.X(0), qml.counts, None, "needs shots"),
        (lambda: qml.X(0), qml.counts, 50, "100 to 5,000 shots"),
        (lambda: qml.X(0), qml.state, None, "cannot run the measurement state"),
        (lambda: qml.X(0), lambda: qml.classical_shadow([0]), 100, "cannot run the measurement"),
        (lambda: qml.BitFlip(0.1, 0), qml.counts, 100, "cannot run BitFlip"),
        (lambda: qml.measure(0, postselect=1), qml.counts, 100, "postselection"),
        (lambda: Mystery(0), qml.counts, 100, "Mystery cannot be written"),
        (lambda: qml.exp(qml.X(0), 1), qml.counts, 100, "Exp cannot be written"),
        (lambda: qml.RX(np.nan, 0), qml.counts, 100, "not a finite number"),
        (lambda: qml.X(0), lambda: qml.counts(wires=range(37)), 100, "needs 37 qubits"),
        (lambda: qml.X(0), lambda: qml.probs(wires=range(30)), 100, "too many outcomes"),
        (lambda: qml.X(0), qml.counts, 5000, r"\$400.30, over the budget of \$100"),
    ],
)
def test_bad_input_is_refused_by_name_and_leaves_no_trace(braket, body, measure, shots, message):
    from pace_pl.devices.jobs.runs import runs_folder

    with pytest.raises(InputError, match=message):
        node(open_device("braket:ionq", budget=100, run="bad"), measure, shots, body)()
    assert not braket.jobs
    assert not list(runs_folder().glob("*"))


def test_a_simulator_refuses_by_name_too():
    device = open_device("lightning.qubit")
    with pytest.raises(InputError, match="needs shots"):
        node(device, qml.sample)(X)
    with pytest.raises(InputError, match="BitFlip"):
        node(device, qml.counts, 10, lambda: qml.BitFlip(0.1, 0))()
    with pytest.raises(InputError, match="no wires"):
        node(device, qml.counts, 10, lambda: None)()


def test_an_exact_state_too_big_for_memory_is_refused():
    with pytest.raises(CapacityError, match="needs 60 qubits"):
        node(open_device("default.qubit", wires=60), qml.state, body=lambda: qml.X(0))()
