"""Recognising a solve that repeats an interrupted one, so that it is not paid for twice."""

from typing import Any

from pace_pl.devices.runs import RunSummary, unfinished_runs
from pace_pl.devices.strings import DeviceString
from pace_pl.errors import InputError
from pace_pl.islanding.problem import Problem
from pace_pl.settings import Settings
from pace_pl.solver.request import write_request


def interrupted_run(problem: Problem, settings: Settings, *, any_seed: bool) -> RunSummary | None:
    """The latest unfinished run of this problem under these settings, on whatever device."""
    request = write_request(problem, settings)
    del request["settings"]
    ignored = {"seed": 0} if any_seed else {}
    for run in reversed(unfinished_runs()):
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
            return run
    return None


def device_for(run: RunSummary, asked: DeviceString) -> str | None:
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
