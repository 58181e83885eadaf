"""How one way of running a circuit says that it cannot, and which term is at fault."""

from pennylane.exceptions import DeviceError
from pennylane.operation import Operator

from pace_pl.errors import InputError


class UnsupportedError(InputError):
    """`what` completes the sentence "pace.exact cannot …"."""

    def __init__(self, what: str) -> None:
        super().__init__(f"pace.exact cannot {what}.")
        self.what = what


class NoSimulatorError(InputError, DeviceError):
    """No simulator behind pace.exact does this. PennyLane expects a DeviceError for that."""


def cannot_run(gate: Operator, why: str = "") -> UnsupportedError:
    word = gate.hyperparameters.get("pauli_word")
    name = f"{gate.name} {word}" if word else gate.name
    return UnsupportedError(f"run {name} on wires {gate.wires.tolist()}{why and f' ({why})'}")
