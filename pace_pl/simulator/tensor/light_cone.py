"""Compute exact expectations at any depth, each from the gates in its light cone.

A block at distance r from the cone's centre matters only for its first p - r mixers: all later
gates on it cancel between bra and ket. So it has a ket and a bra variable before each of those
mixers, and one variable that both share after the last. Layers with no couplings do not widen the
cone.

All the terms on one pair of blocks share a cone. Their weighted sum is one small tensor in its
network, and the derivative with respect to that tensor is the pair's joint distribution. So one
contraction and its reverse sweep give every term's value and the whole gradient.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pace_pl.simulator.circuit import Angles, Structure
from pace_pl.simulator.method import (
    Limits,
    Method,
    MethodResult,
    Pairs,
    SimulationCost,
    SimulationTask,
)
from pace_pl.simulator.tensor.blocks import Blocks
from pace_pl.simulator.tensor.gate_table import (
    GateTable,
    Source,
    matrix_source,
    offsets,
    table_cost,
    term_matrix,
)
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


class Shape(NamedTuple):
    """Describe a cone without the names of its blocks. Cones of one shape share one plan."""

    centre: int  # how many blocks are observed; they come first
    states: tuple[int, ...]
    mixers: tuple[int, ...]  # how many of each block's mixers matter
    links: tuple[tuple[int, int, int], ...]  # layer, block, block

    def network(self) -> TensorNetwork:
        """Return the tensors in the order of `Cone.sources`: observable, rim, ket, bra."""
        states: list[int] = []
        kets, bras = [], []
        for count, mixers in zip(self.states, self.mixers, strict=True):
            first = len(states)
            states += [count] * (2 * mixers + 1)
            kets.append(range(first, first + mixers + 1))
            bras.append(range(first + 2 * mixers, first + mixers - 1, -1))
        tensors = [tuple(ket[-1] for ket in kets[: self.centre])]
        tensors += [(ket[0],) for ket in kets if len(ket) == 1]
        for side in kets, bras:
            tensors += [(line[at + 1], line[at]) for line in side for at in range(len(line) - 1)]
            tensors += [(side[u][at], side[v][at]) for at, u, v in self.links]
        return TensorNetwork(states, tensors)


class Cone(NamedTuple):
    members: tuple[int, ...]  # blocks, in the order of the shape
    shape: Shape

    def sources(self, gates: GateTable, observables: dict[tuple[int, ...], int]) -> list[Source]:
        """Locate each tensor in a table of gates, their conjugates, `rim` and observables."""
        members, shape, states = self.members, self.shape, gates.blocks.states
        centre = members[: shape.centre]
        start = 2 * gates.size + len(states) + observables[tuple(sorted(centre))]
        u, v = centre[0], centre[-1]
        sources = [matrix_source(start, u, v, states) if u != v else (start, 1, 0, 0)]
        lines = list(zip(members, shape.mixers, strict=True))
        sources += [(2 * gates.size + v, 0, 0, 0) for v, mixers in lines if not mixers]
        for shift in 0, gates.size:
            sources += [gates.step(at, v, shift) for v, mixers in lines for at in range(mixers)]
            sources += [gates.link(at, members[u], members[v], shift) for at, u, v in shape.links]
        return sources


def rim(blocks: Blocks) -> np.ndarray:
    """Return the probability of each state of a block that no mixer has touched."""
    return 1 / np.array(blocks.states)


def light_cone(blocks: Blocks, centre: tuple[int, ...]) -> Cone:
    near = blocks.neighbours

    def degree(block: int) -> int:  # ordering by it makes equal cones come out equal more often
        return len(near[block])

    members = sorted(centre, key=degree)
    place = {block: index for index, block in enumerate(members)}
    mixers = [blocks.structure.layers] * len(members)
    links = []
    for index, block in enumerate(members):  # breadth first: the list grows as it is read
        coupled = [at for at in range(mixers[index]) if at not in blocks.structure.uncoupled]
        if not coupled:
            break
        for other in sorted(near[block], key=degree):
            if other not in place:
                place[other] = len(members)
                members.append(other)
                mixers.append(coupled[-1])
            if place[other] > index:
                links += [(layer, index, place[other]) for layer in coupled]
    states = tuple(blocks.states[block] for block in members)
    return Cone(tuple(members), Shape(len(centre), states, tuple(mixers), tuple(sorted(links))))


_PLANNED_CALLS = 20  # the search for better orders may take as long as this many calls
_PLANNING_SECONDS = 2.0  # and no longer than this
_BEST_SAVING = 30  # the largest factor that this search is likely to save
_ALWAYS_PLANNED_SECONDS = 3600  # so that a refusal can say what would be needed
_MOST_SLICES = 2**16
_CALL_SECONDS = 1e-5
_PLAN_BYTES = 600  # for each tensor of a shape

Centre = tuple[int, ...]


@dataclass
class Family:
    """Hold cones of one shape. Fixing the `sliced` variables cuts each into jobs for the lanes."""

    network: TensorNetwork
    tree: Tree
    cones: list[Cone] = field(default_factory=list)
    sliced: list[int] = field(default_factory=list)

    def slices(self, *more: int) -> int:
        return math.prod([self.network.states[v] for v in (*self.sliced, *more)])

    def cost(self, *more: int) -> SimulationCost:
        """Return the cost on one thread, if the variables `more` were sliced too."""
        mask = sum(self.network.masks[v] for v in (*self.sliced, *more))
        seconds = seconds_needed(self.tree, len(self.cones) * self.slices(*more), mask)
        return SimulationCost(seconds + _CALL_SECONDS, bytes_needed(self.tree, mask))

    def slice(self, memory: int) -> None:
        """Fix one variable after another, while that saves time or the workspace is too large."""
        while self.slices() < _MOST_SLICES:
            now = self.cost()
            if now.bytes <= memory and now.seconds < 5 * _CALL_SECONDS:
                return
            choices = {v: _weighted_seconds(self.cost(v)) for v in self._widest_variables()}
            if not choices or (
                now.bytes <= memory and min(choices.values()) > 0.95 * _weighted_seconds(now)
            ):
                return
            self.sliced.append(min(choices, key=choices.__getitem__))

    def _widest_variables(self) -> list[int]:
        masks = self.network.masks
        free = ~sum(masks[v] for v in self.sliced)
        widest = max((span & free for span in self.tree.spans), key=int.bit_count)
        return [v for v, mask in enumerate(masks) if mask & widest]


def _weighted_seconds(cost: SimulationCost) -> float:
    """Return the time, with a mild penalty for workspaces beyond the cache, or of gigabytes."""
    return cost.seconds * max(cost.bytes, 2**20) ** 0.1 * (1 + cost.bytes / 2**32)


class ConePlan(NamedTuple):
    """Hold the cones that some terms need. `families` is empty if they are out of reach."""

    cost: SimulationCost
    centres: list[Centre]
    families: list[Family]
    sharing: Sharing = Sharing(1, 1)


def plan_cones(blocks: Blocks, pairs: Pairs, limits: Limits) -> ConePlan:
    centres = _centres(blocks, pairs)
    patience = max(_BEST_SAVING * limits.max_seconds, _ALWAYS_PLANNED_SECONDS)
    families = _families(blocks, centres, patience)
    if not families:
        return ConePlan(OUT_OF_REACH, centres, [])
    seconds, held, *_ = table_cost(blocks, copies=16)
    held += _PLAN_BYTES * sum(family.tree.leaves for family in families)
    # If not even the plan fits, cost a workspace of its own size: the refusal names a usable cap.
    room = limits.max_memory - held if held < limits.max_memory else held

    times = [len(family.cones) * _seconds_per_cone(family.tree) for family in families]
    calls = min(_PLANNED_CALLS, _PLANNING_SECONDS / sum(times))
    for family, time in zip(families, times, strict=True):
        tries = affordable_tries(family.tree, calls * time)
        family.tree = improve(family.tree, family.network.masks, family.network.tensors, tries)
        family.slice(room)

    costs = [family.cost() for family in families]
    serial, largest = sum(cost.seconds for cost in costs), max(cost.bytes for cost in costs)
    batches = sum(math.ceil(len(family.cones) * family.slices() / LANES) for family in families)
    sharing = Sharing.of(serial - _CALL_SECONDS * len(costs), batches, room // largest)
    cost = sharing.cost(seconds, serial, held + sharing.threads * largest)
    return ConePlan(cost, centres, families, sharing)


def _centres(blocks: Blocks, pairs: Pairs) -> list[Centre]:
    """Return each pair of blocks that a term joins, then each block that is in no such pair."""
    owner = blocks.of_qubit
    joined = {(owner[a], owner[b]) for a, b in pairs if owner[a] != owner[b]}
    centres = sorted({(min(ends), max(ends)) for ends in joined})
    observed = {block for centre in centres for block in centre}
    return [*centres, *((block,) for block in range(len(blocks)) if block not in observed)]


def _families(blocks: Blocks, centres: list[Centre], seconds: float) -> list[Family]:
    """Group the cones by shape. Return none as soon as they are known to exceed `seconds`."""
    near = blocks.neighbours
    crowd = [sum(len(near[other]) for other in around) for around in near]
    families: dict[Shape, Family] = {}
    # The most crowded cones go first, so that a circuit out of reach is found early.
    for centre in sorted(centres, key=lambda centre: -sum(crowd[v] for v in centre)):
        cone = light_cone(blocks, centre)
        if cone.shape not in families:
            network = cone.shape.network()
            tree = eliminate(network.masks, network.tensors)
            if tree is None:
                return []
            families[cone.shape] = Family(network, tree)
        families[cone.shape].cones.append(cone)
        seconds -= _seconds_per_cone(families[cone.shape].tree)
        if seconds < 0:
            return []
    return list(families.values())


def _seconds_per_cone(tree: Tree) -> float:
    """Return the time of one cone when all the lanes are in use."""
    return seconds_needed(tree, LANES) / LANES


_KEPT_PLANS = 8  # sets of pairs


class _Runner:
    """Run a plan of cones on the interpreter."""

    def __init__(self, blocks: Blocks, pairs: Pairs, plan: ConePlan) -> None:
        assert plan.families, "only tasks of finite cost are run"
        self._gates, self._rim = GateTable(blocks), rim(blocks)
        observables, entries = offsets(plan.centres, blocks.states)
        self._terms = term_matrix(*_diagonals(blocks, pairs, observables), entries)
        self._terms_by_entry = self._terms.T.tocsr()
        self._queues: list[list[tuple[ContractionProgram, Jobs, Jobs, range]]]
        self._sharing, self._slots, portions = plan.sharing, 0, plan.sharing.portions
        self._queues, loads = [[] for _ in range(portions)], [0.0] * portions
        whole = sum(family.cost().seconds for family in plan.families)
        for family in sorted(plan.families, key=lambda family: -family.cost().seconds):
            program = ContractionProgram(family.network, family.tree, family.sliced)
            sources = np.array([cone.sources(self._gates, observables) for cone in family.cones])
            lengths = [family.network.states[v] for v in family.sliced]
            digits = np.array(list(np.ndindex(*lengths)), dtype=np.int16)
            value = Jobs(program.sweep([0]), sources, digits)
            gradient = Jobs(program.sweep(range(family.tree.leaves)), sources, digits)
            jobs, seconds = len(sources) * len(digits), family.cost().seconds
            self._slots = max(self._slots, 2 * program.slots)
            parts = min(portions, math.ceil(4 * portions * seconds / whole))
            for part in range(parts):
                if span := share(jobs, part, parts, LANES):
                    idlest = loads.index(min(loads))
                    self._queues[idlest].append((program, value, gradient, span))
                    loads[idlest] += seconds * len(span) / jobs

    def __call__(self, angles: Angles, weights: np.ndarray | None) -> MethodResult:
        ket, pull_back = self._gates.table(angles)
        terms, entries = self._terms.shape
        observables = self._terms_by_entry @ (np.zeros(terms) if weights is None else weights)
        table = np.concatenate([ket, ket.conj(), self._rim, observables])

        def work(portion: int, space: np.ndarray) -> np.ndarray:
            slopes = np.zeros_like(table)
            for program, value, gradient, span in self._queues[portion]:
                program.run(value if weights is None else gradient, span, table, slopes, space)
            return slopes

        slopes = self._sharing.total(work, self._slots)
        values = self._terms @ slopes[-entries:].real
        if weights is None:
            return MethodResult(values)
        return MethodResult(
            values, pull_back(slopes[: len(ket)] + slopes[len(ket) : 2 * len(ket)].conj())
        )


def _diagonals(
    blocks: Blocks, pairs: Pairs, observables: dict[tuple[int, ...], int]
) -> tuple[list[np.ndarray], list[int]]:
    """Return each term's diagonal over its cone's centre. A one-block term joins any cone."""
    home = {block: centre for centre in observables for block in centre}
    diagonals, starts = [], []
    for qubits in [*((q,) for q in range(blocks.structure.qubits)), *pairs]:
        touched, diagonal = blocks.term(qubits)
        centre = touched if touched[1:] else home[touched[0]]
        if centre != touched and centre[0] == touched[0]:
            diagonal = np.repeat(diagonal, blocks.states[centre[1]])
        elif centre != touched:
            diagonal = np.tile(diagonal, blocks.states[centre[0]])
        diagonals.append(diagonal)
        starts.append(observables[centre])
    return diagonals, starts


class LightCone(Method):
    """Its cost is linear in the terms, and exponential in the treewidth of their light cones."""

    name = "light-cone"

    def __init__(self, structure: Structure, limits: Limits) -> None:
        super().__init__(structure, limits)
        self._plan = lru_cache(_KEPT_PLANS)(lambda pairs: plan_cones(self._blocks, pairs, limits))
        self._runner = lru_cache(_KEPT_PLANS)(
            lambda pairs: _Runner(self._blocks, pairs, self._plan(pairs))
        )

    def cost(self, task: SimulationTask) -> SimulationCost | None:
        return self._plan(task.pairs).cost if task.kind == "expectation" else None

    def expectation(self, angles: Angles, pairs: Pairs, weights: np.ndarray | None) -> MethodResult:
        return self._runner(pairs)(angles, weights)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.structure)
