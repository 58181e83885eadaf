"""Whether a cell fits in its time, judged before any of it is simulated."""

from dataclasses import replace
from typing import Any

import pennylane as qml

from pace_pl.devices.resolve import DEFAULT
from pace_pl.devices.strings import DeviceString
from pace_pl.errors import CapacityError
from pace_pl.qaoa.circuit import outline_tape
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.plan import Plan
from pace_pl.solver.circuit_run import CircuitRun

_STATE_VECTOR_SECONDS = 5e-10  # for one gate on one amplitude, at best


def require_time(seconds: float, allowed: float, work: str) -> None:
    if seconds > allowed:
        raise CapacityError(
            f"{work} would take about {seconds:.3g} s, and cell_time allows {allowed:g} s."
        )


def plan_of(circuit: CircuitRun, measurement: Any, shots: int | None = None) -> Plan:
    """How the circuit's own `pace.exact` device would make a measurement."""
    formulation = circuit.formulation
    device: Any = circuit.backend.pennylane_device(formulation.qubits)
    tape = outline_tape(formulation, circuit.course.layers)
    return device.plan(tape.copy(measurements=[measurement], shots=shots))


def sampling_seconds(circuit: CircuitRun, allowed: float) -> float | None:
    """The time to sample one circuit, which only `pace.exact` can estimate.

    Raises CapacityError where even one circuit would take too long.
    """
    formulation, backend = circuit.formulation, circuit.backend
    if isinstance(backend.pennylane_device(formulation.qubits), ExactDevice):
        seconds = plan_of(circuit, qml.sample(), circuit.course.settings.shots).seconds
        require_time(seconds, allowed, "Sampling")
        return seconds
    if not backend.remote and backend.simulation["method"] == "state-vector":
        gates = circuit.course.layers * (formulation.terms + formulation.qubits)
        amplitudes = 2.0 ** min(formulation.qubits, 100)
        require_time(_STATE_VECTOR_SECONDS * gates * amplitudes, allowed, "One circuit")
    elif not backend.remote:
        tape = outline_tape(formulation, circuit.course.layers)
        backend.estimate(tape, circuit.course.batches[-1:])  # a noise model checks its own time
    return None


def limited(device: Any, seconds: float) -> Any:
    """A simulator that plans its work is told to approximate, or refuse, what would take longer."""
    if not isinstance(device, str):
        return device
    string = DeviceString.parse(device)
    if string.name != DEFAULT and not string.name.startswith("ibm:fake_"):
        return device
    return str(replace(string, options={"max_seconds": max(seconds, 1)} | string.options))
