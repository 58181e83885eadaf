"""One contract for every mixer, start and parameterisation."""

from functools import reduce

import jax
import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from scipy.linalg import expm

import pace_pl as pace
from tests.encoding.definitions import all_strings
from tests.qaoa import oracle
from tests.qaoa.oracle import ANGLES, X, Z, differences, knapsack, on_qubit, probabilities

COST, _, ENERGIES, _ = knapsack()
WARM = np.array([0.1, 0.5, 0.8, 0.3])
PAULI_Y = np.array([[0, -1j], [1j, 0]])
ZEROS = np.eye(16)[0]


class YMixer(pace.Mixer):
    def __call__(self, betas, wires):
        for beta, wire in zip(betas, wires, strict=True):
            qml.RY(2 * beta, wire)


class Mirrored(pace.Parameters):
    def init(self, key, layout):
        return {"angles": np.linspace(0.2, 0.5, layout.layers)}

    def __call__(self, params, layout):
        return params["angles"][:, None], -params["angles"][::-1, None]


def each_qubit(matrices):
    return sum(on_qubit(matrix, q, 4) for q, matrix in enumerate(matrices))


def valid():
    allowed = np.array([1.0, 1, 1, 0])
    block = np.outer(allowed, allowed) - np.diag(allowed)
    mixer = np.kron(block, np.eye(4)) + on_qubit(X, 2, 4) + on_qubit(X, 3, 4)
    return {"mixer": mixer, "start": np.kron(allowed / 3**0.5, np.full(4, 0.5))}


def warm():
    axes = [2 * np.sqrt(p * (1 - p)) * X + (1 - 2 * p) * Z for p in WARM]
    return {"mixer": each_qubit(axes), "start": reduce(np.kron, np.sqrt([1 - WARM, WARM]).T)}


XY = qml.qaoa.xy_mixer(nx.Graph([(0, 1), (2, 3)]))
# Keywords of QAOA, and the matrix of its mixer and its first state.
CIRCUITS = {
    "x": ({}, {}),
    "valid": ({"mixer": pace.ValidMixer([[0, 1]])}, valid()),
    "warm": ({"mixer": pace.WarmStart(WARM)}, warm()),
    "subclass": ({"mixer": YMixer()}, {"mixer": each_qubit([PAULI_Y] * 4)}),
    "function": (
        {"mixer": lambda beta, wires: qml.RX(2 * beta, wires[1]), "start": lambda wires: None},
        {"mixer": on_qubit(X, 1, 4), "start": ZEROS},
    ),
    "hamiltonian": (
        {"mixer": XY, "start": lambda wires: [qml.X(wires[0]), qml.X(wires[3])]},
        {"mixer": qml.matrix(XY, wire_order=range(4)), "start": np.eye(16)[0b1001]},
    ),
}
# A parameterisation, and the schedule that its first params stand for.
TIMES = np.array([0.25, 0.75])
RAMP = [0.9 * TIMES, -0.7 * (1 - TIMES)]
PARAMETERS = {
    "shared": (pace.SharedAngles(), RAMP),
    "multi-angle": (pace.MultiAngle(), RAMP),
    "fourier": (pace.FourierAngles(2), RAMP),
    "ramp": (pace.LinearRamp(), RAMP),
    "own": (Mirrored(), [[0.2, 0.5], [-0.5, -0.2]]),
}
PAIRS = [(c, "shared") for c in CIRCUITS] + [("valid", p) for p in [*PARAMETERS][1:]]


