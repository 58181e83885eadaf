"""The back end for a paid service. It connects only when it needs what its ledger lacks."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from numpy.random import Generator
from pennylane.tape import QuantumScript

from pace_pl.devices import mitigation
from pace_pl.devices.backends.gate_level import GateBackend, Measured
from pace_pl.devices.backends.protocol import Shots, check_shots
from pace_pl.devices.circuits import GateCircuit, Order, logical_resources
from pace_pl.devices.estimate import Estimate, Resources, total_usd
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.jobs.runs import Job, attempts_of
from pace_pl.devices.jobs.submission import Submitter, assign_jobs
from pace_pl.devices.jobs.vendor import Account, Place, Processor
from pace_pl.devices.names import DeviceString
from pace_pl.devices.sdk import sdk_errors
from pace_pl.errors import InputError, JobError, PaceWarning
from pace_pl.simulator.samples import Samples

# Seconds that a job, sent just before the process died, may take to show in the vendor's listing.
LISTING_DELAY = 30.0
# Opens the account at the place of a run's jobs. Given None, it uses the user's default place.
LogIn = Callable[[DeviceString, Place | None], Account]


class RemoteBackend(GateBackend):
    remote = True

    def __init__(self, string: DeviceString, seed: int | None, log_in: LogIn) -> None:
        super().__init__(string, seed or 0)  # a replay must pair shots as the first run did
        self._string, self._log_in = string, log_in
        self._timeout = string.number("timeout")
        self._place: Place | None = None
        self._account: Account | None = None
        self._processor: Processor | None = None
        self._sent_resources: dict[str, dict[str, Any]] = {}

    @property
    def reads_perfectly(self) -> bool:  # type: ignore[override]
        return "/quantum-simulator/" in self.name

    def account(self) -> Account:
        self._account = self._account or self._log_in(self._string, self._place)
        return self._account

    def connect(self) -> Processor:
        """Find the device and read its limits. This resolves a name such as `ibm:least_busy`."""
        if self._processor is None:
            processor = self.account().processor()
            self._place = self.account().place
            self._string = replace(self._string, name=processor.name)
            self.name, self._label = str(self._string), processor.label
            self.max_qubits, self.shot_range = processor.max_qubits, processor.shot_range
            self._processor = processor
        return self._processor

    def attach(self, ledger: Ledger) -> None:
        """Use the account and region where the ledger's jobs are, or record them in a new one."""
        if not (ledger.jobs or ledger.recall("service")):
            self.connect()
            ledger.remember("service", lambda: {"place": self._place, "qubits": self.max_qubits})
        if service := ledger.recall("service"):
            self.max_qubits = service["qubits"]
            if service["place"] != self._place:
                self._place, self._account, self._processor = service["place"], None, None
        elif self._chip_aware:  # splitting needs the width, which ledger format 1 did not store
            with suppress(InputError):
                self.connect()

    def sample(
        self,
        tapes: Sequence[QuantumScript],
        shots: Shots,
        *,
        ledger: Ledger | None = None,
        seed: int | None = None,
    ) -> list[Samples]:
        """Ignore `seed`: a service takes none, and a replay must pair shots as before."""
        if ledger is None:
            raise InputError(
                f"{self._label} is a paid service, so it needs a budget or a confirmation, and a "
                "job ledger. Nothing was sent. Make the device with "
                "pace.device(name, budget=USD, run=NAME)."
            )
        self.attach(ledger)
        return super().sample(tapes, shots, ledger=ledger)

    def estimate(self, tape: QuantumScript, batches: Sequence[tuple[int, int]]) -> Estimate:
        self.connect()
        return super().estimate(tape, batches)

    def _describe(self) -> dict[str, Any]:
        simulator = f"Braket {self._string.name.rpartition('/')[2].upper()}"
        exact = self.reads_perfectly
        return {"method": simulator if exact else "hardware", "exact": exact}

    def _resources(self, circuit: GateCircuit) -> Resources:
        if circuit.digest in self._sent_resources:
            return Resources(**self._sent_resources[circuit.digest])
        try:
            processor = self.connect()
        except InputError:  # a run of ledger format 1 is being finished offline
            return logical_resources(circuit)
        return processor.resources(circuit)

    def _preflight(self, circuits: Sequence[GateCircuit], shots: int) -> list[str]:
        return self.connect().check(Order(circuits, shots))

    def _prices(self, order: Order) -> list[float | None]:
        return [self.connect().price(task) for task in self._tasks(order)]

    def _tasks(self, order: Order) -> list[Order]:
        tasks, rest = [], order.circuits
        while rest:
            size = self._fit(order._replace(circuits=rest))
            tasks.append(order._replace(circuits=rest[:size]))
            rest = rest[size:]
        return tasks

    def _fit(self, order: Order) -> int:
        processor = self.connect()
        check_shots(self._label, order.shots, *self.shot_range)
        return processor.fit(order)

    def _measure(
        self, orders: Sequence[Order], ledger: Ledger | None, rng: Generator
    ) -> list[Measured]:
        assert ledger is not None  # `sample` has checked
        advice = f"Nothing is lost or sent again. To carry on, {ledger.advice()}."
        with sdk_errors(JobError, f"A request to {self._label} failed", advice):
            work = [pair for order in orders for pair in assign_jobs(order, ledger, self._fit)]
            Submitter(
                ledger, self.account, self.connect, self._quote, LISTING_DELAY, self._timeout
            ).complete(work)
        jobs = [job for job, _ in work]
        ledger.claim(jobs)
        self.device_seconds += sum(attempt.seconds for attempt in attempts_of(jobs))
        for job in jobs:
            self._sent_resources |= job.compiled
        return [measured for job, order in work for measured in _results(job, order.shots)]

    def _quote(self, orders: Sequence[Order]) -> Estimate:
        """Check and price what is about to be sent, with the calibration that must follow it."""
        processor = self.connect()
        kinds: dict[int, dict[str, GateCircuit]] = {}
        for order in orders:
            kinds.setdefault(order.shots, {}).update((c.digest, c) for c in order.circuits)
        circuits = [circuit for kind in kinds.values() for circuit in kind.values()]
        notes = [
            n for s, kind in kinds.items() for n in processor.check(Order([*kind.values()], s))
        ]
        if self._mitigates and circuits[0].pinned is None:
            orders = [*orders, Order(mitigation.calibration_to_price(circuits), max(kinds))]
        tasks = [task for order in orders for task in self._tasks(order)]
        return Estimate(
            self.name,
            len(tasks),
            sum(len(task.circuits) for task in tasks),
            sum(len(task.circuits) * task.shots for task in tasks),
            True,
            total_usd([processor.price(task) for task in tasks]),
            processor.resources(max(circuits, key=lambda circuit: len(circuit.gates))),
            tuple(dict.fromkeys(notes)),
        )


def _results(job: Job, shots: int) -> list[Measured]:
    results = [
        Measured(Samples.from_counts(result["counts"]), tuple(result["readout"]))
        for result in filter(None, job.results)
    ]
    if (fewest := min(int(samples.counts.sum()) for samples, _ in results)) < shots:
        warnings.warn(
            f"Job {job.attempts[-1].id} returned only {fewest:,} of the {shots:,} shots that were "
            "asked for. The result uses only those.",
            PaceWarning,
            stacklevel=2,
        )
    return results
