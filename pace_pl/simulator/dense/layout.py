"""Place each amplitude in memory, and cut the state into tiles that fit in cache.

The four lanes of a pack hold two qubits, or one site of three or four states. The other sites
number the packs, smallest site first. They fall into groups, each mixed in one pass over memory.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pace_pl.simulator.circuit import Structure
from pace_pl.simulator.dense import diagonal, mixers
from pace_pl.simulator.dense.pack import LANES
from pace_pl.simulator.method import Pairs

TILE = 4096  # packs: the tiles of both vectors take half of a 1 MiB second-level cache
BLOCK = 256  # packs: a table of phases stays in the first-level cache
RUN = 4  # packs: the shortest stretch of memory worth fetching
SPARE = -1  # the site whose mixer angle is always zero


class Group(NamedTuple):
    """Describe the tiles in which some sites are mixed. The fields are arguments of the kernel."""

    bases: np.ndarray  # first pack of each tile
    offsets: np.ndarray  # of each pack in a tile, from its base
    sweeps: np.ndarray
    features: np.ndarray
    block: int


def outer_sum(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return every sum of one entry from each part. The first part varies fastest."""
    sums = np.zeros(1, np.int64)
    for part in parts:
        sums = np.add.outer(part, sums).ravel()
    return sums


def _fitting(sizes: Sequence[int], limit: float) -> int:
    """Return how many of the leading sizes have a product within the limit."""
    return int(np.searchsorted(np.cumprod(sizes, dtype=float), limit, side="right"))


