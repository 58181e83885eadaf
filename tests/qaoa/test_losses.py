import jax
import numpy as np
import pennylane as qml
import pytest

import pace_pl as pace
from tests.cases import builtin
from tests.encoding.definitions import all_strings
from tests.qaoa import oracle
from tests.qaoa.oracle import ANGLES, differences, knapsack

NU = np.array([0.731, 0.417])  # no two strings then tie, which would give a CVaR a kink
STRINGS = all_strings(4).astype(float)


def loss_of(weight=1.0, bound=2.0, **options):
    cost, load, _, _ = knapsack(weight)
    y = pace.Polynomial.bits(4)
    return pace.lagrangian(pace.QAOA(cost, 2), [load <= bound, y[0] + y[3] >= 0.5], **options)


def by_hand(angles, multipliers, weight=1.0, bound=2.0, fields=False, cvar=1.0):
    _, _, cost, load = knapsack(weight)
    excess = np.column_stack([load - bound, 0.5 - STRINGS[:, 0] - STRINGS[:, 3]])
    broken = excess if fields else np.maximum(excess, 0)
    totals = cost + broken @ multipliers + (0 if fields else (broken**2).sum(axis=1) / 2)
    shares = oracle.shares(totals if fields else cost, angles)
    order = np.argsort(totals)
    taken = np.diff(np.minimum(np.r_[0, np.cumsum(shares[order])], cvar))
    return taken @ totals[order] / cvar, shares @ broken


@pytest.mark.parametrize("cvar", [1.0, 0.35])
@pytest.mark.parametrize("fields", [False, True])
def test_values_and_every_gradient_match_the_definition(fields, cvar):
    options, point = {"fields": fields, "cvar": cvar}, [ANGLES, NU, 1.3, 2.2]

    def ours(angles, multipliers, weight, bound):
        return loss_of(weight, bound, **options)(angles, multipliers, None)

    both = jax.jit(jax.value_and_grad(ours, argnums=range(4), has_aux=True))
    (value, violations), slopes = both(*point)
    expected = by_hand(*point, **options)
    assert value == pytest.approx(expected[0])
    np.testing.assert_allclose(violations, expected[1], atol=1e-9)
    for at, slope in enumerate(slopes):

        def moved(x, at=at):
            return by_hand(*point[:at], x, *point[at + 1 :], **options)[0]

        np.testing.assert_allclose(slope, differences(moved, point[at]), atol=1e-6)


def test_the_quick_step_of_fields_agrees_with_the_call():
    loss = loss_of(fields=True)
    step, _ = loss.evaluate(ANGLES, NU, None, ())
    (value, violations), gradient = jax.value_and_grad(loss, has_aux=True)(ANGLES, NU)
    for found, expected in zip(step, (value, gradient, violations), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)
    slopes = jax.jacobian(lambda nu: loss(ANGLES, nu)[1][0])(NU)
    expected = differences(lambda nu: by_hand(ANGLES, nu, fields=True)[1][0], NU)
    np.testing.assert_allclose(slopes, expected, atol=1e-6)


def test_fields_add_no_qubit_and_no_two_qubit_gate():
    loss = loss_of(fields=True)
    plain, pushed = (
        qml.tape.make_qscript(loss.ansatz_at(nu))(ANGLES).operations for nu in (0 * NU, NU)
    )
    for before, after in zip(plain, pushed, strict=True):
        assert (before.name, before.wires) == (after.name, after.wires)
        if before.name == "IsingLayer":
            np.testing.assert_array_equal(before.data[1], after.data[1])
            assert np.abs(before.data[0] - after.data[0]).min() > 0.01


def test_a_rule_on_two_bits_is_exact_at_any_width():
    y = pace.indicators(builtin("case57"))
    ansatz = pace.QAOA(y.cut() / y.cut().scale, 2)
    loss = pace.lagrangian(ansatz, [y[32, 0] + y[38, 0] <= 1])
    both = pace.lagrangian(ansatz, cost=y[32, 0] * y[38, 0])(ANGLES)[0]
    assert loss.exact
    assert loss(ANGLES, [3.0])[0] == pytest.approx(pace.qaoa_energy(ansatz)(ANGLES) + 3.5 * both)


