import operator

import jax
import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pace_pl as pace
from tests.encoding.definitions import all_strings

QUBITS = 4
STRINGS = all_strings(QUBITS)
numbers = st.integers(-6, 6).map(lambda n: n / 2)
leaves = st.integers(0, QUBITS - 1).map(lambda q: lambda y: y[q])


def combined(parts):
    def apply(op, a, b):
        return lambda y: op(a(y), b(y))

    ops = st.sampled_from([operator.add, operator.sub, operator.mul])
    constants = numbers.map(lambda c: lambda y: np.float64(c))
    divisors = numbers.filter(bool).map(lambda c: lambda y: c)
    return st.one_of(
        st.builds(apply, ops, parts, parts | constants),
        st.builds(apply, ops, constants, parts),
        st.builds(apply, st.just(operator.truediv), parts, divisors),
        parts.map(lambda a: lambda y: -(a(y) ** 2)),
    )


expressions = st.recursive(leaves, combined, max_leaves=10)


@given(expressions)
def test_values_and_hamiltonians_match_plain_arithmetic(expression):
    polynomial, expected = expression(pace.Polynomial.bits(QUBITS)), expression(1.0 * STRINGS.T)
    rounding = 1e-11 * (1 + np.abs(expected).max())
    np.testing.assert_allclose(polynomial(STRINGS), expected, atol=rounding)
    assert isinstance(polynomial.hamiltonian, qml.Hamiltonian)
    matrix = qml.matrix(polynomial.hamiltonian, wire_order=range(QUBITS))
    np.testing.assert_allclose(matrix, np.diag(expected), atol=rounding)
    again = pace.QAOA(polynomial.hamiltonian, wires=range(QUBITS)).ising
    np.testing.assert_allclose(again.energies(STRINGS), expected, atol=rounding)


@given(expressions, numbers)
def test_comparisons_measure_how_far_a_string_is_outside(expression, bound):
    polynomial, values = expression(pace.Polynomial.bits(QUBITS)), expression(1.0 * STRINGS.T)
    for rule, excess in (
        (polynomial <= bound, values - bound),
        (polynomial >= bound, bound - values),
    ):
        np.testing.assert_allclose(rule.violation(STRINGS), np.maximum(excess, 0), atol=1e-6)


def test_the_scale_is_the_root_mean_square_of_what_a_flip_changes():
    y = pace.Polynomial.bits(QUBITS)
    polynomial = 3 * y[0] * y[1] - y[2] + 2 * y[1] * y[2] * y[3]
    flips = [polynomial(STRINGS) - polynomial(STRINGS ^ flip) for flip in np.eye(QUBITS, dtype=int)]
    assert polynomial.scale == pytest.approx(np.sqrt(np.mean(np.square(flips))) / 2)
    assert (0 * y[0] + 2).scale == 1


def test_traced_coefficients_differentiate_and_do_not_leak():
    def value(weight):
        a, b, c, _ = pace.Polynomial.bits(QUBITS)
        polynomial = (weight * a + b) * (c - weight) + a / weight
        inner = jax.jit(lambda bits: polynomial(bits))(STRINGS[-1])
        return inner + polynomial.ising.energies(STRINGS[-1]) + 0 * polynomial.scale

    # On the string of ones the polynomial is 1 - w² + 1/w.
    assert jax.jit(jax.grad(value))(2.0) == pytest.approx(2 * (-4 - 0.25))


def test_long_words_on_wide_registers_stay_apart():
    y = pace.Polynomial.bits(5000)
    first, second = (np.prod(y[start::500]) for start in (0, 1))
    assert ((first + second + first).degree, len((first + second + first).terms.words)) == (10, 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a, b: a / b, "divided only by a non-zero number"),
        (lambda a, b: a / 0, "divided only by a non-zero number"),
        (lambda a, b: a * np.ones(3), "one number"),
        (lambda a, b: a + "1", "real and finite"),
        (lambda a, b: a * float("nan"), "real and finite"),
        (lambda a, b: a * 1j, "real and finite"),
        (lambda a, b: a**-1, "whole number"),
        (lambda a, b: 0 <= a + b <= 1, "two constraints"),
        (lambda a, b: a + pace.Polynomial.bits(3)[0], "in 2 and in 3 bits"),
        (lambda a, b: a([0, 1, 1]), "rows of 2 zeros and ones"),
        (lambda a, b: a([[1, -1]]), "other values"),
        (lambda a, b: np.prod(pace.Polynomial.bits(40)).hamiltonian, "Lower its degree"),
    ],
)
def test_misuse_is_named(make, message):
    with pytest.raises(pace.InputError, match=message):
        make(*pace.Polynomial.bits(2))
