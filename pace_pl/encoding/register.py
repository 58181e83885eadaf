"""Encodings. Each supplies `Y[i, k]`, which is 1 when node i is in island k, and nothing else.

An affine expression in the bits is a sparse row over `(1, y)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from pace_pl.islanding.graph import FREE, WorkingGraph

ENCODINGS = ("onehot", "e1", "e2")
INVALID = -1


@dataclass(frozen=True, eq=False)
class Register:
    """The bits of a working graph. A node's bits are adjacent, and spare bits come last."""

    working: WorkingGraph
    encoding: str
    spare_bits: int

    @cached_property
    def encoded(self) -> np.ndarray:
        """The nodes that have bits."""
        if self.encoding == "e2":
            return np.flatnonzero(self.working.group == FREE)
        return np.arange(self.working.nodes)

    @property
    def allows_empty(self) -> bool:
        """Whether a node with no bit set is valid, and in the last island."""
        return self.encoding != "onehot"

    @property
    def bits_per_node(self) -> int:
        return self.working.islands - self.allows_empty

    @property
    def node_bits(self) -> int:
        return len(self.encoded) * self.bits_per_node

    @property
    def qubits(self) -> int:
        return self.node_bits + self.spare_bits

    @property
    def wires(self) -> np.ndarray:
        """The wires of each encoded node, one row a node."""
        return np.arange(self.node_bits).reshape(-1, self.bits_per_node)

    def one(self, rows: int) -> sparse.sparray:
        """Return `rows` copies of the constant 1."""
        return self.bit(np.full(rows, -1))

    def bit(self, wires: np.ndarray) -> sparse.sparray:
        """Return the bit on each of `wires`."""
        rows = len(wires)
        entries = (np.ones(rows), (np.arange(rows), np.asarray(wires) + 1))
        return sparse.csr_array(entries, shape=(rows, self.qubits + 1))

    @cached_property
    def islands(self) -> tuple[sparse.sparray, ...]:
        """Y, as one matrix for each island k, whose row i is `Y[i, k]`."""
        nodes, count = self.working.nodes, len(self.encoded)
        columns = [self.bit(wires) for wires in self.wires.T]
        if self.allows_empty:
            columns.append(self.one(count) - sum(columns))
        place = sparse.eye_array(nodes, format="csr")[:, self.encoded]
        fixed = self.working.group.copy()
        fixed[self.encoded] = FREE
        return tuple(
            sparse.csr_array(place @ column + self.one(nodes).multiply((fixed == k)[:, None]))
            for k, column in enumerate(columns)
        )

    def evaluate(self, bits: np.ndarray) -> np.ndarray:
        """Return Y for each row of `bits`, as (shots, nodes, islands). Spare bits are ignored."""
        x = np.ones((self.node_bits + 1, len(bits)), dtype=np.int8)
        x[1:] = np.asarray(bits)[:, : self.node_bits].T
        return np.stack([(y @ x).T for y in self._compact], axis=-1)

    @cached_property
    def _compact(self) -> list[sparse.sparray]:
        return [y[:, : self.node_bits + 1].astype(np.int8) for y in self.islands]

    def measuring(self, names: Sequence[str]) -> "Violations":
        working = self.working
        arrays = (working.edges, working.group, working.rules.amounts[:3], working.rules.least[:3])
        shape = (self.encoding, working.islands, *(array.tobytes() for array in arrays))
        return Violations(tuple(names), self.node_bits, shape, self)


@dataclass(frozen=True)
class Violations:
    """A function from rows of bits to a column for each of `names`. It reads `width` bits.

    Two are equal where they give the same values, whatever the flows, and share compiled code.
    """

    names: tuple[str, ...]
    width: int
    shape: tuple[object, ...] = field(repr=False)
    register: Register = field(compare=False, repr=False)
    is_pure = True

    def __call__(self, bits: np.ndarray) -> np.ndarray:
        from pace_pl.islanding.violations import NAMES, violations

        found = violations(self.register.working, self.register.evaluate(bits))
        return found[:, [NAMES.index(name) for name in self.names]].astype(float)


def island_labels(values: np.ndarray) -> np.ndarray:
    """Return each node's island, given Y. A node that is not in exactly one island is INVALID."""
    valid = np.count_nonzero(values, axis=-1) == 1
    return np.where(valid, values.argmax(axis=-1), INVALID)
