"""Find a good order in which to multiply the tensors of a network.

A set of variables is an integer in which a variable of d states owns ⌈log2 d⌉ bits, so a tensor
has at most `2 ** bit_count` entries. The search is seeded and counts steps, not seconds: the
same network always gets the same tree, and so the same seed gets the same shots.
"""

import heapq
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

WIDEST = 34  # bits in one product; past this a network is out of reach and the search stops
_OVERHEAD = 32  # the fixed cost of a product, in multiplications
_PER_ENTRY = 2  # storing a result, in multiplications
_PARTNERS = 16  # tried for each product
_MOST_TRIES = 40
_SWEEPS_PER_TRY = 10
_SECONDS_PER_TENSOR = 4e-5  # in one try


@dataclass
class Tree:
    """Tensors 0 … leaves - 1 are given. Each later one is the product of two `children`."""

    variables: list[int]  # of each tensor
    children: list[tuple[int, int]]  # of tensor leaves + i; the last is the root
    _totals: dict[int, tuple[int, int]] = field(default_factory=dict, init=False)

    @property
    def leaves(self) -> int:
        return len(self.variables) - len(self.children)

    @cached_property
    def spans(self) -> list[int]:
        """Return the variables that each product loops over."""
        return [self.variables[a] | self.variables[b] for a, b in self.children]

    def work(self, without: int = 0) -> int:
        """Return the multiplications in one contraction, with the variables `without` fixed."""
        multiplications, entries = self._total(without)
        return multiplications + _PER_ENTRY * entries + _OVERHEAD * len(self.children)

    def entries(self, without: int = 0) -> int:
        """Return the number of entries in all the tensors together."""
        return self._total(without)[1]

    def _total(self, without: int) -> tuple[int, int]:
        if without not in self._totals:
            kept = ~without
            self._totals[without] = (
                sum([1 << (span & kept).bit_count() for span in self.spans]),
                sum([1 << (mask & kept).bit_count() for mask in self.variables]),
            )
        return self._totals[without]


def variable_masks(states: Sequence[int]) -> list[int]:
    """Return the bits that each variable owns."""
    masks, used = [], 0
    for count in states:
        width = max(1, (count - 1).bit_length())
        masks.append(((1 << width) - 1) << used)
        used += width
    return masks


def eliminate(
    masks: Sequence[int], tensors: Sequence[Sequence[int]], bias: Sequence[float] | None = None
) -> Tree | None:
    """Sum out one variable at a time, least fill-in first. `tensors` lists each one's variables."""
    order = _elimination_order(masks, tensors, bias or [1.0] * len(masks))
    if order is None:
        return None
    rank = {variable: place for place, variable in enumerate(order)}
    tree = Tree([sum(masks[v] for v in axes) for axes in tensors], [])
    buckets: list[list[tuple[int, set[int]]]] = [[] for _ in range(len(order) + 1)]
    for tensor, axes in enumerate(tensors):
        ranks = {rank[v] for v in axes}
        buckets[min(ranks, default=-1)].append((tensor, ranks))
    for place, bucket in enumerate(buckets):
        if bucket:
            product = _multiply_all(tree, [tensor for tensor, _ in bucket])
            ranks = set().union(*(ranks for _, ranks in bucket)) - {place}
            if place < len(order):
                if len(bucket) > 1:  # else the next product sums it
                    tree.variables[product] &= ~masks[order[place]]
                buckets[min(ranks, default=-1)].append((product, ranks))
    _sum_early(tree)
    return tree


def _multiply_all(tree: Tree, tensors: list[int]) -> int:
    """Join the smallest tensor to the one that it enlarges least, until one is left."""
    variables = tree.variables
    while len(tensors) > 1:
        tensors.sort(key=lambda tensor: variables[tensor].bit_count())
        small = tensors.pop(0)
        sizes = [(variables[small] | variables[other]).bit_count() for other in tensors[:_PARTNERS]]
        partner = tensors.pop(sizes.index(min(sizes)))
        tensors.append(len(variables))
        tree.children.append((partner, small))
        variables.append(variables[small] | variables[partner])
    return tensors[0]


