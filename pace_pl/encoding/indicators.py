"""The indicators Y of a problem, and the terms of the Hamiltonian, each written once over them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from numbers import Integral
from operator import mul
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pace_pl.algebra.arrays import add_up, bit_rows, real_array
from pace_pl.algebra.polynomial import Constraint, Polynomial, Terms, sum_of_products
from pace_pl.encoding.register import ENCODINGS, Register, Violations, island_labels
from pace_pl.errors import InputError
from pace_pl.islanding.graph import FREE
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.rule_table import COUNTING, RuleTable
from pace_pl.text import suggest
from pace_pl.tracing import Array

# By bus number, one for each bus in order, or one for all.
Amounts: TypeAlias = Mapping[int, Array | float] | Array | Sequence[float] | float
# By pair of buses, or one for each branch in order.
Weights: TypeAlias = Mapping[tuple[int, int], Array | float] | Array | Sequence[float]


def indicators(problem: Problem, encoding: str = "e2", *, slack: bool = False) -> "Indicators":
    """Write a problem in bits. `Y[bus, k]` is the polynomial that is 1 when `bus` is in island k.

    Args:
        problem: The problem, presolved or not. Buses keep the user's numbers either way.
        encoding: `"e2"` has K - 1 bits for each free node, `"e1"` has K - 1 for every node, and
            `"onehot"` has K for every node.
        slack: Add the binary registers that `Y.slack()` counts in.

    Returns:
        The indicators. Islands count from 0, and under E2 island k holds group k.

    Example:
        >>> Y = pace.indicators(pace.Problem(pace.load_grid("case9")))
        >>> cost = Y.cut() + 5.0 * Y[4, 0] * Y[5, 1]
        >>> Y.qubits, cost.degree
        (6, 2)
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a Problem, and got a {type(problem).__name__}. "
            "Make one with Problem(load_grid(case), groups)."
        )
    if encoding not in ENCODINGS:
        raise InputError(f"encoding must be one of {', '.join(ENCODINGS)}, but is {encoding!r}.")
    working = problem.working
    spare = working.islands * sum(_slack_widths(working.rules)) if slack else 0
    return Indicators(working, encoding, spare, problem)