class StateLayout:
    """Arrange the state of one structure in memory. Tables are built when first used."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.states = [len(site.qubits) + site.allows_empty for site in structure.sites]
        moving = sorted(
            (s for s, d in enumerate(self.states) if d > 1), key=self.states.__getitem__
        )
        qubits = [s for s in moving if self.states[s] == 2]
        fitting = [s for s in moving if self.states[s] <= LANES]
        self.lane_sites = qubits[:2] if len(qubits) > 1 else fitting[-1:]
        self.row_sites = [s for s in moving if s not in self.lane_sites]
        self.sizes = np.array([self.states[s] for s in self.row_sites], np.int64)
        self.rows = math.prod(self.sizes.tolist())
        self.features = 1 + int((self.sizes - 1).sum())
        self.entries = self.features * (self.features + 1) // 2

    @cached_property
    def places(self) -> np.ndarray:
        """Return, for each site, the step in the amplitude's index between two of its states."""
        places = np.zeros(len(self.states), np.int64)
        places[self.lane_sites] = [1, 2][: len(self.lane_sites)]
        places[self.row_sites] = LANES * np.cumprod(self.sizes) // self.sizes
        return places

    @cached_property
    def bit_places(self) -> np.ndarray:
        """Return the vector for which `bits @ bit_places` is the index of a valid string."""
        places = np.zeros(self.structure.qubits, np.int64)
        for site, place in zip(self.structure.sites, self.places, strict=True):
            places[list(site.qubits)] = place * (np.arange(len(site.qubits)) + site.allows_empty)
        return places

    def bits(self, indices: np.ndarray) -> np.ndarray:
        """Return the string of each amplitude, (len(indices), qubits)."""
        bits = np.empty((len(indices), self.structure.qubits), np.uint8)
        for s, site in enumerate(self.structure.sites):
            digits = indices % LANES if s in self.lane_sites else indices
            bits[:, site.qubits] = site.states[digits // max(self.places[s], 1) % self.states[s]]
        return bits

    @cached_property
    def spins(self) -> np.ndarray:
        """Return each Z as a linear function of the features, (qubits, features, lanes)."""
        raised = [self.places[s] * k for s in self.row_sites for k in range(1, self.states[s])]
        indices = np.add.outer([0, *raised], np.arange(LANES))
        spins = 1.0 - 2 * self.bits(indices.ravel()).T.reshape(-1, *indices.shape)
        spins[:, 1:] -= spins[:, :1]
        return spins

    @cached_property
    def groups(self) -> list[Group]:
        """Group the sites: first all the low ones that fit a tile, then the rest evenly."""
        sizes = self.sizes.tolist()
        cuts = [0, _fitting(sizes, TILE)]
        while cuts[-1] < len(sizes):
            rest = sizes[cuts[-1] :]
            passes = math.ceil(math.log(math.prod(rest), TILE / RUN) - 1e-9)
            count = min(-(-len(rest) // passes), _fitting(rest, TILE / RUN))
            cuts.append(cuts[-1] + max(count, 1))
        return [self._group(range(cuts[g], cuts[g + 1]), g == 0) for g in range(len(cuts) - 1)]

    def _group(self, mixed: range, with_lanes: bool) -> Group:
        room = TILE / math.prod(self.sizes[mixed].tolist())
        inside = [*range(_fitting(self.sizes[: mixed.start].tolist(), room)), *mixed]
        steps = [np.arange(self.states[s]) * (self.places[s] // LANES) for s in self.row_sites]
        bases = outer_sum([step for r, step in enumerate(steps) if r not in inside])
        sweeps = (self._lane_sweeps() if with_lanes else []) + self._row_sweeps(inside, mixed)
        blocked = inside[: _fitting(self.sizes[inside].tolist(), BLOCK)]
        return Group(
            bases,
            outer_sum([steps[r] for r in inside]),
            np.array(sweeps, np.int64).reshape(-1, 6),
            self._block_features(blocked),
            math.prod(self.sizes[blocked].tolist()),
        )

    def _lane_sweeps(self) -> list[tuple[int, ...]]:
        if not self.lane_sites:
            return []
        states = self.states[self.lane_sites[0]]
        kind = mixers.LANE_QUBITS if states == 2 else mixers.LANE_SITE
        return [(kind, 0, states, *[*self.lane_sites, SPARE, SPARE][:3])]

    def _row_sweeps(self, inside: list[int], mixed: range) -> list[tuple[int, ...]]:
        qubits = int((self.sizes[inside] == 2).sum())
        sweeps: list[tuple[int, ...]] = []
        at = len(inside) - len(mixed)
        while at < len(inside):
            if at < qubits >= 3:
                low = min(at, qubits - 3)
                sites = [
                    self.row_sites[inside[k]] if k >= at else SPARE for k in range(low, low + 3)
                ]
                sweeps.append((mixers.THREE_QUBITS, 2**low, 2, *sites))
                at = low + 3
            else:
                site, stride = self.row_sites[inside[at]], math.prod(self.sizes[inside[:at]])
                sweeps.append((mixers.SITE, stride, self.states[site], site, SPARE, SPARE))
                at += 1
        return sweeps

    def _first_feature(self, row_site: int) -> int:
        return 1 + int((self.sizes[:row_site] - 1).sum())

    def _block_features(self, blocked: list[int]) -> np.ndarray:
        features: list[tuple[int, ...]] = []
        span = 1
        for r in blocked:
            first, lower = self._first_feature(r), len(features)
            features += [(first + k - 1, k * span, span, lower) for k in range(1, self.sizes[r])]
            span *= self.sizes[r]
        return np.array(features, np.int64).reshape(-1, 4)

    @cached_property
    def start(self) -> np.ndarray:
        """Return the uniform state as a product form, with an S gate on each two-state site."""
        form = np.ones((self.entries, LANES), complex)
        lanes = [self.states[s] for s in self.lane_sites]
        form[0] = (np.arange(LANES) < math.prod(lanes)) / math.sqrt(math.prod(lanes) * self.rows)
        if 2 in lanes:
            form[0] *= [1, 1j, 1j, -1]
        sweeps = np.concatenate([group.sweeps for group in self.groups])
        turned = set(sweeps[sweeps[:, 0] == mixers.THREE_QUBITS, 3:].ravel().tolist())
        for r, site in enumerate(self.row_sites):
            if site in turned:
                feature = self._first_feature(r)
                form[feature * (feature + 1) // 2] = 1j
        return form


class TermForms:
    """Convert between Z and ZZ terms and the quadratic forms that the kernels use.

    The terms are Z on every qubit, then ZZ on each pair.
    """

    def __init__(self, layout: StateLayout, pairs: Pairs) -> None:
        spins = layout.spins
        one = np.zeros_like(spins[0])
        one[0] = 1
        factors = [(spin, one) for spin in spins] + [(spins[a], spins[b]) for a, b in pairs]
        forms = np.array([_product(a, b) for a, b in factors])
        used = forms.any(axis=2)
        self._links = np.ascontiguousarray(np.argwhere(used))
        self._values = np.repeat(forms[used], 2, axis=1)  # for real and imaginary parts alike
        self._count, self._entries = used.shape

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the form of each weighted sum of the terms, (sums, entries, 8)."""
        rows = np.array(coefficients, float, order="C").reshape(-1, self._count)
        forms = np.zeros((len(rows), self._entries, 2 * LANES))
        diagonal.expand(rows, self._links, self._values, forms)
        return forms

    def contract(self, moments: np.ndarray) -> np.ndarray:
        """Turn moments of the features, (..., entries, 8), into those of the terms."""
        rows = np.ascontiguousarray(moments).reshape(-1, self._entries, 2 * LANES)
        terms = np.zeros((len(rows), self._count))
        diagonal.contract(rows, self._links, self._values, terms)
        return terms.reshape(*moments.shape[:-2], self._count)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the lower triangle of the product of two linear functions of the features."""
    outer = a[:, None] * b
    form = outer + outer.swapaxes(0, 1)
    each = np.arange(len(a))
    form[each, each] = 0
    form[:, 0] += a * b  # a feature is its own square
    return form[np.tri(len(a), dtype=bool)]
