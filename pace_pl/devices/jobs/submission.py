"""Matching circuits to the jobs in a ledger, and sending or fetching whatever is missing.

Every step is stored before the next, so that no job is paid for twice after an interruption.
"""

import hashlib
import logging
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from pace_pl.devices.circuits import GateCircuit, Order, samples_to_counts
from pace_pl.devices.estimate import Estimate
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.jobs.runs import Attempt, Job
from pace_pl.devices.jobs.vendor import Account, Processor, RefusedError, VendorProgram
from pace_pl.devices.sdk import without_credentials
from pace_pl.errors import JobError, PaceWarning

_log = logging.getLogger(__name__)
_LONGEST_PAUSE = 10.0
_CANNOT_REPEAT = (
    "is not in the service's listing, and the chip has been recalibrated since it was sent, so a "
    "repeat could not be told from the original"
)
Work = Sequence[tuple[Job, Order]]


@dataclass(frozen=True)
class Submitter:
    """The sender and collector of a ledger's jobs, which takes them on from any state.

    `account` and `processor` connect only when they are called, so finished jobs need neither.
    """

    ledger: Ledger
    account: Callable[[], Account]
    processor: Callable[[], Processor]
    quote: Callable[[Sequence[Order]], Estimate]
    listing_delay: float
    timeout: float | None

    def complete(self, work: Work) -> None:
        """Return once every job has all its results, or raise JobError."""
        jobs, retry = [job for job, _ in work], self.ledger.retry_failed
        for job in jobs:
            self._catch_up(job)
        # A job that an earlier release made too big for one task is sent in several parts.
        while (due := [pair for pair in work if _is_due(pair[0], retry)]) or any(
            job.in_flight for job in jobs
        ):
            if due:
                self._send(due)
            self._wait(jobs)
            retry = False
        if failures := [job for job in jobs if job.missing]:
            raise self._failure(failures)

    def _catch_up(self, job: Job) -> None:
        """Find out what happened to a job while no process was waiting for it.

        A result that was missing earlier may also be available again.
        """
        if not (job.attempts and job.missing):
            return
        attempt = job.attempts[-1]
        if attempt.id is None:
            self._look_for(job, attempt)
        if attempt.id is not None:
            self._collect(job)

    def _look_for(self, job: Job, attempt: Attempt) -> None:
        """Search the service's listing for an attempt whose id we never received."""
        everywhere = not self.ledger.recall("service")  # ledger format 1 did not store the place
        found = self.account().find(attempt, everywhere=everywhere)
        early = min(attempt.created + self.listing_delay - time.time(), self.listing_delay)
        if found is None and early > 0 and attempt.unanswered:
            _log.info("Waiting %.0f s to be sure that job %d never arrived.", early, job.number)
            time.sleep(early)
            found = self.account().find(attempt, everywhere=everywhere)
        if found is not None:
            _log.info("Found job %s, which was sent just before the run stopped.", found)
            attempt.id, attempt.ended, attempt.error, attempt.programs = found, False, None, None
            self.ledger.save(job)

    def _send(self, due: Work) -> None:
        """Submit the missing circuits, after checking that all of them compile and are allowed."""
        orders = [_remainder(job, order) for job, order in due]
        estimate = self.quote(orders)
        # An attempt that never arrived is about to be replaced, so it must not count twice.
        earlier = [
            job.attempts.pop() if job.attempts and job.attempts[-1].unanswered else None
            for job, _ in due
        ]
        try:
            self.ledger.permit(estimate)
            prepared = list(map(self._prepare, (job for job, _ in due), orders, earlier))
        finally:
            for (job, _), attempt in zip(due, earlier, strict=True):
                job.attempts += [attempt] if attempt else []
        for (job, _), (attempt, order, programs) in zip(due, prepared, strict=True):
            if job.attempts and job.attempts[-1].unanswered:
                _log.warning("Job %d is not in the service's listing.", job.number)
                job.attempts.pop()
            job.attempts.append(attempt)
            if not attempt.ended:
                self._submit(job, attempt, order, programs)
            self.ledger.save(job)
            if attempt.refused:
                raise self._failure([job])

    def _prepare(
        self, job: Job, order: Order, earlier: Attempt | None
    ) -> tuple[Attempt, Order, list[VendorProgram]]:
        processor = self.processor()
        order = order._replace(circuits=order.circuits[: processor.fit(order)])
        if earlier and earlier.programs:
            # Repeat the token and the programs, so the stored readout fits whichever request runs.
            return (
                earlier,
                order,
                list(map(VendorProgram, earlier.programs, map(tuple, earlier.readouts))),
            )
        programs = [processor.program(circuit) for circuit in order.circuits]
        readouts = [list(program.readout) for program in programs]
        if earlier and processor.drops_repeats and earlier.readouts[: len(programs)] != readouts:
            return replace(earlier, ended=True, error=_CANNOT_REPEAT), order, programs
        for digest, circuit in {circuit.digest: circuit for circuit in order.circuits}.items():
            job.compiled[digest] = processor.resources(circuit).to_dict()
        attempt = Attempt(
            earlier.token if earlier else uuid.uuid4().hex,
            time.time(),
            job.missing[: len(programs)],
            readouts,
            order.shots * len(programs),
            processor.price(order),
            programs=[program.payload for program in programs] if processor.drops_repeats else None,
        )
        return attempt, order, programs

    def _submit(
        self, job: Job, attempt: Attempt, order: Order, programs: list[VendorProgram]
    ) -> None:
        processor = self.processor()
        attempt.created = time.time()
        self.ledger.save(job)
        try:
            attempt.id = processor.submit(order, programs, attempt.token)
            _log.info("Sent job %s to %s.", attempt.id, processor.label)
        except RefusedError as refusal:
            attempt.ended = True
            attempt.error = without_credentials(
                f"was refused by {processor.label}: {str(refusal).rstrip('. ')}. The error is "
                "permanent, and the job cost nothing"
            )
        attempt.programs = None

    def _wait(self, jobs: Sequence[Job]) -> None:
        start, pause = time.monotonic(), 0.1
        for job in jobs:
            while job.in_flight and not self._collect(job):
                if self.timeout is not None and time.monotonic() - start >= self.timeout:
                    raise JobError(
                        f"Timed out after {self.timeout} s waiting for job {job.attempts[-1].id}. "
                        f"It keeps its place in the queue. Later, {self.ledger.advice()}."
                    )
                time.sleep(pause)
                pause = min(1.5 * pause, _LONGEST_PAUSE)

    def _collect(self, job: Job) -> bool:
        """Store the job's outcome if it has ended, and return whether it has."""
        attempt = job.attempts[-1]
        report = self.account().poll(attempt)
        if report is None:
            attempt.ended, attempt.error = False, None
            return False
        for at, readout, samples in zip(
            attempt.circuits, attempt.readouts, report.samples, strict=False
        ):
            if samples is not None:
                job.results[at] = {"counts": samples_to_counts(samples), "readout": readout}
        attempt.ended, attempt.seconds = True, report.seconds or attempt.seconds
        attempt.usd = attempt.usd if report.usd is None else report.usd
        lost = set(attempt.circuits) & set(job.missing)
        attempt.error = (
            without_credentials(report.error or "ended without results") if lost else None
        )
        self.ledger.save(job)
        return True

    def _failure(self, jobs: Sequence[Job]) -> JobError:
        attempt = jobs[0].attempts[-1]
        others = f" {len(jobs) - 1} more did not finish." if len(jobs) > 1 else ""
        again = "To send it again" if attempt.refused else "To pay for the rest again"
        return JobError(
            f"Job {attempt.id or jobs[0].number} {(attempt.error or '').rstrip('. ')}.{others} "
            f"Finished work is kept. {again}, {self.ledger.advice('--retry-failed')}. To give "
            f"up, {self.ledger.advice('--give-up')}."
        )


