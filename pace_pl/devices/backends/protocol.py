"""The interface that every back end offers."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

from pace_pl.devices.estimate import Estimate, Resources
from pace_pl.errors import InputError
from pace_pl.simulator.samples import Samples

if TYPE_CHECKING:
    from pennylane.devices import Device
    from pennylane.tape import QuantumScript

    from pace_pl.devices.jobs.ledger import Ledger

Shots = int | Sequence[int]  # one number for all tapes of a batch, or one for each


class Backend(Protocol):
    """A place to sample circuits. A circuit is a tape on wires 0 … n - 1 with NumPy angles."""

    name: str  # a device string that opens the same device again
    remote: bool
    max_qubits: int | None
    device_seconds: float

    @property
    def simulation(self) -> dict[str, Any]:
        """A description of how the samples were made, with at least `method` and `exact`."""

    def pennylane_device(self, wires: int) -> "Device | None":
        """Return a device that runs without shots, if the back end has one of this width."""

    def compiled(self, tape: "QuantumScript") -> Resources:
        """Return the size of the circuit as the device would receive it."""

    def estimate(self, tape: "QuantumScript", batches: Sequence[tuple[int, int]]) -> Estimate:
        """Check and price one `sample` call for each (circuits, shots). Nothing is sent."""

    def sample(
        self,
        tapes: Sequence["QuantumScript"],
        shots: Shots,
        *,
        ledger: "Ledger | None" = None,
        seed: int | None = None,
    ) -> list[Samples]:
        """Measure every wire of each tape `shots` times.

        A remote device needs a `ledger`. A simulator that takes a seed draws this batch from
        `seed`, if one is given, and leaves its own random stream untouched.
        """


def shots_of_each(shots: Shots, tapes: int) -> list[int]:
    return list(shots) if isinstance(shots, Sequence) else [shots] * tapes


def check_shots(device: str, shots: int, least: int = 1, most: int | None = None) -> None:
    if not isinstance(shots, numbers.Integral) or shots < least or (most and shots > most):
        span = f"{least:,} to {most:,}" if most else f"at least {least:,}"
        raise InputError(f"{device} takes {span} shots for each circuit, not {shots!r}.")
