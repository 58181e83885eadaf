"""Encodings. Each supplies `Y[i, k]`, which is 1 when node i is in island k, and nothing else.

An affine expression in the bits is a sparse row over `x = (1, y)`, and a quadratic one is a
sparse matrix Q that stands for `xᵀ·Q·x`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pace_pl.islanding.graph import FREE, WorkingGraph

INVALID = -1


def product(left: sparse.sparray, right: sparse.sparray, weights: Any = 1.0) -> sparse.sparray:
    """`Σ_r weights[r]·left[r]·right[r]`, over rows of affine expressions."""
    return left.T @ sparse.diags_array(np.broadcast_to(weights, left.shape[:1]) * 1.0) @ right


@dataclass(frozen=True, eq=False)
class Indicators:
    """An encoding of a working graph. A node's bits are adjacent, and spare bits come last."""

    working: WorkingGraph
    encoding: str  # "onehot", "e1" or "e2"
    spare_bits: int = 0

    @cached_property
    def encoded(self) -> np.ndarray:
        """The nodes that have bits."""
        if self.encoding == "e2":
            return np.flatnonzero(self.working.group == FREE)
        return np.arange(self.working.nodes)

    @property
    def bits_per_node(self) -> int:
        return self.working.islands - (self.encoding != "onehot")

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
        """`rows` copies of the constant 1."""
        return self.bit(np.full(rows, -1))

    def bit(self, wires: np.ndarray) -> sparse.sparray:
        """The bit on each of `wires`."""
        rows = len(wires)
        entries = (np.ones(rows), (np.arange(rows), np.asarray(wires) + 1))
        return sparse.csr_array(entries, shape=(rows, self.qubits + 1))

    @cached_property
    def islands(self) -> tuple[sparse.sparray, ...]:
        """Y, as one matrix for each island k, whose row i is `Y[i, k]`."""
        nodes, count = self.working.nodes, len(self.encoded)
        columns = [self.bit(wires) for wires in self.wires.T]
        if self.encoding != "onehot":
            columns.append(self.one(count) - sum(columns))
        place = sparse.eye_array(nodes, format="csr")[:, self.encoded]
        fixed = self.working.group.copy()
        fixed[self.encoded] = FREE
        return tuple(
            sparse.csr_array(place @ column + self.one(nodes).multiply((fixed == k)[:, None]))
            for k, column in enumerate(columns)
        )

    def evaluate(self, bits: np.ndarray) -> np.ndarray:
        """Y for each row of `bits`, as (shots, nodes, islands). Spare bits may be left off."""
        x = np.ones((self.node_bits + 1, len(bits)), dtype=np.int8)
        x[1:] = np.asarray(bits)[:, : self.node_bits].T
        columns = [(y[:, : len(x)].astype(np.int8) @ x).T for y in self.islands]
        return np.stack(columns, axis=-1)

    def decode(self, bits: np.ndarray) -> np.ndarray:
        """Each node's island for each row of `bits`, or INVALID, with group k in island k."""
        labels = island_labels(self.evaluate(bits))
        # Without fixed anchors, H does not prefer one numbering of the islands.
        return labels if self.encoding == "e2" else self.working.canonical(labels)


def island_labels(values: np.ndarray) -> np.ndarray:
    """Each node's island, given Y. A node that is not in exactly one island is INVALID."""
    valid = np.count_nonzero(values, axis=-1) == 1
    return np.where(valid, values.argmax(axis=-1), INVALID)