def _elimination_order(
    masks: Sequence[int], tensors: Sequence[Sequence[int]], bias: Sequence[float]
) -> list[int] | None:
    around: dict[int, set[int]] = {}
    for axes in tensors:
        for v in axes:
            around.setdefault(v, set()).update(axes)
    reach = {v: sum(masks[u] for u in near) for v, near in around.items()}
    widths = [mask.bit_count() for mask in masks]

    def score(v: int) -> float:
        mine = reach[v]
        size = mine.bit_count()
        if size > WIDEST:
            return math.inf
        fill = sum([(mine & ~reach[u]).bit_count() * widths[u] for u in around[v]])
        return (fill + size / 4) * bias[v]

    scores = {v: score(v) for v in around}
    queue = sorted((value, v) for v, value in scores.items())
    order = []
    while scores:
        value, v = heapq.heappop(queue)
        if scores.get(v) != value:
            continue
        if value == math.inf:
            return None
        order.append(v)
        del scores[v]
        near = around.pop(v) - {v}
        for u in near:
            around[u] |= near
            around[u].remove(v)
            reach[u] = (reach[u] | reach[v]) & ~masks[v]
        for u in near:
            scores[u] = score(u)
            heapq.heappush(queue, (scores[u], u))
    return order


def _sum_early(tree: Tree) -> None:
    """Drop from each product the variables that no tensor outside it has."""
    variables, leaves = tree.variables, tree.leaves
    outside = [0] * len(variables)
    for product in reversed(range(leaves, len(variables))):
        a, b = tree.children[product - leaves]
        outside[a], outside[b] = outside[product] | variables[b], outside[product] | variables[a]
        variables[product] &= outside[product]


def improve(tree: Tree, masks: Sequence[int], tensors: Sequence[Sequence[int]], tries: int) -> Tree:
    """Search for a better tree by biasing each variable's score. It often saves 4 to 20 times."""
    rng, bias = random.Random(0), [1.0] * len(masks)
    for _ in range(tries):
        changed = [rng.lognormvariate(0, 0.5) if rng.random() < 0.2 else old for old in bias]
        other = eliminate(masks, tensors, changed)
        if other is not None and other.work() <= tree.work():
            tree, bias = other, changed
    return _anneal(tree, _SWEEPS_PER_TRY * tries, rng) if tries else tree


def _anneal(tree: Tree, sweeps: int, rng: random.Random) -> Tree:
    """Shrink the large products by simulated annealing over the moves (a·b)·c → (a·c)·b."""
    variables, children, leaves = list(tree.variables), list(tree.children), tree.leaves
    best, least = tree, tree.work()
    work, chance = least, rng.random
    for sweep in range(sweeps):
        heat = 0.4 * (1 - (sweep + 1) / sweeps) + 0.01
        for index, (inner, c) in enumerate(children):
            if inner < leaves or (c >= leaves and chance() < 0.5):
                inner, c = c, inner
                if inner < leaves:
                    continue
            a, b = children[inner - leaves]
            if chance() < 0.5:
                a, b = b, a
            in_a, in_b, in_c = variables[a], variables[b], variables[c]
            merged = (in_a | in_c) & (in_b | variables[leaves + index])
            old = (1 << (in_a | in_b).bit_count()) + (1 << (variables[inner] | in_c).bit_count())
            new = (1 << (in_a | in_c).bit_count()) + (1 << (merged | in_b).bit_count())
            old += _PER_ENTRY << variables[inner].bit_count()
            new += _PER_ENTRY << merged.bit_count()
            if new <= old or chance() < (old / new) ** (1 / heat):
                children[inner - leaves], children[index] = (a, c), (inner, b)
                variables[inner] = merged
                work += new - old
        if work < least:
            best, least = Tree(list(variables), list(children)), work
    return _in_running_order(best)


def _in_running_order(tree: Tree) -> Tree:
    """Renumber the products so that each follows its children."""
    leaves = tree.leaves
    products, stack = [], [len(tree.variables) - 1]
    while stack:
        tensor = stack.pop()
        if tensor >= leaves:
            products.append(tensor)
            stack.extend(tree.children[tensor - leaves])
    old = [*range(leaves), *reversed(products)]
    new = {tensor: place for place, tensor in enumerate(old)}
    children = (tree.children[tensor - leaves] for tensor in old[leaves:])
    return Tree([tree.variables[t] for t in old], [(new[a], new[b]) for a, b in children])


def affordable_tries(tree: Tree, seconds: float) -> int:
    """Return how many tries of `improve` take about this long, up to the most that help."""
    return int(min(_MOST_TRIES, seconds / (_SECONDS_PER_TENSOR * tree.leaves)))
