"""The records in a ledger, and its files: `run.json`, and one file for each job."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pace_pl.devices.estimate import Usage, total_usd
from pace_pl.devices.jobs.budget import Allowance
from pace_pl.errors import InputError, JobError
from pace_pl.storage import read_document, write_atomic

FORMAT = 2  # every key that it added to format 1 has a default
KIND = "job ledger"
RUN_FILE = "run.json"


@dataclass
class Attempt:
    """One submission. It is written before it is sent, and `id` once the vendor has answered."""

    token: str
    created: float
    circuits: list[int]  # positions in the job
    readouts: list[list[int]]
    shots: int  # over all its circuits
    usd: float | None  # the most that it can cost, until the vendor reports its usage
    id: str | None = None
    ended: bool = False
    error: str | None = None
    seconds: float = 0.0
    programs: list[str] | None = None  # until it is answered, where a repeat must be identical

    @property
    def unanswered(self) -> bool:
        return self.id is None and not self.ended

    @property
    def in_flight(self) -> bool:
        return self.id is not None and not self.ended

    @property
    def refused(self) -> bool:
        """The service made no task of it, so it costs nothing."""
        return self.id is None and self.ended


@dataclass
class Job:
    """Circuits that travel together, and for each its counts and readout once it has run."""

    number: int | None  # None until it is first saved
    fingerprint: dict[str, Any]
    results: list[dict[str, Any] | None]
    attempts: list[Attempt] = field(default_factory=list)
    compiled: dict[str, dict[str, Any]] = field(default_factory=dict)  # by `Circuit.digest`

    @property
    def missing(self) -> list[int]:
        return [index for index, result in enumerate(self.results) if result is None]

    @property
    def in_flight(self) -> bool:
        return bool(self.attempts) and self.attempts[-1].in_flight

    @property
    def failed(self) -> bool:
        return bool(self.attempts) and self.attempts[-1].error is not None


def usage_of(attempts: Iterable[Attempt], run: str | None = None) -> Usage:
    """An upper bound: unfinished and failed attempts count in full."""
    sent = [attempt for attempt in attempts if not attempt.refused]
    return Usage(
        sum(attempt.shots for attempt in sent),
        len(sent),
        total_usd([attempt.usd for attempt in sent]),
        sum(attempt.seconds for attempt in sent),
        run,
    )


def attempts_of(jobs: Iterable[Job]) -> list[Attempt]:
    return [attempt for job in jobs for attempt in job.attempts]


def read_header(folder: Path) -> dict[str, Any]:
    return read_document(folder / RUN_FILE, KIND, FORMAT)


def read_run(folder: Path) -> tuple[dict[str, Any], list[Job]]:
    run = read_header(folder)
    try:
        Allowance(**run["allowance"])
        if absent := {"created", "device", "request", "values"} - run.keys():
            raise KeyError(*absent)
        jobs: list[Job] = []
        while len(jobs) < run["jobs"] or _job_file(folder, len(jobs)).exists():
            stored = read_document(_job_file(folder, len(jobs)), KIND, FORMAT)
            attempts = [Attempt(**attempt) for attempt in stored["attempts"]]
            fingerprint, results = stored["fingerprint"], stored["results"]
            jobs.append(Job(len(jobs), fingerprint, results, attempts, stored.get("compiled", {})))
    except (KeyError, TypeError) as error:
        raise InputError(f"The {KIND} {folder} is damaged ({error!r}). Restore it.") from error
    return run, jobs


def write_header(folder: Path, run: dict[str, Any]) -> None:
    _write(folder / RUN_FILE, run)


def write_job(folder: Path, number: int, job: Job) -> None:
    _write(_job_file(folder, number), asdict(job) | {"number": number})


def _job_file(folder: Path, number: int) -> Path:
    return folder / f"job-{number:06d}.json"


def _write(path: Path, document: dict[str, Any]) -> None:
    try:
        write_atomic(path, json.dumps({**document, "format": FORMAT}))
    except OSError as error:
        raise JobError(
            f"Cannot write the {KIND} {path}: {error.strerror}. Nothing more is sent. "
            f"Make room, then resume run {path.parent.name}."
        ) from error
