"""Which light cones a set of terms needs, how to contract each, and what that will cost."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pace_pl.simulator.method import Cost, Limits, Pairs
from pace_pl.simulator.tensor.blocks import Blocks
from pace_pl.simulator.tensor.cones import Cone, Shape, light_cone
from pace_pl.simulator.tensor.gates import table_cost
from pace_pl.simulator.tensor.lanes import LANES
from pace_pl.simulator.tensor.program import HOPELESS, Network, bytes_needed, seconds_needed
from pace_pl.simulator.tensor.tree import Tree, affordable_tries, eliminate, improve
from pace_pl.simulator.tensor.workers import Sharing

_PLANNED_CALLS = 20  # the search for better orders may take as long as this many calls
_PLANNING_SECONDS = 2.0  # and no longer than this
_BEST_SAVING = 30  # the factor that this search can be hoped to save
_ALWAYS_PLANNED_SECONDS = 3600  # so that a refusal can say what would be needed
_MOST_SLICES = 2**16
_CALL_SECONDS = 1e-5
_PLAN_BYTES = 600  # for each tensor of a shape

Centre = tuple[int, ...]


@dataclass
class Family:
    """Cones of one shape. Fixing the variables `sliced` cuts each into jobs that fill the lanes."""

    network: Network
    tree: Tree
    cones: list[Cone] = field(default_factory=list)
    sliced: list[int] = field(default_factory=list)

    def slices(self, *more: int) -> int:
        return math.prod([self.network.states[v] for v in (*self.sliced, *more)])

    def cost(self, *more: int) -> Cost:
        """On one thread, if the variables `more` were sliced too."""
        mask = sum(self.network.masks[v] for v in (*self.sliced, *more))
        seconds = seconds_needed(self.tree, len(self.cones) * self.slices(*more), mask)
        return Cost(seconds + _CALL_SECONDS, bytes_needed(self.tree, mask))

    def slice(self, memory: int) -> None:
        """Fix one variable after another, while that pays or the workspace is too large."""
        while self.slices() < _MOST_SLICES:
            now = self.cost()
            if now.bytes <= memory and now.seconds < 5 * _CALL_SECONDS:
                return
            choices = {v: _burden(self.cost(v)) for v in self._widest_variables()}
            if not choices or (now.bytes <= memory and min(choices.values()) > 0.95 * _burden(now)):
                return
            self.sliced.append(min(choices, key=choices.__getitem__))

    def _widest_variables(self) -> list[int]:
        masks = self.network.masks
        free = ~sum(masks[v] for v in self.sliced)
        widest = max((span & free for span in self.tree.spans), key=int.bit_count)
        return [v for v, mask in enumerate(masks) if mask & widest]


def _burden(cost: Cost) -> float:
    """Time, with a mild preference for workspaces that stay in cache, and out of gigabytes."""
    return cost.seconds * max(cost.bytes, 2**20) ** 0.1 * (1 + cost.bytes / 2**32)


class ConePlan(NamedTuple):
    """It has no `families` if it is out of reach."""

    cost: Cost
    centres: list[Centre]
    families: list[Family]
    sharing: Sharing = Sharing(1, 1)


def plan_cones(blocks: Blocks, pairs: Pairs, limits: Limits) -> ConePlan:
    centres = _centres(blocks, pairs)
    patience = max(_BEST_SAVING * limits.max_seconds, _ALWAYS_PLANNED_SECONDS)
    families = _families(blocks, centres, patience)
    if not families:
        return ConePlan(HOPELESS, centres, [])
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
    """Each pair of blocks that a term joins, then each block that is in no such pair."""
    owner = blocks.of_qubit
    joined = {(owner[a], owner[b]) for a, b in pairs if owner[a] != owner[b]}
    centres = sorted({(min(ends), max(ends)) for ends in joined})
    observed = {block for centre in centres for block in centre}
    return [*centres, *((block,) for block in range(len(blocks)) if block not in observed)]


def _families(blocks: Blocks, centres: list[Centre], seconds: float) -> list[Family]:
    """The cones by shape, or none at all as soon as they are known to take over `seconds`."""
    near = blocks.neighbours
    crowd = [sum(len(near[other]) for other in around) for around in near]
    families: dict[Shape, Family] = {}
    # The most crowded cones go first, so that a hopeless circuit is known after one or two.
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
    """With all the lanes in use."""
    return seconds_needed(tree, LANES) / LANES
