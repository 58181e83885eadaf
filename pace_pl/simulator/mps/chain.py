"""Lay out a structure along a line, with its gates in the form that the state takes."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pace_pl.simulator.circuit import Structure
from pace_pl.simulator.method import Pairs
from pace_pl.simulator.mps.order import chain_order
from pace_pl.simulator.tensor.blocks import Blocks, owners, state_count
from pace_pl.simulator.tensor.gate_table import mixer_entries


class Span(NamedTuple):
    """Describe the couplings from sites `first` … `first + controls - 1` to all up to `last`."""

    first: int
    controls: int
    last: int
    branches: int  # joint states of the controls


class Chain:
    """Hold the sites, numbered by their place along the line."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.order = chain_order(Blocks(structure))
        self.sites = [structure.sites[site] for site in self.order]
        self.states = [state_count(site) for site in self.sites]
        self.place = owners([site.qubits for site in self.sites])  # of each qubit
        self._signs = [1.0 - 2.0 * site.states for site in self.sites]  # [state, qubit]
        self.spins = {
            q: spins
            for site, signs in zip(self.sites, self._signs, strict=True)
            for q, spins in zip(site.qubits, signs.T, strict=True)
        }
        self.reach = [max(others) for others in self.partners(structure.edges).values()]

    def partners(self, pairs: Pairs) -> dict[int, set[int]]:
        """Return, for each site, itself and the later sites that it is paired with."""
        partners = {at: {at} for at in range(len(self.sites))}
        for a, b in pairs:
            first, second = sorted((self.place[a], self.place[b]))
            partners[first].add(second)
        return partners

    def spans(self, bond: int) -> list[Span]:
        """Group the couplings. More controls need fewer sweeps, which helps only at small bonds."""
        most, count = (8 if bond <= 8 else 4), len(self.states)
        spans, first = [], 0
        while first < count:
            end = first + 1
            while end < count and math.prod(self.states[first : end + 1]) <= most:
                end += 1
            # Reaching the next controls leaves all sites before them as isometries.
            last = min(max(end, *self.reach[first:end]), count - 1)
            spans.append(Span(first, end - first, last, math.prod(self.states[first:end])))
            first = end
        return spans

    def bonds(self, bond: int, layers: int) -> np.ndarray:
        """Bound the bond after each site, by the cap, the chain's ends and the couplings."""
        bits = np.log2(self.states)
        crossing = np.zeros(len(bits))
        for at, reach in enumerate(self.reach):
            crossing[at:reach] += layers * bits[at]
        before = bits.cumsum()
        return np.exp2(
            np.minimum.reduce([before, before[-1] - before, crossing]).clip(0, np.log2(bond))
        )

    def to_states(self, bits: np.ndarray) -> np.ndarray:
        """Convert (strings, qubits) bits to (strings, sites) states."""
        columns = [
            bits[:, site.qubits] @ np.arange(1, len(site.qubits) + 1) - (not site.allows_empty)
            for site in self.sites
        ]
        return np.stack(columns, axis=1, dtype=np.int16)

    def gates(self, fields: np.ndarray, mixers: np.ndarray) -> list[np.ndarray]:
        """Return a matrix for each site: one layer's fields, and then its mixer."""
        stays, hops = mixer_entries(mixers[self.order], np.array(self.states))
        return [
            (hop + (stay - hop) * np.eye(len(signs)))
            * np.exp(-0.5j * signs @ fields[list(site.qubits)])
            for site, signs, stay, hop in zip(self.sites, self._signs, stays, hops, strict=True)
        ]

    def gate_gradient(
        self, gates: Sequence[np.ndarray], slopes: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient in the fields and mixers, from the slopes in the gates' entries."""
        fields, mixers = np.empty(len(self.place)), np.empty(len(self.sites))
        for at, (gate, by_entry) in enumerate(zip(gates, slopes, strict=True)):
            turned = (by_entry * gate).sum(axis=0).imag
            fields[list(self.sites[at].qubits)] = 0.5 * turned @ self._signs[at]
            # The mixer's derivative is -i/2·(J - I) times the mixer.
            mixers[self.order[at]] = 0.5 * np.sum(by_entry * (gate.sum(axis=0) - gate)).imag
        return fields, mixers

    @cached_property
    def later_edges(self) -> list[list[tuple[int, int, int]]]:
        """Return, for each site, (edge, own qubit, other qubit) of the edges that it starts."""
        later: list[list[tuple[int, int, int]]] = [[] for _ in self.sites]
        for edge, ends in enumerate(self.structure.edges):
            own, other = sorted(ends, key=self.place.__getitem__)
            later[self.place[own]].append((edge, own, other))
        return later


class CouplingSweep:
    """Write a span's couplings as a factor [state of the controls, own state] for each site."""

    def __init__(self, chain: Chain, span: Span) -> None:
        first, states = span.first, chain.states
        controls = range(first, first + span.controls)
        chosen = np.indices([states[at] for at in controls]).reshape(span.controls, -1)
        ends = np.cumsum([0, *states[first : span.last + 1]])
        self.first = first
        self._parts = [slice(*ends[at : at + 2]) for at in range(len(ends) - 1)]
        self._mask = np.ones((span.branches, ends[-1]))
        self.edges = [edge for at in controls for edge, *_ in chain.later_edges[at]]
        # Each edge's ZZ is an outer product: of a Z of the controls, and one of a single site.
        self._near = np.empty((span.branches, len(self.edges)))
        self._far = np.zeros((len(self.edges), ends[-1]), dtype=np.int8)
        row = 0
        for at, own in zip(controls, chosen, strict=True):
            self._mask[:, self._parts[at - first]] = np.eye(states[at])[own]
            for _, q, other in chain.later_edges[at]:
                self._near[:, row] = chain.spins[q][own]
                self._far[row, self._parts[chain.place[other] - first]] = chain.spins[other]
                row += 1

    def diagonals(self, couplings: np.ndarray) -> list[np.ndarray]:
        factors = self._mask * np.exp(-0.5j * ((self._near * couplings[self.edges]) @ self._far))
        return [factors[:, part] for part in self._parts]

    def gradient(self, products: Sequence[np.ndarray]) -> np.ndarray:
        """Return the gradient in the couplings `edges`, from each diagonal times its slopes."""
        return 0.5 * np.sum(self._near * (np.hstack(products).imag @ self._far.T), axis=0)
