"""Running circuits on a vendor's service through a ledger, so that no job is paid for twice."""

import hashlib
import logging
import time
import uuid
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pace_pl.devices.circuits import Circuit, samples_to_counts
from pace_pl.devices.estimate import dollars
from pace_pl.devices.foreign import foreign_errors, scrubbed
from pace_pl.devices.gate_backend import GateBackend, Measured
from pace_pl.devices.ledger import Attempt, Job, Ledger, total_usd
from pace_pl.devices.strings import DeviceString
from pace_pl.errors import InputError, JobError
from pace_pl.simulator.samples import Samples

_log = logging.getLogger(__name__)
_LONGEST_PAUSE = 10.0
# A job that was sent just before a kill may take this long to show in the vendor's listing.
LISTING_DELAY = 30.0


class Program(NamedTuple):
    """A circuit as the vendor's SDK takes it."""

    payload: Any
    readout: tuple[int, ...]


class Order(NamedTuple):
    """What one task is asked to do."""

    circuits: Sequence[Circuit]
    shots: int
    failures: int = 0  # earlier attempts at the same job


class Report(NamedTuple):
    """How a task ended. A task that failed may still hold some of its samples."""

    samples: Sequence[Samples | None]
    error: str | None = None  # completes "Job ID …"
    seconds: float = 0.0
    usd: float | None = None  # where the bill follows from the time used


class RemoteBackend(GateBackend):
    """A subclass talks to one vendor. It never sends anything twice by itself."""

    remote = True

    def __init__(self, string: DeviceString, seed: int | None) -> None:
        super().__init__(string, seed)
        self._timeout = string.number("timeout")

    @abstractmethod
    def _check_available(self) -> None:
        """Raise InputError if the device takes no jobs now."""

    @abstractmethod
    def _program(self, circuit: Circuit) -> Program: ...

    @abstractmethod
    def _circuits_per_task(self, shots: int) -> int: ...

    @abstractmethod
    def _price(self, order: Order) -> float | None:
        """The most that the task can cost, or None if that is unknown."""

    @abstractmethod
    def _submit(self, order: Order, programs: Sequence[Program], token: str) -> str:
        """Send one task, tagged with `token`, and return its id."""

    @abstractmethod
    def _find(self, attempt: Attempt) -> str | None:
        """The id of the task that carries the attempt's token, if the vendor has one."""

    @abstractmethod
    def _poll(self, attempt: Attempt) -> Report | None:
        """None while the task is queued or running."""

    def _prices(self, circuits: Sequence[Circuit], shots: int) -> list[float | None]:
        return [self._price(order) for order in self._orders(circuits, shots)]

    def _orders(self, circuits: Sequence[Circuit], shots: int) -> list[Order]:
        size = self._circuits_per_task(shots)
        return [Order(circuits[at : at + size], shots) for at in range(0, len(circuits), size)]

    def _measure(
        self, circuits: Sequence[Circuit], shots: int, ledger: Ledger | None
    ) -> list[Measured]:
        if ledger is None:
            raise InputError(f"{self._label} is a paid service, so sampling needs a job ledger.")
        orders = self._orders(circuits, shots)
        jobs = [_recorded(ledger, order) for order in orders]
        advice = f"Nothing is lost or sent again. Run `pace-pl resume {ledger.id}` to carry on."
        with foreign_errors(JobError, f"A request to {self._label} failed", advice):
            for job in jobs:
                self._recover(job, ledger)
            if ledger.retry_failed:  # a failure that came while nobody watched counts too
                for job in filter(_in_flight, jobs):
                    self._collect(job, ledger)
            self._send(list(zip(jobs, orders, strict=True)), ledger)
            self._wait(jobs, ledger)
        _raise_failures(jobs, ledger)
        self.device_seconds += sum(attempt.seconds for job in jobs for attempt in job.attempts)
        return [
            Measured(Samples.from_counts(result["counts"]), tuple(result["readout"]))
            for job in jobs
            for result in filter(None, job.results)
        ]

    def _recover(self, job: Job, ledger: Ledger) -> None:
        """Settle an attempt that was recorded but never answered."""
        if not job.attempts or job.attempts[-1].id is not None:
            return
        attempt = job.attempts[-1]
        attempt.id = self._find(attempt)
        early = min(attempt.created + LISTING_DELAY - time.time(), LISTING_DELAY)
        if attempt.id is None and early > 0:
            _log.info("Waiting %.0f s to be sure that job %d never arrived.", early, job.number)
            time.sleep(early)
            attempt.id = self._find(attempt)
        if attempt.id is not None:
            _log.info("Found job %s, which was sent just before the run stopped.", attempt.id)
            ledger.save(job)
        else:
            _log.warning("Job %d never reached %s, so it is sent now.", job.number, self._label)

    def _send(self, work: Sequence[tuple[Job, Order]], ledger: Ledger) -> None:
        """Submit what has not been, after checking that all of it compiles and is allowed."""
        due = []
        for job, (circuits, shots, _) in work:
            unanswered = job.attempts.pop() if job.attempts and not job.attempts[-1].id else None
            retry = ledger.retry_failed and job.missing and not _in_flight(job)
            if unanswered or retry or not job.attempts:
                order = Order([circuits[k] for k in job.missing], shots, len(job.attempts))
                # The same token again lets a vendor that honours tokens drop a duplicate.
                due.append((job, order, unanswered.token if unanswered else uuid.uuid4().hex))
        if not due:
            return
        self._check_available()
        self._check_allowance([order for _, order, _ in due], ledger)
        compiled = [[self._program(circuit) for circuit in order.circuits] for _, order, _ in due]
        for (job, order, token), programs in zip(due, compiled, strict=True):
            readouts = [list(program.readout) for program in programs]
            total = order.shots * len(programs)
            attempt = Attempt(token, time.time(), job.missing, readouts, total, self._price(order))
            job.attempts.append(attempt)
            ledger.save(job)
            attempt.id = self._submit(order, programs, token)
            _log.info("Sent job %s to %s.", attempt.id, self._label)
            ledger.save(job)

    def _check_allowance(self, orders: Sequence[Order], ledger: Ledger) -> None:
        spent, taken = ledger.used()
        usd = total_usd([spent, *map(self._price, orders)])
        shots = taken + sum(len(order.circuits) * order.shots for order in orders)
        if not ledger.allowance.covers(usd, shots):
            cost = "an unknown cost" if usd is None else f"up to {dollars(usd)}"
            raise JobError(
                f"The next batch would bring the run to {shots:,} shots and {cost}, which is more "
                f"than was allowed, so it was not sent. To allow more, run "
                f"`pace-pl resume {ledger.id} --budget USD`."
            )

    def _wait(self, jobs: Sequence[Job], ledger: Ledger) -> None:
        start, pause = time.monotonic(), 0.1
        for job in filter(_in_flight, jobs):
            while not self._collect(job, ledger):
                if self._timeout is not None and time.monotonic() - start >= self._timeout:
                    raise JobError(
                        f"Timed out after {self._timeout} s waiting for job {job.attempts[-1].id}. "
                        f"It keeps its place in the queue. Run `pace-pl resume {ledger.id}` later."
                    )
                time.sleep(pause)
                pause = min(1.5 * pause, _LONGEST_PAUSE)

    def _collect(self, job: Job, ledger: Ledger) -> bool:
        """Store the job's outcome, if it has one yet."""
        attempt = job.attempts[-1]
        report = self._poll(attempt)
        if report is None:
            return False
        for at, readout, samples in zip(
            attempt.circuits, attempt.readouts, report.samples, strict=False
        ):
            if samples is not None:
                job.results[at] = {"counts": samples_to_counts(samples), "readout": readout}
        attempt.ended, attempt.seconds = True, report.seconds
        attempt.usd = attempt.usd if report.usd is None else report.usd
        if job.missing:
            attempt.error = scrubbed(report.error or "ended without results")
        ledger.save(job)
        return True