def test_functions_of_bits_are_rules_and_costs():
    cost, _, energies, _ = knapsack()
    odd = STRINGS.sum(axis=1) % 2
    loss = pace.lagrangian(
        pace.QAOA(cost, 2), [lambda bits: bits.sum(axis=1) % 2], cost=lambda bits: bits[:, 0]
    )
    shares = oracle.shares(energies, ANGLES)
    value, violations = loss(ANGLES, 2.0)
    assert (value, *violations) == pytest.approx(
        [shares @ (STRINGS[:, 0] + 2.5 * odd), shares @ odd]
    )


def test_a_sampled_loss_is_a_pure_function_of_its_key_and_is_unbiased():
    loss, keys = loss_of(shots=200), jax.random.split(jax.random.key(0), 300)
    both = jax.value_and_grad(lambda angles, key: loss(angles, NU, key)[0])
    values, slopes = jax.jit(jax.vmap(both, (None, 0)))(ANGLES, keys)
    assert not loss.exact
    assert loss(ANGLES, NU, keys[1])[0] == pytest.approx(values[1])
    truths = by_hand(ANGLES, NU)[0], differences(lambda a: by_hand(a, NU)[0], ANGLES)
    for found, truth in zip((values, slopes), truths, strict=True):
        assert (abs(found.mean(axis=0) - truth) < 4 * found.std(axis=0) / 300**0.5).all()
        assert found.std(axis=0).min() > 0


def test_parameter_shift_follows_the_multipliers_through_the_circuit():
    device = qml.device("default.qubit", seed=1)
    loss = loss_of(fields=True, device=device, shots=40_000)
    slopes = jax.grad(lambda *point: loss(*point)[0], argnums=(0, 1))(ANGLES, NU)
    expected = differences(lambda a: by_hand(a, NU, fields=True)[0], ANGLES)
    np.testing.assert_allclose(slopes[0], expected, atol=0.07)
    expected = differences(lambda nu: by_hand(ANGLES, nu, fields=True)[0], NU)
    np.testing.assert_allclose(slopes[1], expected, atol=0.07)


def test_an_energy_from_shots_is_fresh_without_a_key():
    cost, _, energies, _ = knapsack()
    energy = pace.qaoa_energy(cost, 2, shots=4000)
    first, second = energy(ANGLES), energy(ANGLES)
    assert first != second
    assert [first, second] == pytest.approx(
        [oracle.shares(energies, ANGLES) @ energies] * 2, abs=0.1
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a, y: pace.lagrangian(a, [y[0] * y[1] <= 0], fields=True), "has degree 2"),
        (lambda a, y: pace.lagrangian(a, [y[0]]), "A rule is a constraint"),
        (lambda a, y: pace.lagrangian(a, [pace.Polynomial.bits(2)[0] <= 0]), "in 2 bits"),
        (lambda a, y: pace.lagrangian(a, [y[0] <= 0], fields=[True, False]), "2 entries"),
        (lambda a, y: pace.lagrangian(a, [lambda bits: bits]), "1 number for each"),
        (lambda a, y: pace.lagrangian(y[0]), "Expected an ansatz"),
        (lambda a, y: pace.lagrangian(a, cvar=0), "above 0"),
        (lambda a, y: pace.lagrangian(a, gradient="spsa"), "Give shots"),
        (lambda a, y: pace.lagrangian(a, [y[0] <= 0])(ANGLES, NU), "each of the 1 rules"),
    ],
)
def test_misuse_is_named(make, message):
    with pytest.raises(pace.InputError, match=message):
        make(pace.QAOA(knapsack()[0], 2), pace.Polynomial.bits(4))
