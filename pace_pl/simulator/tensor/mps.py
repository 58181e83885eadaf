"""The approximate fallback: shots and expectations from a truncated matrix product state."""

import math
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pace_pl.simulator.circuit import Angles, Site
from pace_pl.simulator.method import Cost, Method, Outcome, Pairs, Task
from pace_pl.simulator.tensor.blocks import Blocks, owners, state_count
from pace_pl.simulator.tensor.chain import chain_order
from pace_pl.simulator.tensor.gates import mixer_entries
from pace_pl.simulator.tensor.matrix_state import MatrixState

_TIME_SHARE = 0.25  # of `max_seconds`, which the choice of bond aims to stay within
_LEAST_BOND = 2
_SHOTS_AT_ONCE = 2048


class _Sweep(NamedTuple):
    """The couplings from the sites `first` … `first + controls - 1` to all up to `last`."""

    first: int
    controls: int
    last: int
    branches: int  # joint states of the controls


class MatrixProduct(Method):
    """Any width and depth. Exact only while no bond is cut; `Outcome.fidelity` tells how far."""

    name = "mps"
    exact = False

    @cached_property
    def bond(self) -> int:
        """The largest bond, up to `max_bond`, that fits the limits on time and memory."""
        bond, limits = self.limits.max_bond, self.limits
        while bond > _LEAST_BOND:
            seconds, memory = self._evolution_cost(bond)
            if seconds <= _TIME_SHARE * limits.max_seconds and memory <= limits.max_memory / 2:
                break
            bond = bond * 3 // 4
        return bond

    def cost(self, task: Task) -> Cost | None:
        if task.kind not in ("sample", "expectation"):
            return None
        seconds, memory = self._evolution_cost(self.bond)
        bonds, states = self._bonds(self.bond), max(self._states)
        if task.kind == "sample":
            seconds += task.shots * states * np.sum(1e-7 + 4e-10 * bonds**2)
            memory += 4 * task.shots * self.structure.qubits
            memory += 64 * min(task.shots, _SHOTS_AT_ONCE) * states * bonds.max()
        else:
            steps = sum(
                max(others) - first + 1 for first, others in self._partners(task.pairs).items()
            )
            seconds += steps * (2e-5 + 6e-10 * states**2 * bonds.max() ** 3)
        return Cost(float(seconds), int(memory))

    def sample(self, angles: Angles, shots: int, rng: np.random.Generator) -> Outcome:
        bits = np.empty((shots, self.structure.qubits), dtype=np.uint8)
        with threadpool_limits(1, "blas"):  # threads only slow matrices this small
            state = self.evolve(angles)
            for start in range(0, shots, _SHOTS_AT_ONCE):
                part = bits[start : start + _SHOTS_AT_ONCE]
                for site, drawn in zip(self._sites, state.sample(len(part), rng).T, strict=True):
                    part[:, site.qubits] = site.states[drawn]
        return Outcome(bits, fidelity=state.fidelity)

    def expectation(self, angles: Angles, pairs: Pairs, weights: np.ndarray | None) -> Outcome:
        if weights is not None:
            raise NotImplementedError("a truncated state has no reliable gradient")
        place, spins = self._place, self._spins
        with threadpool_limits(1, "blas"):
            state = self.evolve(angles)
            joint = {
                first: state.joint_distributions(first, others)
                for first, others in self._partners(pairs).items()
            }
        values = [spins[q] @ joint[at][at].diagonal() for q, at in enumerate(place)]
        for a, b in (sorted(pair, key=place.__getitem__) for pair in pairs):
            values.append(spins[a] @ joint[place[a]][place[b]] @ spins[b])
        return Outcome(np.array(values), fidelity=state.fidelity)

    def evolve(self, angles: Angles) -> MatrixState:
        """The final state, with its sites in the order `order`."""
        state = MatrixState(self._states, self.bond)
        sweeps = self._sweeps(self.bond)
        for fields, couplings, mixers in zip(*angles, strict=True):
            for sweep in sweeps:
                state.apply_diagonals(sweep.first, self._diagonals(sweep, fields, couplings))
            stays, hops = mixer_entries(mixers[self.order], np.array(self._states))
            for at, (stay, hop) in enumerate(zip(stays, hops, strict=True)):
                state.apply_gate(at, hop + (stay - hop) * np.eye(self._states[at]))
        return state

    def _diagonals(
        self, sweep: _Sweep, fields: np.ndarray, couplings: np.ndarray
    ) -> list[np.ndarray]:
        """For each site of the sweep, its factor [state of the controls, own state]."""
        first, place, spins = sweep.first, self._place, self._spins
        controls = range(first, first + sweep.controls)
        chosen = np.indices([self._states[at] for at in controls]).reshape(sweep.controls, -1)
        turns: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((sweep.branches, 1)))
        for at, own in zip(controls, chosen, strict=True):
            for q in self._sites[at].qubits:
                turns[at] = turns[at] + fields[q] * spins[q]
                for edge, other in self._later_edges[q]:
                    turn = couplings[edge] * spins[q][own, None] * spins[other]
                    turns[place[other]] = turns[place[other]] + turn
        diagonals = [np.ones((sweep.branches, 1))] * (sweep.last - first + 1)
        for at, turn in turns.items():
            diagonals[at - first] = np.exp(-0.5j * turn)
        for at, own in zip(controls, chosen, strict=True):
            diagonals[at - first] = diagonals[at - first] * np.eye(self._states[at])[own]
        return diagonals

    def _sweeps(self, bond: int) -> list[_Sweep]:
        """More controls mean fewer sweeps but larger matrices, which pays only at small bonds."""
        most, count = (8 if bond <= 8 else 4), len(self._states)
        sweeps, first = [], 0
        while first < count:
            end = first + 1
            while end < count and math.prod(self._states[first : end + 1]) <= most:
                end += 1
            # Reaching the next controls leaves all sites before them as isometries.
            last = min(max(end, *self._reach[first:end]), count - 1)
            sweeps.append(_Sweep(first, end - first, last, math.prod(self._states[first:end])))
            first = end
        return sweeps

    def _bonds(self, bond: int) -> np.ndarray:
        """An upper bound on the bond after each site: by the cap, the ends and the couplings."""
        bits = np.log2(self._states)
        crossing = np.zeros(len(bits))
        for at, reach in enumerate(self._reach):
            crossing[at:reach] += self.structure.layers * bits[at]
        before = bits.cumsum()
        return np.exp2(
            np.minimum.reduce([before, before[-1] - before, crossing]).clip(0, np.log2(bond))
        )

    def _evolution_cost(self, bond: int) -> Cost:
        bonds, states = self._bonds(bond), np.array(self._states)
        seconds = memory = 0.0
        for first, _, last, branches in self._sweeps(bond):
            wide, own = bonds[first : last + 1], states[first : last + 1]
            products = 8e-10 * own * branches**2 * wide**3
            eigenvectors = 8e-8 * (own * wide) ** 2 + 1e-9 * (own * wide) ** 3
            seconds += np.sum(5e-5 + products + eigenvectors)
            squares = (branches * wide) ** 2
            memory = max(memory, squares.sum() + 4 * (own**2 * squares).max())
        memory += np.sum((states + 1) * bonds**2)
        return Cost(self.structure.layers * seconds, int(16 * memory) + 500 * len(states))

    def _partners(self, pairs: Pairs) -> dict[int, set[int]]:
        """For each place in the chain, itself and the later places that it is paired with."""
        partners = {at: {at} for at in range(len(self._states))}
        for a, b in pairs:
            first, second = sorted((self._place[a], self._place[b]))
            partners[first].add(second)
        return partners

    @cached_property
    def order(self) -> list[int]:
        """The sites along the chain."""
        return chain_order(Blocks(self.structure))

    @cached_property
    def _sites(self) -> list[Site]:
        return [self.structure.sites[site] for site in self.order]

    @cached_property
    def _states(self) -> list[int]:
        return [state_count(site) for site in self._sites]

    @cached_property
    def _place(self) -> list[int]:
        """Of each qubit's site in the chain."""
        return owners([site.qubits for site in self._sites])

    @cached_property
    def _spins(self) -> dict[int, np.ndarray]:
        """For each qubit, its Z in each state of its site."""
        return {
            q: 1.0 - 2.0 * bits
            for site in self._sites
            for q, bits in zip(site.qubits, site.states.T, strict=True)
        }

    @cached_property
    def _later_edges(self) -> list[list[tuple[int, int]]]:
        """For each qubit, (edge, other qubit) for the edges that it starts along the chain."""
        later: list[list[tuple[int, int]]] = [[] for _ in self._place]
        for edge, (a, b) in enumerate(self.structure.edges):
            start, end = (a, b) if self._place[a] <= self._place[b] else (b, a)
            later[start].append((edge, end))
        return later

    @cached_property
    def _reach(self) -> list[int]:
        """For each place in the chain, the furthest one that it is coupled to."""
        return [max(others) for others in self._partners(self.structure.edges).values()]