def _is_due(job: Job, retry: bool) -> bool:
    return bool(job.missing) and not job.in_flight and (retry or not job.failed)


def _remainder(job: Job, order: Order) -> Order:
    failures = sum(bool(attempt.id and attempt.error) for attempt in job.attempts)
    return Order([order.circuits[index] for index in job.missing], order.shots, failures)


def assign_jobs(
    order: Order, ledger: Ledger, fit: Callable[[Order], int]
) -> Iterator[tuple[Job, Order]]:
    """Divide an order among recorded jobs, and new ones for the rest.

    `fit` says how many of an order's first circuits go in one task. Recorded jobs keep their own
    sizes, so a replay does not need to contact the device.
    """
    spare, circuits = ledger.unclaimed(), list(order.circuits)
    while circuits:
        rest = Order(circuits, order.shots)
        job = _recorded(rest, spare if ledger.is_script else spare[:1])
        if job is not None:
            spare = [other for other in spare if other is not job]
        elif spare and not ledger.is_script:
            raise JobError(
                f"Job {spare[0].number} of run {ledger.id} was for other circuits than those asked "
                "for now, so nothing was sent. Resume with the release of pace-pl that began the "
                f"run. Its counts are kept in {ledger.path}."
            )
        else:
            if spare:
                warnings.warn(
                    f"Run {ledger.id} holds jobs that the script has not asked for again, and "
                    "these circuits are new. If it should have replayed, fix its seeds.",
                    PaceWarning,
                    stacklevel=2,
                )
            size = fit(rest)
            job = ledger.next_job(_fingerprint(circuits[:size], order.shots), size)
        yield job, Order(circuits[: len(job.results)], order.shots)
        circuits = circuits[len(job.results) :]


def _recorded(order: Order, jobs: Sequence[Job]) -> Job | None:
    """Return the first job that holds the order's first circuits, up to rounding of angles."""
    of_first = cache(lambda count: _fingerprint(order.circuits[:count], order.shots))
    for job in jobs:
        if len(job.results) <= len(order.circuits):
            asked, held = of_first(len(job.results)), job.fingerprint
            if held["gates"] == asked["gates"] and np.allclose(
                held["angles"], asked["angles"], rtol=1e-7, atol=1e-6
            ):
                return job
    return None


def _fingerprint(circuits: Sequence[GateCircuit], shots: int) -> dict[str, Any]:
    """Return a hash of the gates and three weighted sums of the angles. Ledgers store this."""
    shape = repr([shots, *((c.qubits, [*map(tuple, c.gates)], c.pinned) for c in circuits)])
    angles = np.concatenate([circuit.angles for circuit in circuits])
    weights = np.cos(np.outer([1, np.sqrt(2), np.sqrt(5)], np.arange(len(angles))))
    return {
        "gates": hashlib.sha256(shape.encode()).hexdigest(),
        "angles": (weights @ angles).tolist(),
    }
