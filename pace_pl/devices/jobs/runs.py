"""Remote runs as they are stored: their records, their files, and finding them.

A run is a folder with `run.json` and one file for each job. The fields of `Allowance`, `Attempt`
and `Job` are the keys of those files.
"""

import json
import math
import os
import warnings
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from pace_pl.devices.estimate import Usage, dollars, total_usd
from pace_pl.errors import InputError, JobError, PaceWarning
from pace_pl.storage import read_document, write_atomic

FORMAT = 2  # each key that format 1 lacks has a default
KIND = "job ledger"
RUN_FILE = "run.json"
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Allowance:
    """The most that a run may use. None means no limit of that kind.

    A budget caps every dollar. A confirmation covers the work that was shown, so a failed job
    that the user asks to send again is not counted against it twice.
    """

    usd: float | None
    shots: int | None = None
    is_budget: bool = True

    @classmethod
    def of_budget(cls, budget: float) -> "Allowance":
        if isinstance(budget, bool) or not (isinstance(budget, Real) and 0 <= budget < math.inf):
            raise InputError(f"The budget must be 0 or more US dollars, not {budget!r}.")
        return cls(float(budget))

    def covers(self, usd: float | None, shots: int) -> bool:
        """Return whether a total is within the limits. An unknown cost fails any dollar limit."""
        affordable = self.usd is None or (usd is not None and usd <= self.usd + _ROUNDING)
        return affordable and (self.shots is None or shots <= self.shots)


@dataclass
class Attempt:
    """One submission of a job. It is stored before it is sent, and again with the vendor's `id`."""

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
    programs: list[str] | None = None  # kept until the vendor answers, to repeat it exactly

    @property
    def unanswered(self) -> bool:
        return self.id is None and not self.ended

    @property
    def in_flight(self) -> bool:
        return self.id is not None and not self.ended

    @property
    def refused(self) -> bool:
        """Whether the service made no task of it, so that it costs nothing."""
        return self.id is None and self.ended


@dataclass
class Job:
    """Circuits that are sent together, with the counts and readout qubits of each that has run."""

    number: int | None  # None until it is first saved
    fingerprint: dict[str, Any]
    results: list[dict[str, Any] | None]
    attempts: list[Attempt] = field(default_factory=list)
    compiled: dict[str, dict[str, Any]] = field(default_factory=dict)  # by `GateCircuit.digest`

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
    """Return an upper bound on the usage, in which unfinished and failed attempts count in full."""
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


@dataclass(frozen=True)
class RunSummary:
    id: str
    created: str
    device: str
    request: dict[str, Any]
    jobs: int
    spent_usd: float | None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        spent = "unknown" if self.spent_usd is None else dollars(self.spent_usd)
        return f"{self.id}  {self.device}  jobs: {self.jobs}  cost: {spent}"


def runs_folder() -> Path:
    """Return the folder that holds all runs."""
    if home := os.environ.get("PACE_HOME"):
        return Path(home).expanduser() / "runs"
    state = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_STATE_HOME")
    return Path(state or Path.home() / ".local" / "state") / "pace-pl" / "runs"


def summarise(folder: Path) -> RunSummary:
    run, jobs = read_run(folder)
    spent = usage_of(attempts_of(jobs)).usd
    return RunSummary(folder.name, run["created"], run["device"], run["request"], len(jobs), spent)


def unfinished_runs() -> list[RunSummary]:
    """Return the runs that can be resumed, oldest first. Skip a damaged one with a warning."""
    summaries = []
    for folder in _folders():
        try:
            if not read_header(folder).get("finished"):
                summaries.append(summarise(folder))
        except InputError as error:
            warnings.warn(str(error), PaceWarning, stacklevel=2)
    return sorted(summaries, key=lambda summary: summary.created)


def locate(run: str | Path | None) -> Path:
    """Return a run's folder, from its id, a unique prefix or its path.

    None means the only unfinished run.
    """
    if run is None:
        waiting = unfinished_runs()
        if len(waiting) == 1:
            return runs_folder() / waiting[0].id
        if not waiting:
            raise InputError(f"There is no unfinished run in {runs_folder()}.")
        raise InputError("Name the run to resume:\n" + "\n".join(map(str, waiting)))
    for folder in (Path(run), runs_folder() / run):
        if (folder / RUN_FILE).is_file():
            return folder.resolve()
    matches = [folder for folder in _folders() if folder.name.startswith(str(run))]
    if len(matches) != 1:
        found = "Several runs match" if matches else "No run matches"
        raise InputError(f"{found} {str(run)!r} in {runs_folder()}. Give a run's id or its folder.")
    return matches[0]


def _folders() -> list[Path]:
    return sorted(file.parent for file in runs_folder().glob(f"*/{RUN_FILE}"))
