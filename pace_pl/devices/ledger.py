"""The record of a remote run, from which it resumes without paying twice.

A run is a folder. `run.json` holds the request, the allowance and remembered values, and each job
has a file of its own. A resumed run asks for the same jobs in the same order, and finds them here.
"""

import json
import os
import secrets
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pace_pl.devices.budget import Allowance
from pace_pl.devices.estimate import dollars
from pace_pl.errors import InputError, JobError, PaceWarning
from pace_pl.storage import read_document, write_atomic

FORMAT = 1
_KIND = "job ledger"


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


@dataclass
class Job:
    """Circuits that travel together, and for each its counts and readout once it has run."""

    number: int
    fingerprint: dict[str, Any]
    results: list[dict[str, Any] | None]
    attempts: list[Attempt] = field(default_factory=list)

    @property
    def missing(self) -> list[int]:
        return [index for index, result in enumerate(self.results) if result is None]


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


class Ledger:
    """An open run, locked against other processes. Use `create` or `open`, in a `with` block."""

    def __init__(self, path: Path, *, retry_failed: bool = False) -> None:
        self.path = path
        self.id = path.name
        self.retry_failed = retry_failed
        self._lock = FileLock(path / "lock", thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Run {self.id} is open in another process. Let it finish, or stop it first."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot lock the {_KIND} {path}: {error.strerror}.") from error
        try:
            self._run, self._jobs = _read(path)
        except InputError:
            self.close()
            raise
        self._cursor = 0

    @classmethod
    def create(cls, request: dict[str, Any], *, device: str, allowance: Allowance) -> "Ledger":
        """Start a run. `request` is whatever JSON the caller needs to repeat it."""
        now = datetime.now(UTC)
        path = runs_folder() / f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"
        run = {
            "created": now.isoformat(timespec="seconds"),
            "device": device,
            "request": request,
            "allowance": asdict(allowance),
            "values": {},
            "jobs": 0,
            "finished": False,
        }
        try:
            path.mkdir(parents=True, mode=0o700)
        except OSError as error:
            raise InputError(
                f"Cannot create the {_KIND} {path}: {error.strerror}. Nothing was sent. "
                "Set PACE_HOME to a folder that you can write to."
            ) from error
        _write(path / "run.json", run)
        return cls(path)

    @classmethod
    def open(
        cls,
        run: str | Path | None = None,
        *,
        retry_failed: bool = False,
        budget: float | None = None,
    ) -> "Ledger":
        """Open a run by id, unique prefix or folder; by default, the only unfinished one.

        `budget` replaces the allowance, and covers what has been spent already too.
        """
        allowance = None if budget is None else Allowance.of_budget(budget)
        ledger = cls(_locate(run), retry_failed=retry_failed)
        if allowance is not None:
            if ledger.spent_usd is None:
                ledger.close()
                raise InputError(f"The cost of run {ledger.id} is unknown. Resume with no budget.")
            ledger._update(allowance=asdict(allowance))
        return ledger

    @property
    def request(self) -> dict[str, Any]:
        return self._run["request"]

    @property
    def device(self) -> str:
        return self._run["device"]

    @property
    def allowance(self) -> Allowance:
        return Allowance(**self._run["allowance"])

    @property
    def spent_usd(self) -> float | None:
        """An upper bound: unfinished and failed jobs count in full. None where it is unknown."""
        return _spent(self._jobs)

    @property
    def job_ids(self) -> list[str]:
        return [attempt.id for job in self._jobs for attempt in job.attempts if attempt.id]

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        """The JSON value stored under `key`, computed and stored the first time."""
        if key not in self._run["values"]:
            self._update(values=self._run["values"] | {key: json.loads(json.dumps(compute()))})
        return self._run["values"][key]

    def next_job(self, fingerprint: dict[str, Any], circuits: int) -> Job:
        """The next job of the run: the recorded one, or a new one past the end of the record."""
        if self._cursor == len(self._jobs):
            self._jobs.append(Job(self._cursor, fingerprint, [None] * circuits))
        self._cursor += 1
        return self._jobs[self._cursor - 1]

    def save(self, job: Job) -> None:
        _write(self.path / _job_file(job.number), asdict(job))
        # The count shows up a lost file, which would otherwise look like a job never sent.
        if job.number >= self._run["jobs"]:
            self._update(jobs=job.number + 1)

    def used(self) -> tuple[float | None, int]:
        """The dollars and shots that count against the allowance."""
        allowance = self.allowance
        attempts = [
            attempt
            for job in self._jobs
            for attempt in job.attempts
            if allowance.is_budget or attempt.error is None
        ]
        return total_usd([a.usd for a in attempts]), sum(a.shots for a in attempts)

    def finish(self) -> None:
        """Mark the run as complete. Its files stay, as the record of what was paid for."""
        self._update(finished=True)

    def close(self) -> None:
        self._lock.release()

    def __enter__(self) -> "Ledger":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self.close()
        if error is not None and not isinstance(error, JobError) and self._run["jobs"]:
            error.add_note(f"The jobs that were sent are kept. Run `pace-pl resume {self.id}`.")

    def _update(self, **changes: Any) -> None:
        _write(self.path / "run.json", self._run | changes)
        self._run |= changes


