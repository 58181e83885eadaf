"""Read or estimate the inertia and the transient reactance at each generator bus."""

import math
import os
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pace_pl.errors import InputError
from pace_pl.grid.io.files import folded, read_bytes
from pace_pl.grid.io.spreadsheets import (
    BUS_TITLES,
    NAME_TITLES,
    candidate_tables,
    find_header,
    title_key,
)
from pace_pl.grid.lookup import NAME_PREFIX, BusFinder
from pace_pl.grid.messages import listed
from pace_pl.grid.model import Generator, Grid

TYPICAL_H_S = 4.0
TYPICAL_XD_PU = 0.3

_POWER_FACTOR = 0.9
_VALUE_TITLES = {
    "h": ("h", "hs", "hsec", "inertia", "inertias", "inertiaconstant", "inertiah"),
    # The transient reactance comes first, for tables that also give the synchronous one.
    "xd": (
        "xdp", "xdppu", "xpd", "xpdpu", "xdprime", "xdprimepu", "xd1", "xdt", "transientreactance",
        "xd", "xdpu", "reactance",
    ),
    "mva": ("mva", "snmva", "ratingmva", "rating", "mbase", "basemva", "mvabase", "sn"),
}  # fmt: skip
_FORM = "Give the columns bus, h (seconds), xd (transient, per unit) and optionally mva."

MachineData = str | os.PathLike[str] | Mapping[Any, object]  # the path of a table, or data by bus
MachineRows = dict[int, list[dict[str, float]]]
_Entry = tuple[object, str, dict[str, Any]]  # a bus, where it is given, and its values


@dataclass(frozen=True)
class Machine:
    """Describe all the machines at one bus as a single machine."""

    bus: int
    energy_mws: float  # Σ H·S
    strength_mva: float  # Σ S / x'd


def machines_of(
    grid: Grid, spec: MachineData | None, at_least: int, within: Container[int] | None = None
) -> tuple[list[Machine], list[str]]:
    """Return the machines, only of the buses `within` if given, and notes on the assumptions.

    With fewer than `at_least` synchronous buses, inverters count as machines too.
    """
    given = {} if spec is None else _read(spec, BusFinder(grid))
    online: dict[int, list[Generator]] = {}
    for unit in grid.generators:
        if unit.in_service and (within is None or unit.bus in within):
            online.setdefault(unit.bus, []).append(unit)
    if unknown := sorted(given.keys() - {unit.bus for unit in grid.generators}):
        raise InputError(
            f"Machine data is given for bus {listed(unknown)}, where {grid.name} has no "
            "generator. Use the bus that each unit is connected to."
        )
    rotating = {bus: [unit for unit in units if unit.synchronous] for bus, units in online.items()}
    hosts = [bus for bus in online if rotating[bus] or bus in given]
    notes = []
    if len(hosts) < min(at_least, len(online)):
        hosts = list(online)
        notes.append(
            "There are too few synchronous machines, so inverters are treated as machines too. "
            "An island around one needs it to be grid-forming."
        )
    elif len(hosts) < len(online):
        notes.append("Buses with only inverters have no inertia, and are in no group.")
    demand = sum(abs(bus.load_mw) for bus in grid.buses) or 1.0
    machines = [
        _machine(bus, rotating[bus] or online[bus], given.get(bus, [{}]), demand) for bus in hosts
    ]
    return machines, notes + _estimation_notes(hosts, given)


def _machine(
    bus: int, units: list[Generator], rows: list[dict[str, float]], demand: float
) -> Machine:
    estimated = sum(_estimated_rating(unit, demand) for unit in units) / len(rows)
    stated = sum(unit.rating_mva or _estimated_rating(unit, demand) for unit in units) / len(rows)
    energy = strength = 0.0
    for row in rows:
        # The user's values are per unit of the stated rating, typical ones of the estimated one.
        base, size = row.get("mva", stated), row.get("mva", estimated)
        energy += row["h"] * base if "h" in row else TYPICAL_H_S * size
        strength += base / row["xd"] if "xd" in row else size / TYPICAL_XD_PU
    return Machine(bus, energy, strength)


def _estimated_rating(unit: Generator, demand: float) -> float:
    """Estimate a unit's MVA. Many cases give 100 for every unit, so its limits tell more."""
    if unit.rating_mva > 0 and unit.rating_mva != 100 and unit.rating_mva >= abs(unit.p_mw):
        return unit.rating_mva
    # An external grid is taken to be at least as large as the whole of this one.
    unlimited = demand if unit.element == "ext_grid" else 0.0
    p_max = unit.p_max_mw if math.isfinite(unit.p_max_mw) else unlimited
    condenser = abs(unit.q_max_mvar) if math.isfinite(unit.q_max_mvar) else unit.rating_mva
    return max(p_max, abs(unit.p_mw)) / _POWER_FACTOR or condenser or demand / 1000


