"""Which of a grid's units each record of a .dyr file describes."""

from collections import Counter
from dataclasses import dataclass

from pace_pl.dynamics.dyr import ROTATING, SOURCES, DynamicData, Record
from pace_pl.errors import InputError
from pace_pl.grid.flows import listed
from pace_pl.grid.model import Generator, Grid

NETTED_SHARE = 0.05  # of all generation, the most that may have no model
_INFINITE_H_S = 1e6


@dataclass(frozen=True)
class Unit:
    """A unit in service, with its records. That of the machine or inverter itself is first."""

    position: int  # in Grid.generators
    generator: Generator
    records: tuple[Record, ...]

    @property
    def energy_mws(self) -> float:
        """H·S, which is 0 for an inverter."""
        source = self.records[0]
        return source.value("H") * self.generator.rating_mva if source.model in ROTATING else 0.0


def modelled_units(grid: Grid, data: DynamicData) -> tuple[list[Unit], list[str]]:
    """The units in service that `data` describes, and notes on the others."""
    positions = _positions(grid)
    records: dict[tuple[int, str], list[Record]] = {}
    for record in sorted(data.records, key=lambda record: record.model not in SOURCES):
        records.setdefault(record.unit, []).append(record)
    mismatch = f"{data.name} does not match {grid.name}"
    absent = records.keys() - positions.keys()
    dead = _dead_buses(grid) if absent else set()
    if strangers := sorted(key for key in absent if key[0] not in dead):
        raise InputError(
            f"{mismatch}: it describes {_named(strangers)}, where the grid has no such unit. Its "
            f"units are {_named(list(positions))}. Use the .dyr file made for this grid."
        )
    units, bare = [], {}
    for key, position in positions.items():
        generator, own = grid.generators[position], records.get(key, [])
        if generator.in_service and own:
            _check(key, generator, own, data.name)
            units.append(Unit(position, generator, (_with_inertia(own[0]), *own[1:])))
        elif generator.in_service:
            bare[key] = generator
    total = sum(abs(unit.p_mw) for unit in grid.generators if unit.in_service)
    rotating = {key: abs(unit.p_mw) for key, unit in bare.items() if unit.synchronous}
    if sum(rotating.values()) > NETTED_SHARE * total or not any(u.energy_mws for u in units):
        raise InputError(
            f"{mismatch}: it has no machine for {_named(list(rotating or positions))}. Add a "
            f"record of {' or '.join(ROTATING)} for each."
        )
    note = f"Taken as negative loads, for want of a model in {data.name}: {_named(list(bare))}."
    return units, [note] if bare else []


def _positions(grid: Grid) -> dict[tuple[int, str], int]:
    """Units by bus and machine ID. Where a format has no IDs, a bus's units count from 1."""
    positions, seen = {}, Counter[int]()
    for position, unit in enumerate(grid.generators):
        seen[unit.bus] += 1
        label = unit.name.upper() if unit.source_pu else str(seen[unit.bus])
        positions[unit.bus, str(int(label)) if label.isdecimal() else label] = position
    return positions


def _dead_buses(grid: Grid) -> set[int]:
    """The buses that the user's model has, but that are isolated or lost to an outage."""
    source = grid.source
    if hasattr(source, "labels"):
        known = set(source.labels.buses)
    elif hasattr(source, "fields"):
        known = set(source.fields["bus"][:, 0].tolist())
    else:
        known = set(source.net.bus.index) if source else set()
    return known - {bus.number for bus in grid.buses}


def _check(key: tuple[int, str], generator: Generator, own: list[Record], name: str) -> None:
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


def _with_inertia(source: Record) -> Record:
    """To PSS/E, a GENCLS without inertia is an infinite bus. ANDES would give it H = 3 s."""
    infinite = source.model == "GENCLS" and source.value("H") == 0
    return source.with_value("H", _INFINITE_H_S) if infinite else source


def _named(keys: list[tuple[int, str]]) -> str:
    return listed([f"bus {bus} ID {label}" for bus, label in keys])
