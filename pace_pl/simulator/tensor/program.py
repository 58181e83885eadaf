"""Lay out a contraction tree as the integer arrays that the interpreter runs."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pace_pl.simulator.method import SimulationCost
from pace_pl.simulator.tensor import interpreter as vm
from pace_pl.simulator.tensor.lanes import LANES, SLOT_BYTES
from pace_pl.simulator.tensor.tree import WIDEST, Tree, variable_masks

# Leaves multiplied before a rescaling. Amplitudes of thousands of qubits would underflow.
_RESCALE_AFTER = 32
_SECONDS_PER_MULTIPLICATION = 3e-9  # in all lanes at once
_CACHE_BYTES, _BEYOND_CACHE = 2**26, 1.5  # how much slower a larger workspace is

OUT_OF_REACH = SimulationCost(math.inf, SLOT_BYTES << WIDEST)

Step = tuple[int, int]


@dataclass(frozen=True)
class TensorNetwork:
    """Hold tensors of up to two axes, over variables that any number of them may share."""

    states: Sequence[int]  # of each variable
    tensors: Sequence[Sequence[int]]  # the variable on each axis

    @cached_property
    def masks(self) -> list[int]:
        return variable_masks(self.states)


def bytes_needed(tree: Tree, without: int = 0) -> int:
    """Return the size of one thread's workspace: values, adjoints and offsets."""
    return (2 * SLOT_BYTES + 16) * tree.entries(without)


def seconds_needed(tree: Tree, jobs: int, without: int = 0) -> float:
    """Return one thread's time for a contraction and its reverse sweep in each job."""
    slowdown = _BEYOND_CACHE if bytes_needed(tree, without) > _CACHE_BYTES else 1
    return 3 * slowdown * _SECONDS_PER_MULTIPLICATION * tree.work(without) * math.ceil(jobs / LANES)


class Jobs(NamedTuple):
    """Hold the arguments of `interpreter.interpret` that say what to run."""

    steps: np.ndarray
    sources: np.ndarray  # (networks, leaves, 4)
    digits: np.ndarray  # (rows, fixed variables) int16
    numbers: np.ndarray = np.empty((0, 0))


