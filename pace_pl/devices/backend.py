"""What every back end offers, and what it reports before anything is sent."""

import numbers
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Protocol

from pace_pl.errors import CapacityError, InputError
from pace_pl.simulator.samples import Samples

if TYPE_CHECKING:
    from pennylane.devices import Device
    from pennylane.tape import QuantumScript

    from pace_pl.devices.ledger import Ledger


class TooWideError(CapacityError):
    """A circuit needs `qubits` where the device takes `limit`."""

    def __init__(self, message: str, qubits: int = 0, limit: int = 0) -> None:
        super().__init__(message)
        self.qubits = qubits
        self.limit = limit


@dataclass(frozen=True)
class Resources:
    """The size of one circuit in the gates of `target`, without its measurements.

    Where it is sent as several `circuits`, gates and qubits add up and depth is the greatest.
    """

    target: str
    qubits: int
    depth: int
    two_qubit_gates: int
    gates: int
    circuits: int = 1

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        split = f" in {self.circuits} circuits" if self.circuits > 1 else ""
        return (
            f"{self.qubits} qubits{split}, depth {self.depth:,}, {self.two_qubit_gates:,} "
            f"two-qubit gates of {self.gates:,} ({self.target})"
        )


@dataclass(frozen=True)
class Estimate:
    """What a run would send. `cost_usd` is an upper bound, or None where it is unknown."""

    device: str
    tasks: int
    circuits: int
    shots: int
    paid: bool
    cost_usd: float | None
    compiled: Resources
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "notes": list(self.notes)}

    def __str__(self) -> str:
        cost = "unknown" if self.cost_usd is None else f"at most {dollars(self.cost_usd)}"
        lines = [
            f"Device    {self.device}",
            f"Circuit   {self.compiled}",
            f"Tasks     {self.tasks:,}",
            f"Circuits  {self.circuits:,}",
            f"Shots     {self.shots:,}",
            f"Cost      {cost if self.paid else 'none: it runs on this machine'}",
        ]
        return "\n".join(lines + [f"Note      {note}" for note in self.notes])


class Backend(Protocol):
    """Somewhere to sample circuits. A circuit is a tape on wires 0 … n - 1 with NumPy angles."""

    name: str  # a device string that opens the same device again
    remote: bool
    max_qubits: int | None
    device_seconds: float

    @property
    def simulation(self) -> dict[str, Any]:
        """How the samples were made: at least `method` and `exact`."""

    def pennylane_device(self, wires: int) -> "Device | None":
        """A device for analytic execution, where the back end has one."""

    def compiled(self, tape: "QuantumScript") -> Resources:
        """The size of the circuit as the device would receive it."""

    def estimate(self, tape: "QuantumScript", batches: Sequence[tuple[int, int]]) -> Estimate:
        """Check and price one `sample` call for each (circuits, shots). Nothing is sent."""

    def sample(
        self, tapes: Sequence["QuantumScript"], shots: int, *, ledger: "Ledger | None" = None
    ) -> list[Samples]:
        """Measure every wire of each tape `shots` times. A remote device needs a ledger."""


def dollars(amount: float) -> str:
    """An amount in cents, or finer where cents would round it."""
    text = f"{amount:,.4f}"
    return f"${text[:-2]}{text[-2:].rstrip('0')}"


def check_shots(device: str, shots: int, least: int = 1, most: int | None = None) -> None:
    if not isinstance(shots, numbers.Integral) or shots < least or (most and shots > most):
        span = f"{least:,} to {most:,}" if most else f"at least {least:,}"
        raise InputError(f"{device} takes {span} shots for each circuit, not {shots!r}.")
