"""The choice of an estimator, and of the simulator that it runs on."""

from collections.abc import Iterator
from functools import lru_cache

from pennylane.devices import Device

from pace_pl.devices.factory import DEFAULT, open_backend
from pace_pl.errors import InputError
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.estimators import Energy, Enumerated, Estimator, Sampled
from pace_pl.qaoa.objective import Objective
from pace_pl.simulator.device import ExactDevice

_PENALTY_SHOTS = 64  # enough beside an exact energy
_WHOLE_OBJECTIVE_SHOTS = 256


def choose_estimator(
    ansatz: QAOA,
    objective: Objective,
    simulator: Device | None,
    *,
    shots: int | None = None,
    fallback_shots: int | None = None,
    draw_share: float | None = None,
    seconds: float | None = None,
) -> Estimator | None:
    """Return the most accurate estimator on a simulator that supports the objective in time.

    Args:
        ansatz: The circuit.
        objective: What it is scored by.
        simulator: A device that runs without shots, or None if there is none.
        shots: Take the whole objective from this many shots.
        fallback_shots: The shots for whatever has no exact value. The default is 64 for
            penalties beside an exact energy, and otherwise 256.
        draw_share: Sample rather than enumerate, and look at penalties at this share of the steps.
        seconds: The estimated time that a step may take. A sampling estimator may then take fewer
            shots, or draw at only some steps.

    Returns:
        The estimator. With None, the loss must come from a device's shots, or does not fit.
    """

    def candidates() -> Iterator[Estimator]:
        if simulator is not None and not shots:
            yield Energy(simulator)
            if objective.is_energy:  # nothing is quicker
                return
            if draw_share is None:
                yield Enumerated(simulator)
        if isinstance(simulator, ExactDevice):
            if shots:
                yield Sampled(simulator, shots, whole=True)
            elif objective.follows_energy:
                yield Sampled(simulator, fallback_shots or _PENALTY_SHOTS, draw_share or 1.0)
            else:
                yield Sampled(simulator, fallback_shots or _WHOLE_OBJECTIVE_SHOTS)

    for estimator in candidates():
        if estimator.supports(objective):
            found = estimator if seconds is None else estimator.within(seconds, ansatz, objective)
            if found is not None:
                return found
    return None


def analytic_device(device: str | Device | None, qubits: int) -> Device | None:
    """Return the PennyLane device that gives exact values for a device or a string, if any."""
    if isinstance(device, str) and device.partition("?")[0] == DEFAULT:
        return _shared_simulator(device)
    found = open_backend(device).pennylane_device(qubits)
    if found and found.wires and not set(range(qubits)) <= set(found.wires):
        raise InputError(
            f"The circuit is on wires 0 to {qubits - 1}, and the device has other labels. "
            f"Make it with wires={qubits}."
        )
    return found


@lru_cache(maxsize=32)  # compiled functions are found again only for the same device object
def _shared_simulator(string: str) -> Device | None:
    return open_backend(string).pennylane_device(1)