@pytest.mark.parametrize(("circuit", "parameters"), [*PAIRS, ("warm", "multi-angle")])
def test_the_contract(circuit, parameters):
    (keywords, matrices), (mapping, schedule) = CIRCUITS[circuit], PARAMETERS[parameters]
    ansatz = pace.QAOA(COST, 2, parameters=mapping, **keywords)
    params = ansatz.init()
    expected = oracle.shares(ENERGIES, schedule, **matrices)
    for device in ("default.qubit", "pace.exact"):
        found = probabilities(lambda: ansatz(params), range(4), device)
        np.testing.assert_allclose(found, expected, atol=1e-9)

    energy = pace.qaoa_energy(ansatz)
    vector, unravel = jax.flatten_util.ravel_pytree(params)
    value, slopes = jax.value_and_grad(lambda v: energy(unravel(v)))(vector)
    assert value == pytest.approx(expected @ ENERGIES)
    np.testing.assert_allclose(slopes, differences(lambda v: energy(unravel(v)), vector), atol=1e-6)

    starts = jax.vmap(ansatz.init)(jax.random.split(jax.random.key(0), 3))
    assert jax.tree.map(np.shape, starts) == jax.tree.map(lambda x: (3, *x.shape), params)

    @qml.qnode(qml.device("default.qubit"))
    def node(params):
        ansatz(params)
        return qml.probs()

    plain = jax.tree.map(np.asarray, params)
    assert "RZ" in qml.draw(node, level="device")(plain)
    assert qml.specs(node, level="device")(plain).resources.num_gates > 8
    assert qml.to_openqasm(node)(plain).count("rz(") >= 8


def test_each_multi_angle_turns_one_term():
    ansatz = pace.QAOA(0.5 * qml.Z(1) + 2 * qml.Z(0) @ qml.Z(1), parameters=pace.MultiAngle())
    params = {"gammas": np.array([[0.3, 0.7]]), "betas": np.array([[0.2, -0.4]])}
    phases = np.diag(0.3 * 0.5 * on_qubit(Z, 1, 2) + 0.7 * 2 * np.kron(Z, Z))
    mixer = 0.2 * on_qubit(X, 0, 2) - 0.4 * on_qubit(X, 1, 2)
    expected = oracle.shares(phases, [[1], [1]], mixer)
    np.testing.assert_allclose(probabilities(lambda: ansatz(params), [0, 1]), expected, atol=1e-12)


def test_fourier_amplitudes_follow_their_series():
    gates = pace.QAOA(qml.Z(0), 3, parameters=pace.FourierAngles(2)).gates(
        np.array([[1, 2], [3, 4]])
    )
    phase = (np.arange(3) + 0.5) * np.pi / 3
    np.testing.assert_allclose(gates.phases[:, 0] / 2, np.sin(phase / 2) + 2 * np.sin(1.5 * phase))
    np.testing.assert_allclose(gates.betas[:, 0], 3 * np.cos(phase / 2) + 4 * np.cos(1.5 * phase))


def test_any_diagonal_hamiltonian_is_taken_as_given():
    hamiltonian = (
        3 * qml.Z("b") @ qml.Z("a") @ qml.Z("c") - qml.Z("c") + qml.Projector([1, 0], ["a", "b"])
    )
    ansatz, energies = pace.QAOA(hamiltonian, 2), np.diag(qml.matrix(hamiltonian, wire_order="abc"))
    expected = oracle.shares(energies.real, ANGLES)
    assert ansatz.wires == ("a", "b", "c")
    np.testing.assert_allclose(probabilities(lambda: ansatz(ANGLES), ansatz.wires), expected)
    assert pace.qaoa_energy(hamiltonian, 2)(ANGLES) == pytest.approx(expected @ energies.real)


