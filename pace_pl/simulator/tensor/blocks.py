"""Merge sites that have the same neighbours into blocks, and build their coupling graph.

The bits that encode one node of a grid are such twins. Treating them as one variable turns a
bundle of couplings into one small matrix, and lets all their terms share one light cone.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from pace_pl.simulator.circuit import Site, Structure

_MOST_STATES = 16


def state_count(site: Site) -> int:
    return len(site.qubits) + site.allows_empty


def owners(groups: Sequence[Sequence[int]]) -> list[int]:
    """Return the group that holds each number, for groups that partition 0 … n - 1."""
    owner = {member: index for index, group in enumerate(groups) for member in group}
    return [owner[member] for member in range(len(owner))]


def neighbours(groups: Sequence[Sequence[int]], edges: Sequence[tuple[int, int]]) -> list[set[int]]:
    """Return the other groups of qubits to which each group is coupled."""
    owner = owners(groups)
    near: list[set[int]] = [set() for _ in groups]
    for a, b in edges:
        if owner[a] != owner[b]:
            near[owner[a]].add(owner[b])
            near[owner[b]].add(owner[a])
    return near


class Blocks:
    """Hold the blocks. Their states combine their sites' states, and the first site is slowest."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.sites = _twins(structure)
        members = [[structure.sites[s] for s in block] for block in self.sites]
        self.states = [prod(map(state_count, sites)) for sites in members]
        self.qubits = [[q for site in sites for q in site.qubits] for sites in members]
        self.of_qubit = owners(self.qubits)
        self.neighbours = [sorted(near) for near in neighbours(self.qubits, structure.edges)]
        self.links = [(u, v) for u, near in enumerate(self.neighbours) for v in near if u < v]

    def __len__(self) -> int:
        return len(self.sites)

    @cached_property
    def site_states(self) -> list[np.ndarray]:
        """Return each site's state in each state of its block, as (sites, states) by block."""
        shapes = ([state_count(self.structure.sites[s]) for s in block] for block in self.sites)
        return [np.indices(shape).reshape(len(shape), -1) for shape in shapes]

    @cached_property
    def bits(self) -> list[np.ndarray]:
        """Return the bits of each block's states, as (states, qubits) by block."""
        sites = self.structure.sites
        return [
            np.hstack([sites[s].states[row] for s, row in zip(block, rows, strict=True)])
            for block, rows in zip(self.sites, self.site_states, strict=True)
        ]

    @cached_property
    def spins(self) -> dict[int, np.ndarray]:
        """Return each qubit's Z in each state of its block."""
        return {
            q: spins
            for qubits, bits in zip(self.qubits, self.bits, strict=True)
            for q, spins in zip(qubits, 1.0 - 2.0 * bits.T, strict=True)
        }

    def term(self, qubits: Sequence[int]) -> tuple[tuple[int, ...], np.ndarray]:
        """Return the blocks that one or two Z touch, ascending, and their flat diagonal."""
        if len(qubits) == 1:
            return (self.of_qubit[qubits[0]],), self.spins[qubits[0]]
        a, b = sorted(qubits, key=self.of_qubit.__getitem__)
        u, v = self.of_qubit[a], self.of_qubit[b]
        if u == v:
            return (u,), self.spins[a] * self.spins[b]
        return (u, v), (self.spins[a][:, None] * self.spins[b]).ravel()

    def to_bits(self, states: np.ndarray) -> np.ndarray:
        """Convert (shots, blocks) states to (shots, qubits) bits."""
        bits = np.empty((len(states), self.structure.qubits), dtype=np.uint8)
        for block, qubits in enumerate(self.qubits):
            bits[:, qubits] = self.bits[block][states[:, block]]
        return bits

    def to_states(self, bits: np.ndarray) -> np.ndarray:
        """Convert (shots, qubits) bits to (shots, blocks) states."""
        order, starts, worth, base = self._place_values
        states = np.add.reduceat(bits[:, order] * worth, starts, axis=1) - base
        return np.ascontiguousarray(states, dtype=np.int16)

    @cached_property
    def _place_values(self) -> tuple[np.ndarray, ...]:
        """A block's state is affine in its bits, because a site has at most one bit set."""
        worth, base = [], []
        for block, stride in zip(self.sites, self.states, strict=True):
            base.append(0)
            for site in (self.structure.sites[s] for s in block):
                stride //= state_count(site)
                worth += [stride * (place + 1) for place in range(len(site.qubits))]
                base[-1] += 0 if site.allows_empty else stride
        starts = np.cumsum([0, *map(len, self.qubits[:-1])])
        return np.concatenate(self.qubits), starts, np.array(worth, np.int16), np.array(base)


def _twins(structure: Structure) -> list[list[int]]:
    classes: dict[frozenset[int], list[int]] = {}
    groups = [site.qubits for site in structure.sites]
    for site, near in enumerate(neighbours(groups, structure.edges)):
        classes.setdefault(frozenset(near | {site}), []).append(site)
    # Two nodes can be twins by chance. Merging those only widens tensors, so keep the usual size.
    usual = Counter(sorted(map(len, classes.values()))).most_common(1)[0][0]
    blocks: list[list[int]] = []
    for twins in classes.values():
        blocks.append([])
        for site in twins:
            states = prod(state_count(structure.sites[s]) for s in [*blocks[-1], site])
            if blocks[-1] and (len(blocks[-1]) == usual or states > _MOST_STATES):
                blocks.append([])
            blocks[-1].append(site)
    return blocks
