"""Write basic gates as a layered circuit: any gate on one wire, CNOTs, and phases on two wires."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from pace_pl.simulator import reduction
from pace_pl.simulator.circuit import Site
from pace_pl.simulator.rewriting.euler import RotationRuns
from pace_pl.simulator.rewriting.fusion import HADAMARD, Fusion, Share
from pace_pl.simulator.rewriting.rotations import ROTATIONS, generator
from pace_pl.simulator.unsupported import cannot_run
from pace_pl.tracing import is_traced

_FLIP = np.array([[0, 1], [1, 0]])
_ROUNDING = 1e-14


class Rewritten(NamedTuple):
    circuit: reduction.Circuit
    runs: RotationRuns | None
    angles: TensorLike


def rewrite(gates: Sequence[Operator], wires: Sequence[Hashable]) -> Rewritten:
    """Return the layered circuit, or raise UnsupportedError. Qubit q is `wires[q]`."""
    gates = [gate for gate in gates if gate.name != "GlobalPhase"]
    if all(gate.name in reduction.NATIVE for gate in gates):
        plain = reduction.PlainGates(gates, wires)
        if not plain.has_spare_mixers:
            circuit, angles = plain.reduced()
            return Rewritten(circuit, None, angles)
    rewriter = _Rewriter(wires)
    for gate in gates:
        rewriter.add(gate)
    return rewriter.finish()


def constant_matrix(gate: Operator, widest: int) -> np.ndarray | None:
    """Return the gate's matrix if it is unitary, narrow enough and not traced, or else None."""
    if len(gate.wires) > widest or not gate.has_matrix or isinstance(gate, qml.ops.Conditional):
        return None
    with qml.QueuingManager.stop_recording():
        if is_traced(matrix := gate.matrix()):
            return None
    matrix = np.asarray(matrix, complex)
    return matrix if np.abs(matrix @ matrix.conj().T - np.eye(len(matrix))).max() < 1e-6 else None


class _Rewriter:
    def __init__(self, wires: Sequence[Hashable]) -> None:
        self._place = {wire: place for place, wire in enumerate(wires)}
        self._fusion = Fusion(len(wires))
        self._parities = Parities(len(wires), self._apply_cnot)
        self._gate: Operator = None  # the latest gate, which a refusal names
        self._flip: Operator = None  # the latest CNOT, SWAP or X that was delayed

    def add(self, gate: Operator) -> None:
        self._gate, name = gate, gate.name
        places = tuple(self._place[wire] for wire in gate.wires)
        if name in ROTATIONS:
            self._rotation(gate)
        elif name in ("CNOT", "SWAP", "PauliX"):
            self._delay(gate, places)
        elif name == "Hadamard":
            self._fusion.matrix(self._plain_qubit(places[0]), HADAMARD)
        elif name == "IsingLayer":
            for value, terms in zip(gate.data, reduction.ising_terms(gate, places), strict=True):
                for term, number in zip(terms, self._fusion.hold(value, len(terms)), strict=True):
                    self._phase(term, number, 1)
        elif name in ("MixerLayer", "ValidMixer"):
            sites = reduction.mixed_sites(gate, places)
            for site, at in zip(sites, self._fusion.hold(gate.data[0], len(sites)), strict=True):
                self._mix(site, Share(at, 1))
        elif name == "ValidState":
            site = self._settled(reduction.site_of(gate, places))
            if not all(map(self._fusion.is_untouched, site.qubits)):
                raise reduction.late_start(gate)
            self._fusion.start(site)
        else:
            self._matrix(gate, places)

    def finish(self) -> Rewritten:
        qubits = [self._qubit(place) for place in self._place.values()]
        return Rewritten(*self._fusion.finish(np.argsort(qubits).tolist()))

    def _rotation(self, gate: Operator) -> None:
        (number,) = self._fusion.hold(gate.data[0])
        for letters, scale in generator(gate):
            places, word = [self._place[wire] for wire in letters], "".join(letters.values())
            if word in ("X", "Y"):
                self._fusion.turn(self._plain_qubit(places[0]), word, Share(number, scale))
            elif word in ("Z", "ZZ"):
                self._phase(places, number, scale)
            elif word:
                raise cannot_run(gate)

    def _delay(self, gate: Operator, places: tuple[int, ...]) -> None:
        self._flip = gate
        if gate.name == "PauliX":
            self._parities.x(*places)
            return
        for pair in [places] if gate.name == "CNOT" else [places, places[::-1], places]:
            self._parities.cnot(*pair)

    def _matrix(self, gate: Operator, places: tuple[int, ...]) -> None:
        matrix = constant_matrix(gate, widest=2)
        if matrix is None or not places:
            raise cannot_run(gate)
        if np.abs(matrix - np.diag(matrix.diagonal())).max() < _ROUNDING:
            phases = np.angle(matrix.diagonal())
            if len(places) == 1:
                return self._phase(places, 0, phases[1] - phases[0])
            words = {places[:1]: (1, 1, -1, -1), places[1:]: (1, -1, 1, -1), places: (1, -1, -1, 1)}
            for word, signs in words.items():
                self._phase(word, 0, -(phases @ signs) / 2)
        elif len(places) == 1:
            self._fusion.matrix(self._plain_qubit(places[0]), matrix)
        else:
            raise cannot_run(gate)
        return None

    def _phase(self, places: Sequence[int], number: int, scale: float) -> None:
        qubits, sign = self._parities.z_word(places)
        if len(qubits) > 2:
            raise cannot_run(self._gate, f"after its CNOTs, a phase on {len(qubits)} wires")
        self._fusion.phase(qubits, Share(number, sign * scale))

    def _mix(self, site: Site, share: Share) -> None:
        if site == Site(site.qubits[:1]):
            return self._fusion.turn(self._plain_qubit(site.qubits[0]), "X", share)
        site = self._settled(site)
        if self._fusion.sites.get(site.qubits[0]) != site:
            raise reduction.wrong_site(self._gate)
        return self._fusion.mix(site, share)

    def _settled(self, site: Site) -> Site:
        return Site(tuple(sorted(map(self._qubit, site.qubits))), site.allows_empty)

    def _qubit(self, place: int) -> int:
        qubit, negated = self._parities.settle(place)
        if negated:
            self._fusion.matrix(self._plain(qubit, self._flip), _FLIP)
        return qubit

    def _plain_qubit(self, place: int) -> int:
        return self._plain(self._qubit(place), self._gate)

    def _plain(self, qubit: int, gate: Operator) -> int:
        site = self._fusion.sites.get(qubit)
        if site is not None and (site.qubits[1:] or not site.allows_empty):
            raise reduction.wrong_site(gate)
        return qubit

    def _apply_cnot(self, control: int, target: int) -> None:
        """Apply a CNOT that was not undone in time, as CZ between two Hadamards."""
        self._fusion.matrix(self._plain(target, self._flip), HADAMARD)
        for qubits, sign in ((control,), 1), ((target,), 1), ((control, target), -1):
            self._fusion.phase(qubits, Share(0, sign * math.pi / 2))
        self._fusion.matrix(target, HADAMARD)


