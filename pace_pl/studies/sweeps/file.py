"""A sweep's TOML file: every list in it is an axis, and their product is the points."""

import os
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, TypeGuard

from pace_pl.checking import checked
from pace_pl.dynamics.rocof import MaxRocof
from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.changes import take_out
from pace_pl.grid.io.files import decode
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.model import Grid
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.rule_options import POINT_KEYS, RULE_KEYS, points_of, rules_of
from pace_pl.settings import OPTIONS, check_setting
from pace_pl.solver.task import resolve_settings
from pace_pl.studies.inputs import SEED, Case, as_list, distinct_cases
from pace_pl.studies.unused_options import warn_unused
from pace_pl.text import suggest

FORMAT = 1
_MAX_POINTS = 1_000_000
_RULE_KEYS = (*RULE_KEYS, "max_rocof")
_GROUP_KEYS = ("groups", "islands", "machines")
_PROBLEM_KEYS = (*_GROUP_KEYS, "min_size", "flow", "outage", *_RULE_KEYS, *POINT_KEYS)
# A list of one of these gives a case for each value. Another key's list is one value.
_CASE_AXES = ("max_exchange", "min_reserve", "max_rocof", "load_spread", "load_draws", "load_seed")
_SPELLINGS = {
    "cases": "case",
    "devices": "device",
    "depths": "layers",
    "formulations": "formulation",
    "seeds": "seed",
    "operating_point": "operating_points",
    "outages": "outage",
    "optimizers": "optimizer",
    "optimiser": "optimizer",
    "optimisers": "optimizer",
}
_KEYS = ("format", "case", "device", *_PROBLEM_KEYS, *OPTIONS)


@dataclass(frozen=True, eq=False)
class Sweep:
    """Hold a sweep. `axes` has the values of `device` and of each setting that the file names."""

    cases: list[Case]
    axes: dict[str, list[Any]]
    budget: float | None
    file: Path | None

    def combinations(self) -> list[tuple[Case, dict[str, Any]]]:
        return [
            (case, dict(zip(self.axes, values, strict=True)))
            for case, *values in product(self.cases, *self.axes.values())
        ]


