"""Reduce the kernels' own gates, in any order, to the layered form.

Each gate goes into the earliest layer that the gates before it allow, and gaps get a zero angle.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from pace_pl.errors import InputError
from pace_pl.simulator.accumulation import DROPPED, accumulate
from pace_pl.simulator.circuit import Site, Structure
from pace_pl.simulator.unsupported import UnsupportedError, cannot_run

NATIVE = frozenset(
    {"Hadamard", "RZ", "IsingZZ", "RX", "IsingLayer", "MixerLayer", "ValidState", "ValidMixer"}
)
_QUARTER_TURN = math.pi / 2

Term = tuple[int, ...]  # the one or two qubits of a phase


@dataclass(frozen=True)
class Circuit:
    """Hold a structure whose angles lie in one vector: each layer's fields, couplings, mixers."""

    structure: Structure
    depths: tuple[int, ...]  # for each site, the layers up to its last mixer


def reduce(gates: Iterable[Operator], wires: Sequence[Hashable]) -> tuple[Circuit, TensorLike]:
    """Return the circuit of NATIVE gates, and its vector of angles. Qubit q is `wires[q]`."""
    return PlainGates(gates, wires).reduced()


@dataclass(eq=False)
class _SiteState:
    """Record how many layers one site has used so far."""

    site: Site
    layer: int = 0  # the earliest that its next phase may take
    depth: int = 0
    just_mixed: bool = False
    couplings_at: int = -1  # the depth at its latest coupling
    has_spare_mixer: bool = False  # one with no coupling since the mixer before


class Layering:
    """Find the layer of each phase and mixer, without looking at any angle."""

    def __init__(self, qubits: int, first_coupling: int = 0) -> None:
        self._qubits, self._first_coupling = qubits, first_coupling
        self.tracks: dict[int, _SiteState] = {}
        # For each angle: its layer, and the qubits of a phase or a mixer's site.
        self._places: list[tuple[int, Term | _SiteState]] = []

    def start(self, site: Site) -> None:
        self.tracks |= dict.fromkeys(site.qubits, _SiteState(site))

    def phases(self, terms: Iterable[Term]) -> None:
        for term in terms:
            a, b = self.tracks[term[0]], self.tracks[term[-1]]
            if len(term) == 2:
                a.layer = b.layer = max(a.layer, b.layer, self._first_coupling)
                a.couplings_at, b.couplings_at = a.depth, b.depth
            a.just_mixed = b.just_mixed = False
            self._places.append((a.layer, term if term[0] <= term[-1] else term[::-1]))

    def mix(self, sites: Iterable[Site]) -> None:
        for site in sites:
            track = self.tracks[site.qubits[0]]
            if not track.just_mixed:
                track.has_spare_mixer |= track.couplings_at != track.depth
                track.depth = track.layer = track.layer + 1
                track.just_mixed = True
            self._places.append((track.depth - 1, track))

    def _matters(self, layer: int, what: Term | _SiteState) -> bool:
        """Return False for a phase that no mixer follows, since it changes no probability."""
        if isinstance(what, _SiteState):
            return True
        return layer < self.tracks[what[0]].depth or layer < self.tracks[what[-1]].depth

    def finish(self) -> tuple[Circuit, np.ndarray, int]:
        """Return the circuit, the slot of each angle in its vector, and that vector's size."""
        qubits = range(self._qubits)
        tracks = list(dict.fromkeys(self.tracks[q] for q in qubits))
        places = [place if self._matters(*place) else None for place in self._places]
        couplings = [
            (layer, what)
            for layer, what in filter(None, places)
            if isinstance(what, tuple) and len(what) == 2
        ]
        edges = sorted({(term[0], term[1]) for _, term in couplings})
        depths = tuple(max(track.depth, 1) for track in tracks)
        layers = max(depths, default=1)
        uncoupled = frozenset(range(layers)) - {layer for layer, _ in couplings}
        structure = Structure(tuple(t.site for t in tracks), tuple(edges), layers, uncoupled)
        columns: list[Term | _SiteState] = [*((q,) for q in qubits), *edges, *tracks]
        column = {what: c for c, what in enumerate(columns)}
        slots = [p[0] * len(column) + column[p[1]] if p else DROPPED for p in places]
        return Circuit(structure, depths), np.array(slots, int), layers * len(column)


