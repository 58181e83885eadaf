"""Routing a circuit: from gates on wires to CNOTs and rotations on a chip's own qubits.

A site is a qubit of the chip, and a layout gives the site of each wire.
"""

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

# The gates of each kind of step: CNOTs from s to t (">") and back ("<"), and the ZZ gate's
# RZ on site "s" or "t".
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
    """Yield the gates for the steps of a swap network that runs `gates`, starting from `layout`."""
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
    """Insert an RZ where each pair's parity first appears. Also return the last sites in use."""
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
    """Yield the steps. Between two swaps, the plain gates come first, in edge-colour order."""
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
    """A circuit on the chip's qubits. It starts from |0…0⟩, and is valid for any angles."""

    gates: tuple[Gate, ...]
    sources: tuple[int, ...]  # for each gate, the original gate that gives its angle, or NO_ANGLE
    readout: tuple[int, ...]  # where each wire ends

    def angles(self, circuit: GateCircuit) -> np.ndarray:
        """Return each gate's angle, taken from a circuit with the structure that was routed."""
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
    """Route each set of wires on the qubits still free. Also return where each wire ends."""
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
    """Move the gates to the qubits with least error on which they fit unchanged."""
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
    """A routed stage. It can be reused for any stage of its shape that starts from `start`."""

    placed: list[Placed]
    swaps: np.ndarray
    start: np.ndarray
    end: np.ndarray
    occupied: list[int]  # at the end

    def mirrored(self) -> "_Layer":
        """Return the layer run backwards. That has the same effect, because ZZ gates commute."""
        swaps = self.swaps[::-1].copy()
        return _Layer(self.placed[::-1], swaps, self.end, self.start, self.start.tolist())


class _Router:
    """A router, stage by stage, for a circuit in which every wire has a two-qubit gate."""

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
        """Return the best of several tries, since the fewest swaps may not give the fewest gates.

        A large circuit gets only one try.
        """
        size = sum(len(stage.pairs) for stage in self._stages)
        tries = max(1, min(_MOST_TRIES, size // 5, _TRIED_GATES // size))
        routes = (self._route() for _ in range(tries))
        return min(routes, key=lambda found: sum(len(gate.wires) == 2 for gate, _ in found[0]))

    def _route(self) -> tuple[list[Placed], list[int]]:
        """Route once. The layout is chosen for the largest stage, which is the cost layer."""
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
        """Route the first stage, planning backwards from `layout`."""
        stage = self._stages[0]
        layer = self._layer(stage, layout, guide, RouteGoal(True, 0, NO_PAIRS), 1.0)
        return [
            *((Gate("Hadamard", (site,)), NO_ANGLE) for site in layer.occupied),
            *self._sourced(stage, layer.placed[::-1]),
            *self._singles([k for k in stage.singles if self._gates[k].name == "RZ"], layout),
        ]

    def _shape(self, stage: Stage) -> Hashable:
        """Return a key that is equal for stages that can share a route. A CNOT makes it unique."""
        return tuple(stage.pairs if self._is_diagonal(stage) else stage.pairs.values())

    def _is_diagonal(self, stage: Stage) -> bool:
        return all(self._gates[k].name == "IsingZZ" for k in stage.pairs.values())

    def _starts_uniform(self, stage: Stage) -> bool:
        """Return whether the stage consists of diagonal gates that act on |+…+⟩."""
        names: list[list[str]] = [[] for _ in range(self._qubits)]
        for index in stage.singles:
            names[self._gates[index].wires[0]].append(self._gates[index].name)
        plus = all(own[:1] == ["Hadamard"] and set(own[1:]) <= {"RZ"} for own in names)
        return plus and bool(stage.pairs) and self._is_diagonal(stage)

    def _singles(self, positions: Sequence[int], layout: np.ndarray) -> list[Placed]:
        gates = self._gates
        return [(Gate(gates[k].name, (int(layout[gates[k].wires[0]]),)), k) for k in positions]

    def _sourced(self, stage: Stage, placed: list[Placed]) -> list[Placed]:
        """Replace the gates' numbers within the stage by their positions in the circuit."""
        positions = [*stage.pairs.values(), NO_ANGLE]
        return [(gate, positions[number]) for gate, number in placed]

    def _graph(self, pairs: Iterable[tuple[int, int]]) -> InteractionGraph:
        numbers = np.full((self._qubits, self._qubits), EMPTY, dtype=np.int64)
        for number, (a, b) in enumerate(pairs):
            numbers[a, b] = numbers[b, a] = number
        adjacent = numbers != EMPTY
        return InteractionGraph(padded(adjacent), numbers, adjacent.sum(axis=1, dtype=np.int64))
