"""Simulate a component by holding all of its amplitudes."""

import math
from functools import cached_property, lru_cache

import numpy as np

from pace_pl.simulator.circuit import Angles, Structure
from pace_pl.simulator.dense import diagonal, kernel, passes
from pace_pl.simulator.dense.layout import TILE, StateLayout, TermForms, outer_sum
from pace_pl.simulator.dense.pack import LANES
from pace_pl.simulator.method import (
    REFERENCE_CORES,
    Limits,
    Method,
    MethodResult,
    Pairs,
    SimulationCost,
    SimulationTask,
)

_PACK_BYTES = 16 * LANES
_BATCH_BYTES = 2**22  # of phase tables for the points that one kernel call takes
_SECONDS_PER_SWEEP = 4.5e-10  # for one pack and one qubit, going forward on two cores
_SECONDS_PER_CALL = 1e-4
_MOST_USEFUL_THREADS = 8  # assumed: beyond them, the passes wait for memory
_NO_PACKS = np.empty((0, 0, 2 * LANES))


class Dense(Method):
    """This method is exact for every task. A gradient takes two state vectors at any depth."""

    name = "dense"

    def __init__(self, structure: Structure, limits: Limits) -> None:
        super().__init__(structure, limits)
        self._layout = StateLayout(structure)
        self._terms = lru_cache(maxsize=8)(lambda pairs: TermForms(self._layout, pairs))

    def cost(self, task: SimulationTask) -> SimulationCost:
        layout, layers = self._layout, self.structure.layers
        vectors, sweeps = (1, 1) if task.kind == "sample" else (2, 4)
        tables = 3 * (layers + 1) * layout.entries
        size = _PACK_BYTES * (vectors * layout.rows + 2 * min(layout.rows, TILE) + tables)
        size += task.shots * (self.structure.qubits + 32)
        # A larger site costs as much as three qubits, and a layer's phases as much as eight.
        width = sum(1 if states == 2 else 3 for states in layout.states) + 8
        work = (sweeps * layers + 1) * width * _SECONDS_PER_SWEEP
        seconds = work * layout.rows if layout.rows < 2**900 else math.inf
        serial = _SECONDS_PER_CALL + 2e-7 * task.shots
        if layout.rows <= TILE or math.isinf(seconds):
            return SimulationCost(serial + seconds, size)
        threads = max(REFERENCE_CORES, min(layout.rows // TILE, _MOST_USEFUL_THREADS))
        return SimulationCost(serial + seconds, size, REFERENCE_CORES * seconds, threads)

    def expectation(self, angles: Angles, pairs: Pairs, weights: np.ndarray | None) -> MethodResult:
        batch = None if weights is None else weights[None]
        return self.expectations(_as_batch(angles), pairs, batch).point(0)

    def expectations(
        self, angles: Angles, pairs: Pairs, weights: np.ndarray | None
    ) -> MethodResult:
        layout, points = self._layout, len(angles.fields)
        one_tile = len(layout.groups) == 1
        table_bytes = _PACK_BYTES * layout.entries * self.structure.layers
        step = max(1, _BATCH_BYTES // table_bytes) if one_tile else 1
        vectors = _NO_PACKS if one_tile else passes.aligned(1 + (weights is not None), layout.rows)
        outcomes = []
        for first in range(0, points, step):
            some = slice(first, first + step)
            chosen = None if weights is None else weights[some]
            batch = Angles(*(part[some] for part in angles))
            outcomes.append(self._measure(batch, self._terms(pairs), chosen, vectors))
        return MethodResult.joined(outcomes)

    def likelihood(
        self, angles: Angles, bits: np.ndarray, weights: np.ndarray | None
    ) -> MethodResult:
        inputs, vectors = self._evolve(angles, vectors=1 + (weights is not None))
        indices = bits @ self._layout.bit_places
        amplitudes = vectors[0, indices]
        with np.errstate(divide="ignore", invalid="ignore"):
            values = 2 * np.log(np.abs(amplitudes))
            if weights is None:
                return MethodResult(values)
            vectors[1] = 0
            np.add.at(vectors[1], indices, weights / amplitudes.conj())
        return MethodResult(values, self._sweep_back(inputs))

    def probabilities(
        self, angles: Angles, qubits: tuple[int, ...], weights: np.ndarray | None
    ) -> MethodResult:
        inputs, vectors = self._evolve(angles, vectors=1 + (weights is not None))
        low, high = self._outcomes(qubits)
        values = np.zeros(2 ** len(qubits))
        kernel.add_marginal(vectors[0], low, high, values)
        if weights is None:
            return MethodResult(values)
        kernel.weigh(vectors[0], low, high, np.array(weights, float), vectors[1])
        return MethodResult(values, self._sweep_back(inputs))

    def sample(self, angles: Angles, shots: int, rng: np.random.Generator) -> MethodResult:
        _, vectors = self._evolve(angles, vectors=1)
        indices = np.empty(shots, np.int64)
        kernel.locate(vectors[0], np.sort(rng.random(shots)), indices)
        return MethodResult(self._layout.bits(rng.permutation(indices)))

    @cached_property
    def _gates(self) -> TermForms:
        return self._terms(self.structure.edges)

    def _inputs(self, batch: Angles, observables: np.ndarray, vectors: np.ndarray) -> passes.Inputs:
        phases = self._gates.expand(np.concatenate([batch.fields, batch.couplings], axis=-1))
        diagonal.exponentiate(phases.reshape(-1))
        phases.view(complex)[:: self.structure.layers] *= self._layout.start
        mixers = np.zeros((*batch.mixers.shape[:2], len(self.structure.sites) + 1))
        mixers[..., :-1] = batch.mixers
        return passes.Inputs(phases, observables, mixers, vectors)

    def _run(
        self, inputs: passes.Inputs, *, forward: bool, measure: bool, back: bool
    ) -> tuple[np.ndarray, Angles | None]:
        """Return the measured moments and the gradient, each with its batch axis."""
        groups, layers = len(self._layout.groups), self.structure.layers
        plan = passes.schedule(groups, layers, forward=forward, measure=measure, back=back)
        moments, slopes = passes.run(self._layout, plan, inputs)
        if not back:
            return moments[:, -1], None
        phases, qubits = self._gates.contract(moments[:, :-1]), self.structure.qubits
        return moments[:, -1], Angles(phases[..., :qubits], phases[..., qubits:], slopes[..., :-1])

    def _measure(
        self, batch: Angles, terms: TermForms, weights: np.ndarray | None, vectors: np.ndarray
    ) -> MethodResult:
        inputs = self._inputs(
            batch, _NO_PACKS if weights is None else terms.expand(weights), vectors
        )
        moments, gradient = self._run(inputs, forward=True, measure=True, back=weights is not None)
        return MethodResult(terms.contract(moments), gradient)

    def _evolve(self, angles: Angles, *, vectors: int) -> tuple[passes.Inputs, np.ndarray]:
        """Leave the final state in the first vector, and return all the vectors as amplitudes."""
        memory = passes.aligned(vectors, self._layout.rows)
        inputs = self._inputs(_as_batch(angles), _NO_PACKS, memory)
        self._run(inputs, forward=True, measure=False, back=False)
        return inputs, memory.view(complex).reshape(vectors, -1)

    def _sweep_back(self, inputs: passes.Inputs) -> Angles | None:
        return (
            MethodResult(*self._run(inputs, forward=False, measure=False, back=True))
            .point(0)
            .gradient
        )

    def _outcomes(self, qubits: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return two short tables whose outer sum is each amplitude's outcome on these qubits."""
        layout = self._layout
        worth = np.zeros(self.structure.qubits, np.int64)
        worth[list(qubits)] = 2 ** np.arange(len(qubits))[::-1]
        parts = [layout.bits(np.arange(LANES)) @ worth]
        for s in layout.row_sites:
            site = self.structure.sites[s]
            outcomes = site.states @ worth[list(site.qubits)]
            parts.append(outcomes - outcomes[0])
        half = len(parts) // 2 + 1
        return outer_sum(parts[:half]), outer_sum(parts[half:])


def _as_batch(angles: Angles) -> Angles:
    return Angles(*(part[None] for part in angles))
