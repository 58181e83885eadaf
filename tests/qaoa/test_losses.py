import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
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
        (lambda a, y: pace.lagrangian(a, [y[0] + y[1] == 1]), "give both `p <= 1` and `p >= 1`"),
        (lambda a, y: pace.lagrangian(a, cost=lambda z: np.full(len(z), np.inf)), "finite"),
        (lambda a, y: qml.grad(pace.qaoa_energy(a))(qml.numpy.array(ANGLES)), "Use jax.grad"),
        (lambda a, y: pace.qaoa_energy(a)(ANGLES + 1j), "real numbers"),
        (lambda a, y: pace.lagrangian(y[0]), "Expected an ansatz"),
        (lambda a, y: pace.lagrangian(a, cvar=0), "above 0"),
        (lambda a, y: pace.lagrangian(a, gradient="spsa"), "Give shots"),
        (lambda a, y: pace.lagrangian(a, [y[0] <= 0])(ANGLES, NU), "each of the 1 rules"),
    ],
)
def test_misuse_is_named(make, message):
    with pytest.raises(pace.InputError, match=message):
        make(pace.QAOA(knapsack()[0], 2), pace.Polynomial.bits(4))


@pytest.mark.parametrize("options", [{}, {"shots": 50}, {"shots": 50, "device": "lightning.qubit"}])
def test_a_function_is_given_signed_wide_bits(options):
    seen = set()
    loss = pace.lagrangian(
        pace.QAOA(knapsack()[0], 2), cost=lambda z: seen.add(z.dtype) or z[:, 0], **options
    )
    jax.jit(jax.grad(lambda angles: loss(angles, None, jax.random.key(0))[0]))(ANGLES)
    assert seen == {np.dtype(np.int64)}


def test_encoded_bits_give_spins():
    bits = pace.indicators(builtin("case9")).encode([[1, 4, 5], [2, 3, 6, 7, 8, 9]])
    assert (1 - 2 * bits).tolist() == [-1, -1, 1, 1, 1, 1]


def test_a_users_functions_are_read_afresh_in_every_call():
    cost, _, energies, _ = knapsack()
    now = {"speed": 1.0, "price": 1.0}

    def mixer(beta, wires):
        for wire in wires:
            qml.RX(2 * now["speed"] * beta, wire)

    ansatz = pace.QAOA(cost, 2, mixer=mixer)
    energy = pace.qaoa_energy(ansatz)
    loss = pace.lagrangian(ansatz, cost=lambda z: now["price"] * z[:, 0])
    for speed, price in (1.0, 1.0), (0.5, 1.0), (0.5, 3.0):
        now.update(speed=speed, price=price)
        shares = oracle.shares(energies, ANGLES * [[1], [speed]])
        assert energy(ANGLES) == pytest.approx(shares @ energies)
        first_step = pace.train(loss, "sgd", ANGLES, steps=1).history.value[0]
        assert [loss(ANGLES)[0], first_step] == pytest.approx([price * shares @ STRINGS[:, 0]] * 2)


@pytest.mark.parametrize(
    "options",
    [
        {"shots": 50},
        {"shots": 50, "gradient": "spsa"},
        {"shots": 50, "device": "default.qubit"},
        {"device": "lightning.qubit"},
    ],
    ids=["score", "spsa", "shift", "adjoint"],
)
def test_no_second_derivative_is_given_by_a_method_that_has_only_first_ones(options):
    def value(angles, nu=NU):
        return loss_of(**options)(angles, nu, jax.random.key(0))[0]

    def trained(rate=0.1, weight=1.0):
        return pace.train(loss_of(weight, **options), optax.sgd(rate), ANGLES, 2).params.sum()

    for refused in (
        lambda: jax.hessian(jax.jit(value))(ANGLES),
        lambda: jax.jacfwd(jax.grad(value), argnums=1)(ANGLES, NU),
        lambda: jax.grad(trained)(0.1),
        lambda: jax.grad(lambda weight: trained(weight=weight))(1.0),
    ):
        with pytest.raises(pace.InputError, match=r"first derivatives|in the params alone"):
            refused()


def test_a_loss_that_turns_to_shots_by_itself_says_so():
    y = pace.Polynomial.bits(17)
    ansatz, rule = pace.QAOA(sum(y)), sum(y) <= 8
    with pytest.warns(pace.PaceWarning, match="17 qubits.*from 64 shots.*first derivatives only"):
        assert not pace.lagrangian(ansatz, [rule]).exact
    violation = pace.lagrangian(ansatz, [rule], fallback_shots=20_000)(np.zeros((2, 1)))[1]
    counts = np.arange(18)
    binomial = np.array([math.comb(17, k) for k in counts]) / 2**17
    assert violation == pytest.approx([binomial @ np.maximum(counts - 8, 0)], abs=0.05)


def test_spsa_warns_of_a_cost_that_its_step_is_too_long_for():
    with pytest.warns(pace.PaceWarning, match="Divide the cost by its `scale`"):
        pace.qaoa_energy(100 * knapsack()[0], shots=10, gradient="spsa")


def test_a_gate_with_no_shift_rule_is_named():
    def mixer(beta, wires):
        qml.QubitUnitary(qml.RX.compute_matrix(beta), wires[0])

    energy = pace.qaoa_energy(pace.QAOA(qml.Z(0), mixer=mixer), shots=9, device="default.qubit")
    with pytest.raises(pace.InputError, match="QubitUnitary has no parameter-shift rule"):
        jax.grad(energy)(np.array([0.3, 0.4]))


def test_parameter_shift_follows_fields_on_qubits_that_the_cost_leaves_bare():
    def energy(fields, **options):
        ansatz = pace.QAOA(qml.Z(0) @ qml.Z(1), 2).with_fields(fields)
        return pace.qaoa_energy(ansatz, **options)(ANGLES, jax.random.key(0))

    fields = jnp.array([0.4, -0.7])
    from_shots = jax.grad(energy)(fields, shots=50_000, gradient="parameter-shift")
    np.testing.assert_allclose(from_shots, differences(energy, fields), atol=0.03)


def test_single_precision_is_warned_of_with_its_cure():
    y, early = pace.indicators(builtin("case9")), jnp.ones(9, jnp.float32)
    for use in (
        lambda: y.cut(early),
        lambda: early[0] * y[4, 0],
        lambda: pace.qaoa_energy(y.cut())(early[:2]),
        lambda: pace.QAOA(early[0] * qml.Z(0)),
        lambda: pace.QAOA(y.cut()).gates(early[:2]),
    ):
        with pytest.warns(pace.PaceWarning, match="float32.*jax_enable_x64"):
            use()


def test_an_energy_can_be_pickled():
    energy = pace.qaoa_energy(knapsack()[0], 2)
    assert pickle.loads(pickle.dumps(energy))(ANGLES) == energy(ANGLES)
