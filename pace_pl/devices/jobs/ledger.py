"""The ledger of a remote run, from which the run resumes without paying twice.

A resumed run asks for the same circuits again, and finds their jobs here. A solve or a study must
ask in the same order. A user's script is free to change, so its jobs are matched in any order.
"""

import json
import secrets
from collections.abc import Callable, Iterable
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from types import TracebackType
from typing import Any

from filelock import FileLock, Timeout

from pace_pl.devices.estimate import Estimate, Usage, dollars, total_usd
from pace_pl.devices.jobs.runs import (
    KIND,
    RUN_FILE,
    Allowance,
    Job,
    RunSummary,
    attempts_of,
    locate,
    read_run,
    runs_folder,
    summarise,
    unfinished_runs,
    usage_of,
    write_header,
    write_job,
)
from pace_pl.errors import InputError, JobError

__all__ = [
    "BusyError",
    "Ledger",
    "give_up",
    "runs_folder",
    "unfinished_runs",
]

_SCRIPT_ARGUMENTS = {
    "": "",
    "--retry-failed": ", retry_failed=True",
    "--budget USD": ", budget=USD",
}


class BusyError(InputError):
    """Another process holds the run."""


class Ledger:
    """An open run, locked against other processes. Use `create` or `open`, in a `with` block.

    A later `with` block locks it again, and continues from the last block that raised no error.
    """

    def __init__(self, path: Path, *, retry_failed: bool = False) -> None:
        self.path = path
        self.id = path.name
        self.retry_failed = retry_failed
        # It is called with a batch that exceeds the allowance, and with the usage so far.
        # It returns a larger allowance, or raises.
        self.ask: Callable[[Estimate, Usage], Allowance] | None = None
        self._lock = FileLock(path / "lock", thread_local=False)
        self._claimed: set[int | None] = set()
        self._stamps_at_close: dict[str, tuple[int, int, int]] | None = None
        self._acquire()

    @classmethod
    def create(
        cls, request: dict[str, Any], *, device: str, allowance: Allowance, name: str | None = None
    ) -> "Ledger":
        """Start a run. `request` is whatever JSON the caller needs to repeat it."""
        now = datetime.now(UTC)
        path = runs_folder() / (name or f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}")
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
            path.mkdir(parents=True, mode=0o700, exist_ok=True)
            with FileLock(path / "lock", timeout=0):
                if (path / RUN_FILE).exists():
                    raise Timeout(str(path))
                write_header(path, run)
        except Timeout:
            raise _busy(path.name) from None
        except OSError as error:
            raise InputError(
                f"Cannot create the {KIND} {path}: {error.strerror}. Nothing was sent. "
                "Set PACE_HOME to a folder that you can write to."
            ) from error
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
        ledger = cls(locate(run), retry_failed=retry_failed)
        if allowance is not None:
            if ledger.spent_usd is None:
                ledger.close()
                raise InputError(f"The cost of run {ledger.id} is unknown. Resume with no budget.")
            ledger.allow(allowance)
        return ledger

    @property
    def request(self) -> dict[str, Any]:
        return self._run["request"]

    @property
    def device(self) -> str:
        return self._run["device"]

    @property
    def is_script(self) -> bool:
        """Whether the run belongs to a user's script, through `pace.device`."""
        return "script" in self.request

    @property
    def allowance(self) -> Allowance:
        return Allowance(**self._run["allowance"])

    @property
    def usage(self) -> Usage:
        return usage_of(attempts_of(self.jobs), self.id)

    @property
    def spent_usd(self) -> float | None:
        """The most that the run can have cost, with unfinished and failed jobs. None if unknown."""
        return self.usage.usd

    @property
    def job_ids(self) -> list[str]:
        return [attempt.id for attempt in attempts_of(self.jobs) if attempt.id]

    def record(self) -> dict[str, Any]:
        """Return the run's id, job ids and cost, for a result to keep."""
        return {"run": self.id, "ids": self.job_ids, "usd": self.spent_usd}

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        """Return the JSON value stored under `key`. The first call computes and stores it."""
        if key not in self._run["values"]:
            self._update(values=self._run["values"] | {key: json.loads(json.dumps(compute()))})
        return self._run["values"][key]

    def recall(self, key: str) -> Any:
        """Return the value stored under `key`, or None."""
        return self._run["values"].get(key)

    def unclaimed(self) -> list[Job]:
        """Return the recorded jobs whose results this replay has not used yet."""
        return [job for job in self.jobs if job.number not in self._claimed]

    def claim(self, jobs: Iterable[Job]) -> None:
        """Note that this replay has used the results of these jobs."""
        self._claimed |= {job.number for job in jobs}

    def next_job(self, fingerprint: dict[str, Any], circuits: int) -> Job:
        """Return a new job. It joins the ledger when it is first saved."""
        return Job(None, fingerprint, [None] * circuits)

    def save(self, job: Job) -> None:
        write_job(self.path, len(self.jobs) if job.number is None else job.number, job)
        if job.number is None:
            job.number = len(self.jobs)
            self.jobs.append(job)
        # The count reveals a lost file, which would otherwise look like a job that was never sent.
        self._update(jobs=len(self.jobs), finished=False)

    def allow(self, allowance: Allowance, device: str | None = None) -> None:
        """Replace the allowance. `device` replaces the device string too, as for a new price."""
        self._update(allowance=asdict(allowance), device=device or self.device)

    def permit(self, batch: Estimate) -> None:
        """Raise unless the run may send this batch too."""
        counted = (a for a in attempts_of(self.jobs) if self.allowance.is_budget or not a.error)
        used = usage_of(counted, self.id)
        usd, shots = total_usd([used.usd, batch.cost_usd]), used.shots + batch.shots
        if self.allowance.covers(usd, shots):
            return
        if self.ask is not None:
            self.allow(self.ask(batch, used))
            return
        cost = "an unknown cost" if usd is None else f"up to {dollars(usd)}"
        raise JobError(
            f"The next batch would bring the run to {shots:,} shots and {cost}, which is more "
            f"than was allowed, so it was not sent. To allow more, {self.advice('--budget USD')}."
        )

    def advice(self, flag: str = "") -> str:
        """Return the words that say how to continue this run, with a flag of `pace-pl resume`."""
        if self.is_script and flag in _SCRIPT_ARGUMENTS:
            call = f"pace.device(..., run={self.id!r}{_SCRIPT_ARGUMENTS[flag]})"
            return f"run the script again with {call}"
        return f"run `{f'pace-pl resume {self.id} {flag}'.strip()}`"

    def finish(self) -> None:
        """Mark the run as complete. Its files stay, as the record of what was paid for."""
        self._update(finished=True)

    def close(self) -> None:
        if self._lock.is_locked:
            self._stamps_at_close = self._file_stamps()
            self._lock.release()

    def __enter__(self) -> "Ledger":
        if not self._lock.is_locked:
            self._acquire()
        self._claimed_before = set(self._claimed)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close()
        if error is None:
            return
        # The caller got none of this block's results, and our changes may not have been saved.
        self._claimed, self._stamps_at_close = self._claimed_before, None
        if not isinstance(error, JobError) and self._run["jobs"]:
            error.add_note(f"The jobs that were sent are kept. To use them, {self.advice()}.")

    def _acquire(self) -> None:
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise _busy(self.id) from None
        except OSError as error:
            raise InputError(f"Cannot lock the {KIND} {self.path}: {error.strerror}.") from error
        try:
            if self._file_stamps() != self._stamps_at_close:
                self._run, self.jobs = read_run(self.path)
        except BaseException:
            self._lock.release()
            raise

    def _file_stamps(self) -> dict[str, tuple[int, int, int]]:
        """Return a stamp for each file. Every write changes it, since it replaces the file."""
        stats = {path.name: path.stat() for path in self.path.glob("*.json")}
        return {name: (stat.st_ino, stat.st_mtime_ns, stat.st_size) for name, stat in stats.items()}

    def _update(self, **changes: Any) -> None:
        if self._run | changes != self._run:
            write_header(self.path, self._run | changes)
            self._run |= changes


def give_up(run: str | Path | None = None) -> RunSummary:
    """Take an unfinished remote run off the list, so that no later call continues it by itself.

    Its files stay, and it can still be resumed by name. No job is cancelled: one that is queued
    runs and is billed, unless you cancel it in the vendor's console.

    Args:
        run: its id or folder. It may be left out where only one run is unfinished.

    Returns:
        The run's id, device, number of jobs and cost.

    Example:
        >>> import pace_pl as pace
        >>> pace.give_up("no-such-run")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        pace_pl.errors.InputError: No run matches 'no-such-run' in ...
    """
    with Ledger.open(run) as ledger:
        ledger.finish()
    return summarise(ledger.path)


def _busy(run: str) -> BusyError:
    return BusyError(f"Run {run} is open in another process. Let it finish, or stop it first.")
