"""One stage of commuting gates, spelt out on sites."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import NamedTuple

import networkx as nx
import numpy as np

from pace_pl.devices.circuits import Gate, GateCircuit
from pace_pl.devices.compilation.annealing import (
    NO_PAIRS,
    RouteGoal,
    place_and_route,
    route_from,
    swaps_of,
)
from pace_pl.devices.compilation.chip import Chip, padded
from pace_pl.devices.compilation.parity_network import shorten
from pace_pl.devices.compilation.stages import Stage, colour_order, stages
from pace_pl.devices.compilation.swap_network import (
    CANCELLED,
    EMPTY,
    GATE,
    GATE_SWAP,
    INTO_JUNK,
    INTO_ZERO,
    LAST_GATE,
    LAST_GATE_SWAP,
    SWAP,
    InteractionGraph,
)
from pace_pl.errors import TooWideError

NO_ANGLE = -1
Placed = tuple[Gate, int]  # a gate on sites, and the number of the gate whose angle it takes

# Each step as CNOTs from s to t (">") and back ("<"), and the gate's RZ on site "s" or "t".
_SPELLING = {
    GATE: ">t>",
    LAST_GATE: ">t",
    SWAP: "><>",
    GATE_SWAP: ">t<>",
    INTO_ZERO: "><",
    INTO_JUNK: "<>",
    LAST_GATE_SWAP: "<s>",
}


def spell(
    gates: Sequence[Gate], steps: np.ndarray, layout: np.ndarray, *, native_zz: bool
) -> Iterator[Placed]:
    """A walk through `gates` that starts from `layout`."""
    wire_at = {int(site): wire for wire, site in enumerate(layout)}
    for kind, s, t, number in _in_rounds(steps):
        letters = _SPELLING[kind]
        if number != EMPTY and gates[number].name == "CNOT":
            own, opposite = "><" if wire_at[s] == gates[number].wires[0] else "<>"
            letters = opposite + own if kind >= SWAP else own
        elif kind == GATE and native_zz:
            letters = "z"
        for letter in letters:
            yield _letter_gate(letter, s, t, number)
        if kind >= SWAP:
            wire_at[s], wire_at[t] = wire_at.get(t, EMPTY), wire_at[s]


def with_rotations(
    gates: Sequence[Gate], cnots: np.ndarray, layout: np.ndarray
) -> tuple[list[Placed], list[int]]:
    """CNOTs with an RZ where each pair's parity first appears, and the sites in use at the end."""
    held = {int(site): 1 << wire for wire, site in enumerate(layout)}
    due = {1 << a | 1 << b: number for number, (_, (a, b)) in enumerate(gates)}
    placed: list[Placed] = []
    for s, t in cnots.tolist():
        held[t] = held.get(t, 0) ^ held.get(s, 0)
        placed.append((Gate("CNOT", (s, t)), NO_ANGLE))
        if held[t] in due:
            placed.append((Gate("RZ", (t,)), due.pop(held[t])))
    assert not due, "the network passes through every pair's parity"
    return placed, [site for site, parity in held.items() if parity]


def _letter_gate(letter: str, s: int, t: int, number: int) -> Placed:
    if letter in "<>":
        return Gate("CNOT", (s, t) if letter == ">" else (t, s)), NO_ANGLE
    if letter == "z":
        return Gate("IsingZZ", (s, t)), number
    return Gate("RZ", (s if letter == "s" else t,)), number


def _in_rounds(steps: np.ndarray) -> Iterator[list[int]]:
    """The steps, with the plain gates between two swaps first and in colour order."""
    live = [step for step in steps.tolist() if step[0] != CANCELLED]
    for _, group in groupby(live, lambda step: step[0] >= SWAP):
        run = list(group)
        plain = [step for step in run if step[0] == GATE]
        yield from (plain[k] for k in colour_order([(s, t) for _, s, t, _ in plain]))
        yield from (step for step in run if step[0] != GATE)


_MOST_TRIES, _TRIED_GATES = 6, 340
_ONE_LAYER = RouteGoal(False, 1, NO_PAIRS)


@dataclass(frozen=True)
class Routed:
    """Gates on the chip's qubits, valid for any angles, starting from |0…0⟩."""

    gates: tuple[Gate, ...]
    sources: tuple[int, ...]  # for each gate, the original gate that gives its angle, or NO_ANGLE
    readout: tuple[int, ...]  # where each wire ends

    def angles(self, circuit: GateCircuit) -> np.ndarray:
        """One for each gate, from a circuit with the gates that were routed."""
        return np.append(circuit.angles, 0.0)[list(self.sources)]


