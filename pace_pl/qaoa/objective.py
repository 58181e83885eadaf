"""The objective of one bit string: `L(z; ν) = c(z) + Σ_r ν_r·v_r + (ρ/2)·Σ_r v_r²`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from hashlib import sha256
from typing import NamedTuple

import jax
import numpy as np

from pace_pl.algebra.arrays import all_strings
from pace_pl.algebra.ising import Ising, on_one_basis
from pace_pl.algebra.polynomial import Constraint, Polynomial
from pace_pl.errors import InputError
from pace_pl.qaoa.ansatz import QAOA, as_ising
from pace_pl.qaoa.guards import tracing_errors
from pace_pl.qaoa.pytree import Node, on_host
from pace_pl.tracing import Array, constant, is_traced, namespace

# How a rule's violation v comes from its row of the table.
FIELD = "field"  # v is the row, with its sign, and has no square
POLYNOMIAL = "polynomial"  # v is the row, and its square is already part of c
HINGE = "hinge"  # v is the row where that is positive
MEASURED = "measured"  # v comes from a function of the bits

# From rows of bits to a number for each row. It may have three attributes: `names`, if it gives
# several columns; `width`, if it reads only the first bits; and `is_pure`, if its values never
# change, so that they may be kept.
BitFunction = Callable[[np.ndarray], Array]


class _Columns(NamedTuple):
    """A function of bits, and the columns of the scores that it fills."""

    function: BitFunction
    first: int
    size: int

    @property
    def is_pure(self) -> bool:
        return getattr(self.function, "is_pure", False)

    def traced_value(self, qubits: int) -> Array | None:
        """Return the function's value on a trial string, if it depends on a traced number."""
        if self.is_pure:
            return None
        try:
            with _calling_user_code(), np.errstate(all="ignore"):
                found = self.function(np.zeros((2, qubits), np.int64))
        except InputError:
            raise
        except Exception:  # it need not accept a string that the circuit never gives
            return None
        return found if is_traced(found) else None

    def values(self, bits: Array) -> Array:
        if is_traced(bits) and self.traced_value(bits.shape[1]) is None:
            return on_host(self.values, jax.ShapeDtypeStruct((len(bits), self.size), float), bits)
        # Signed and wide, as from `qml.sample`, so that `1 - 2 * bits` and sums cannot wrap round.
        given = bits if self.is_pure else bits.astype(np.int64)
        with _calling_user_code():
            found = self.function(given)  # type: ignore[arg-type]
            found = namespace(found).asarray(found)
        name = getattr(self.function, "__name__", repr(self.function))
        if found.shape not in ((len(bits), self.size), (len(bits),) if self.size == 1 else None):
            raise InputError(
                f"A function of bits must give {self.size} number for each of the {len(bits)} "
                f"rows, but {name:.60} gave shape {found.shape}."
            )
        is_real = found.dtype.kind in "biufO"
        if not is_real or not (is_traced(found) or np.isfinite(found.astype(float)).all()):
            raise InputError(
                f"A function of bits must give real, finite numbers, and {name:.60} did not. To "
                "forbid a string, give it a large cost."
            )
        return found.astype(float).reshape(len(bits), self.size)


