"""What a paid service must offer, for `RemoteBackend` to run circuits on it.

It comes in two parts, because fetching a job needs only an account, while sending one needs a
processor that still exists.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from pace_pl.devices.circuits import GateCircuit, Order
from pace_pl.devices.estimate import Resources
from pace_pl.devices.jobs.runs import Attempt
from pace_pl.errors import JobError
from pace_pl.simulator.samples import Samples

Place = dict[str, Any]  # all that locates a run's jobs, such as a region, and no credential


class RefusedError(JobError):
    """The service made no task of a request, and would answer the same to a repeat."""


class VendorProgram(NamedTuple):
    """A circuit as the vendor's SDK takes it."""

    payload: Any
    readout: tuple[int, ...]


class TaskReport(NamedTuple):
    """How a task ended. A task that failed may still hold some of its samples."""

    samples: Sequence[Samples | None]
    error: str | None = None  # completes "Job ID …"
    seconds: float = 0.0
    usd: float | None = None  # where the bill follows from the time used


class Processor(Protocol):
    """One device of a service. It never sends anything twice by itself."""

    name: str  # its device string, without options
    label: str
    max_qubits: int
    shot_range: tuple[int, int | None]
    # Whether the service drops a request whose token it has seen. Payloads are then text.
    drops_repeats: bool

    def check(self, order: Order) -> list[str]:
        """Raise InputError if the circuits cannot be sent now. Returns notes for the estimate."""

    def resources(self, circuit: GateCircuit) -> Resources:
        """Compile a circuit, check its gates and count them."""

    def program(self, circuit: GateCircuit) -> VendorProgram:
        """The circuit, compiled."""

    def fit(self, order: Order) -> int:
        """How many of the first circuits go in one task."""

    def price(self, order: Order) -> float | None:
        """The most that one task can cost, or None if that is unknown."""

    def submit(self, order: Order, programs: Sequence[VendorProgram], token: str) -> str:
        """Send one task, tagged with `token`, and return its id. It may raise RefusedError."""


class Account(Protocol):
    """A user's credentials in one place of a service."""

    @property
    def place(self) -> Place:
        """Where its jobs go. It is asked for once `processor` has been."""

    def processor(self) -> Processor:
        """The device that was named."""

    def find(self, attempt: Attempt, *, everywhere: bool) -> str | None:
        """The id of the task that carries the attempt's token, here or in any other place."""

    def poll(self, attempt: Attempt) -> TaskReport | None:
        """None while the task is queued or running."""