def test_a_warm_start_is_differentiable_and_has_a_floor():
    def energy(shares):
        return pace.qaoa_energy(pace.QAOA(COST, 2, mixer=pace.WarmStart(shares)))(ANGLES)

    np.testing.assert_allclose(jax.grad(energy)(WARM), differences(energy, WARM), atol=1e-6)
    ansatz = pace.QAOA(COST, mixer=pace.WarmStart([0, 1, 0.5, 0.5], floor=0.1))
    start = probabilities(lambda: ansatz([[0.0], [0.0]]), range(4)) @ all_strings(4)
    np.testing.assert_allclose(start, [0.1, 0.9, 0.5, 0.5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pace.QAOA(qml.Z(0) + qml.X(1)), r"not diagonal: it has the term X\(1\)"),
        (lambda: pace.QAOA(qml.Hermitian(X, 0)), "not diagonal"),
        (lambda: pace.QAOA(1j * qml.Z(0)), "real and finite"),
        (lambda: pace.QAOA("case9"), "got a str"),
        (lambda: pace.QAOA(3 * qml.I()), "is a constant"),
        (lambda: pace.QAOA(COST, mixer=1j * qml.X(0)), "coefficient must be real"),
        (lambda: pace.QAOA(COST, mixer=qml.S(0) @ qml.Hermitian(X + Z, 1)), "must be Hermitian"),
        (
            lambda: pace.qaoa_energy(pace.QAOA(qml.Z(1) @ qml.Z(2), start=lambda w: qml.X(0))),
            r"acts on wires \[0\], but the ansatz is on \[1, 2\]",
        ),
        (lambda: pace.QAOA(COST, 0), "layers must be a whole number"),
        (lambda: pace.QAOA(COST, wires=[0, 1]), "4 different labels"),
        (lambda: pace.QAOA(qml.Z(2), wires=[0, 1]), r"wires \[2\]"),
        (lambda: pace.QAOA(COST, mixer="xy"), "mixer must be"),
        (lambda: pace.QAOA(COST, mixer=pace.XMixer), "mixer must be"),
        (lambda: pace.QAOA(COST, mixer=pace.WarmStart([0.5])), "1 probabilities"),
        (lambda: pace.WarmStart([1.5]), "from 0 to 1"),
        (lambda: pace.QAOA(COST, mixer=pace.ValidMixer([[0, 1], [1, 2]])), "disjoint"),
        (lambda: pace.QAOA(COST, parameters=pace.MultiAngle)(ANGLES), "parameters must be"),
        (lambda: pace.QAOA(COST, parameters=pace.MultiAngle())(ANGLES), "a dict"),
    ],
)
def test_misuse_is_named(make, message):
    with pytest.raises(pace.InputError, match=message):
        make()


@pytest.mark.parametrize("kind", ["projector", "hermitian", "product"])
def test_a_mixer_that_is_one_matrix_acts_as_a_whole(kind):
    one_bit = (all_strings(4).sum(axis=1) == 1) / 2
    mixer = {
        "projector": qml.Projector(one_bit, wires=range(4)),
        "hermitian": -0.7 * qml.Hermitian(np.kron(X, Z) + np.kron(Z, Z) + np.kron(Z, X), [3, 1]),
        "product": qml.Projector([1], 2) @ qml.Hermitian(X + 2 * Z, 0),
    }[kind]
    ansatz = pace.QAOA(COST, 2, mixer=mixer, start=lambda wires: qml.StatePrep(one_bit, wires))
    expected = oracle.shares(ENERGIES, 3 * ANGLES, qml.matrix(mixer, range(4)), one_bit)
    assert ansatz.layout.sites == 1
    assert pace.qaoa_energy(ansatz)(3 * ANGLES) == pytest.approx(expected @ ENERGIES)


def test_operators_that_are_written_inside_a_qnode_do_not_act_as_gates():
    def queue():
        ansatz = pace.QAOA(qml.Z(0) + 0.5 * qml.Z(0) @ qml.Z(1), 2, mixer=qml.X(0) + 2 * qml.X(1))
        pace.lagrangian(ansatz, cost=3 * qml.Z(1) + qml.Projector([1], 0))
        ansatz(ANGLES)

    mixer = on_qubit(X, 0, 2) + 2 * on_qubit(X, 1, 2)
    expected = oracle.shares(np.array([1.5, 0.5, -1.5, -0.5]), ANGLES, mixer)
    np.testing.assert_allclose(probabilities(queue, [0, 1]), expected, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"shots": 20_000}, {"shots": 20_000, "gradient": "spsa"}])
def test_a_mixer_may_bring_an_ancilla(options):
    def mixer(beta, wires):
        qml.IsingXX(2 * beta, ["b", "spare"])
        qml.RX(2 * beta, "a")

    ansatz = pace.QAOA(qml.Z("a") @ qml.Z("b") - qml.Z("b"), 2, mixer=mixer)
    energies, start = np.repeat([0.0, 0, -2, 2], 2), np.tile([0.5, 0], 4)
    generator = np.kron(np.eye(2), np.kron(X, X)) + on_qubit(X, 0, 3)
    expected = oracle.shares(energies, ANGLES, generator, start) @ energies
    found = pace.qaoa_energy(ansatz, **options)(ANGLES, jax.random.key(0))
    assert found == pytest.approx(expected, abs=0.04 if options else 1e-9)


