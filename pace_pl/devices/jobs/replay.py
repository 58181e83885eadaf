"""Finding the jobs that a ledger already holds for a batch of circuits."""

import hashlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pace_pl.devices.circuits import Circuit
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.jobs.records import Job
from pace_pl.errors import JobError, PaceWarning


class Order(NamedTuple):
    """Circuits that take the same shots."""

    circuits: Sequence[Circuit]
    shots: int
    failures: int = 0  # earlier attempts at them that ran and failed


def assign_jobs(
    order: Order, ledger: Ledger, fit: Callable[[Order], int]
) -> Iterator[tuple[Job, Order]]:
    """Divide an order among recorded jobs, and new ones for the rest.

    `fit` says how many of an order's first circuits go in one task. Recorded jobs keep their own
    sizes, so a replay needs no word from the device.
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
    """The first job that is for the order's first circuits, up to rounding in the angles."""
    of_first = cache(lambda count: _fingerprint(order.circuits[:count], order.shots))
    for job in jobs:
        if len(job.results) <= len(order.circuits):
            asked, held = of_first(len(job.results)), job.fingerprint
            if held["gates"] == asked["gates"] and np.allclose(
                held["angles"], asked["angles"], rtol=1e-7, atol=1e-6
            ):
                return job
    return None


def _fingerprint(circuits: Sequence[Circuit], shots: int) -> dict[str, Any]:
    shape = repr([shots, *((c.qubits, [*map(tuple, c.gates)], c.pinned) for c in circuits)])
    angles = np.concatenate([circuit.angles for circuit in circuits])
    weights = np.cos(np.outer([1, np.sqrt(2), np.sqrt(5)], np.arange(len(angles))))
    return {
        "gates": hashlib.sha256(shape.encode()).hexdigest(),
        "angles": (weights @ angles).tolist(),
    }
