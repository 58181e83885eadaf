"""The interface that a paid service must offer, so that `RemoteBackend` can run circuits on it.

It has two parts. Fetching a job needs only an account, while sending one needs a processor that
still exists.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from pace_pl.devices.circuits import GateCircuit, Order
from pace_pl.devices.estimate import Resources
from pace_pl.devices.jobs.runs import Attempt
from pace_pl.errors import JobError
from pace_pl.simulator.samples import Samples

Place = dict[str, Any]  # where a run's jobs are, such as a region; never a credential


class RefusedError(JobError):
    """The service refused a request without making a task, and would refuse it again."""


class VendorProgram(NamedTuple):
    """A compiled circuit in the form that the vendor's SDK takes."""

    payload: Any  # a Qiskit circuit, or OpenQASM text
    readout: tuple[int, ...]  # the device's qubit for each wire


class TaskReport(NamedTuple):
    """How a task ended. A task that failed may still hold some of its samples."""

    samples: Sequence[Samples | None]
    error: str | None = None  # the rest of a sentence that begins "Job ID"
    seconds: float = 0.0
    usd: float | None = None  # the cost, if the service bills by time


class Processor(Protocol):
    """One device of a service. It never sends anything twice by itself."""

    name: str  # its device string, without options
    label: str
    max_qubits: int
    shot_range: tuple[int, int | None]
    # Whether the service drops a request whose token it has seen. Payloads are then text.
    drops_repeats: bool

    def check(self, order: Order) -> list[str]:
        """Raise InputError if the circuits cannot be sent now. Return notes for the estimate."""

    def resources(self, circuit: GateCircuit) -> Resources:
        """Compile a circuit, check its gates and count them."""

    def program(self, circuit: GateCircuit) -> VendorProgram:
        """Return the compiled circuit."""

    def fit(self, order: Order) -> int:
        """Return how many of the order's first circuits fit in one task."""

    def price(self, order: Order) -> float | None:
        """Return the most that one task can cost, or None if that is unknown."""

    def submit(self, order: Order, programs: Sequence[VendorProgram], token: str) -> str:
        """Send one task, tagged with `token`, and return its id. It may raise RefusedError."""


class Account(Protocol):
    """A user's account with a service, in one region or instance."""

    @property
    def place(self) -> Place:
        """Where its jobs go. It is read only after `processor` has been called."""

    def processor(self) -> Processor:
        """Return the device that the device string names."""

    def find(self, attempt: Attempt, *, everywhere: bool) -> str | None:
        """Return the id of the task with the attempt's token. `everywhere` searches all places."""

    def poll(self, attempt: Attempt) -> TaskReport | None:
        """Return how the task ended, or None while it is queued or running."""