def test_multi_angle_params_keep_their_shape_when_a_weight_is_traced():
    a, b, c = pace.Polynomial.bits(3)

    def make(w):
        return pace.QAOA(w * (2 * a * b - a - b) + 2 * b * c - b - c, parameters=pace.MultiAngle())

    def energy(w, params):
        return pace.qaoa_energy(make(w))(params)

    params = make(2.0).init()
    for slope in jax.grad(energy), jax.jit(jax.grad(energy)):
        assert slope(2.0, params) == pytest.approx(-1.0909127, abs=1e-6)
    with pytest.raises(pace.InputError, match=r"angles for 3 terms.*has 2"):
        jax.grad(energy)(2.0, params | {"gammas": np.ones((1, 3))})


@pytest.mark.parametrize("circuit", [*CIRCUITS, "late start", "grover"])
def test_qasm_keeps_wire_i_as_qubit_i(circuit):
    qasm2, info = (pytest.importorskip(f"qiskit.{name}") for name in ("qasm2", "quantum_info"))
    vector = np.arange(16.0) / np.linalg.norm(np.arange(16.0))
    more = {
        "late start": ({"start": lambda wires: qml.X(wires[2])}, {"start": np.eye(16)[0b0010]}),
        "grover": ({"mixer": qml.Projector(vector, range(4))}, {"mixer": np.outer(vector, vector)}),
    }
    keywords, matrices = (CIRCUITS | more)[circuit]
    ansatz = pace.QAOA(COST + 1e-9 * pace.Polynomial.bits(4)[3], 2, **keywords)
    node = qml.QNode(lambda: ansatz(ANGLES) or qml.probs(), qml.device("default.qubit"))
    texts = [ansatz.to_qasm(ANGLES), ansatz.to_qasm(ANGLES, measure=False)]
    assert "measure q[3] -> c[3];" in texts[0] and "measure" not in texts[1]
    for text in texts + [qml.to_openqasm(node)()] * (circuit == "late start"):
        read = qasm2.loads(text, strict=text in texts)
        state = info.Statevector(read.remove_final_measurements(inplace=False))
        expected = oracle.shares(ENERGIES, ANGLES, **matrices)
        np.testing.assert_allclose(state.reverse_qargs().probabilities(), expected, atol=1e-7)


@pytest.mark.parametrize("build", [qml.dot, qml.Hamiltonian])
def test_a_repeated_term_of_a_mixer_acts_in_its_turn(build):
    mixer = build([0.5, 1.0, 0.5], [qml.X(0), qml.Y(0), qml.X(0)])
    psi = np.exp(-0.4j * np.diag(Z)) / 2**0.5
    for term in X / 2, PAULI_Y, X / 2:
        psi = expm(-0.7j * term) @ psi
    energy = pace.qaoa_energy(pace.QAOA(qml.Z(0), mixer=mixer))
    assert energy([[0.4], [0.7]]) == pytest.approx((psi.conj() @ Z @ psi).real)


def test_repeats_are_added_up_where_that_changes_nothing_or_makes_them_hermitian():
    cost = qml.Z(0) @ qml.Z(1)
    assert pace.QAOA(cost, mixer=qml.X(0) + qml.Y(1) + qml.X(0)).layout.sites == 2
    up, down = ([qml.X(q) + sign * 1j * qml.Y(q) for q in (0, 1)] for sign in (1, -1))
    hopping = pace.QAOA(cost, mixer=up[0] @ down[1] + down[0] @ up[1]).mixer
    assert ([term.word for term in hopping.terms], list(hopping.weights)) == (["XX", "YY"], [2, 2])


def test_a_wire_may_be_a_tuple():
    a, b = (0, 1), (0, 2)
    ansatz = pace.QAOA(qml.Z([a]) @ qml.Z([b]) + qml.Z([a]))
    found = probabilities(lambda: ansatz([[0.3], [0.5]]), qml.wires.Wires([a, b]))
    assert found == pytest.approx(oracle.shares(np.array([2.0, 0, -2, 0]), [[0.3], [0.5]]))
