"""Read a PSS/E .dyr file as ANDES does, check it, and match its records to a grid's units."""

import io
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pace_pl.dynamics.andes import load_andes
from pace_pl.errors import InputError
from pace_pl.grid.io.files import decode, read_bytes
from pace_pl.grid.messages import listed
from pace_pl.grid.model import Generator, Grid

if TYPE_CHECKING:
    import pandas as pd

ROTATING = ("GENCLS", "GENROU", "GENSAL")
SOURCES = (*ROTATING, "REGCA1")  # a unit has one of these, and other models attach to it
NETTED_SHARE = 0.05  # of all generation, the most that may have no model

_EVENTS = ("TOGGLE", "TOGGLER", "FAULT", "ALTER")
_IDS = ("ID", "ID2", "CKTID")
_QUOTES = str.maketrans(dict.fromkeys('"‘’“”', "'"))
_RECORD_START = re.compile(r"\s*[^\s',]+[\s,]*'\s*[A-Z][^']*'")
_FORM = "A record is BUS 'MODEL' ID, then its values, then a slash."
_INFINITE_H_S = 1e6


@dataclass(frozen=True)
class DyrRecord:
    """Hold one model of one unit. `values` starts with the bus and the machine ID."""

    model: str
    values: tuple[Any, ...]

    @property
    def unit(self) -> tuple[int, str]:
        return self.values[0], str(self.values[1])

    @property
    def simulated_as(self) -> str:
        """Return the name of the ANDES model that simulates this record."""
        return _layouts()[self.model]["destination"]

    def value(self, name: str) -> Any:
        return self.values[_layouts()[self.model]["inputs"].index(name)]

    def with_value(self, name: str, value: float) -> "DyrRecord":
        at = _layouts()[self.model]["inputs"].index(name)
        return DyrRecord(self.model, (*self.values[:at], value, *self.values[at + 1 :]))

    def __str__(self) -> str:
        return f"{self.values[0]} '{self.model}' {' '.join(map(str, self.values[1:]))} /"


