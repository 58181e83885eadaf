"""Check that a cell fits in its time, before any of it is simulated."""

from dataclasses import replace

import pennylane as qml
from pennylane.measurements import MeasurementProcess

from pace_pl.devices.factory import DEFAULT, DeviceLike
from pace_pl.devices.names import DeviceString
from pace_pl.errors import CapacityError
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.plan import Plan
from pace_pl.solver.training import PlannedCircuit

_STATE_VECTOR_SECONDS = 5e-10  # for one gate on one amplitude, at best


def require_time(seconds: float, allowed: float, work: str) -> None:
    if seconds > allowed:
        raise CapacityError(
            f"{work} would take about {seconds:.3g} s, and cell_time allows {allowed:g} s."
        )


def plan_of(
    circuit: PlannedCircuit, measurement: MeasurementProcess, shots: int | None = None
) -> Plan:
    """Return how the circuit's own `pace.exact` device would make a measurement."""
    device = circuit.backend.pennylane_device(circuit.ansatz.qubits)
    assert isinstance(device, ExactDevice)
    return device.plan(circuit.ansatz.outline().copy(measurements=[measurement], shots=shots))


def sampling_seconds(circuit: PlannedCircuit, allowed: float) -> float | None:
    """Return the time to sample one circuit, or None if the device is not `pace.exact`.

    Raises CapacityError where even one circuit would take too long.
    """
    ansatz, backend = circuit.ansatz, circuit.backend
    if isinstance(backend.pennylane_device(ansatz.qubits), ExactDevice):
        seconds = plan_of(circuit, qml.sample(), circuit.settings.shots).reference_seconds
        require_time(seconds, allowed, "Sampling")
        return seconds
    if not backend.remote and backend.simulation["method"] == "state-vector":
        require_time(state_vector_seconds(ansatz), allowed, "One circuit")
    elif not backend.remote:  # a noise model checks its own time
        backend.estimate(ansatz.outline(), circuit.batches[-1:])
    return None


def state_vector_seconds(ansatz: QAOA) -> float:
    """Return the least time that a general simulator takes for one circuit."""
    gates = ansatz.layers * (ansatz.layout.terms + ansatz.qubits)
    return _STATE_VECTOR_SECONDS * gates * 2.0 ** min(ansatz.width, 100)


def with_time_limit(device: DeviceLike, seconds: float) -> DeviceLike:
    """Return the device with `max_seconds` set, if it is a simulator that plans its work.

    It then approximates or refuses anything that would take longer.
    """
    if not isinstance(device, str):
        return device
    string = DeviceString.parse(device)
    if string.name != DEFAULT and not string.name.startswith("ibm:fake_"):
        return device
    return str(replace(string, options={"max_seconds": max(seconds, 1)} | string.options))