def _in_flight(job: Job) -> bool:
    return bool(job.attempts and job.attempts[-1].id and not job.attempts[-1].ended)


def _recorded(ledger: Ledger, order: Order) -> Job:
    """The ledger's next job, which must be for these circuits, up to rounding in the angles."""
    shape = repr(
        [order.shots, *((c.qubits, [*map(tuple, c.gates)], c.pinned) for c in order.circuits)]
    )
    angles = np.concatenate([circuit.angles for circuit in order.circuits])
    weights = np.cos(np.outer([1, np.sqrt(2), np.sqrt(5)], np.arange(len(angles))))
    fingerprint = {
        "gates": hashlib.sha256(shape.encode()).hexdigest(),
        "angles": (weights @ angles).tolist(),
    }
    job = ledger.next_job(fingerprint, len(order.circuits))
    if job.fingerprint["gates"] != fingerprint["gates"] or not np.allclose(
        job.fingerprint["angles"], fingerprint["angles"], rtol=1e-7, atol=1e-6
    ):
        raise JobError(
            f"Job {job.number} of run {ledger.id} was for other circuits than those asked for now, "
            "so nothing was sent. Resume with the release of pace-pl that began the run. Its "
            f"counts are kept in {ledger.path}."
        )
    return job


def _raise_failures(jobs: Sequence[Job], ledger: Ledger) -> None:
    failures = [job.attempts[-1] for job in jobs if job.missing]
    if failures:
        others = f" {len(failures) - 1} more did not finish." if len(failures) > 1 else ""
        raise JobError(
            f"Job {failures[0].id} {(failures[0].error or '').rstrip('. ')}.{others} Finished work "
            f"is kept. To pay for the rest again, run `pace-pl resume {ledger.id} --retry-failed`."
        )