def _estimation_notes(hosts: list[int], given: MachineRows) -> list[str]:
    notes = []
    for key, what in (
        ("h", f"Inertia is estimated from ratings, as H = {TYPICAL_H_S:g} s"),
        ("xd", f"Transient reactance is estimated from ratings, as {TYPICAL_XD_PU:g} per unit"),
    ):
        lacking = [bus for bus in hosts if any(key not in row for row in given.get(bus, [{}]))]
        if lacking:
            where = "every machine" if lacking == hosts else f"bus {listed(sorted(lacking))}"
            notes.append(f"{what}, for {where}.")
    if any("mva" not in row for rows in given.values() for row in rows):
        notes.append("Machine data without mva is taken on each unit's mBase or sn_mva.")
    if idle := sorted(given.keys() - set(hosts)):
        notes.append(f"Machine data is unused where no unit is in service: bus {listed(idle)}.")
    return notes


def _read(spec: object, finder: BusFinder) -> MachineRows:
    if isinstance(spec, str | os.PathLike):
        entries = _file_entries(Path(os.path.expanduser(spec)))
    elif isinstance(spec, Mapping):
        entries = [(bus, "The machine data", _named_values(bus, v)) for bus, v in spec.items()]
    else:
        raise InputError(f"machines must be a mapping or the path of a table. {_FORM}")
    given: MachineRows = {}
    for bus, where, values in entries:
        row = {
            key: _positive(value, f"{where}: {key} of bus {bus}")
            for key, value in values.items()
            if value not in ("", None)
        }
        given.setdefault(finder.find(bus, where), []).append(row)
    return given


def _named_values(bus: object, values: object) -> dict[str, object]:
    if isinstance(values, Mapping):
        roles = {title: role for role, titles in _VALUE_TITLES.items() for title in titles}
        named = {roles.get(title_key(str(key))): value for key, value in values.items()}
        if None not in named and len(named) == len(values):
            return {str(role): value for role, value in named.items()}
    elif not isinstance(values, Sequence | str):
        return {"h": values}
    elif not isinstance(values, str) and len(values) <= len(_VALUE_TITLES):
        return dict(zip(_VALUE_TITLES, values, strict=False))
    raise InputError(
        f"The machine data of bus {bus} is {values!r}. Give (h, xd), (h, xd, mva), "
        "or a mapping with those keys."
    )


def _file_entries(path: Path) -> list[_Entry]:
    found = find_header(
        candidate_tables(read_bytes(path, "machine file"), str(path)),
        {"bus": BUS_TITLES, "name": NAME_TITLES, **_VALUE_TITLES},
        lambda roles: bool(roles.keys() & {"bus", "name"} and roles.keys() & {"h", "xd"}),
    )
    if found is None or not found[2]:
        raise InputError(f"{path} has no header row with machine data below it. {_FORM}")
    columns, header, rows = found
    entries: list[_Entry] = []
    for row in rows:
        if len(row.cells) > len(header.cells):
            raise InputError(
                f"{row.where} has more cells than the header. With decimal commas, separate the "
                "columns by semicolons."
            )
        bus = (
            row.cell(columns["bus"])
            if "bus" in columns
            else NAME_PREFIX + row.cell(columns["name"])
        )
        entries.append(
            (bus, row.where, {k: row.cell(columns[k]) for k in _VALUE_TITLES if k in columns})
        )
    _refuse_thousands(entries)
    return entries


def _refuse_thousands(entries: list[_Entry]) -> None:
    """Refuse a value such as 1,200 or 1.200, unless other values show its mark is decimal."""
    cells = [cell for _, _, values in entries for cell in values.values()]
    grouped = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
    proven = {mark for c in cells if not grouped.fullmatch(c) for mark in re.findall("[.,]", c)}
    for _, where, values in entries:
        for key, cell in values.items():
            match = grouped.fullmatch(cell)
            if match and proven != {match[1]} and (proven or key == "mva" or match[1] == ","):
                raise InputError(
                    f"{where}: {cell} is ambiguous, as a decimal or as thousands. "
                    "Write numbers without a thousands separator."
                )


def _plain_digits(text: str) -> str:
    return re.sub(r"(?<=\d)[ '](?=\d{3}\b)", "", folded(text)).replace(",", ".")


def _positive(value: Any, what: str) -> float:
    try:
        number = float(_plain_digits(value) if isinstance(value, str) else value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{what} is {value!r}. Give a positive number, or leave it empty.")
    return number
