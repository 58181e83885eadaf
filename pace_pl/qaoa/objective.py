"""The cost of one bit string: `L(z; ν) = c(z) + Σ_r ν_r·v_r + (ρ/2)·Σ_r v_r²`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pace_pl.algebra.arrays import all_strings, namespace
from pace_pl.algebra.ising import Ising, on_one_basis
from pace_pl.algebra.polynomial import Constraint, Polynomial
from pace_pl.errors import InputError
from pace_pl.qaoa.ansatz import QAOA, as_ising
from pace_pl.qaoa.pytree import Node, on_host

# How a rule's v comes from its row of the table.
FIELD = "field"  # v is the row, with its sign, and has no square
POLYNOMIAL = "polynomial"  # v is the row, and its square is already part of c
HINGE = "hinge"  # v is the row where that is positive
MEASURED = "measured"  # v comes from a function of the bits


class Cost(Node):
    """What training minimises the mean, or the CVaR, of.

    `table` holds coefficients on `basis`: c in row 0, then a row for each rule. *Scores* are the
    same columns for each of some strings: c, then each v.
    """

    leaves = ("table", "quadratic_penalty")

    def __init__(
        self,
        ansatz: QAOA,
        base: Any = None,
        rules: Sequence[Any] = (),
        *,
        fields: Sequence[bool] | None = None,
        quadratic_penalty: Any = 1.0,
        cvar: float = 1.0,
        mean_share: float = 0.0,
    ) -> None:
        self.quadratic_penalty, self.cvar, self.mean_share = quadratic_penalty, cvar, mean_share
        self.is_polynomial, nothing = not _is_function(base), Polynomial(ansatz.qubits)
        rows: list[tuple[str, str, Polynomial]] = []
        functions, squares = [], nothing
        for rule, is_field in zip(rules, fields or [False] * len(rules), strict=True):
            name = getattr(rule, "name", "") or f"rule {len(rows)}"
            if isinstance(rule, Constraint):
                rows.append(
                    (name, *_classified(rule, name, ansatz.qubits, is_field, self.is_polynomial))
                )
                if rows[-1][1] == POLYNOMIAL:
                    squares += rows[-1][2] ** 2
            elif _is_function(rule):
                names = getattr(rule, "names", None) or (name,)
                functions.append((rule, 1 + len(rows), len(names)))
                rows += [(name, MEASURED, nothing) for name in names]
            else:
                raise InputError(
                    "A rule is a constraint such as `Y[4, 0] + Y[5, 0] <= 1`, or a function of "
                    f"rows of bits, but one is {rule!r}."
                )
        self.names = tuple(name for name, _, _ in rows)
        self.kinds = tuple(kind for _, kind, _ in rows)
        self.functions = tuple(functions if self.is_polynomial else [(base, 0, 1), *functions])
        # Under a function, row 0 holds the ansatz's H, for where only an energy is affordable.
        is_own = self.is_polynomial and base is not None
        first = _fitting(as_ising(base, ansatz.wires), ansatz) if is_own else ansatz.ising
        self.basis, table = on_one_basis([first, *(row.ising for _, _, row in rows), squares.ising])
        into_base = np.arange(len(table) - 1)[:, None] == 0
        self.table = table[:-1] + into_base * (table[-1] * quadratic_penalty / 2)
        self.width = ansatz.qubits  # the cost reads this many of the first bits
        if not self.is_polynomial and set(self.kinds) <= {MEASURED}:
            self.width = max(getattr(read, "width", self.width) for read, _, _ in self.functions)

    def of_kind(self, *kinds: str) -> np.ndarray:
        """Which rules are of these kinds."""
        return np.array([kind in kinds for kind in self.kinds], bool)

    @property
    def follows_energy(self) -> bool:
        """Whether the objective is a mean energy plus penalties, so that the first can be exact."""
        return self.is_polynomial and self.cvar == 1

    @property
    def is_energy(self) -> bool:
        """Whether the objective is a mean energy alone."""
        return self.follows_energy and not self.of_kind(HINGE, MEASURED).any()

    def fields(self, multipliers: Any) -> Any:
        """What `Σ ν·g` of the rules that act as fields adds to each qubit's Z."""
        return (multipliers * self.of_kind(FIELD)) @ self.table[1:, 1 : 1 + self.basis.qubits]

    def energy(self, multipliers: Any) -> Any:
        """The coefficients of the part of L that is a polynomial."""
        return self.table[0] + (multipliers * self.of_kind(FIELD, POLYNOMIAL)) @ self.table[1:]

    def scores(self, bits: Any) -> Any:
        """c and every v, for each row of `bits`. Bits past `width` may be left off."""
        bits = namespace(bits).pad(bits, ((0, 0), (0, self.basis.qubits - bits.shape[1])))
        table = self.table[0 if self.is_polynomial else 1 :]
        if self.is_polynomial or set(self.kinds) - {MEASURED}:
            scores = self.basis.values(table.T, bits)
        else:
            scores = np.zeros((len(bits), len(table)))
        scores = namespace(scores).pad(scores, ((0, 0), (len(self.table) - len(table), 0)))
        scores = scores * ((scores > 0) | ~np.r_[False, self.of_kind(HINGE)])
        for function, first, count in self.functions:
            shape = jax.ShapeDtypeStruct((len(bits), count), float)
            found = on_host(partial(_measure, function, count), shape, bits)
            scores = scores + found @ np.eye(count, scores.shape[1], first)
        return scores

    def penalties(self, scores: Any, multipliers: Any) -> Any:
        """The part of L that is not in `energy`, for each row of scores."""
        broken = scores[:, 1:] * self.of_kind(HINGE, MEASURED)
        return broken @ multipliers + self.quadratic_penalty / 2 * (broken**2).sum(axis=-1)

    def totals(self, scores: Any, multipliers: Any) -> Any:
        """L for each row of scores."""
        linear = scores[:, 1:] @ (multipliers * self.of_kind(FIELD, POLYNOMIAL))
        return scores[:, 0] + linear + self.penalties(scores, multipliers)

    def under_cvar(self, costs: Any, shares: Any) -> Any:
        """Values whose mean is the objective: the costs themselves, or their CVaR `utility`."""
        if self.cvar == 1:
            return costs
        return self.utility(costs, self.threshold(costs, shares))

    def threshold(self, costs: Any, shares: Any) -> Any:
        """The cost below which the best `cvar` of the distribution lies."""
        order = jnp.argsort(costs)
        position = jnp.searchsorted(jnp.cumsum(jnp.asarray(shares)[order]), self.cvar)
        return jnp.asarray(costs)[order[jnp.minimum(position, len(costs) - 1)]]

    def utility(self, costs: Any, threshold: Any) -> Any:
        """`t - max(0, t - L) / α`, whose mean is the CVaR, and has its gradient at fixed t.

        CVaR is flat once the best string holds α of the shots, so some of L may be blended in.
        """
        gain, blend = threshold - costs, self.mean_share
        return (1 - blend) * (threshold - gain * (gain > 0) / self.cvar) + blend * costs

    def mean(self, scores: Any, shares: Any, multipliers: Any) -> tuple[Any, Any]:
        """The objective and each mean violation, over strings with these shares."""
        costs = self.under_cvar(self.totals(scores, multipliers), jax.lax.stop_gradient(shares))
        return shares @ costs, shares @ scores[:, 1:]


def _is_function(given: Any) -> bool:
    return callable(given) and not hasattr(given, "ising") and not hasattr(given, "pauli_rep")


def _fitting(model: Ising, ansatz: QAOA) -> Ising:
    if model.qubits != ansatz.qubits:
        raise InputError(f"The cost is in {model.qubits} bits, and the ansatz has {ansatz.qubits}.")
    return model


def _classified(
    rule: Constraint, name: str, qubits: int, is_field: bool, joins_cost: bool
) -> tuple[str, Polynomial]:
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


def _measure(function: Any, count: int, bits: np.ndarray) -> np.ndarray:
    found = np.asarray(function(bits.astype(np.uint8)), dtype=float)
    if found.shape not in ((len(bits), count), (len(bits) * count,)):
        raise InputError(
            f"A function of bits must give {count} number for each of the {len(bits)} rows, but "
            f"{function!r:.60} gave shape {found.shape}."
        )
    return found.reshape(len(bits), count)