class Objective(Node):
    """The function L of a bit string, whose mean or CVaR is trained.

    `table` holds coefficients on `basis`: the cost c in row 0, then a row for each rule. The
    *scores* of some strings have a row for each string, and the same columns: c, then each v.
    `enumeration` keeps the scores of all strings, without the columns of `live_functions`.
    """

    leaves = ("table", "quadratic_penalty", "enumeration")

    def __init__(
        self,
        ansatz: QAOA,
        cost: object = None,
        rules: Sequence[object] = (),
        *,
        fields: Sequence[bool] | None = None,
        quadratic_penalty: float | Array = 1.0,
        cvar: float = 1.0,
        mean_share: float = 0.0,
    ) -> None:
        self.quadratic_penalty, self.cvar, self.mean_share = quadratic_penalty, cvar, mean_share
        function = _as_function(cost)
        self.is_polynomial, nothing = function is None, Polynomial(ansatz.qubits)
        rows: list[tuple[str, str, Polynomial]] = []
        functions, squares = [] if function is None else [_Columns(function, 0, 1)], nothing
        for rule, is_field in zip(rules, fields or [False] * len(rules), strict=True):
            name = getattr(rule, "name", "") or f"rule {len(rows)}"
            if isinstance(rule, Constraint):
                kind, row = _classified(rule, name, ansatz.qubits, is_field, self.is_polynomial)
                rows.append((name, kind, row))
                if kind == POLYNOMIAL:
                    squares += row**2
            elif (function := _as_function(rule)) is not None:
                names = getattr(rule, "names", None) or (name,)
                functions.append(_Columns(function, 1 + len(rows), len(names)))
                rows += [(name, MEASURED, nothing) for name in names]
            else:
                raise InputError(
                    "A rule is a constraint such as `a + b <= 1`, or a function of rows of bits, "
                    f"but one is {rule!r}."
                    + " For `p == 1`, give both `p <= 1` and `p >= 1`."
                    * isinstance(rule, bool)
                )
        self.names = tuple(name for name, _, _ in rows)
        self.kinds = tuple(kind for _, kind, _ in rows)
        self.functions = tuple(functions)
        # If c is a function, row 0 holds the ansatz's H, to train on where samples are too slow.
        is_own = self.is_polynomial and cost is not None
        first = _fitting(as_ising(cost, ansatz.wires), ansatz) if is_own else ansatz.ising
        self.basis, table = on_one_basis([first, *(row.ising for _, _, row in rows), squares.ising])
        into_cost = np.arange(len(table) - 1)[:, None] == 0
        self.table = table[:-1] + into_cost * (table[-1] * quadratic_penalty / 2)
        self.width = ansatz.qubits  # the objective reads this many of the first bits
        if not self.is_polynomial and set(self.kinds) <= {MEASURED}:
            self.width = max(getattr(each.function, "width", self.width) for each in functions)
        self.enumeration: Array | None = None
        self.is_tabulated = False

    def of_kind(self, *kinds: str) -> np.ndarray:
        """Return which rules are of these kinds."""
        return np.array([kind in kinds for kind in self.kinds], bool)

    @property
    def rule_keys(self) -> tuple[str, ...]:
        """What tells each rule from the others: its name, or else its function or its terms."""
        keys = list(self.names)
        functions = {each.first - 1: each.function for each in self.functions}
        for at, name in enumerate(self.names):
            if name == f"rule {at}" and at in functions:
                keys[at] = getattr(functions[at], "__qualname__", "")
            elif name == f"rule {at}" and not is_traced(self.table):
                keys[at] = sha256(np.asarray(self.table)[1 + at].tobytes()).hexdigest()[:16]
        return tuple(keys)

    @property
    def follows_energy(self) -> bool:
        """Whether the loss is a mean energy plus penalties, so that the energy can be exact."""
        return self.is_polynomial and self.cvar == 1

    @property
    def is_energy(self) -> bool:
        """Whether the loss is a mean energy alone."""
        return self.follows_energy and not self.of_kind(HINGE, MEASURED).any()

    @property
    def live_functions(self) -> list[_Columns]:
        """The user's functions, which are asked each time because their values may change."""
        return [each for each in self.functions if not each.is_pure]

    def traced_values(self) -> list[Array]:
        """Return a value of each function of bits that depends on a number that JAX is tracing."""
        found = (each.traced_value(self.basis.qubits) for each in self.functions)
        return [value for value in found if value is not None]

    def fields(self, multipliers: Array) -> Array:
        """Return what `Σ ν·g`, over the rules that act as fields, adds to each qubit's Z."""
        return (multipliers * self.of_kind(FIELD)) @ self.table[1:, 1 : 1 + self.basis.qubits]

    def energy(self, multipliers: Array) -> Array:
        """Return the coefficients of the part of L that is a polynomial."""
        return self.table[0] + (multipliers * self.of_kind(FIELD, POLYNOMIAL)) @ self.table[1:]

    def scores(self, bits: Array) -> Array:
        """Return c and every v for each row of `bits`. Bits past `width` may be left off."""
        bits = self._fitted(bits)
        if self.is_tabulated:
            rows = bits[:, : self.width] @ 2 ** np.arange(self.width)[::-1]
            return namespace(rows, self.enumeration).asarray(self.enumeration)[rows]
        return self._with_functions(self._polynomial_scores(bits), self.functions, bits)

    def enumerated(self) -> "Objective":
        """Return a copy that keeps the scores of all strings, as far as they cannot change."""
        if self.enumeration is not None:
            return self
        bits, pure = self._all_strings(), [each for each in self.functions if each.is_pure]
        scores = self._with_functions(self._polynomial_scores(bits), pure, bits)
        return self.replace(enumeration=scores)

    def tabulated(self) -> "Objective":
        """Return a copy that holds the present scores of all strings, and calls no function."""
        return self.replace(enumeration=self.all_scores(), functions=(), is_tabulated=True)

    def all_scores(self) -> Array:
        """Return the scores of all strings, in the order of `qml.probs`."""
        kept, live = self.enumerated().enumeration, self.live_functions
        assert kept is not None
        return self._with_functions(kept, live, self._all_strings()) if live else kept

    def penalties(self, scores: Array, multipliers: Array) -> Array:
        """Return the part of L that is not in `energy`, for each row of scores."""
        broken = scores[:, 1:] * self.of_kind(HINGE, MEASURED)
        return broken @ multipliers + self.quadratic_penalty / 2 * (broken**2).sum(axis=-1)

    def totals(self, scores: Array, multipliers: Array) -> Array:
        """Return L for each row of scores."""
        linear = scores[:, 1:] @ (multipliers * self.of_kind(FIELD, POLYNOMIAL))
        return scores[:, 0] + linear + self.penalties(scores, multipliers)

    def under_cvar(self, costs: Array, shares: Array) -> Array:
        """Return values whose mean is the loss: the costs themselves, or their CVaR `utility`."""
        if self.cvar == 1:
            return costs
        return self.utility(costs, self.threshold(costs, shares))

    def threshold(self, costs: Array, shares: Array) -> Array:
        """Return the cost below which the best `cvar` of the distribution lies."""
        xp = namespace(costs, shares)
        order = xp.argsort(costs, stable=True)
        position = xp.searchsorted(xp.cumsum(xp.asarray(shares)[order]), self.cvar)
        return xp.asarray(costs)[order[xp.minimum(position, len(costs) - 1)]]

    def utility(self, costs: Array, threshold: Array) -> Array:
        """Return `t - max(0, t - L) / α`. Its mean is the CVaR, and so is its gradient at fixed t.

        CVaR is flat once the best string holds α of the shots, so some of L may be blended in.
        """
        gain, blend = threshold - costs, self.mean_share
        return (1 - blend) * (threshold - gain * (gain > 0) / self.cvar) + blend * costs

    def mean(self, scores: Array, shares: Array, multipliers: Array) -> tuple[Array, Array]:
        """Return the loss and each mean violation, over strings with these shares."""
        costs = self.under_cvar(self.totals(scores, multipliers), constant(shares))
        return shares @ costs, shares @ scores[:, 1:]

    def _all_strings(self) -> Array:
        return self._fitted(all_strings(self.width))

    def _fitted(self, bits: Array) -> Array:
        """Drop the bits of ancillas, and fill in those that were left off."""
        qubits = self.basis.qubits
        return namespace(bits).pad(bits[:, :qubits], ((0, 0), (0, max(qubits - bits.shape[1], 0))))

    def _polynomial_scores(self, bits: Array) -> Array:
        table = self.table[0 if self.is_polynomial else 1 :]
        if self.is_polynomial or set(self.kinds) - {MEASURED}:
            scores = self.basis.values(table.T, bits)
        else:
            scores = np.zeros((len(bits), len(table)))
        scores = namespace(scores).pad(scores, ((0, 0), (len(self.table) - len(table), 0)))
        return scores * ((scores > 0) | ~np.r_[False, self.of_kind(HINGE)])

    @staticmethod
    def _with_functions(scores: Array, functions: Sequence[_Columns], bits: Array) -> Array:
        place = partial(np.eye, M=scores.shape[1])
        return sum((f.values(bits) @ place(f.size, k=f.first) for f in functions), scores)