def route(circuit: GateCircuit, chip: Chip) -> Routed:
    """Lay out and route for the fewest two-qubit gates. The angles play no part."""
    if circuit.pinned is not None:
        return _with_lone_wires(circuit, [], {}, circuit.pinned)
    parts = sorted((p for p in circuit.components() if len(p) > 1), key=len, reverse=True)
    try:
        placed, ends = _route_parts(circuit, parts, chip)
    except TooWideError:
        # On a crowded chip, one part's route may cut off the room that the next one needs.
        placed, ends = _route_parts(circuit, [sorted(chain(*parts))], chip)
    touched = {site for gate, _ in placed for site in gate.wires}
    # A site that was only passed through is back in |0⟩, so it is the last resort.
    spare = sorted(
        set(chip.readout) - set(ends.values()), key=lambda q: (q in touched, chip.readout[q], q)
    )
    return _with_lone_wires(circuit, placed, ends, spare)


def _route_parts(
    circuit: GateCircuit, parts: Sequence[list[int]], chip: Chip
) -> tuple[list[Placed], dict[int, int]]:
    """Route each set of wires on what the earlier ones left. Also gives where each wire ends."""
    placed: list[Placed] = []
    ends: dict[int, int] = {}
    for wires in parts:
        own, readout = _relocated(chip, *_Router(circuit.restrict(wires), chip).best())
        positions = [*circuit.positions(wires), NO_ANGLE]
        placed += [(gate, positions[source]) for gate, source in own]
        ends |= dict(zip(wires, readout, strict=True))
        chip = chip.without({site for gate, _ in own for site in gate.wires})
    return placed, ends


def _with_lone_wires(
    circuit: GateCircuit, placed: list[Placed], ends: dict[int, int], spare: Sequence[int]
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
    chip: Chip, placed: list[Placed], readout: list[int]
) -> tuple[list[Placed], list[int]]:
    """Move the gates to the best qubits that take them unchanged."""
    counts = Counter(tuple(sorted(gate.wires)) for gate, _ in placed if len(gate.wires) == 2)
    used = nx.Graph([(a, b, {"gates": count}) for (a, b), count in counts.items()])
    if not nx.is_connected(used):
        return placed, readout
    moved = chip.relocate(used, set(readout))
    return (
        [(Gate(name, tuple(moved[site] for site in on)), k) for (name, on), k in placed],
        [moved[site] for site in readout],
    )


class _Layer(NamedTuple):
    """A stage on sites. It serves any stage of its shape that starts from `start`."""

    placed: list[Placed]
    swaps: np.ndarray
    start: np.ndarray
    end: np.ndarray
    occupied: list[int]  # at the end

    def mirrored(self) -> "_Layer":
        """ZZ gates commute, so their layer does the same when it runs backwards."""
        swaps = self.swaps[::-1].copy()
        return _Layer(self.placed[::-1], swaps, self.end, self.start, self.start.tolist())


