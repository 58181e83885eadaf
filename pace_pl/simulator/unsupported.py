"""The errors for a gate or measurement that a simulator cannot run."""

from pennylane.exceptions import DeviceError
from pennylane.operation import Operator

from pace_pl.errors import InputError


class UnsupportedError(InputError):
    """One simulator cannot do this. `what` completes the sentence "pace.exact cannot …"."""

    def __init__(self, what: str) -> None:
        super().__init__(f"pace.exact cannot {what}.")
        self.what = what


class NoSimulatorError(InputError, DeviceError):
    """No simulator behind pace.exact can do this. PennyLane expects a DeviceError here."""


def cannot_run(gate: Operator, why: str = "") -> UnsupportedError:
    word = gate.hyperparameters.get("pauli_word")
    name = f"{gate.name} {word}" if word else gate.name
    return UnsupportedError(f"run {name} on wires {gate.wires.tolist()}{why and f' ({why})'}")
