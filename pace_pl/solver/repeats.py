"""Recognising a solve that repeats an interrupted one, so that it is not paid for twice."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pace_pl.devices.factory import device_string
from pace_pl.devices.jobs.ledger import BusyError, Ledger
from pace_pl.devices.jobs.runs import RunSummary, unfinished_runs
from pace_pl.devices.names import DeviceString
from pace_pl.errors import InputError
from pace_pl.islanding.problem import Problem
from pace_pl.settings import Settings
from pace_pl.solver.circuit import Circuit
from pace_pl.solver.journal import Journal
from pace_pl.solver.planning import plan_circuit
from pace_pl.solver.request import write_request
from pace_pl.solver.task import Task


def plan_once(
    task: Task, device: Any, journal: Journal, *, any_seed: bool
) -> tuple[Circuit, str | None]:
    """The circuit, and the unfinished run that it carries on with, if there is one."""
    circuit = plan_circuit(task, device, journal)
    settings, name = circuit.settings, circuit.device.name
    if circuit.device.billing or not circuit.backend.remote:
        return circuit, None
    asked = [DeviceString.parse(name)]
    if isinstance(device, str | None):
        switches = {"chip_aware": settings.chip_aware, "mitigate": settings.mitigate}
        asked.append(device_string(device, **switches))
    for run in _same_solves(task.original, settings, any_seed):
        string = next(filter(None, (_device_for(run, each) for each in asked)), None)
        if string is None or not isinstance(settings.optimizer, str) or _is_running(run):
            journal.warn(
                f"Run {run.id} on {run.device} is the same solve, and is unfinished. This one "
                f"pays anew. To finish that one, run `pace-pl resume {run.id}`."
            )
            continue
        journal.warn(
            f"Run {run.id} is the same solve, and is unfinished. This carries on with it, and "
            f"pays for no result twice. To start afresh, run `pace-pl resume {run.id} --give-up`."
        )
        seed = run.request["settings"]["seed"]
        if (seed, string) != (settings.seed, name):
            seeded = replace(task, settings=replace(task.settings, seed=seed))
            circuit = plan_circuit(seeded, device if string == name else string, journal)
        return circuit, run.id
    return circuit, None


def _same_solves(problem: Problem, settings: Settings, any_seed: bool) -> Iterator[RunSummary]:
    """The unfinished runs of this problem under these settings, on any device, latest first."""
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
    """The string with which to carry on with `run`, or None if it is on another device."""
    theirs = DeviceString.parse(run.device)
    vendor = f"/qpu/{asked.name.removeprefix('braket:').lower()}/"
    stands_for = vendor in theirs.name or (
        asked.name == "ibm:least_busy" and theirs.name.startswith("ibm:")
    )
    settled = DeviceString(theirs.name, asked.options) if stands_for else asked
    return str(settled) if settled.essence == theirs.essence else None


def _holds(now: Any, stored: Any) -> bool:
    """Equality, but for keys that were added after `stored` was written."""
    if isinstance(now, dict) and isinstance(stored, dict):
        return all(key in now and _holds(now[key], value) for key, value in stored.items())
    if isinstance(now, list) and isinstance(stored, list):
        return len(now) == len(stored) and all(map(_holds, now, stored))
    return bool(now == stored)
