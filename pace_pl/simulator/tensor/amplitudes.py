"""Exact shots and likelihoods from single amplitudes, with no state vector.

An amplitude is a sum over one hidden copy of the coupling graph per layer. The sampler is that of
Bravyi, Gosset and Liu (2022): start from uniform states; phases leave a shot as it is; after each
mixer, redraw that block from the amplitudes of the circuit so far, with all other blocks fixed.

Redraws cost about three contractions. Where one block, the *hub*, lies in all the largest products,
it is redrawn last. Until then it is fixed, so those products are small. Its own redraw costs one.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pace_pl.simulator.circuit import Angles, Structure
from pace_pl.simulator.method import (
    REFERENCE_CORES,
    Limits,
    Method,
    MethodResult,
    SimulationCost,
    SimulationTask,
)
from pace_pl.simulator.tensor import interpreter as vm
from pace_pl.simulator.tensor.blocks import Blocks
from pace_pl.simulator.tensor.gate_table import GateTable, table_cost
from pace_pl.simulator.tensor.lanes import LANES
from pace_pl.simulator.tensor.program import (
    OUT_OF_REACH,
    ContractionProgram,
    Jobs,
    TensorNetwork,
    bytes_needed,
    seconds_needed,
)
from pace_pl.simulator.tensor.tree import Tree, affordable_tries, eliminate, improve
from pace_pl.simulator.tensor.workers import Sharing, share

_PLANNED_SHOTS = 1000  # the search for an order may take as long as this many shots
_PLANNING_SECONDS = 0.6  # and no longer than this
_NO_DEEPER = 2**28  # multiplications in one amplitude; past it, a further layer is out of reach
_WORTH_A_HUB = 2**23  # multiplications in one amplitude


class _Round(NamedTuple):
    """Hold the steps that redraw some of the blocks."""

    program: ContractionProgram
    steps: np.ndarray
    sources: np.ndarray


class _Prefix:
    """Compute the amplitudes after the first few layers. Leaf v holds the result of block v."""

    def __init__(self, network: TensorNetwork, tree: Tree, gates: GateTable, layers: int) -> None:
        blocks = gates.blocks
        n = len(blocks)
        results = range(layers * n, (layers + 1) * n)
        self.program = ContractionProgram(network, tree, results)
        sources = [gates.step(at, v) for at in reversed(range(layers)) for v in range(n)]
        sources += [gates.link(at, u, v) for at, u, v in _links(blocks, layers)]
        self.sources = np.array([[*sources, (gates.size, 0, 0, 0)]])

        def redraws(program: ContractionProgram, drawn: list[int], undrawn: list[int]) -> _Round:
            # Until a block is redrawn, its last step is the identity matrix that follows the gates.
            waiting = self.sources.copy()
            waiting[0, undrawn, vm.START] = gates.size
            waiting[0, undrawn, vm.ROW_STRIDE] = max(blocks.states)
            return _Round(program, program.redraws(drawn), waiting)

        every, self.hub = list(range(n)), _hub(network, tree, n)
        if self.hub is None:
            self.rounds = [redraws(self.program, every, every)]
        else:
            hub = self.hub % n
            pinned = ContractionProgram(network, tree, [*results, self.hub])
            others = [v for v in every if v != hub]
            self.rounds = [redraws(pinned, others, every), redraws(self.program, [hub], [hub])]
        self.value = self.program.sweep((), logarithm=True)
        self.gradient = self.program.sweep(range(len(sources)), logarithm=True)


def _hub(network: TensorNetwork, tree: Tree, blocks: int) -> int | None:
    """Return the variable before a last mixer that saves most of the work if fixed, or None."""
    if tree.work() < _WORTH_A_HUB:
        return None
    widest = max(tree.spans, key=int.bit_count)
    last = range(len(network.states) - 2 * blocks, len(network.states) - blocks)
    works = {v: tree.work(network.masks[v]) for v in last if network.masks[v] & widest}
    hub = min(works, key=works.__getitem__, default=None)
    return hub if hub is not None and works[hub] < tree.work() / 3 else None


def _sampling_seconds(network: TensorNetwork, tree: Tree, blocks: int, shots: int) -> float:
    hub, seconds = _hub(network, tree, blocks), seconds_needed(tree, shots)
    return seconds if hub is None else seconds / 3 + seconds_needed(tree, shots, network.masks[hub])


def _links(blocks: Blocks, layers: int) -> list[tuple[int, int, int]]:
    """Return (layer, block, block) for the couplings of the first few layers."""
    coupled = (at for at in range(layers) if at not in blocks.structure.uncoupled)
    return [(at, u, v) for at in coupled for u, v in blocks.links]


def _network(blocks: Blocks, layers: int) -> TensorNetwork:
    """Return the network in which variable l·n + v is the state of block v after l layers."""
    n = len(blocks)
    tensors = [((at + 1) * n + v, at * n + v) for at in reversed(range(layers)) for v in range(n)]
    tensors += [(at * n + u, at * n + v) for at, u, v in _links(blocks, layers)]
    # The last tensor is the number 1, so that even a lone block has a product to compute.
    return TensorNetwork(blocks.states * (layers + 1), [*tensors, ()])


class Amplitudes(Method):
    """Its cost is linear in shots and width, and exponential in depth times the treewidth."""

    name = "amplitude"

    def __init__(self, structure: Structure, limits: Limits) -> None:
        super().__init__(structure, limits)
        self._plans: dict[int, tuple[TensorNetwork, Tree | None]] = {}
        self._prefixes: dict[int, _Prefix] = {}

    def cost(self, task: SimulationTask) -> SimulationCost | None:
        return self.bid(task, math.inf)

    def bid(self, task: SimulationTask, to_beat: float) -> SimulationCost | None:
        if task.kind not in ("sample", "likelihood"):
            return None
        layers = self.structure.layers
        serial, held, *_ = table_cost(self._blocks, copies=8)
        held += task.shots * (10 * len(self._blocks) + 4 * self.structure.qubits)
        workspace, shared, sharing = 0, 0.0, Sharing(1, 1)
        # Shallow prefixes first: once one is out of reach, the deeper ones need no plan.
        for depth in range(1, layers + 1):
            network, tree = self._plan(depth)
            if tree is None:
                return OUT_OF_REACH
            sharing = self._sharing(tree, task.shots)
            if task.kind == "sample":
                shared += _sampling_seconds(network, tree, len(self._blocks), task.shots)
            elif depth == layers:
                shared += seconds_needed(tree, task.shots)
            # On a thin graph every depth is in reach, and planning them all takes minutes.
            if max(shared, seconds_needed(tree, task.shots)) > REFERENCE_CORES * to_beat:
                return None
            workspace = max(workspace, sharing.threads * bytes_needed(tree))
            if depth < layers and tree.work() > _NO_DEEPER:
                return OUT_OF_REACH
        return sharing.cost(serial, shared, held + workspace)

    def sample(self, angles: Angles, shots: int, rng: np.random.Generator) -> MethodResult:
        table, _ = self._gates.table(angles)
        table = np.concatenate([table, self._identity])
        blocks = self._blocks
        states = rng.integers(blocks.states, size=(shots, len(blocks)), dtype=np.int16)
        for depth in range(1, self.structure.layers + 1):
            prefix, chances = self._prefix(depth), rng.random(states.shape)
            if prefix.hub is not None:  # its state so far is one more digit
                states = np.column_stack([states, states[:, prefix.hub % len(blocks)]])
            for program, steps, sources in prefix.rounds:
                self._run(program, Jobs(steps, sources, states, chances), table)
            states = np.ascontiguousarray(states[:, : len(blocks)])
        return MethodResult(blocks.to_bits(states))

    def likelihood(
        self, angles: Angles, bits: np.ndarray, weights: np.ndarray | None
    ) -> MethodResult:
        table, pull_back = self._gates.table(angles)
        prefix = self._prefix(self.structure.layers)
        numbers = np.zeros((len(bits), 2))
        numbers[:, 0] = 0 if weights is None else weights
        steps = prefix.value if weights is None else prefix.gradient
        jobs = Jobs(steps, prefix.sources, self._blocks.to_states(bits), numbers)
        slopes = self._run(prefix.program, jobs, np.concatenate([table, self._identity]))
        return MethodResult(
            numbers[:, 1], None if weights is None else pull_back(slopes[: len(table)])
        )

    def _run(self, program: ContractionProgram, jobs: Jobs, table: np.ndarray) -> np.ndarray:
        shots = len(jobs.digits)
        sharing = self._sharing(program.tree, shots)

        def work(portion: int, space: np.ndarray) -> np.ndarray:
            slopes = np.zeros_like(table)
            program.run(jobs, share(shots, portion, sharing.portions, LANES), table, slopes, space)
            return slopes

        return sharing.total(work, 2 * program.slots)

    def _sharing(self, tree: Tree, shots: int) -> Sharing:
        fitting = self.limits.max_memory // (2 * bytes_needed(tree))
        return Sharing.of(seconds_needed(tree, shots), math.ceil(shots / LANES), fitting)

    def _plan(self, depth: int) -> tuple[TensorNetwork, Tree | None]:
        if depth not in self._plans:
            network, results = _network(self._blocks, depth), depth * len(self._blocks)
            hidden = [[v for v in axes if v < results] for axes in network.tensors]
            tree = eliminate(network.masks, hidden)
            if tree is not None:
                seconds = min(seconds_needed(tree, _PLANNED_SHOTS), _PLANNING_SECONDS)
                tree = improve(tree, network.masks, hidden, affordable_tries(tree, seconds))
            self._plans[depth] = network, tree
        return self._plans[depth]

    def _prefix(self, depth: int) -> _Prefix:
        if depth not in self._prefixes:
            network, tree = self._plan(depth)
            assert tree is not None, "only tasks of finite cost are run"
            self._prefixes[depth] = _Prefix(network, tree, self._gates, depth)
        return self._prefixes[depth]

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.structure)

    @cached_property
    def _gates(self) -> GateTable:
        return GateTable(self._blocks)

    @cached_property
    def _identity(self) -> np.ndarray:
        return np.eye(max(self._blocks.states)).ravel()