def runs_folder() -> Path:
    if home := os.environ.get("PACE_HOME"):
        return Path(home).expanduser() / "runs"
    state = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_STATE_HOME")
    return Path(state or Path.home() / ".local" / "state") / "pace-pl" / "runs"


def unfinished_runs() -> list[RunSummary]:
    """The runs that can be resumed, oldest first. A damaged one is left out, with a warning."""
    summaries = []
    for path in _run_folders():
        try:
            if read_document(path / "run.json", _KIND, FORMAT).get("finished"):
                continue
            run, jobs = _read(path)
        except InputError as error:
            warnings.warn(str(error), PaceWarning, stacklevel=2)
            continue
        summaries.append(
            RunSummary(
                path.name, run["created"], run["device"], run["request"], len(jobs), _spent(jobs)
            )
        )
    return summaries


def total_usd(amounts: list[float | None]) -> float | None:
    """The sum, or None if any amount is unknown."""
    return None if None in amounts else float(sum(filter(None, amounts)))


def _spent(jobs: list[Job]) -> float | None:
    return total_usd([attempt.usd for job in jobs for attempt in job.attempts])


def _run_folders() -> list[Path]:
    return sorted(file.parent for file in runs_folder().glob("*/run.json"))


def _locate(run: str | Path | None) -> Path:
    if run is None:
        waiting = unfinished_runs()
        if len(waiting) == 1:
            return runs_folder() / waiting[0].id
        if not waiting:
            raise InputError(f"There is no unfinished run in {runs_folder()}.")
        raise InputError("Name the run to resume:\n" + "\n".join(map(str, waiting)))
    if (Path(run) / "run.json").is_file():
        return Path(run).resolve()
    matches = [path for path in _run_folders() if path.name.startswith(str(run))]
    if len(matches) != 1:
        found = "Several runs match" if matches else "No run matches"
        raise InputError(f"{found} {str(run)!r} in {runs_folder()}. Give a run's id or its folder.")
    return matches[0]


def _job_file(number: int) -> str:
    return f"job-{number:06d}.json"


def _read(path: Path) -> tuple[dict[str, Any], list[Job]]:
    run = read_document(path / "run.json", _KIND, FORMAT)
    try:
        Allowance(**run["allowance"])
        if absent := {"created", "device", "request", "values"} - run.keys():
            raise KeyError(*absent)
        jobs: list[Job] = []
        while len(jobs) < run["jobs"] or (path / _job_file(len(jobs))).exists():
            stored = read_document(path / _job_file(len(jobs)), _KIND, FORMAT)
            attempts = [Attempt(**attempt) for attempt in stored["attempts"]]
            jobs.append(Job(len(jobs), stored["fingerprint"], stored["results"], attempts))
    except (KeyError, TypeError) as error:
        raise InputError(f"The {_KIND} {path} is damaged ({error!r}). Restore it.") from error
    return run, jobs


def _write(path: Path, document: dict[str, Any]) -> None:
    try:
        write_atomic(path, json.dumps({**document, "format": FORMAT}))
    except OSError as error:
        raise JobError(
            f"Cannot write the {_KIND} {path}: {error.strerror}. Nothing more is sent. "
            f"Make room, then run `pace-pl resume {path.parent.name}`."
        ) from error