class PlainGates:
    """Put NATIVE gates into layers. Each angle goes unchanged into one slot."""

    def __init__(self, gates: Iterable[Operator], wires: Sequence[Hashable]) -> None:
        self._layering = Layering(len(wires))
        self._tracks = self._layering.tracks
        self._values: list[TensorLike] = []
        qubit = {wire: q for q, wire in enumerate(wires)}
        for gate in gates:
            self._add(gate, tuple(qubit[wire] for wire in gate.wires))
        self._start_at_zero(qubit.values())

    @property
    def has_spare_mixers(self) -> bool:
        """Return whether fusing the one-wire gates might save a layer on coupled qubits."""
        return any(t.has_spare_mixer and t.couplings_at >= 0 for t in self._tracks.values())

    def reduced(self) -> tuple[Circuit, TensorLike]:
        circuit, slots, size = self._layering.finish()
        return circuit, accumulate(self._values, slots, size)

    def _add(self, gate: Operator, qubits: tuple[int, ...]) -> None:
        name = gate.name
        if name == "ValidState" or (name == "Hadamard" and qubits[0] not in self._tracks):
            if not self._tracks.keys().isdisjoint(qubits):
                raise late_start(gate)
            return self._layering.start(site_of(gate, qubits))
        self._start_at_zero(qubits)
        if name in ("RZ", "IsingZZ"):
            self._phases(gate.data[0], [qubits])
        elif name == "IsingLayer":
            for value, terms in zip(gate.data, ising_terms(gate, qubits), strict=True):
                self._phases(value, terms)
        elif name == "Hadamard":
            self._phases(_QUARTER_TURN, [qubits])
            self._mix(_QUARTER_TURN, self._own_sites(gate, qubits))
            self._phases(_QUARTER_TURN, [qubits])
        elif name in NATIVE:
            self._mix(gate.data[0], self._own_sites(gate, qubits))
        else:
            raise cannot_run(gate)
        return None

    def _start_at_zero(self, qubits: Iterable[int]) -> None:
        """Turn each qubit that no Hadamard has started from |+⟩ back to |0⟩."""
        for qubit in qubits:
            if qubit not in self._tracks:
                self._layering.start(Site((qubit,)))
                self._phases(_QUARTER_TURN, [(qubit,)])
                self._mix(_QUARTER_TURN, [Site((qubit,))])

    def _own_sites(self, gate: Operator, qubits: tuple[int, ...]) -> list[Site]:
        sites = mixed_sites(gate, qubits)
        if any(self._tracks[site.qubits[0]].site != site for site in sites):
            raise wrong_site(gate)
        return sites

    def _phases(self, value: TensorLike, terms: list[Term]) -> None:
        self._values.append(value)
        self._layering.phases(terms)

    def _mix(self, value: TensorLike, sites: list[Site]) -> None:
        self._values.append(value)
        self._layering.mix(sites)


def site_of(gate: Operator, qubits: tuple[int, ...]) -> Site:
    return Site(tuple(sorted(qubits)), gate.hyperparameters.get("allows_empty", True))


def ising_terms(gate: Operator, qubits: tuple[int, ...]) -> tuple[list[Term], list[Term]]:
    """Return the qubits of each field and each coupling of an IsingLayer."""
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
    return [(q,) for q in qubits], [(qubits[a], qubits[b]) for a, b in edges]


def mixed_sites(gate: Operator, qubits: tuple[int, ...]) -> list[Site]:
    """Return the site of each angle of a MixerLayer, or the one site of another gate."""
    if gate.name != "MixerLayer":
        return [site_of(gate, qubits)]
    sites, shape = gate.hyperparameters["sites"], np.shape(gate.data[0])
    if shape != (len(sites),) or any(max(site.qubits) >= len(qubits) for site in sites):
        raise InputError(
            "MixerLayer takes an angle for each site, whose qubits are positions in its wires. "
            f"It has {len(qubits)} wires, {len(sites)} sites and angles of shape {shape}."
        )
    return [Site(tuple(sorted(qubits[q] for q in s.qubits)), s.allows_empty) for s in sites]


def late_start(gate: Operator) -> InputError:
    return InputError(f"ValidState must be the first operation on wires {gate.wires.tolist()}.")


def wrong_site(gate: Operator) -> UnsupportedError:
    why = "the wires of one ValidState take phases, and a ValidMixer with the same arguments"
    return cannot_run(gate, why)
