"""From a circuit on wires to CNOTs and rotations on a chip's own qubits."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import networkx as nx
import numpy as np

from pace_pl.devices.circuits import Circuit, Gate
from pace_pl.devices.compilation import walk
from pace_pl.devices.compilation.chip import Chip, padded
from pace_pl.devices.compilation.search import Goal, place_and_route, route_from
from pace_pl.devices.compilation.stages import Stage, colour_order, stages

NO_ANGLE = -1
# Each step as CNOTs from s to t (">") and back ("<"), and the gate's RZ on site "s" or "t".
_SPELLING = {
    walk.GATE: ">t>",
    walk.LAST_GATE: ">t",
    walk.SWAP: "><>",
    walk.GATE_SWAP: ">t<>",
    walk.INTO_ZERO: "><",
    walk.INTO_JUNK: "<>",
    walk.LAST_GATE_SWAP: "<s>",
}
_Placed = tuple[Gate, int]  # a gate on sites, and the position of the gate whose angle it takes


@dataclass(frozen=True)
class Routed:
    """Gates on the chip's qubits, valid for any angles, starting from |0…0⟩."""

    gates: tuple[Gate, ...]
    sources: tuple[int, ...]  # for each gate, the original gate that gives its angle, or NO_ANGLE
    readout: tuple[int, ...]  # where each wire ends

    def angles(self, circuit: Circuit) -> np.ndarray:
        """One for each gate, from a circuit with the gates that were routed."""
        return np.append(circuit.angles, 0.0)[list(self.sources)]


def route(circuit: Circuit, chip: Chip, *, effort: float = 1.0) -> Routed:
    """Lay out and route for the fewest two-qubit gates. The angles play no part."""
    if circuit.pinned is not None:
        return _with_lone_wires(circuit, [], {}, circuit.pinned)
    coupled = sorted({w for gate in circuit.gates if len(gate.wires) == 2 for w in gate.wires})
    placed: list[_Placed] = []
    ends: dict[int, int] = {}
    if coupled:
        positions = [i for i, gate in enumerate(circuit.gates) if gate.wires[0] in set(coupled)]
        router = _Router(circuit.restrict(coupled), chip, effort)
        placed, readout = _relocated(chip, *router.run())
        placed = [(gate, NO_ANGLE if k == NO_ANGLE else positions[k]) for gate, k in placed]
        ends = dict(zip(coupled, readout, strict=True))
    touched = {site for gate, _ in placed for site in gate.wires}
    # A site that was only passed through is back in |0⟩, so it is the last resort.
    spare = sorted(
        set(chip.readout) - set(ends.values()), key=lambda q: (q in touched, chip.readout[q], q)
    )
    return _with_lone_wires(circuit, placed, ends, spare)


def _with_lone_wires(
    circuit: Circuit, placed: list[_Placed], ends: dict[int, int], spare: Sequence[int]
) -> Routed:
    lone = dict(zip((w for w in range(circuit.qubits) if w not in ends), spare, strict=False))
    placed = placed + [
        (Gate(name, (lone[wires[0]],)), index)
        for index, (name, wires) in enumerate(circuit.gates)
        if wires[0] in lone
    ]
    readout = tuple((ends | lone)[wire] for wire in range(circuit.qubits))
    return Routed(tuple(gate for gate, _ in placed), tuple(k for _, k in placed), readout)


def _relocated(
    chip: Chip, placed: list[_Placed], readout: list[int]
) -> tuple[list[_Placed], list[int]]:
    """Move each connected part to the best qubits that take it unchanged."""
    counts = Counter(tuple(sorted(gate.wires)) for gate, _ in placed if len(gate.wires) == 2)
    used = nx.Graph([(a, b, {"gates": count}) for (a, b), count in counts.items()])
    moved = {site: site for site in used}
    for part in sorted(nx.connected_components(used), key=len, reverse=True):
        taken = {new for old, new in moved.items() if old not in part}
        moved |= chip.relocate(used.subgraph(part).copy(), set(readout), taken)
    return (
        [(Gate(name, tuple(moved[site] for site in on)), k) for (name, on), k in placed],
        [moved[site] for site in readout],
    )


