"""Where ledgers are kept, and finding one."""

import os
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pace_pl.devices.estimate import dollars
from pace_pl.devices.jobs.records import RUN_FILE, attempts_of, read_header, read_run, usage_of
from pace_pl.errors import InputError, PaceWarning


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
    if home := os.environ.get("PACE_HOME"):
        return Path(home).expanduser() / "runs"
    state = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_STATE_HOME")
    return Path(state or Path.home() / ".local" / "state") / "pace-pl" / "runs"


def summarise(folder: Path) -> RunSummary:
    run, jobs = read_run(folder)
    spent = usage_of(attempts_of(jobs)).usd
    return RunSummary(folder.name, run["created"], run["device"], run["request"], len(jobs), spent)


def unfinished_runs() -> list[RunSummary]:
    """The runs that can be resumed, oldest first. A damaged one is left out, with a warning."""
    summaries = []
    for folder in _folders():
        try:
            if not read_header(folder).get("finished"):
                summaries.append(summarise(folder))
        except InputError as error:
            warnings.warn(str(error), PaceWarning, stacklevel=2)
    return sorted(summaries, key=lambda summary: summary.created)


def locate(run: str | Path | None) -> Path:
    """The folder of a run given by id, unique prefix or folder, or of the only unfinished one."""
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
