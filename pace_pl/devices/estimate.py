"""The size of a compiled circuit, the estimated cost of a run, and what a device has used."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Resources:
    """The size of one circuit in the gates of `target`, without its measurements.

    If it is sent as several `circuits`, gates and qubits add up and depth is the greatest.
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


@dataclass(frozen=True)
class Usage:
    """What a device has used.

    Attributes:
        shots: over all circuits, calibration included.
        jobs: tasks sent to a service, or batches run on this machine.
        usd: an upper bound, in which unfinished and failed jobs count in full. None if unknown.
        seconds: device time.
        run: the name of the ledger that holds the jobs, where there is one.
    """

    shots: int = 0
    jobs: int = 0
    usd: float | None = 0.0
    seconds: float = 0.0
    run: str | None = None

    def __str__(self) -> str:
        cost = "an unknown cost" if self.usd is None else dollars(self.usd)
        return f"{self.shots:,} shots in {self.jobs:,} job{'s' * (self.jobs != 1)}, for {cost}"


def total_usd(amounts: list[float | None]) -> float | None:
    """Return the sum, or None if any amount is unknown."""
    return None if None in amounts else float(sum(filter(None, amounts)))


def dollars(amount: float) -> str:
    """Format an amount to the cent, or to four decimals if it has fractions of a cent."""
    text = f"{amount:,.4f}"
    return f"${text[:-2]}{text[-2:].rstrip('0')}"
