"""Reduce a list of gates, in any order, to the layered form.

Each gate goes into the earliest layer that the gates before it allow, and gaps get a zero angle.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pace_pl.errors import InputError
from pace_pl.simulator.circuit import Site, Structure
from pace_pl.simulator.gates import native_gates
from pace_pl.simulator.tracing import DROPPED, accumulate

_QUARTER_TURN = math.pi / 2


@dataclass(frozen=True)
class Circuit:
    """A structure whose angles lie in one vector: for each layer, fields, couplings and mixers."""

    structure: Structure
    depths: tuple[int, ...]  # for each site, the layers up to its last mixer


def reduce(operations: Iterable[Any], wires: Sequence[Hashable]) -> tuple[Circuit, Any]:
    """The circuit and its vector of angles. Qubit q is `wires[q]`."""
    builder = _Builder(wires)
    for operation in operations:
        for gate in native_gates(operation):
            builder.add(gate)
    return builder.finish()


def _site(gate: Any, qubits: tuple[int, ...]) -> Site:
    return Site(tuple(sorted(qubits)), gate.hyperparameters.get("allows_empty", True))


@dataclass(eq=False)
class _Track:
    """How far one site has come."""

    site: Site
    layer: int = 0  # the earliest that its next phase may take
    depth: int = 0
    just_mixed: bool = False


class _Builder:
    def __init__(self, wires: Sequence[Hashable]) -> None:
        self._qubit = {wire: q for q, wire in enumerate(wires)}
        self._tracks: dict[int, _Track] = {}
        self._values: list[Any] = []
        # For each number in the values: its layer, and the qubits of a phase or a mixer's site.
        self._places: list[tuple[int, tuple[int, ...] | _Track]] = []

    def add(self, gate: Any) -> None:
        qubits = tuple(self._qubit[wire] for wire in gate.wires)
        if gate.name == "IsingLayer":
            self._ising_layer(gate, qubits)
        elif gate.name == "MixerLayer":
            self._mixer_layer(gate, qubits)
        elif gate.name == "Hadamard":
            self._hadamard(gate, qubits)
        elif gate.name == "ValidState":
            self._valid_state(gate, _site(gate, qubits))
        elif gate.name in ("RX", "ValidMixer"):
            self._mix(gate.data[0], [self._track_of(gate, _site(gate, qubits))])
        else:
            self._phases(gate.data[0], [qubits])

    def _ising_layer(self, gate: Any, qubits: tuple[int, ...]) -> None:
        edges = gate.hyperparameters["edges"]
        shapes = [np.shape(part) for part in gate.data]
        positions = range(len(qubits))
        if shapes != [(len(qubits),), (len(edges),)] or not all(
            a != b and a in positions and b in positions for a, b in edges
        ):
            raise InputError(
                "IsingLayer takes a field for each wire and a coupling for each edge, which is two "
                f"different positions in its wires. It has {len(qubits)} wires, {len(edges)} edges "
                f"and angles of shapes {shapes}."
            )
        self._phases(gate.data[0], [(q,) for q in qubits])
        self._phases(gate.data[1], [(qubits[a], qubits[b]) for a, b in edges])

    def _mixer_layer(self, gate: Any, qubits: tuple[int, ...]) -> None:
        sites, shape = gate.hyperparameters["sites"], np.shape(gate.data[0])
        if shape != (len(sites),) or any(max(site.qubits) >= len(qubits) for site in sites):
            raise InputError(
                "MixerLayer takes an angle for each site, whose qubits are positions in its wires. "
                f"It has {len(qubits)} wires, {len(sites)} sites and angles of shape {shape}."
            )
        placed = (Site(tuple(sorted(qubits[q] for q in s.qubits)), s.allows_empty) for s in sites)
        self._mix(gate.data[0], [self._track_of(gate, site) for site in placed])

    def _valid_state(self, gate: Any, site: Site) -> None:
        if not self._tracks.keys().isdisjoint(site.qubits):
            raise InputError(
                f"ValidState must be the first operation on wires {gate.wires.tolist()}."
            )
        self._tracks |= dict.fromkeys(site.qubits, _Track(site))

    def _hadamard(self, gate: Any, qubits: tuple[int, ...]) -> None:
        if qubits[0] not in self._tracks:
            self._tracks[qubits[0]] = _Track(Site(qubits))
            return
        track = self._track_of(gate, Site(qubits))
        self._phases(_QUARTER_TURN, [qubits])
        self._mix(_QUARTER_TURN, [track])
        self._phases(_QUARTER_TURN, [qubits])

    def _track(self, qubit: int) -> _Track:
        """A qubit that no Hadamard has started is first turned from |+⟩ back to |0⟩."""
        if qubit not in self._tracks:
            self._tracks[qubit] = _Track(Site((qubit,)))
            self._phases(_QUARTER_TURN, [(qubit,)])
            self._mix(_QUARTER_TURN, [self._tracks[qubit]])
        return self._tracks[qubit]

    def _track_of(self, gate: Any, site: Site) -> _Track:
        track = self._track(site.qubits[0])
        if track.site != site:
            raise InputError(
                f"pace.exact cannot run {gate.name} on wires {gate.wires.tolist()}. Wires prepared "
                "by one ValidState take phases and a ValidMixer with the same wires and "
                "allows_empty; other wires take RX."
            )
        return track

    def _phases(self, value: Any, terms: list[tuple[int, ...]]) -> None:
        ends = [(self._track(term[0]), self._track(term[-1])) for term in terms]
        self._values.append(value)
        for term, (a, b) in zip(terms, ends, strict=True):
            a.layer = b.layer = max(a.layer, b.layer)
            a.just_mixed = b.just_mixed = False
            self._places.append((a.layer, term if term[0] <= term[-1] else term[::-1]))

    def _mix(self, value: Any, tracks: list[_Track]) -> None:
        self._values.append(value)
        for track in tracks:
            if not track.just_mixed:
                track.depth = track.layer = track.layer + 1
                track.just_mixed = True
            self._places.append((track.depth - 1, track))

    def _matters(self, layer: int, what: tuple[int, ...] | _Track) -> bool:
        """A phase that no mixer follows changes no probability."""
        if isinstance(what, _Track):
            return True
        return layer < self._tracks[what[0]].depth or layer < self._tracks[what[-1]].depth

    def finish(self) -> tuple[Circuit, Any]:
        qubits = range(len(self._qubit))
        tracks = list(dict.fromkeys(self._track(q) for q in qubits))
        places = [place if self._matters(*place) else None for place in self._places]
        terms = {what for _, what in filter(None, places) if isinstance(what, tuple)}
        edges = sorted((term[0], term[1]) for term in terms if len(term) == 2)
        depths = tuple(max(track.depth, 1) for track in tracks)
        sites = tuple(track.site for track in tracks)
        layers = max(depths, default=1)
        coupled = {at for at, what in filter(None, places) if isinstance(what, tuple) and what[1:]}
        structure = Structure(sites, tuple(edges), layers, frozenset(range(layers)) - coupled)
        columns: list[Any] = [*((q,) for q in qubits), *edges, *tracks]
        column = {what: c for c, what in enumerate(columns)}
        targets = [p[0] * len(column) + column[p[1]] if p else DROPPED for p in places]
        size = structure.layers * len(column)
        return Circuit(structure, depths), accumulate(self._values, np.array(targets, int), size)