class _Router:
    """Routes a circuit whose every wire has a two-qubit gate, stage by stage."""

    def __init__(self, circuit: Circuit, chip: Chip, effort: float) -> None:
        self._gates = circuit.gates
        self._qubits = circuit.qubits
        self._stages = stages(circuit.gates)
        self._native_zz = chip.native_zz
        region = chip.region(circuit.qubits)
        self._labels = sorted(region)
        self._sites = chip.sites(region)
        self._effort = effort
        self._rng = np.random.default_rng(0)

    def run(self) -> tuple[list[_Placed], list[int]]:
        first = self._stages[0]
        alike = len(next(list(run) for _, run in groupby(self._stages, self._shape)))
        opening = self._starts_uniform(first)
        goal = Goal(opening, alike - opening)
        # Other circuits, such as those that prepare a state first, are laid out for their bulk.
        largest = max(self._stages, key=lambda stage: len(stage.pairs))
        leads = len(largest.pairs) == len(first.pairs)
        terms = self._terms(first if leads else largest)
        plan = place_and_route(
            self._sites, terms, goal if leads else Goal(False, 1), self._effort, self._rng
        )
        layout, placed = plan.layout, []
        if opening:
            placed += self._opening(first, layout, plan.steps if leads else None)
        # The steps of the stage before, which serve again in reverse if the next is the same.
        shape, steps, ends = (
            self._shape(first if leads else largest),
            plan.steps,
            (layout, plan.end),
        )
        reusable, backwards = not (leads and goal.repeats == 0), False
        for stage in self._stages[opening:]:
            placed += self._singles(stage.singles, layout)
            if not stage.pairs:
                continue
            if not (reusable and self._shape(stage) == shape and (layout == ends[backwards]).all()):
                guide = steps if self._shape(stage) == shape and not backwards else None
                effort = self._effort / len(self._stages)
                found = route_from(
                    self._sites, self._terms(stage), layout, guide, False, effort, self._rng
                )
                shape, steps, ends = self._shape(stage), found.steps, (layout, found.end)
                reusable, backwards = True, False
            spelt = list(self._spell(stage, steps, ends[0]))
            placed += spelt[::-1] if backwards else spelt
            backwards = not backwards
            layout = ends[backwards]
        labelled = [(Gate(n, tuple(self._labels[s] for s in on)), k) for (n, on), k in placed]
        return labelled, [self._labels[site] for site in layout]

    def _shape(self, stage: Stage) -> tuple[object, ...]:
        """Equal for stages that can share a route. A CNOT is not symmetric in time, so never."""
        return tuple(
            pair if self._gates[k].name == "IsingZZ" else k for pair, k in stage.pairs.items()
        )

    def _starts_uniform(self, stage: Stage) -> bool:
        """Whether the stage is diagonal gates on |+…+⟩."""
        names: list[list[str]] = [[] for _ in range(self._qubits)]
        for index in stage.singles:
            names[self._gates[index].wires[0]].append(self._gates[index].name)
        return all(self._gates[k].name == "IsingZZ" for k in stage.pairs.values()) and all(
            own[:1] == ["Hadamard"] and set(own[1:]) <= {"RZ"} for own in names
        )

    def _opening(self, stage: Stage, layout: np.ndarray, guide: np.ndarray | None) -> list[_Placed]:
        """The first stage, ending on `layout`."""
        terms = self._terms(stage)
        found = route_from(self._sites, terms, layout, guide, True, self._effort, self._rng)
        fields = [k for k in stage.singles if self._gates[k].name == "RZ"]
        return [
            *((Gate("Hadamard", (int(site),)), NO_ANGLE) for site in found.end),
            *reversed(list(self._spell(stage, found.steps, layout))),
            *self._singles(fields, layout),
        ]

    def _singles(self, positions: Sequence[int], layout: np.ndarray) -> list[_Placed]:
        gates = self._gates
        return [(Gate(gates[k].name, (int(layout[gates[k].wires[0]]),)), k) for k in positions]

    def _terms(self, stage: Stage) -> walk.Terms:
        index = np.full((self._qubits, self._qubits), walk.EMPTY, dtype=np.int64)
        for number, (a, b) in enumerate(stage.pairs):
            index[a, b] = index[b, a] = number
        adjacent = index != walk.EMPTY
        return walk.Terms(padded(adjacent), index, adjacent.sum(axis=1, dtype=np.int64))

    def _spell(self, stage: Stage, steps: np.ndarray, layout: np.ndarray) -> Iterator[_Placed]:
        """The gates of a walk that starts from `layout`."""
        positions = list(stage.pairs.values())
        wire_at = {int(site): wire for wire, site in enumerate(layout)}
        for kind, s, t, number in _in_rounds(steps):
            source = NO_ANGLE if number == walk.EMPTY else positions[number]
            letters = _SPELLING[kind]
            if source != NO_ANGLE and self._gates[source].name == "CNOT":
                forward = wire_at[s] == self._gates[source].wires[0]
                own, opposite = "><" if forward else "<>"
                letters = opposite + own if kind >= walk.SWAP else own
            elif kind == walk.GATE and self._native_zz:
                letters = "z"
            for letter in letters:
                yield _letter_gate(letter, s, t, source)
            if kind >= walk.SWAP:
                wire_at[s], wire_at[t] = wire_at.get(t, walk.EMPTY), wire_at[s]


def _letter_gate(letter: str, s: int, t: int, source: int) -> _Placed:
    if letter in "<>":
        return Gate("CNOT", (s, t) if letter == ">" else (t, s)), NO_ANGLE
    if letter == "z":
        return Gate("IsingZZ", (s, t)), source
    return Gate("RZ", (s if letter == "s" else t,)), source


def _in_rounds(steps: np.ndarray) -> Iterator[list[int]]:
    """The steps, with the plain gates between two swaps first and in colour order."""
    live = [step for step in steps.tolist() if step[0] != walk.CANCELLED]
    for _, group in groupby(live, lambda step: step[0] >= walk.SWAP):
        run = list(group)
        plain = [step for step in run if step[0] == walk.GATE]
        yield from (plain[k] for k in colour_order([(s, t) for _, s, t, _ in plain]))
        yield from (step for step in run if step[0] != walk.GATE)
