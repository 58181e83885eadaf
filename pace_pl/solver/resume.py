"""Continuing an interrupted remote run, by replaying it against its ledger.

`resume` does so on request. `solve` does so when it is asked to repeat an unfinished run.
"""

from collections.abc import Iterator
from pathlib import Path

from pennylane.devices import Device

from pace_pl.devices.device import PaceDevice
from pace_pl.devices.factory import device_string, reopen_backend
from pace_pl.devices.jobs.ledger import BusyError, Ledger
from pace_pl.devices.jobs.runs import RunSummary, unfinished_runs
from pace_pl.devices.names import DeviceString
from pace_pl.errors import InputError
from pace_pl.grid.model import Grid
from pace_pl.islanding.problem import Problem
from pace_pl.qaoa.multipliers import Optimizer
from pace_pl.settings import Settings
from pace_pl.solver.journal import Journal, Progress
from pace_pl.solver.prepared import PreparedSolve
from pace_pl.solver.request import read_request, write_request
from pace_pl.solver.result import Result
from pace_pl.solver.stability import still_possible
from pace_pl.solver.task import resolve_settings


def resume(
    run: str | Path | None = None,
    *,
    retry_failed: bool = False,
    budget: float | None = None,
    optimizer: Optimizer | None = None,
    progress: Progress | None = None,
) -> Result:
    """Attach to the jobs of an interrupted run and finish it, with the same optimiser state.

    It needs the service only for what the ledger lacks.

    Args:
        run: Its id or folder. It may be left out where only one is unfinished.
        retry_failed: Send again the circuits of jobs that failed.
        budget: Replaces the run's own, and covers what has been spent too.
        optimizer: The Optax object, if the run was given one.
        progress: As for `solve`.

    Returns:
        The Result that the unbroken run would have given.

    Example:
        >>> pace.resume("no-such-run")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        pace_pl.errors.InputError: No run matches 'no-such-run' in ...
    """
    return resume_with_grid(run, retry_failed, budget, optimizer, progress)[0]


def resume_with_grid(
    run: str | Path | None,
    retry_failed: bool,
    budget: float | None,
    optimizer: Optimizer | None,
    progress: Progress | None,
) -> tuple[Result, Grid]:
    """Do as `resume`, and also return the grid that the ledger describes."""
    with Ledger.open(run, retry_failed=retry_failed, budget=budget) as ledger:
        if study := ledger.request.get("study"):
            raise InputError(
                f"Run {ledger.id} is part of a {study} study. Repeat the same `pace-pl study` "
                "command or call: it continues, and pays for nothing twice."
            )
        if ledger.is_script:
            raise InputError(
                f"Run {ledger.id} is a script's own. To continue it, {ledger.advice()}."
            )
        problem, options = read_request(ledger.request)
        if options["optimizer"] == "custom":
            if optimizer is None:
                raise InputError(
                    f"Run {ledger.id} used an Optax object, which cannot be stored. Resume it in "
                    f"Python: pace_pl.resume({ledger.id!r}, optimizer=...)."
                )
            options = options | {"optimizer": optimizer}
            del options["learning_rate"]
        journal = Journal(progress)
        options = still_possible(problem, options, journal)
        prepared = PreparedSolve(problem, resolve_settings(options), journal)
        seed = prepared.task.settings.seed
        prepared.plan(PaceDevice(reopen_backend(ledger, seed), seed=seed))
        result = prepared.run(ledger)
        ledger.finish()
    return result, problem.grid


def plan_or_continue(
    prepared: PreparedSolve, device: str | Device | None, *, any_seed: bool
) -> str | None:
    """Plan the circuit. If an unfinished run is the same solve, plan that one and return its id."""
    prepared.plan(device)
    circuit, journal = prepared.circuit, prepared.journal
    settings, name = circuit.settings, circuit.device.name
    if circuit.device.billing or not circuit.backend.remote:
        return None
    asked = [DeviceString.parse(name)]
    if isinstance(device, str | None):
        switches = {"chip_aware": settings.chip_aware, "mitigate": settings.mitigate}
        asked.append(device_string(device, **switches))
    for run in _same_solves(prepared.task.original, settings, any_seed):
        string = next(filter(None, (_device_for(run, each) for each in asked)), None)
        if string is None or not isinstance(settings.optimizer, str) or _is_running(run):
            journal.warn(
                f"Run {run.id} on {run.device} is the same solve, and is unfinished. This one "
                f"pays again. To finish that one, run `pace-pl resume {run.id}`."
            )
            continue
        journal.warn(
            f"Run {run.id} is the same solve, and is unfinished. This carries on with it, and "
            f"pays for no result twice. To start afresh, run `pace-pl resume {run.id} --give-up`."
        )
        seed = run.request["settings"]["seed"]
        if (seed, string) != (settings.seed, name):
            prepared.plan(device if string == name else string, seed)
        return run.id
    return None


def _same_solves(problem: Problem, settings: Settings, any_seed: bool) -> Iterator[RunSummary]:
    """Yield the unfinished runs of this problem under these settings, latest first."""
    if not (runs := unfinished_runs()):
        return
    request = write_request(problem, settings)
    del request["settings"]
    ignored = {"seed": 0} if any_seed else {}
    for run in reversed(runs):
        stored = dict(run.request)
        try:
            theirs = Settings(**stored.pop("settings")).identity()
        except (KeyError, TypeError, InputError):  # a study, a script, or a later release's solve
            continue
        if (
            theirs | ignored == settings.identity() | ignored
            and not any(request[key] for key in request.keys() - stored.keys())
            and _holds(request, stored)
        ):
            yield run


def _is_running(run: RunSummary) -> bool:
    try:
        Ledger.open(run.id).close()
    except BusyError:
        return True
    return False


def _device_for(run: RunSummary, asked: DeviceString) -> str | None:
    """Return the string with which to continue `run`, or None if it is on another device."""
    theirs = DeviceString.parse(run.device)
    vendor = f"/qpu/{asked.name.removeprefix('braket:').lower()}/"
    stands_for = vendor in theirs.name or (
        asked.name == "ibm:least_busy" and theirs.name.startswith("ibm:")
    )
    settled = DeviceString(theirs.name, asked.options) if stands_for else asked
    return str(settled) if settled.identity == theirs.identity else None


def _holds(now: object, stored: object) -> bool:
    """Return whether two JSON values are equal, apart from keys that only `now` has."""
    if isinstance(now, dict) and isinstance(stored, dict):
        return all(key in now and _holds(now[key], value) for key, value in stored.items())
    if isinstance(now, list) and isinstance(stored, list):
        return len(now) == len(stored) and all(map(_holds, now, stored))
    return bool(now == stored)