@dataclass(frozen=True, eq=False, repr=False)
class Indicators(Register):
    """The indicators Y of a problem. A method returns a `Polynomial`, unless it says otherwise.

    Amounts by bus are a mapping from bus numbers, or one number for each of `grid.buses`. Any
    amount or weight may be a JAX tracer.

    Attributes:
        qubits: The number of bits. A node's bits are adjacent, and slack registers come last.
        wires: The wires of each node that has bits, a row for each.

    Example:
        >>> Y = pace.indicators(pace.Problem(pace.load_grid("case9")))
        >>> bits = Y.encode([[1, 4, 5], [2, 3, 6, 7, 8, 9]])
        >>> round(float(Y.cut()(bits)), 1), float(Y.total(1, 0)(bits))
        (100.9, 3.0)
    """

    problem: Problem

    def __getitem__(self, key: tuple[int, int]) -> Polynomial:
        if not (isinstance(key, tuple) and len(key) == 2):
            raise InputError(f"Y takes a bus and an island, as in Y[30, 0], not Y[{key!r}].")
        node, rows = self._node(key[0]), self._island(key[1])
        own = slice(*rows.indptr[node : node + 2])
        return Polynomial(self.qubits, [Terms(rows.indices[own, None] - 1, rows.data[own])])

    @property
    def weights(self) -> np.ndarray:
        """The flow in MW on each of `grid.branches`, as an array to vary in `cut`."""
        return np.array([branch.flow_mw for branch in self.problem.grid.branches])

    def total(self, amounts: Amounts, k: int) -> Polynomial:
        """`Σ_bus amounts[bus]·Y[bus, k]`: what island k holds. One number serves for every bus."""
        return self._total(self._by_node(amounts), k)

    def cut(self, weights: Weights | None = None) -> Polynomial:
        """`Σ_(i,j) w_ij·(1 - Σ_k Y[i,k]·Y[j,k])`, which is the cut in MW on valid strings.

        `weights` has one number for each of `grid.branches`. It may instead map pairs of buses to
        the weight of all branches between them, and the others keep their flows.
        """
        by_edge = self.working.weights if weights is None else self._by_edge(weights)
        return by_edge.sum() - self._together(self.working.edges, by_edge)

    def validity(self, weights: Amounts = 1.0) -> Polynomial:
        """`Σ_i λ_i·H_U,i`, which is zero exactly where every node is in one island.

        `weights` is one λ for every node, or amounts by bus, which add up in a merged node.
        """
        is_one = not isinstance(weights, Mapping) and np.ndim(weights) == 0
        weights = real_array(weights, "weights") if is_one else self._by_node(weights)
        if self.encoding == "onehot":
            surplus = sum(self.islands) - self.one(self.working.nodes)
            return sum_of_products(surplus, surplus, weights)
        pairs = combinations(self.islands[:-1], 2)
        return self._sum(sum_of_products(a, b, weights) for a, b in pairs)

    def coherency(self) -> Polynomial:
        """`H_G`: `(Y[a,k] - Y[b,k])²` within a group, and `Y[a,k]·Y[b,k]` between groups."""
        group = self.working.group
        # Anchors without bits are where they belong, and add nothing.
        anchors = self.encoded[group[self.encoded] != FREE]
        pairs = anchors[np.column_stack(np.triu_indices(len(anchors), k=1))]
        same = group[pairs[:, 0]] == group[pairs[:, 1]]
        differences = [k[pairs[same, 0]] - k[pairs[same, 1]] for k in self.islands]
        return self._sum(sum_of_products(d, d) for d in differences) + self._together(pairs[~same])

    def neighbours(self) -> Polynomial:
        """`H_c = Σ_k Σ_i (Y[i,k] - Σ_(j next to i) Y[i,k]·Y[j,k])`."""
        everywhere = sum_of_products(self.one(self.working.nodes), sum(self.islands))
        return everywhere - 2 * self._together(self.working.edges)

    def separator(self, buses: Iterable[int], k: int) -> Polynomial:
        """`Π_bus (1 - Y[bus, k])`, which is 1 where island k holds none of `buses`."""
        return reduce(mul, (1 - self[bus, k] for bus in buses), Polynomial(self.qubits) + 1)

    def slack(self) -> Polynomial:
        """`Σ_k Σ_rules (count - bound - s)²` for size, generators and loads, s being a register."""
        rules, wire, squares = self.working.rules, self.node_bits, []
        widths = _slack_widths(rules)
        if sum(widths) and not self.spare_bits:
            raise InputError("Y.slack() needs its registers: indicators(problem, slack=True).")
        for island in self.islands:
            for row, width in enumerate(widths):
                surplus = 2.0 ** np.arange(width) @ self.bit(np.arange(wire, wire + width))
                residual = sparse.csr_array([rules.amounts[row] @ island - surplus])
                residual = residual - rules.least[row] * self.one(1)
                squares.append(sum_of_products(residual, residual))
                wire += width
        return self._sum(squares)

    def rules(self, *names: str) -> list[Constraint]:
        """Return the problem's linear rules as constraints: one for each island and bound.

        `names` chooses among "size", "generator", "load" and the operating rules. The default is
        all of them.
        """
        table = self.working.rules
        for name in sorted(set(names) - set(table.names)):
            raise InputError(f"This problem has no rule {name!r}.{suggest(name, table.names)}")
        rows = table[[not names or name in names for name in table.names]]
        return [constraint for _, constraint in self.constraints(rows)]

    def constraints(self, table: RuleTable) -> list[tuple[int, Constraint]]:
        """Return the constraints of a table of rules, each with the number of its row."""
        found = []
        for row, name in enumerate(table.names):
            for k in range(self.working.islands):
                total = self._total(table.amounts[row], k)
                if np.isfinite(table.least[row]):
                    found.append((row, (total >= table.least[row]).named(name)))
                if np.isfinite(table.most[row]):
                    found.append((row, (total <= table.most[row]).named(name)))
        return found

    def violations(self, *names: str) -> Violations:
        """Return the published violations as a rule for `lagrangian`: a function of rows of bits.

        `names` chooses among "size", "generator", "load", "validity", "connectivity" and
        "coherency". The default is all six.
        """
        from pace_pl.islanding.violations import NAMES

        for name in sorted(set(names) - set(NAMES)):
            raise InputError(f"There is no violation {name!r}. They are {', '.join(NAMES)}.")
        return self.measuring(names or NAMES)

    def encode(self, islands: Iterable[Iterable[int]]) -> np.ndarray:
        """Return the bits of a split, given as the buses of each island. Slack bits are 0."""
        labels = self.problem.labels_of(islands)
        bits = np.zeros(self.qubits, np.int64)
        bits[self.wires] = labels[self.encoded, None] == np.arange(self.bits_per_node)
        if not np.array_equal(island_labels(self.evaluate(bits[None]))[0], labels):
            raise InputError(
                f"These bits cannot hold that split. It needs every bus in one of "
                f"{self.working.islands} islands, merged buses together and, under E2, group k in "
                "island k."
            )
        return bits

    def decode(self, bits: object) -> np.ndarray:
        """Return each working node's island for each row of `bits`, or -1 where it is invalid.

        `problem.bus_islands` turns a row into buses.
        """
        labels = island_labels(self.evaluate(np.atleast_2d(bit_rows(bits, self.qubits))))
        # Without fixed anchors, H does not prefer one numbering of the islands.
        return labels if self.encoding == "e2" else self.working.canonical(labels)

    def __repr__(self) -> str:
        return f"Indicators({self.encoding!r} of {self.problem.grid.name}: {self.qubits} qubits)"

    def _sum(self, parts: Iterable[Polynomial]) -> Polynomial:
        return sum(parts, Polynomial(self.qubits))

    def _total(self, by_node: Array, k: int) -> Polynomial:
        return sum_of_products(self.one(self.working.nodes), self._island(k), by_node)

    def _together(self, pairs: np.ndarray, weights: Array | float = 1.0) -> Polynomial:
        """`Σ_(i,j) w_ij Σ_k Y[i,k]·Y[j,k]`: the weight of the pairs that share an island."""
        ends = ((k[pairs[:, 0]], k[pairs[:, 1]]) for k in self.islands)
        return self._sum(sum_of_products(first, second, weights) for first, second in ends)

    @cached_property
    def _nodes(self) -> dict[int, int]:
        return {bus: node for node, buses in enumerate(self.working.members) for bus in buses}

    def _node(self, bus: object) -> int:
        if isinstance(bus, bool) or not isinstance(bus, Integral) or bus not in self._nodes:
            raise InputError(
                f"{self.problem.grid.name} has no bus {bus!r} to assign. Use the numbers of its "
                "energised buses."
            )
        return self._nodes[int(bus)]

    def _island(self, k: object) -> sparse.sparray:
        count = self.working.islands
        if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= int(k) < count:
            raise InputError(f"There is no island {k!r}: they run from 0 to {count - 1}.")
        return self.islands[int(k)]

    def _by_node(self, amounts: Amounts) -> Array:
        if isinstance(amounts, Mapping):
            apart = set(self.problem.untouched)  # in a piece with no group, and so in no island
            amounts = {bus: amount for bus, amount in amounts.items() if bus not in apart}
            nodes = np.array([self._node(bus) for bus in amounts], int)
            return add_up(real_array(list(amounts.values()), "amounts"), nodes, self.working.nodes)
        buses, values = self.problem.grid.buses, real_array(amounts, "amounts")
        if values.shape not in ((), (len(buses),)):
            raise InputError(
                f"amounts must map bus numbers to numbers, or have one number for each of the "
                f"{len(buses)} buses, but has shape {values.shape}."
            )
        nodes = np.array([self._nodes.get(bus.number, self.working.nodes) for bus in buses])
        return add_up(values * np.ones(len(buses)), nodes, self.working.nodes + 1)[:-1]

    def _by_edge(self, weights: Weights) -> Array:
        """Parallel branches share an edge, and a branch inside a merged node is never cut."""
        branches, edges = self.problem.grid.branches, self.working.edges.tolist()
        ends = [frozenset((branch.from_bus, branch.to_bus)) for branch in branches]
        values = self._replaced(weights, ends) if isinstance(weights, Mapping) else weights
        values = real_array(values, "weights")
        if values.shape != (len(branches),):
            raise InputError(
                f"weights must have one number for each of the {len(branches)} branches, as "
                f"Y.weights has, but has shape {values.shape}."
            )
        edge = {frozenset(pair): index for index, pair in enumerate(edges)}
        places = [edge.get(frozenset(map(self._nodes.get, pair)), len(edges)) for pair in ends]
        return add_up(values, np.array(places), len(edges) + 1)[:-1]

    def _replaced(
        self, given: Mapping[tuple[int, int], Array | float], ends: list[frozenset[int]]
    ) -> Array:
        """Return the flows, where the first branch of each given pair has the pair's weight."""
        pairs = [frozenset(pair) if isinstance(pair, tuple) else None for pair in given]
        first = {pair: index for index, pair in reversed(list(enumerate(ends)))}
        for key, pair in zip(given, pairs, strict=True):
            if pair not in first:
                raise InputError(f"{self.problem.grid.name} has no branch between buses {key!r}.")
        places = np.array([first[pair] for pair in pairs if pair], int)
        kept = self.weights * ~np.isin([first[pair] for pair in ends], places)
        return kept + add_up(real_array(list(given.values()), "weights"), places, len(ends))


def _slack_widths(rules: RuleTable) -> list[int]:
    """Return the bits in which one island counts its surplus, for each counting rule."""
    counting = rules[: len(COUNTING)]
    surplus = counting.amounts.sum(axis=1) - counting.least
    return [max(int(most), 0).bit_length() for most in surplus]
