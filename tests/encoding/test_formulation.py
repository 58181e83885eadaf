import jax
import numpy as np
import pennylane as qml
import pytest
from hypothesis import assume, given, settings

import pace_pl as pace
from pace_pl.islanding.violations import NAMES, violations
from pace_pl.settings import FORMULATIONS
from tests.cases import builtin
from tests.encoding.definitions import all_strings, energy_mw, indicators
from tests.qaoa.oracle import differences
from tests.reference import CASES
from tests.strategies import feasible_splits, make_grid, problems


def lowest_energies(formulation):
    """Every string of node bits, with its least energy over the slack registers."""
    y, working = formulation.indicators, formulation.problem.working
    strings = all_strings(y.node_bits)
    if not y.spare_bits:
        return strings, formulation.ising.energies(strings)
    # The registers are independent, so the best value of each is its clipped surplus.
    values, registers = y.evaluate(strings).astype(int), []
    rules = [(working.sizes, working.min_size), (working.is_generator, 1), (working.is_load, 1)]
    for k in range(working.islands):
        for amounts, bound in rules:
            width = int(sum(amounts) - bound).bit_length()
            surplus = np.clip(values[:, :, k] @ amounts - bound, 0, 2**width - 1)
            registers.append(surplus[:, None] >> np.arange(width) & 1)
    return strings, formulation.ising.energies(np.hstack([strings, *registers]))


@pytest.mark.parametrize("name", FORMULATIONS)
@settings(max_examples=10)
@given(problem=problems(max_buses=6))
def test_energies_match_the_definitions(name, problem):
    formulation = pace.formulate(problem, name)
    if formulation.qubits <= 8:
        strings = all_strings(formulation.qubits)
    else:
        strings = np.random.default_rng(0).integers(0, 2, (256, formulation.qubits))
    expected = [energy_mw(formulation, bits) for bits in strings]
    found = formulation.ising.energies(strings) * formulation.scale
    np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max() + 1e-9)


@pytest.mark.parametrize("name", FORMULATIONS)
@settings(max_examples=30)
@given(problem=problems(max_buses=8, islands=(2, 3, 4), solvable=True))
def test_the_ground_state_is_valid_and_coherent(name, problem):
    formulation = pace.formulate(problem, name)
    assume(formulation.indicators.node_bits <= 16)
    strings, energies = lowest_energies(formulation)
    ground = strings[energies <= energies.min() + 1e-10]
    broken = violations(problem.working, formulation.indicators.evaluate(ground))
    kept = ["validity", "coherency"] + ["size", "generator", "load"] * formulation.uses_slack
    assert not broken[:, [NAMES.index(rule) for rule in kept]].any()


def test_a_weak_validity_weight_makes_the_ground_state_invalid():
    edges = [(1, 4, 1), (2, 4, 1), (3, 5, 1), (4, 5, 50)]
    problem = pace.Problem(make_grid(edges, {1, 2, 3}, {1, 2, 3}), [[1], [2], [3]], min_size=1)
    for weight, valid in ((40, False), (None, True)):
        formulation = pace.formulate(problem, validity_weight=weight)
        strings, energies = lowest_energies(formulation)
        assert (formulation.decode(strings[energies.argmin()]) >= 0).all() == valid


@pytest.mark.parametrize("encoding", ["onehot", "e1", "e2"])
@given(problem=problems(max_buses=5, solvable=True))
def test_decoding_reaches_every_feasible_split_at_its_cut(encoding, problem):
    formulation = pace.formulate(problem, f"{encoding}-lagrangian", neighbour_weight=0)
    strings = all_strings(formulation.qubits)
    labels = formulation.decode(strings)
    cuts = formulation.ising.energies(strings) * formulation.scale + problem.working.weights.sum()
    for cut, islands in feasible_splits(problem):
        matches = (labels == problem.labels_of(islands)).all(axis=1)
        assert matches.any()
        np.testing.assert_allclose(cuts[matches], cut, atol=1e-7)