def read_sweep(source: str | os.PathLike[str] | Mapping[str, Any]) -> Sweep:
    """Check every key and value, and load the cases. Paths start from the file's folder."""
    if isinstance(source, Mapping):
        return _interpret(dict(source), None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A sweep is a TOML file's path or a dict, not {source!r}.")
    file = Path(source).expanduser()
    try:
        return _interpret(tomllib.loads(decode(file.read_bytes())), file)
    except OSError as error:
        raise InputError(f"Cannot read the sweep {file}: {error.strerror}.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}.") from error
    except InputError as error:
        raise InputError(f"{file}: {error}") from error


def _interpret(document: dict[str, Any], file: Path | None) -> Sweep:
    folder = file.parent if file else Path()
    keys = _respell(document)
    if checked("format", keys.pop("format", FORMAT), int, least=1) > FORMAT:
        raise InputError(f"This release reads sweeps up to format {FORMAT}. Upgrade pace-pl.")
    if "case" not in keys:
        raise InputError('A sweep needs its cases, as in: cases = ["case9", "case14"]')
    entries = as_list("cases", keys.pop("case"))
    shared = {name: keys.pop(name) for name in _PROBLEM_KEYS if name in keys}
    budget = check_setting("budget", keys.pop("budget", None))
    keys.setdefault("seed", SEED)
    axes = {name: _axis(name, values, folder) for name, values in keys.items()}
    if (count := len(entries) * prod(map(len, axes.values()))) > _MAX_POINTS:
        raise InputError(f"This sweep has {count:,} points, and the limit is {_MAX_POINTS:,}.")
    tables = [shared, *(entry for entry in entries if isinstance(entry, Mapping))]
    if len(axes.get("count_offline", ())) > 1 and any("min_reserve" in own for own in tables):
        warnings.warn(
            "sweep: count_offline has no effect on min_reserve, as it has two values and a case "
            "has one rule. Run a sweep for each value.",
            PaceWarning,
            stacklevel=4,
        )
    shared["count_offline"] = axes.get("count_offline") == [True]  # for the reserve rule
    cases = (case for entry in entries for case in _cases(entry, shared, folder))
    return Sweep(distinct_cases(cases), axes, budget, file)


def _respell(document: dict[str, Any]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for key, value in document.items():
        name = _SPELLINGS.get(key, str(key).replace("-", "_"))
        if name not in _KEYS:
            hint = suggest(name, [*_SPELLINGS, *_KEYS])
            if isinstance(value, dict):
                hint += " Keys go at the top of the file, under no [heading]."
            raise InputError(f"A sweep has no key {key!r}.{hint}")
        if name in OPTIONS and OPTIONS[name].topic == "dynamics":
            raise InputError(f"A sweep simulates no fault, so it takes no {key!r}. Use solve.")
        if name in keys:
            raise InputError(f"{key!r} gives {name} a second time. Keep one of them.")
        keys[name] = value
    return keys


def _axis(name: str, given: object, folder: Path) -> list[Any]:
    if name == "initial_angles":
        schedules = given if _holds_schedules(given) else [given]
        return as_list(name, [_schedule(one, folder) for one in schedules])
    values = list(given) if isinstance(given, list | tuple | range) else [given]
    if name not in ("device", "optimizer"):
        return as_list(name, [check_setting(name, value) for value in values])
    for value in values:
        if not isinstance(value, str):
            raise InputError(f"In a sweep, {name} takes names, and not {value!r}.")
        if name == "optimizer":
            from pace_pl.qaoa.multipliers import make_optimizer

            make_optimizer(value, 1.0)
    return as_list(name, values)


def _holds_schedules(given: object) -> TypeGuard[list[object]]:
    """Return whether this is a list of schedules or files, and not one `[gammas, betas]`."""
    if not isinstance(given, list) or not given:
        return False
    first = given[0]
    return isinstance(first, str) or (isinstance(first, list) and list in map(type, first))


def _schedule(given: object, folder: Path) -> list[list[float]]:
    """Return the angles as numbers, so that a point runs again when their file changes."""
    source = folder / Path(given).expanduser() if isinstance(given, str) else given
    return resolve_settings({"initial_angles": source}).initial_angles


def _cases(entry: object, shared: dict[str, Any], folder: Path) -> Iterator[tuple[str, Problem]]:
    """Yield a case for each set of outages, and for each limit or spread in a list."""
    if isinstance(entry, Problem):
        if "outage" in shared:
            raise InputError("outage cannot change a Problem. Use take_out on its grid instead.")
        for key in sorted(shared.keys() & {*_RULE_KEYS, *POINT_KEYS}):
            raise InputError(f"{key} cannot change a Problem. Give it its own rules and points.")
        warn_unused("sweep", shared, {"a Problem has its own": (*_GROUP_KEYS, "min_size", "flow")})
        yield entry.grid.name, entry
        return
    own: dict[str, Any] = dict(entry) if isinstance(entry, Mapping) else {"case": entry}
    known = ("case", "name", *_PROBLEM_KEYS)
    for key in sorted(own.keys() - set(known)):
        raise InputError(
            f"A case has no key {key!r}.{suggest(key, known)} It takes {', '.join(known)}; "
            "settings go above the first [[cases]]."
        )
    if not isinstance(own.get("case"), str | os.PathLike):
        raise InputError(f'A case is a name, a path, or a table with case = "...", not {entry!r}.')
    if own.keys() & {"groups", "islands"}:
        replaced = ("groups", "islands") if "max_rocof" in shared | own else _GROUP_KEYS
        shared = {name: value for name, value in shared.items() if name not in replaced}
    keys = shared | own
    if "groups" in keys and "islands" in keys:
        raise InputError(f"Give {own['case']} groups or islands, not both.")
    if "machines" in keys and not keys.keys() & {"islands", "max_rocof"}:
        raise InputError("machines is only used to find groups. Add islands = K, or max_rocof.")
    grid = load_grid(_nearby(keys["case"], folder), flow=keys.get("flow", "ac"))
    name = str(keys.get("name", grid.name))
    for outage in as_list("outage", keys.get("outage", "")):
        label = name if outage == "" else f"{name} without {outage}"
        state = grid if outage == "" else take_out(grid, outage)
        axes = {key: as_list(key, keys[key]) for key in _CASE_AXES if key in keys}
        for values in product(*axes.values()):
            chosen = dict(zip(axes, values, strict=True))
            varied = [f"{key} {value}" for key, value in chosen.items() if len(axes[key]) > 1]
            yield ", ".join([label, *varied]), _problem(state, keys | chosen, folder)


def _problem(grid: Grid, keys: dict[str, Any], folder: Path) -> Problem:
    groups, machines = (_nearby(keys.get(key), folder) for key in ("groups", "machines"))
    if "islands" in keys:
        from pace_pl.grid.coherency import find_groups

        groups = find_groups(grid, keys["islands"], machines=machines).groups
    if "operating_points" in keys:
        cases = as_list("operating_points", keys["operating_points"])
        keys = keys | {"operating_points": [_nearby(case, folder) for case in cases]}
    rules, points = rules_of(keys), points_of(keys, grid)
    if "max_rocof" in keys:
        rules.append(MaxRocof(keys["max_rocof"], machines=machines))
    return Problem(grid, groups, min_size=keys.get("min_size", 2), rules=rules, points=points)


def _nearby(value: Any, folder: Path) -> Any:
    """Return the file of that name beside the sweep if there is one, or else the value."""
    is_file = isinstance(value, str) and os.path.isfile(folder / os.path.expanduser(value))
    return folder / os.path.expanduser(value) if is_file else value