class _Router:
    """Routes a circuit whose every wire has a two-qubit gate, stage by stage."""

    def __init__(self, circuit: GateCircuit, chip: Chip) -> None:
        self._gates = circuit.gates
        self._qubits = circuit.qubits
        self._stages = stages(circuit.gates)
        self._native_zz = chip.native_zz
        region = chip.region(circuit.qubits)
        self._labels = sorted(region)
        self._sites = chip.sites(region)
        self._rng = np.random.default_rng(0)

    def best(self) -> tuple[list[Placed], list[int]]:
        """Small circuits get several tries: the fewest swaps may not end as the fewest gates."""
        size = sum(len(stage.pairs) for stage in self._stages)
        tries = max(1, min(_MOST_TRIES, size // 5, _TRIED_GATES // size))
        routes = (self._route() for _ in range(tries))
        return min(routes, key=lambda found: sum(len(gate.wires) == 2 for gate, _ in found[0]))

    def _route(self) -> tuple[list[Placed], list[int]]:
        """The layout is for the largest stage: the cost layer, whatever lies between its turns."""
        opening = self._starts_uniform(self._stages[0])
        main = max(self._stages, key=lambda stage: len(stage.pairs))
        others = [stage for stage in self._stages if self._shape(stage) != self._shape(main)]
        ties = np.array(sorted({pair for stage in others for pair in stage.pairs}), dtype=np.int64)
        leads = opening and main is self._stages[0]
        goal = RouteGoal(leads, len(self._stages) - len(others) - leads, ties.reshape(-1, 2))
        joined = self._graph(sorted({pair for stage in self._stages for pair in stage.pairs}))
        plan = place_and_route(self._sites, self._graph(main.pairs), joined, goal, self._rng)
        layout, guide, layer = plan.layout, swaps_of(plan.steps), None
        placed = self._opening(layout, guide if leads else NO_PAIRS) if opening else []
        for stage in self._stages[opening:]:
            placed += self._singles(stage.singles, layout)
            if not stage.pairs:
                continue
            if stage in others:
                found = self._layer(stage, layout, NO_PAIRS, _ONE_LAYER, 1 / len(self._stages))
            elif layer is not None and (layer.start == layout).all():
                found, layer = layer, layer.mirrored()
            else:
                effort = 1.0 if layer is None else 1 / goal.repeats
                once = RouteGoal(False, 1, goal.ties)
                found = self._layer(stage, layout, layer.swaps if layer else guide, once, effort)
                layer = found.mirrored()
            placed += self._sourced(stage, found.placed)
            layout = found.end
        labelled = [(Gate(n, tuple(self._labels[s] for s in on)), k) for (n, on), k in placed]
        return labelled, [self._labels[site] for site in layout]

    def _layer(
        self, stage: Stage, layout: np.ndarray, guide: np.ndarray, goal: RouteGoal, effort: float
    ) -> _Layer:
        found = route_from(
            self._sites, self._graph(stage.pairs), layout, guide, goal, effort, self._rng
        )
        gates = [self._gates[k] for k in stage.pairs.values()]
        placed = list(spell(gates, found.steps, layout, native_zz=self._native_zz))
        occupied = found.end.tolist()
        if not self._native_zz and self._is_diagonal(stage):
            cnots = np.array([gate.wires for gate, _ in placed if gate.name == "CNOT"])
            pairs = np.array(list(stage.pairs))
            cnots = shorten(self._sites, cnots, layout, pairs, goal.opening, effort, self._rng)
            placed, occupied = with_rotations(gates, cnots, layout)
        return _Layer(placed, swaps_of(found.steps), layout, found.end, occupied)

    def _opening(self, layout: np.ndarray, guide: np.ndarray) -> list[Placed]:
        """The first stage, planned backwards from `layout`."""
        stage = self._stages[0]
        layer = self._layer(stage, layout, guide, RouteGoal(True, 0, NO_PAIRS), 1.0)
        return [
            *((Gate("Hadamard", (site,)), NO_ANGLE) for site in layer.occupied),
            *self._sourced(stage, layer.placed[::-1]),
            *self._singles([k for k in stage.singles if self._gates[k].name == "RZ"], layout),
        ]

    def _shape(self, stage: Stage) -> Hashable:
        """Equal for stages that can share a route. One with a CNOT is like no other."""
        return tuple(stage.pairs if self._is_diagonal(stage) else stage.pairs.values())

    def _is_diagonal(self, stage: Stage) -> bool:
        return all(self._gates[k].name == "IsingZZ" for k in stage.pairs.values())

    def _starts_uniform(self, stage: Stage) -> bool:
        """Whether the stage is diagonal gates on |+…+⟩."""
        names: list[list[str]] = [[] for _ in range(self._qubits)]
        for index in stage.singles:
            names[self._gates[index].wires[0]].append(self._gates[index].name)
        plus = all(own[:1] == ["Hadamard"] and set(own[1:]) <= {"RZ"} for own in names)
        return plus and bool(stage.pairs) and self._is_diagonal(stage)

    def _singles(self, positions: Sequence[int], layout: np.ndarray) -> list[Placed]:
        gates = self._gates
        return [(Gate(gates[k].name, (int(layout[gates[k].wires[0]]),)), k) for k in positions]

    def _sourced(self, stage: Stage, placed: list[Placed]) -> list[Placed]:
        """From gates numbered within the stage to their positions in the circuit."""
        positions = [*stage.pairs.values(), NO_ANGLE]
        return [(gate, positions[number]) for gate, number in placed]

    def _graph(self, pairs: Iterable[tuple[int, int]]) -> InteractionGraph:
        numbers = np.full((self._qubits, self._qubits), EMPTY, dtype=np.int64)
        for number, (a, b) in enumerate(pairs):
            numbers[a, b] = numbers[b, a] = number
        adjacent = numbers != EMPTY
        return InteractionGraph(padded(adjacent), numbers, adjacent.sum(axis=1, dtype=np.int64))