class ContractionProgram:
    """Contract one network by one tree. Each job's digits give the `fixed` variables."""

    def __init__(self, network: TensorNetwork, tree: Tree, fixed: Sequence[int]) -> None:
        self.tree = tree
        digit = {variable: column for column, variable in enumerate(fixed)}
        layouts = _layouts(network, tree, digit)
        strides = [_strides(layout, network.states) for layout in layouts]
        sizes = [math.prod([network.states[v] for v in layout]) for layout in layouts]
        slots = [0, *np.cumsum(sizes).tolist()]
        self.slots = slots[-1]

        leaves = []
        for leaf, pair in enumerate(network.tensors):
            lengths = [1 if v in digit else network.states[v] for v in pair] + [1, 1]
            digits = [digit.get(v, -1) for v in pair] + [-1, -1]
            leaves.append((slots[leaf], sizes[leaf], *lengths[:2], *digits[:2]))

        axes: list[tuple[int, ...]] = []
        products, longest = [], max(network.states)
        for c, (a, b) in enumerate(tree.children, tree.leaves):
            summed = [v for v in strides[a] | strides[b] if v not in strides[c]]
            bounds = len(axes), len(axes) + len(layouts[c]), len(axes) + len(layouts[c] + summed)
            products.append((slots[c], sizes[c], slots[a], sizes[a], slots[b], sizes[b], *bounds))
            for v in layouts[c] + summed:
                axes.append((network.states[v], *(strides[t].get(v, 0) for t in (a, b, c))))
            longest = max(longest, sizes[c] + math.prod([network.states[v] for v in summed]))
        self._code = _integers(leaves, 6), _integers(products, 9), _integers(axes, 4)
        self._longest = longest

    def run(
        self,
        jobs: Jobs,
        span: range,
        table: np.ndarray,
        slopes: np.ndarray,
        work: np.ndarray,
    ) -> None:
        """Run the jobs in `span`. `work` is a workspace of at least twice `slots`."""
        vm.interpret(
            jobs.steps, *self._code, *jobs[1:], span.start, span.stop, table, slopes,
            work, work[self.slots :], self._longest,
        )  # fmt: skip

    def sweep(self, wanted: Collection[int], *, logarithm: bool = False) -> np.ndarray:
        """Return steps that contract, then collect the derivatives in the `wanted` leaves."""
        tree, leaves = self.tree, self.tree.leaves
        rescaled = self._rescaled if logarithm else set()
        needed = self._holding(wanted)
        steps = [(vm.READ, leaf) for leaf in range(leaves)]
        for row in range(len(tree.children)):
            steps += _multiply(row, rescaled)
        steps.append((vm.SEED_LOG if logarithm else vm.SEED, len(tree.children) - 1))
        for row in reversed(range(len(tree.children))):
            if row in rescaled and needed[leaves + row]:
                steps.append((vm.UNSCALE, row))
            for kind, child in enumerate(tree.children[row], vm.PULL_LEFT):
                if needed[child]:
                    steps.append((kind, row))
        return _integers(steps + [(vm.COLLECT, leaf) for leaf in wanted], 2)

    def redraws(self, drawn: Collection[int]) -> np.ndarray:
        """Return steps that walk the tree and redraw each `drawn` leaf, given all the others.

        A product is computed again only on leaving it, so all the redraws together cost about
        as much as one gradient.
        """
        tree, leaves = self.tree, self.tree.leaves
        needed, root = self._holding(drawn), len(tree.variables) - 1
        load = [0] * leaves
        for (a, b), span in zip(tree.children, tree.spans, strict=True):
            load.append(load[a] + load[b] + (1 << span.bit_count()))
        walk: list[Step] = []
        stack: list[int | list[Step]] = [root]
        while stack:
            item = stack.pop()
            if isinstance(item, list):
                walk += item
            elif item < leaves:
                walk.append((vm.DRAW, item))
            else:
                row = item - leaves
                walk += [(vm.BALANCE, row)] if row in self._rescaled else []
                stack.append(_multiply(row, self._rescaled))
                sides = enumerate(tree.children[row], vm.PULL_LEFT)
                for kind, child in sorted(sides, key=lambda side: load[side[1]]):
                    stack += [child, [(kind, row)]] if needed[child] else []
        while walk[-1][0] != vm.DRAW:
            walk.pop()
        # Products entered before the first draw are not read until the walk has left them.
        entered = {row for _, row in walk[: [kind for kind, _ in walk].index(vm.DRAW)]}
        steps = [(vm.READ, leaf) for leaf in range(leaves)]
        for row in range(len(tree.children)):
            steps += [] if row in entered else _multiply(row, self._rescaled)
        return _integers([*steps, (vm.SEED, root - leaves), *walk], 2)

    def _holding(self, leaves: Collection[int]) -> list[bool]:
        """Return whether each tensor is one of these leaves, or is made from one."""
        holds = [leaf in leaves for leaf in range(self.tree.leaves)]
        for a, b in self.tree.children:
            holds.append(holds[a] or holds[b])
        return holds

    @cached_property
    def _rescaled(self) -> set[int]:
        rows, since = set(), [1] * self.tree.leaves
        for row, (a, b) in enumerate(self.tree.children):
            since.append(since[a] + since[b])
            if since[-1] >= _RESCALE_AFTER:
                rows.add(row)
                since[-1] = 1
        return rows


def _multiply(row: int, rescaled: set[int]) -> list[Step]:
    return [(vm.MULTIPLY, row), (vm.RESCALE, row)][: 1 + (row in rescaled)]


def _layouts(network: TensorNetwork, tree: Tree, fixed: Collection[int]) -> list[list[int]]:
    """Return each tensor's variables, fastest first. Those summed soonest are closest together."""
    layouts = [[v for v in reversed(axes) if v not in fixed] for axes in network.tensors]
    masks, summed_at = network.masks, {}
    for c, (a, b) in enumerate(tree.children, tree.leaves):
        both = {*layouts[a], *layouts[b]}
        summed_at.update(dict.fromkeys(both, c))
        layouts.append([v for v in both if masks[v] & tree.variables[c]])
    for layout in layouts[tree.leaves :]:
        layout.sort(key=lambda v: (summed_at[v], v))
    return layouts


def _strides(layout: list[int], states: Sequence[int]) -> dict[int, int]:
    strides, stride = {}, 1
    for variable in layout:
        strides[variable] = stride
        stride *= states[variable]
    return strides


def _integers(rows: Sequence[tuple[int, ...]], columns: int) -> np.ndarray:
    return np.array(rows, dtype=np.int64).reshape(-1, columns)