class Parities:
    """Delay CNOT and X gates for as long as possible, since most are undone again.

    While they wait, each wire holds a parity of the qubits, and a phase on the wire is a phase on
    that parity. So CNOT-RZ-CNOT leaves one ZZ rotation, and a SWAP only renames two qubits. A set
    of qubits is stored as the bits of an integer.
    """

    def __init__(self, wires: int, apply_cnot: Callable[[int, int], None]) -> None:
        self._reads = [1 << wire for wire in range(wires)]  # Z on a wire is Z on these qubits
        self._flips = list(self._reads)  # X on a wire is X on these qubits
        self._negated = [False] * wires
        self._apply_cnot = apply_cnot

    def cnot(self, control: int, target: int) -> None:
        self._reads[target] ^= self._reads[control]
        self._negated[target] ^= self._negated[control]
        self._flips[control] ^= self._flips[target]

    def x(self, wire: int) -> None:
        self._negated[wire] ^= True

    def z_word(self, wires: Iterable[int]) -> tuple[tuple[int, ...], int]:
        """Return the qubits and the sign of a product of Z on these wires."""
        qubits, negated = 0, False
        for wire in wires:
            qubits ^= self._reads[wire]
            negated ^= self._negated[wire]
        return _members(qubits), -1 if negated else 1

    def settle(self, wire: int) -> tuple[int, bool]:
        """Apply CNOTs until the wire is one qubit. Return it, and whether it still needs an X."""
        candidates = _members(self._reads[wire] & self._flips[wire])
        qubit = wire if wire in candidates else candidates[0]
        for other in _members(self._reads[wire] ^ 1 << qubit):
            self._apply(other, qubit)
        for other in _members(self._flips[wire] ^ 1 << qubit):
            self._apply(qubit, other)
        negated, self._negated[wire] = self._negated[wire], False
        return qubit, negated

    def _apply(self, control: int, target: int) -> None:
        self._apply_cnot(control, target)
        self._reads = [qubits ^ (qubits >> target & 1) << control for qubits in self._reads]
        self._flips = [qubits ^ (qubits >> control & 1) << target for qubits in self._flips]


def _members(qubits: int) -> tuple[int, ...]:
    members = []
    while qubits:
        members.append(qubits.bit_length() - 1)
        qubits ^= 1 << members[-1]
    return tuple(members[::-1])