@contextmanager
def _calling_user_code() -> Iterator[None]:
    """Let a function of bits use jax.numpy under `jit`, and still give plain numbers."""
    with tracing_errors("A function of bits"), jax.ensure_compile_time_eval():
        yield


def _as_function(given: object) -> BitFunction | None:
    is_algebraic = hasattr(type(given), "ising") or hasattr(given, "pauli_rep")
    return given if callable(given) and not is_algebraic else None


def _fitting(model: Ising, ansatz: QAOA) -> Ising:
    if model.qubits != ansatz.qubits:
        raise InputError(f"The cost is in {model.qubits} bits, and the ansatz has {ansatz.qubits}.")
    return model


def _classified(
    rule: Constraint, name: str, qubits: int, is_field: bool, joins_cost: bool
) -> tuple[str, Polynomial]:
    """Return the kind of a constraint, and its row of the table."""
    excess = rule.excess
    if excess.qubits != qubits:
        raise InputError(f"{name} is in {excess.qubits} bits, and the ansatz has {qubits}.")
    if is_field and excess.degree > 1:
        raise InputError(
            f"Only a linear rule can act as a field, and {name} has degree {excess.degree}. "
            "Leave it out of fields, or add it to the cost as a penalty."
        )
    if is_field:
        return FIELD, excess
    support = excess.support
    if len(support) > 2 or not joins_cost:
        return HINGE, excess
    # On two bits the violation is itself quadratic, so its mean is exact at any width.
    bits, violation = Polynomial.bits(qubits), Polynomial(qubits)
    for pattern in all_strings(len(support)):
        string = np.zeros(qubits, np.uint8)
        string[support] = pattern
        term = Polynomial(qubits) + rule.violation(string)
        for wire in support:
            term *= bits[wire] if string[wire] else 1 - bits[wire]
        violation += term
    return POLYNOMIAL, violation
