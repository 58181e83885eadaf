"""Sparse polynomials in bits, and the constraints that comparing them makes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pace_pl.algebra import words as word_rows
from pace_pl.algebra.arrays import add_up, bit_rows, real_array
from pace_pl.algebra.ising import Ising
from pace_pl.errors import CapacityError, InputError
from pace_pl.tracing import Array, is_traced, namespace

if TYPE_CHECKING:
    from pennylane import Hamiltonian
    from scipy.sparse import sparray

# A Hamiltonian past this size takes gigabytes to build, and no device could run it.
MAX_TERMS = 20_000_000
_MAX_PRODUCTS = 4 * MAX_TERMS  # before like terms are added up
_FEW = 8  # terms that are quicker to multiply out than to add up first


class Terms(NamedTuple):
    """`Σ_t coefficients[t]·Π_(q in words[t]) y_q`."""

    words: np.ndarray
    coefficients: Array


class Polynomial:
    """A polynomial in bits `y = (1 - Z) / 2`. `Y[bus, k]` and `Polynomial.bits` give the first.

    It has `+`, `-`, `*`, `**`, and `/` by a number. `<=` and `>=` make a `Constraint`.
    Coefficients may be JAX tracers. Calling it on rows of bits gives its value on each.

    Attributes:
        qubits: The width of the strings that it reads.

    Example:
        >>> a, b = pace.Polynomial.bits(2)
        >>> apart = a + b - 2 * a * b
        >>> apart([[0, 0], [0, 1], [1, 1]]).tolist()
        [0.0, 1.0, 0.0]
        >>> apart.hamiltonian
        0.5 * I(0) + -0.5 * (Z(0) @ Z(1))
    """

    __array_ufunc__ = None  # so that NumPy's numbers leave `2.0 * p` to us

    def __init__(self, qubits: int, parts: Sequence[Terms] = ()) -> None:
        # Like terms are added up only when they are read, so that a long `sum` takes linear time.
        self.qubits, self._parts = qubits, tuple(parts)
        self._is_merged = False
        self._ising: Ising | None = None

    @classmethod
    def bits(cls, qubits: int) -> list["Polynomial"]:
        """Return the bit on each of `qubits` wires, for problems that are not grids."""
        return [cls(qubits, [Terms(np.array([[q]]), np.ones(1))]) for q in range(qubits)]

    @property
    def terms(self) -> Terms:
        """Each word once. Zeros are dropped, unless the coefficients are traced."""
        if self._is_merged:
            return self._parts[0]
        parts = self._parts or [Terms(np.empty((0, 0), int), np.empty(0))]
        values = [part.coefficients for part in parts]
        words, which = word_rows.distinct(word_rows.stack([part.words for part in parts]))
        total = add_up(namespace(*values).concatenate(values), which, len(words))
        if is_traced(total):  # and not kept, since it belongs to the trace that asked for it
            return Terms(words, total)
        self._parts, self._is_merged = (Terms(words[total != 0], total[total != 0]),), True
        return self._parts[0]

    @property
    def degree(self) -> int:
        """The most bits in one term."""
        return int(word_rows.lengths(self.terms.words).max(initial=0))

    @property
    def support(self) -> list[int]:
        """The wires that it depends on."""
        return np.setdiff1d(self.terms.words, word_rows.NONE).tolist()

    @property
    def ising(self) -> Ising:
        """The coefficients of `hamiltonian`, as arrays."""
        model = self._ising or _in_spins(self.qubits, self.terms)
        self._ising = None if is_traced(model.coefficients) else model
        return model

    @property
    def hamiltonian(self) -> "Hamiltonian":
        """The `qml.Hamiltonian` with the same value on every string, its constant included."""
        return self.ising.to_hamiltonian()

    @property
    def scale(self) -> Array | float:
        """The root mean square local field, `sqrt(mean_q (h_q² + Σ_r J_qr²))`, or 1 if that is 0.

        Divide by it, and good QAOA angles are of order 1.
        """
        field = self.ising.local_field
        return namespace(field).where(field > 0, field, 1.0) if is_traced(field) else field or 1.0

    def __call__(self, bits: Array | Sequence[int] | Sequence[Sequence[int]]) -> Array:
        rows, (words, coefficients) = bit_rows(bits, self.qubits), self.terms
        xp = namespace(rows)
        padded = xp.concatenate([rows != 0, xp.ones((*rows.shape[:-1], 1), bool)], axis=-1)
        return padded[..., words].all(axis=-1).astype(float) @ coefficients

    def __add__(self, other: "Polynomial | Array | float") -> "Polynomial":
        if not isinstance(other, Polynomial):
            constant = Terms(np.empty((1, 0), int), _number(other).reshape(1))
            other = Polynomial(self.qubits, [constant])
        return Polynomial(self._shared_width(other), self._parts + other._parts)

    def __mul__(self, other: "Polynomial | Array | float") -> "Polynomial":
        mine = self._factor()
        if not isinstance(other, Polynomial):
            return Polynomial(self.qubits, [Terms(mine.words, mine.coefficients * _number(other))])
        theirs = other._factor()
        _check_size(len(mine.words) * len(theirs.words))
        left, right = np.divmod(np.arange(len(mine.words) * len(theirs.words)), len(theirs.words))
        words = np.hstack([mine.words[left], theirs.words[right]])
        values = mine.coefficients[left] * theirs.coefficients[right]
        return Polynomial(self._shared_width(other), [Terms(words, values)])

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Polynomial":
        return self * -1.0

    def __sub__(self, other: "Polynomial | Array | float") -> "Polynomial":
        return self + -(other if isinstance(other, Polynomial) else _number(other))

    def __rsub__(self, other: "Polynomial | Array | float") -> "Polynomial":
        return -self + other

    def __truediv__(self, other: "Polynomial | Array | float") -> "Polynomial":
        if isinstance(other, Polynomial) or (not is_traced(other) and _number(other) == 0):
            raise InputError(
                f"A polynomial can be divided only by a non-zero number, not {other!r}."
            )
        return self * (1.0 / _number(other))

    def __pow__(self, power: int) -> "Polynomial":
        if not isinstance(power, int | np.integer) or power < 0:
            raise InputError(f"A polynomial's power must be a whole number from 0, not {power!r}.")
        return self ** (power - 1) * self if power else Polynomial(self.qubits) + 1

    def __le__(self, other: "Polynomial | float") -> "Constraint":
        return Constraint(self - other)

    def __ge__(self, other: "Polynomial | float") -> "Constraint":
        return Constraint(-self + other)

    def __repr__(self) -> str:
        count = len(self.terms.words)
        return f"Polynomial({count} terms of degree up to {self.degree} in {self.qubits} bits)"

    def _factor(self) -> Terms:
        is_small = len(self._parts) == 1 and self._parts[0].words.size <= _FEW
        return self._parts[0] if is_small else self.terms

    def _shared_width(self, other: "Polynomial") -> int:
        if self.qubits != other.qubits:
            raise InputError(
                f"These polynomials are in {self.qubits} and in {other.qubits} bits, so they come "
                "from different encodings. Make both from one set of bits or indicators."
            )
        return self.qubits


@dataclass(frozen=True, eq=False)
class Constraint:
    """The rule `excess(z) ≤ 0`, which comparing a polynomial makes.

    Attributes:
        excess: A polynomial that is positive exactly where the rule is broken.
        name: What histories and messages call it.

    Example:
        >>> a, b = pace.Polynomial.bits(2)
        >>> rule = (a + b <= 1).named("not both")
        >>> rule.violation([[0, 1], [1, 1]]).tolist()
        [0.0, 1.0]
    """

    excess: Polynomial
    name: str = ""

    def named(self, name: str) -> "Constraint":
        """Return the same rule, under a name for histories and messages."""
        return replace(self, name=name)

    def violation(self, bits: Array | Sequence[int] | Sequence[Sequence[int]]) -> Array:
        """Return `max(0, excess)` on each row of `bits`."""
        values = self.excess(bits)
        return values * (values > 0)

    def __bool__(self) -> bool:
        raise InputError(
            "A constraint is neither true nor false. Write `a <= p <= b` as the two constraints "
            "`p >= a` and `p <= b`, and test strings with `violation(bits)`."
        )


def sum_of_products(left: "sparray", right: "sparray", weights: Array | float = 1.0) -> Polynomial:
    """Return `Σ_r weights[r]·left[r]·right[r]`, for sparse rows of coefficients of `(1, y)`."""
    left, right = left.tocsr(), right.tocsr()
    qubits = left.shape[1] - 1
    if not is_traced(weights):
        form = (left.T @ right.multiply(np.broadcast_to(weights, left.shape[:1])[:, None])).tocoo()
        return Polynomial(qubits, [Terms(np.column_stack(form.coords) - 1, form.data)])
    across = np.diff(right.indptr)
    counts = np.diff(left.indptr) * across
    row = np.repeat(np.arange(len(counts)), counts)
    a, b = np.divmod(np.arange(len(row)) - (np.cumsum(counts) - counts)[row], across[row])
    a, b = a + left.indptr[row], b + right.indptr[row]
    words = np.column_stack([left.indices[a], right.indices[b]]) - 1
    each = namespace(weights).broadcast_to(weights, left.shape[:1])
    return Polynomial(qubits, [Terms(words, each[row] * (left.data[a] * right.data[b]))])


def _in_spins(qubits: int, terms: Terms) -> Ising:
    """`Π y_q = Σ_S (-1)^|S|·Π_(q in S) Z_q / 2^d`, over the subsets S of its d wires."""
    present = terms.words != word_rows.NONE
    degrees = present.sum(axis=1)
    _check_size((2.0**degrees).sum())
    words, sources, factors = [], [], []
    for choice in product((False, True), repeat=present.shape[1]):
        subset = np.array(choice, bool)
        rows = np.flatnonzero(present[:, subset].all(axis=1))
        words.append(terms.words[rows][:, subset])
        sources.append(rows)
        factors.append((-1.0) ** subset.sum() / 2.0 ** degrees[rows])
    values = terms.coefficients[np.concatenate(sources)] * np.concatenate(factors)
    return Ising.of_terms(qubits, word_rows.stack(words), values)


def _number(value: object) -> Array:
    number = real_array(value, "A polynomial's coefficient")
    if number.ndim:
        raise InputError(
            f"A polynomial combines with one number, not an array of shape {number.shape}. "
            "For a weighted sum, use sum(), or Y.total over buses."
        )
    return number


def _check_size(products: float) -> None:
    if products > _MAX_PRODUCTS:
        raise CapacityError(
            f"This product would have {products:,.0f} terms, and the limit is {_MAX_PRODUCTS:,}. "
            "Lower its degree, or make it a constraint of the Lagrangian."
        )
