"""The cases and arguments that a user gives to a study, checked and put in one form."""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pace_pl.errors import InputError
from pace_pl.grid.io.builtin import BUILTIN_CASES
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.model import Grid
from pace_pl.islanding.problem import Problem
from pace_pl.records import to_plain
from pace_pl.settings import OPTIONS, PRESETS, Settings, check_setting
from pace_pl.text import suggest

SEED = 1  # a study must repeat, so its seed is fixed unless given
_LARGE_CASES = ("case1354pegase", "case2869pegase")


@dataclass(frozen=True, eq=False)
class Case:
    """Hold a problem, under a label that no other case of the study has."""

    label: str
    problem: Problem

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the grid's file, its flows, the groups and the rules."""
        grid, working = self.problem.grid, self.problem.working
        file = Path(grid.origin or "")
        # Saved keys were made without idle storage among the units, and without outages.
        units = [u for u in grid.generators if u.element != "storage" or u.p_mw or not u.in_service]
        return digest(
            [
                hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else None,
                [(bus.number, f"{bus.load_mw:.4f}") for bus in grid.buses],
                [(b.from_bus, b.to_bus, f"{b.flow_mw:.4f}") for b in grid.branches],
                [(unit.bus, unit.in_service, unit.p_max_mw) for unit in units],
                [grid.flow, self.problem.groups, working.min_size, working.members],
                *sorted(grid.outages),
                *self.problem.plain_rules,
                *(_state(point) for point in self.problem.points[1:]),
            ]
        )

    def describe(self) -> dict[str, Any]:
        grid, names = self.problem.grid, [point.name for point in self.problem.points]
        return {
            "case": self.label,
            "origin": grid.origin,
            "flow": grid.flow,
            "groups": self.problem.groups,
            "min_size": self.problem.min_size,
            **({"outages": grid.outages} if grid.outages else {}),
            **({"rules": self.problem.plain_rules} if self.problem.rules else {}),
            **({"points": names} if len(names) > 1 else {}),
            "fingerprint": self.fingerprint,
        }


def _state(point: Grid) -> list[object]:
    return [
        [f"{bus.load_mw:.4f} {bus.load_mvar:.4f}" for bus in point.buses],
        [f"{branch.flow_mw:.4f}" for branch in point.branches],
        [(unit.bus, unit.in_service, unit.p_max_mw) for unit in point.generators],
    ]


def digest(value: object) -> str:
    """Return a short hash of plain values."""
    return hashlib.sha256(json.dumps(to_plain(value), sort_keys=True).encode()).hexdigest()[:20]


def as_cases(cases: object) -> list[Case]:
    """Read one case, a list of them, or a mapping from labels to them.

    A case is a Problem, or anything that `load_grid` opens and that has built-in groups.
    """
    problems = [(label, as_problem(case)) for label, case in labelled(cases)]
    return distinct_cases((label or problem.grid.name, problem) for label, problem in problems)


def labelled(cases: object) -> list[tuple[str | None, object]]:
    """Return the label, or None, and the case for each of `cases`."""
    if type(cases) is dict and "bus" not in cases:  # a PYPOWER case is a dict too
        found: list[tuple[str | None, object]] = [
            (str(label), case) for label, case in cases.items()
        ]
    else:
        found = [(None, case) for case in (cases if isinstance(cases, list | tuple) else [cases])]
    if not found:
        raise InputError("A study needs at least one case.")
    return found


def standard_cases() -> list[str]:
    """Return the names of the built-in cases of 9 to 300 buses."""
    return [name for name in BUILTIN_CASES if name not in _LARGE_CASES]


def distinct_cases(named: Iterable[tuple[str, Problem]]) -> list[Case]:
    names, problems = zip(*named, strict=True)
    return list(map(Case, distinct_labels(names), problems))


def distinct_labels(names: Iterable[str]) -> list[str]:
    """Number the labels that repeat."""
    found: list[str] = []
    for name in names:
        label, copy = name, 1
        while label in found:
            copy += 1
            label = f"{name} ({copy})"
        found.append(label)
    return found


def as_problem(case: object) -> Problem:
    return case if isinstance(case, Problem) else Problem(load_grid(case))


def as_list(name: str, values: object) -> list[Any]:
    """Return one value or several as a list without repeats."""
    is_text_or_table = isinstance(values, str | Mapping)
    listed = list(values) if isinstance(values, Iterable) and not is_text_or_table else [values]
    if not listed:
        raise InputError(f"{name} is empty. Give at least one value.")
    return [value for index, value in enumerate(listed) if value not in listed[:index]]


def axis(
    plural: str, given: object, setting: str, options: dict[str, Any], default: Iterable[object]
) -> list[Any]:
    """Return the values of a setting that a study varies, and remove it from `options`."""
    if setting in options:
        if given is not None:
            raise InputError(f"Give {plural} or {setting}, not both.")
        given = options.pop(setting)
    values = as_list(plural, default if given is None else given)
    return [check_setting(setting, value) for value in values]


def with_defaults(options: dict[str, Any], **defaults: object) -> dict[str, Any]:
    """Add a study's own `defaults` to `options`, except those that the preset sets.

    The AC checks concern the split and not the circuit, so they are off unless asked for.
    """
    preset = PRESETS[check_setting("preset", options.get("preset", Settings.preset))]
    defaults |= {"seed": SEED, "check": options.get("require_passing", False)}
    return {name: value for name, value in defaults.items() if name not in preset} | options


def check_names(options: Iterable[str], own: Collection[str]) -> None:
    """Refuse any name that is neither a setting nor one of the study's `own` arguments."""
    for name in sorted(set(options) - OPTIONS.keys()):
        raise InputError(f"There is no option {name!r}.{suggest(name, [*own, *OPTIONS])}")


def interval(name: str, value: Any) -> tuple[float, float]:
    """Check that `value` is two finite numbers, the lower first, and return them."""
    try:
        low, high = (float(end) for end in value)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"{name} must be two finite numbers, the lower first, but is {value!r}.")
    return low, high