@dataclass(frozen=True)
class DynamicData:
    """Hold a .dyr file's records, and notes on what was left out or replaced."""

    name: str
    records: tuple[DyrRecord, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class DynamicUnit:
    """Hold a unit in service and its records. That of the machine or inverter itself is first."""

    position: int  # in Grid.generators
    generator: Generator
    records: tuple[DyrRecord, ...]

    @property
    def energy_mws(self) -> float:
        """Return H·S, which is 0 for an inverter."""
        source = self.records[0]
        return source.value("H") * self.generator.rating_mva if source.model in ROTATING else 0.0


def read_dyr(path: str | os.PathLike[str]) -> DynamicData:
    """Read every record of the file, whether or not ANDES has its model."""
    path = Path(os.path.expanduser(path))
    tokenise = load_andes().io.psse._read_dyr_dict
    text = decode(read_bytes(path, "dynamics file"))
    tables = tokenise(io.StringIO("\n".join(_cleaned(text, path.name))))
    events = sum(len(tables.pop(name, ())) for name in _EVENTS)
    records = tuple(
        DyrRecord(model, _values(row)) for model, table in tables.items() for row in _rows(table)
    )
    if not records:
        raise InputError(f"{path.name} holds no dynamic models. {_FORM}")
    for record in records:
        _check_record(record, path.name)
    note = f"The events in {path.name} ({events}) are left out: only the given fault is simulated."
    return DynamicData(path.name, records, (note,) if events else ())


def require_supported(records: Iterable[DyrRecord], name: str) -> list[str]:
    """Refuse the models that ANDES lacks, and give a note on those that it only approximates."""
    counts, known = Counter(record.model for record in records), _layouts()
    if lacking := [f"{model} ({n})" for model, n in counts.items() if model not in known]:
        raise InputError(
            f"{name} uses dynamic models that ANDES does not support: {listed(lacking, 20)}. "
            f"Remove those records, or replace them with any of {', '.join(sorted(known))}."
        )
    others = {model: known[model]["destination"] for model in counts}
    swaps = [f"{model} as {other}" for model, other in others.items() if other != model]
    return [f"ANDES approximates some models by others: {', '.join(swaps)}."] if swaps else []


@cache
def _layouts() -> dict[str, dict[str, Any]]:
    """Return ANDES's table of each model's values, and of the model that simulates it."""
    import yaml

    layouts = yaml.safe_load((files(load_andes().io) / "psse-dyr.yaml").read_text("utf-8"))
    return {model: layout for model, layout in layouts.items() if model.upper() not in _EVENTS}


def _cleaned(text: str, name: str) -> Iterator[str]:
    """Yield the lines without comments. Refuse an unclosed record, which ANDES would misread."""
    opened = 0
    for number, line in enumerate(text.upper().translate(_QUOTES).split("\n"), 1):
        data, slash, _ = line.partition("@!")[0].partition("/")
        if data.strip():
            starts = bool(_RECORD_START.match(data))
            if opened and starts and not _continues(data):
                break
            if not opened and not starts:
                raise InputError(
                    f"{name}, line {number}: {line.strip()[:40]!r} is not a record. {_FORM}"
                )
            opened = opened or number
        if slash:
            opened = 0
        yield re.sub(r"(?<=[\d.])D(?=[-+]\d)", "E", data) + slash
    if opened:
        raise InputError(
            f"{name}: the record at line {opened} does not end. Close it with a slash."
        )


def _continues(data: str) -> bool:
    """Tell whether the quoted text on a line is an ID, which has two characters at most."""
    return len(data.split("'")[1].strip()) <= 2


def _rows(table: "pd.DataFrame") -> list[list[Any]]:
    return table.astype(object).to_numpy().tolist()


def _values(row: list[Any]) -> tuple[Any, ...]:
    """Return a row as it was written. The table pads short rows, and turns integers into floats."""
    while row and (row[-1] is None or row[-1] != row[-1]):
        row.pop()
    return tuple(int(v) if isinstance(v, float) and v.is_integer() else v for v in row)


def _check_record(record: DyrRecord, name: str) -> None:
    if len(record.values) < 2 or not isinstance(record.values[0], int):
        raise InputError(f"{name}: {str(record)[:40]!r} lacks a bus number or an ID. {_FORM}")
    if record.model not in _layouts():
        return
    where, fields = f"{name}: {record.model} at bus {record.values[0]}", _layouts()[record.model]
    if len(record.values) != len(fields["inputs"]):
        raise InputError(
            f"{where} has {len(record.values) - 2} values, and needs "
            f"{len(fields['inputs']) - 2}: {' '.join(fields['inputs'][2:])}. "
            "Write decimals with a point."
        )
    for field, value in zip(fields["inputs"], record.values, strict=True):
        is_number = type(value) in (int, float) and math.isfinite(value)
        if field not in _IDS and not is_number:
            raise InputError(f"{where} has {field} = {value!r}. Give a number.")
    if record.model in ROTATING:
        inertia = record.value("H")
        if inertia < 0 or (inertia == 0 and record.model != "GENCLS"):
            raise InputError(f"{where} has H = {inertia}. Give a positive inertia, in seconds.")


def modelled_units(grid: Grid, data: DynamicData) -> tuple[list[DynamicUnit], list[str]]:
    """Return the units in service that `data` describes, and notes on the others."""
    positions = _positions(grid)
    records: dict[tuple[int, str], list[DyrRecord]] = {}
    for record in sorted(data.records, key=lambda record: record.model not in SOURCES):
        records.setdefault(record.unit, []).append(record)
    mismatch = f"{data.name} does not match {grid.name}"
    absent = records.keys() - positions.keys()
    dead = _dead_buses(grid) if absent else set()
    if unknown := sorted(key for key in absent if key[0] not in dead):
        raise InputError(
            f"{mismatch}: it describes {_named(unknown)}, where the grid has no such unit. Its "
            f"units are {_named(list(positions))}. Use the .dyr file made for this grid."
        )
    units, bare = [], {}
    for key, position in positions.items():
        generator, own = grid.generators[position], records.get(key, [])
        if generator.in_service and own:
            _check_unit(key, generator, own, data.name)
            units.append(DynamicUnit(position, generator, (_with_inertia(own[0]), *own[1:])))
        elif generator.in_service:
            bare[key] = generator
    total = sum(abs(unit.p_mw) for unit in grid.generators if unit.in_service)
    rotating = {key: abs(unit.p_mw) for key, unit in bare.items() if unit.synchronous}
    if sum(rotating.values()) > NETTED_SHARE * total or not any(u.energy_mws for u in units):
        raise InputError(
            f"{mismatch}: it has no machine for {_named(list(rotating or positions))}. Add a "
            f"record of {' or '.join(ROTATING)} for each."
        )
    note = (
        f"These units have no model in {data.name}, so they are taken as negative loads: "
        f"{_named(list(bare))}."
    )
    return units, [note] if bare else []


def _positions(grid: Grid) -> dict[tuple[int, str], int]:
    """Map each bus and machine ID to a unit. Without IDs, the units at a bus count from 1."""
    positions, seen = {}, Counter[int]()
    for position, unit in enumerate(grid.generators):
        seen[unit.bus] += 1
        label = unit.name.upper() if unit.source_pu else str(seen[unit.bus])
        positions[unit.bus, str(int(label)) if label.isdecimal() else label] = position
    return positions


def _dead_buses(grid: Grid) -> set[int]:
    """Return the buses of the user's model that are isolated, or cut off by an outage."""
    known = grid.source.bus_numbers() if grid.source else set()
    return known - {bus.number for bus in grid.buses}


def _check_unit(
    key: tuple[int, str], generator: Generator, own: list[DyrRecord], name: str
) -> None:
    models, where = [record.model for record in own], f"{name}, {_named([key])}"
    sources = [model for model in models if model in SOURCES]
    if not sources:
        raise InputError(
            f"{where}: no machine model that ANDES supports is among {', '.join(models)}. "
            f"Give it one of {', '.join(SOURCES)}."
        )
    if len(sources) > 1 or len(set(models)) < len(models):
        raise InputError(f"{where}: it is described twice ({', '.join(models)}). Keep one of each.")
    if not generator.rating_mva > 0:
        raise InputError(
            f"{where}: the values are per unit of a rating that the grid does not give. "
            "Set the unit's MBASE or sn_mva."
        )


def _with_inertia(source: DyrRecord) -> DyrRecord:
    """To PSS/E, a GENCLS without inertia is an infinite bus. ANDES would give it H = 3 s."""
    infinite = source.model == "GENCLS" and source.value("H") == 0
    return source.with_value("H", _INFINITE_H_S) if infinite else source


def _named(keys: list[tuple[int, str]]) -> str:
    return listed([f"bus {bus} ID {label}" for bus, label in keys])