@pytest.mark.parametrize("encoding", ["onehot", "e1", "e2"])
@given(problem=problems())
def test_indicators_match_the_table(encoding, problem):
    y = pace.formulate(problem, f"{encoding}-lagrangian").indicators
    strings = np.random.default_rng(1).integers(0, 2, (20, y.qubits))
    expected = [indicators(problem.working, encoding, bits)[0] for bits in strings]
    np.testing.assert_array_equal(y.evaluate(strings), expected)


def test_the_hamiltonian_is_pennylanes_own_and_has_these_energies():
    formulation = pace.formulate(pace.Problem(pace.load_grid("case9")))
    assert isinstance(formulation.hamiltonian, qml.Hamiltonian)
    matrix = qml.matrix(formulation.hamiltonian, wire_order=range(6))
    expected = [energy_mw(formulation, bits) / formulation.scale for bits in all_strings(6)]
    np.testing.assert_allclose(matrix, np.diag(expected), atol=1e-10)


@given(problem=problems(max_buses=6, islands=3))
def test_the_valid_mixer_drops_only_the_validity_term(problem):
    plain, valid = (pace.formulate(problem, mixer=mixer) for mixer in ("x", "valid"))
    strings = all_strings(plain.qubits)
    strings = strings[(plain.decode(strings) >= 0).all(axis=1)]
    np.testing.assert_allclose(
        valid.ising.energies(strings) * valid.scale,
        plain.ising.energies(strings) * plain.scale,
        atol=1e-8,
    )
    assert all(a // 2 != b // 2 for a, b in valid.ising.edges)


@pytest.mark.parametrize("case", CASES)
def test_resources_give_every_reference_count(case):
    counts = pace.resources(pace.Problem(pace.load_grid(case)))["formulations"]
    assert {name: counts[name]["qubits"] for name in CASES[case]["qubits"]} == CASES[case]["qubits"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "e3"}, "one of onehot-slack"),
        ({"mixer": "xy"}, "one of x, valid"),
        ({"validity_weight": -1}, "at least 0"),
        ({"slack_weight": float("nan")}, "slack_weight must be a number"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(pace.InputError, match=message):
        pace.formulate(pace.Problem(pace.load_grid("case9")), **arguments)


@pytest.mark.parametrize("bits", [[0, 1], [1, -1, 1, 1, -1, 1], "010101"])
def test_only_whole_strings_of_bits_are_decoded(bits):
    with pytest.raises(pace.InputError, match="rows of 6 zeros and ones"):
        pace.formulate(pace.Problem(pace.load_grid("case9"))).decode(bits)


@pytest.mark.parametrize("name", FORMULATIONS)
def test_each_formulation_is_differentiable_in_its_penalties(name):
    edges = [(1, 4, 3), (2, 4, 2), (3, 4, 4), (1, 2, 1), (4, 5, 2)]
    problem = pace.Problem(
        make_grid(edges, {1, 2, 3}, {1, 2, 3, 5}), [[1, 5], [2], [3]], min_size=1
    )
    names = ("validity_weight", "coherency_weight", "neighbour_weight", "slack_weight")
    bits = np.random.default_rng(0).integers(0, 2, (8, pace.formulate(problem, name).qubits))

    def energies(weights, chosen):
        formulation = pace.formulate(problem, name, **dict(zip(chosen, weights, strict=True)))
        return formulation.ising.energies(bits) @ np.arange(8.0)

    # With one weight alone, the derivative also follows the others that are derived from it.
    for chosen, point in (names, [30.0, 20.0, 0.4, 25.0]), (names[2:3], [0.4]):
        expected = differences(lambda w, chosen=chosen: energies(w, chosen), point, 1e-5)
        found = jax.jit(jax.grad(energies), static_argnums=1)(np.array(point), chosen)
        assert np.abs(expected).max() > 1e-3
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_traced_penalty_reaches_the_energy_of_the_circuit():
    def energy(weight):
        formulation = pace.formulate(builtin("case9"), "e1-lagrangian", coherency_weight=weight)
        return pace.qaoa_energy(formulation)([[0.4], [-0.3]])

    assert jax.grad(energy)(80.0) == pytest.approx(differences(energy, 80.0, 1e-4), rel=1e-5)
