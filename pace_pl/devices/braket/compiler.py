"""Compiling circuits to Braket programs, in the gates that the device lists.

A circuit that we route ourselves is written in the chip's native gates and run verbatim. Otherwise
Braket's own compiler would move it to other qubits.
"""

import json
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import pennylane as qml
from braket.aws import AwsDevice
from braket.circuits import Circuit as BraketCircuit
from braket.circuits.serialization import IRType
from braket.device_schema import DeviceActionType
from pennylane.devices import Device
from pennylane.operation import Operator

from pace_pl.devices.circuits import ROTATIONS, Gate, GateCircuit, count_resources
from pace_pl.devices.compilation.chip import Chip
from pace_pl.devices.compilation.routing import Routed, route
from pace_pl.devices.compilation.stages import coloured_gates
from pace_pl.devices.estimate import Resources
from pace_pl.devices.jobs.vendor import VendorProgram
from pace_pl.errors import InputError

_LONGEST_NUMBER = "-1.2345678901234567e-10"
_WRAPPING_BYTES = 300  # the JSON around one program


class BraketCompiler:
    """The compiler for one Braket device.

    With `place`, a chip with fixed couplers gets our own layout and routing, and runs it verbatim.
    With `colour`, commuting gates are first ordered into few rounds.
    """

    def __init__(self, device: AwsDevice, label: str, *, place: bool, colour: bool) -> None:
        self._device = device
        self._label = label
        self._action = device.properties.action[DeviceActionType.OPENQASM]
        verbatim = place and "verbatim" in (self._action.supportedPragmas or ())
        self.chip = chip_of(device) if verbatim else None
        self._routes: dict[Hashable, Routed] = {}
        self._colour = colour
        self._bytes: dict[str, int] = {}
        self._plugin: Device | None = None

    def program(self, circuit: GateCircuit) -> VendorProgram:
        gates, readout = self._translate(circuit)
        whole = BraketCircuit().add_verbatim_box(gates) if self.chip else gates
        return VendorProgram(whole.to_ir(IRType.OPENQASM).source, readout)

    def most_bytes(self, circuit: GateCircuit) -> int:
        """Return the largest size at any angles, so an estimate splits a batch as the run does."""
        if circuit.digest not in self._bytes:
            # At special angles some native gates vanish.
            generic = np.random.default_rng(0).uniform(0.1, 1.4, len(circuit.gates))
            source = self.program(replace(circuit, angles=generic)).payload
            widest = re.sub(r"-?\d+\.\d+(e-?\d+)?", _LONGEST_NUMBER, source)
            self._bytes[circuit.digest] = len(json.dumps(json.dumps(widest))) + _WRAPPING_BYTES
        return self._bytes[circuit.digest]

    def resources(self, circuit: GateCircuit) -> Resources:
        gates, readout = self._translate(circuit)
        how = "chip-aware, native gates" if self.chip else "as sent, before the vendor compiles it"
        targets = ([*map(int, step.target)] for step in gates.instructions)
        return count_resources(f"{self._device.name}, {how}", targets, readout)

    def _translate(self, circuit: GateCircuit) -> tuple[BraketCircuit, tuple[int, ...]]:
        if self._colour:
            circuit = circuit.select(coloured_gates(circuit.gates))
        if self.chip is None:
            return self._through_plugin(circuit), tuple(range(circuit.qubits))
        if circuit.structure not in self._routes:
            self._routes[circuit.structure] = route(circuit, self.chip)
        routed = self._routes[circuit.structure]
        return native_circuit(routed, circuit, self._device), routed.readout

    def _through_plugin(self, circuit: GateCircuit) -> BraketCircuit:
        if self._plugin is None:
            self._plugin = qml.device(
                "braket.aws.qubit",
                wires=self._device.properties.paradigm.qubitCount,
                device_arn=self._device.arn,
                aws_session=self._device.aws_session,
            )
        listed = {name.lower() for name in self._action.supportedOperations}
        operations: list[Operator] = []
        for op in _with_every_wire(circuit).operations():
            whole = op.name != "IsingZZ" or "zz" in listed
            operations += [op] if whole else op.decomposition()
        translated = self._plugin.apply(operations, apply_identities=False)
        if lacking := {step.operator.name.lower() for step in translated.instructions} - listed:
            raise InputError(
                f"{self._label} does not offer the gates {', '.join(sorted(lacking))}. "
                "Choose another device."
            )
        return translated


