"""Routed circuits in a chip's native gates, for Braket to run verbatim.

Only then are the physical qubits ours to choose: Braket's own compiler moves them.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pennylane as qml
from braket.circuits import Circuit as BraketCircuit

from pace_pl.devices.circuits import ROTATIONS, Circuit
from pace_pl.devices.compilation.chip import Chip
from pace_pl.devices.compilation.routing import Routed

_HADAMARD = qml.Hadamard.compute_matrix()
_UNMEASURED_ERROR = 0.04  # for a part that the calibration leaves out
_TINY = 1e-9


def chip_of(device: Any) -> Chip | None:
    """The chip, if it has fixed couplers and native gates that we can write."""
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


def native_gates(device: Any) -> set[str]:
    return {name.lower() for name in getattr(device.properties.paradigm, "nativeGateSet", ())}


def native_circuit(routed: Routed, circuit: Circuit, device: Any) -> Any:
    """CZ gates, with all the one-qubit gates between two of them merged into the fewest pulses."""
    native, phased = BraketCircuit(), "prx" in native_gates(device)
    pending: dict[int, np.ndarray] = defaultdict(lambda: np.eye(2))

    def flush(site: int) -> None:
        first, tilt, last = _euler_angles(pending[site])
        if tilt > _TINY and phased:
            native.prx(site, tilt, -first)
        elif tilt > _TINY:
            for name, angle in _quarter_turns(first, tilt):
                getattr(native, name)(site, angle)
        # A turn about Z passes through CZ and does not affect a measurement, so it waits.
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
    """Angles with unitary ∝ RZ(last)·RX(tilt)·RZ(first), and tilt from 0 to π."""
    (keep, _), (flip, _) = unitary / np.sqrt(complex(np.linalg.det(unitary)))
    mean, half_difference = -np.angle(keep), np.angle(1j * flip)
    tilt = 2 * np.arctan2(abs(flip), abs(keep))
    return float(mean - half_difference), float(tilt), float(mean + half_difference)


def _quarter_turns(first: float, tilt: float) -> Iterator[tuple[str, float]]:
    """RX(tilt)·RZ(first), where RX turns only by multiples of π/2."""
    for whole in (np.pi / 2, np.pi):
        if abs(tilt - whole) < _TINY:
            yield from (("rz", first), ("rx", whole))
            return
    yield from (("rz", first + np.pi / 2), ("rx", np.pi / 2), ("rz", tilt))
    yield from (("rx", -np.pi / 2), ("rz", -np.pi / 2))
