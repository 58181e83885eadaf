"""Exact expectations at any depth, each from the gates that can reach it.

All the terms on one pair of blocks share a cone. Their weighted sum is one small tensor in its
network, and the derivative with respect to that tensor is the pair's joint distribution. So one
contraction and its reverse sweep give every term's value and the whole gradient.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from pace_pl.simulator.circuit import Angles, Structure
from pace_pl.simulator.method import Cost, Limits, Method, Outcome, Pairs, Task
from pace_pl.simulator.tensor.blocks import Blocks
from pace_pl.simulator.tensor.cone_plan import ConePlan, plan_cones
from pace_pl.simulator.tensor.cones import rim
from pace_pl.simulator.tensor.gates import Gates, offsets, term_matrix
from pace_pl.simulator.tensor.lanes import LANES
from pace_pl.simulator.tensor.program import Jobs, Program
from pace_pl.simulator.tensor.workers import share

_KEPT_PLANS = 8  # sets of pairs


class _Runner:
    """A plan compiled for the interpreter."""

    def __init__(self, blocks: Blocks, pairs: Pairs, plan: ConePlan) -> None:
        assert plan.families, "only tasks of finite cost are run"
        self._gates, self._rim = Gates(blocks), rim(blocks)
        observables, entries = offsets(plan.centres, blocks.states)
        self._terms = term_matrix(*_diagonals(blocks, pairs, observables), entries)
        self._terms_by_entry = self._terms.T.tocsr()
        self._queues: list[list[tuple[Program, Jobs, Jobs, range]]]
        self._sharing, self._slots, portions = plan.sharing, 0, plan.sharing.portions
        self._queues, loads = [[] for _ in range(portions)], [0.0] * portions
        whole = sum(family.cost().seconds for family in plan.families)
        for family in sorted(plan.families, key=lambda family: -family.cost().seconds):
            program = Program(family.network, family.tree, family.sliced)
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

    def __call__(self, angles: Angles, weights: np.ndarray | None) -> Outcome:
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
            return Outcome(values)
        return Outcome(
            values, pull_back(slopes[: len(ket)] + slopes[len(ket) : 2 * len(ket)].conj())
        )


def _diagonals(
    blocks: Blocks, pairs: Pairs, observables: dict[tuple[int, ...], int]
) -> tuple[list[np.ndarray], list[int]]:
    """Each term over the centre of its cone. A term on one block joins any cone around it."""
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
    """Linear in the number of terms; exponential only in the tangle within `layers` steps."""

    name = "light-cone"

    def __init__(self, structure: Structure, limits: Limits) -> None:
        super().__init__(structure, limits)
        self._plan = lru_cache(_KEPT_PLANS)(lambda pairs: plan_cones(self._blocks, pairs, limits))
        self._runner = lru_cache(_KEPT_PLANS)(
            lambda pairs: _Runner(self._blocks, pairs, self._plan(pairs))
        )

    def cost(self, task: Task) -> Cost | None:
        return self._plan(task.pairs).cost if task.kind == "expectation" else None

    def expectation(self, angles: Angles, pairs: Pairs, weights: np.ndarray | None) -> Outcome:
        return self._runner(pairs)(angles, weights)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.structure)