def _with_every_wire(circuit: GateCircuit) -> GateCircuit:
    """Add RZ(0) to each idle wire, because Braket measures only wires that have a gate.

    The plugin would add the identity gate, which IonQ does not offer.
    """
    idle = sorted(set(range(circuit.qubits)).difference(*(gate.wires for gate in circuit.gates)))
    gates = circuit.gates + tuple(Gate("RZ", (wire,)) for wire in idle)
    return GateCircuit(circuit.qubits, gates, np.append(circuit.angles, np.zeros(len(idle))))


_HADAMARD = qml.Hadamard.compute_matrix()
_UNMEASURED_ERROR = 0.04  # for a part that the calibration leaves out
_TINY = 1e-9


def chip_of(device: AwsDevice) -> Chip | None:
    """Return the chip, if it has fixed couplers and native gates that we can write."""
    native = native_gates(device)
    writable = "cz" in native and ("prx" in native or {"rx", "rz"} <= native)
    if not writable or device.properties.paradigm.connectivity.fullyConnected:
        return None
    calibration = device.properties.standardized
    singles = getattr(calibration, "oneQubitProperties", None) or {}
    pairs = getattr(calibration, "twoQubitProperties", None) or {}
    readout = dict.fromkeys(device.topology_graph, _UNMEASURED_ERROR)
    for qubit, known in singles.items():
        for entry in known.oneQubitFidelity:
            if entry.fidelityType.name == "READOUT" and int(qubit) in readout:
                readout[int(qubit)] = 1 - entry.fidelity
    measured = {
        frozenset(map(int, pair.split("-"))): 1 - entry.fidelity
        for pair, known in pairs.items()
        for entry in known.twoQubitGateFidelity
        if entry.gateName.lower() == "cz"
    }
    couplers = {
        (min(edge), max(edge)): measured.get(frozenset(edge), _UNMEASURED_ERROR)
        for edge in device.topology_graph.edges
    }
    return Chip(couplers, readout)


def native_gates(device: AwsDevice) -> set[str]:
    return {name.lower() for name in getattr(device.properties.paradigm, "nativeGateSet", ())}


def native_circuit(routed: Routed, circuit: GateCircuit, device: AwsDevice) -> BraketCircuit:
    """Return the circuit in CZ gates, with the one-qubit gates between them in fewest pulses."""
    native, phased = BraketCircuit(), "prx" in native_gates(device)
    pending: dict[int, np.ndarray] = defaultdict(lambda: np.eye(2))

    def flush(site: int) -> None:
        first, tilt, last = _euler_angles(pending[site])
        if tilt > _TINY and phased:
            native.prx(site, tilt, -first)
        elif tilt > _TINY:
            for name, angle in _quarter_turns(first, tilt):
                getattr(native, name)(site, angle)
        # RZ commutes with CZ and does not affect a measurement, so it is postponed.
        pending[site] = qml.RZ.compute_matrix(last + (first if phased or tilt <= _TINY else 0))

    for (name, on), angle in zip(routed.gates, routed.angles(circuit), strict=True):
        if name == "CNOT":
            pending[on[1]] = _HADAMARD @ pending[on[1]]
            for site in on:
                flush(site)
            native.cz(*(on if device.topology_graph.has_edge(*on) else on[::-1]))
            pending[on[1]] = _HADAMARD @ pending[on[1]]
        else:
            matrix = getattr(qml, name).compute_matrix(*([angle] if name in ROTATIONS else []))
            pending[on[0]] = matrix @ pending[on[0]]
    for site in routed.readout:
        flush(site)
        if site not in native.qubits:  # only a qubit with a gate is measured
            native.prx(site, 0.0, 0.0) if phased else native.rz(site, 0.0)
    return native


def _euler_angles(unitary: np.ndarray) -> tuple[float, float, float]:
    """Return angles with unitary ∝ RZ(last)·RX(tilt)·RZ(first), and tilt from 0 to π."""
    (keep, _), (flip, _) = unitary / np.sqrt(complex(np.linalg.det(unitary)))
    mean, half_difference = -np.angle(keep), np.angle(1j * flip)
    tilt = 2 * np.arctan2(abs(flip), abs(keep))
    return float(mean - half_difference), float(tilt), float(mean + half_difference)


def _quarter_turns(first: float, tilt: float) -> Iterator[tuple[str, float]]:
    """Yield gates for RX(tilt)·RZ(first), on a chip whose RX takes only multiples of π/2."""
    for whole in (np.pi / 2, np.pi):
        if abs(tilt - whole) < _TINY:
            yield from (("rz", first), ("rx", whole))
            return
    yield from (("rz", first + np.pi / 2), ("rx", np.pi / 2), ("rz", tilt))
    yield from (("rx", -np.pi / 2), ("rz", -np.pi / 2))
