"""A solved Network and its dynamic models as an ANDES system, at the same operating point.

ANDES never reads the grid's own file. So every format and any outage is simulated just as the
plan saw it, and nothing is written beside the user's files.
"""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, SHIFT, TAP
from pypower.idx_bus import BS, GS, PD, QD, VA, VM
from pypower.idx_gen import PG, QG

from pace_pl.dynamics.andes import load_andes, new_system
from pace_pl.dynamics.units import Unit
from pace_pl.errors import InputError
from pace_pl.grid.flows import listed
from pace_pl.grid.machines import TYPICAL_XD_PU
from pace_pl.grid.network import INNER_NODE, Network

_ADDED_BY_ANDES = 1e-8  # to every resistance and reactance


def build_system(
    network: Network, units: Sequence[Unit], hertz: float, name: str
) -> tuple[Any, list[str]]:
    """The system, open for events to be added, and notes. A line's idx is its row."""
    system = new_system()
    system.config.mva, system.config.freq = network.base_mva, hertz
    spare = network.numbers.max() + 1 + np.arange(len(network.bus))
    numbers = np.where(network.numbers == INNER_NODE, spare, network.numbers).tolist()
    _add_buses(system, network, numbers, units)
    _add_branches(system, network, numbers)
    _add_units(system, network, units)
    _refuse_doubles(system, units, name)
    text = "\n".join(str(record) for unit in units for record in unit.records)
    try:
        linked = load_andes().io.psse.read_add(system, io.StringIO(text))
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise InputError(f"ANDES cannot use the records of {name}: {error}. Check them.") from error
    if not linked:
        raise InputError(
            f"In {name}, a model lacks the one that it acts through, as a stabiliser needs an "
            "exciter. Add that record, or remove the model."
        )
    for model in system.models.values():
        if "fn" in model.params:  # each takes 60 Hz unless told
            model.fn.v = [hertz] * model.n
    return system, _assumptions(system, units)


def add_switching(system: Any, network: Network, stages: Sequence[tuple[float, Network]]) -> None:
    """Turn `network` into each of `stages` at its time."""
    for time, after in stages:
        opened = (network.branch[:, BR_STATUS] > 0) & (after.branch[:, BR_STATUS] == 0)
        for row in np.flatnonzero(opened).tolist():
            system.add("Toggle", model="Line", dev=row, t=time)
        # The bus table holds some of a branch's shunts, which open with it.
        change = (after.bus - network.bus)[:, [GS, BS]] / network.base_mva
        for row in np.flatnonzero(change.any(axis=1)).tolist():
            g, b = change[row]
            shunt = system.add("Shunt", u=0, bus=system.Bus.idx.v[row], Sn=after.base_mva, g=g, b=b)
            system.add("Toggle", model="Shunt", dev=shunt, t=time)
        network = after
    # ANDES takes a bus without a line for dead, even with a unit. A loop carries nothing.
    linked = network.ends[network.branch[:, BR_STATUS] > 0]
    hosts = {*system.PV.bus.v, *system.Slack.bus.v}
    for bus in sorted(hosts.difference(network.numbers[linked].ravel().tolist())):
        system.add("Line", idx=f"loop {bus}", bus1=bus, bus2=bus, x=1.0)


def _add_buses(system: Any, network: Network, numbers: list[int], units: Sequence[Unit]) -> None:
    bus, base = network.bus, network.base_mva
    demand = bus[:, PD] + 1j * bus[:, QD] - network.fixed
    netted = network.online & ~np.isin(network.units, [unit.position for unit in units])
    supply = network.gen[netted, PG] + 1j * network.gen[netted, QG]
    np.subtract.at(demand, network.unit_buses[netted], supply)
    for number, row, load in zip(numbers, bus, demand / base, strict=True):
        system.add("Bus", idx=number, v0=row[VM], a0=np.radians(row[VA]))
        if load:
            system.add("PQ", bus=number, p0=load.real, q0=load.imag, vmin=0.01, vmax=100)
        if row[GS] or row[BS]:
            system.add("Shunt", bus=number, Sn=base, g=row[GS] / base, b=row[BS] / base)


def _add_branches(system: Any, network: Network, numbers: list[int]) -> None:
    for index, (row, (start, end)) in enumerate(zip(network.branch, network.ends, strict=True)):
        system.add(
            "Line", idx=index, u=row[BR_STATUS] > 0, bus1=numbers[start], bus2=numbers[end],
            Sn=network.base_mva, r=row[BR_R] - _ADDED_BY_ANDES, x=row[BR_X] - _ADDED_BY_ANDES,
            b=row[BR_B], tap=row[TAP] or 1.0, phi=np.radians(row[SHIFT]),
        )  # fmt: skip


def _add_units(system: Any, network: Network, units: Sequence[Unit]) -> None:
    """The flow is solved already, so any unit will do as the slack."""
    row_of = {position: row for row, position in enumerate(network.units.tolist())}
    for unit in units:
        row, generator = row_of[unit.position], unit.generator
        bus, gen = network.bus[network.unit_buses[row]], network.gen[row] / network.base_mva
        resistance, reactance = generator.source_pu or (0.0, TYPICAL_XD_PU)
        values = {
            "idx": unit.position, "bus": generator.bus, "subidx": unit.records[0].value("ID"),
            "Sn": generator.rating_mva, "p0": gen[PG], "q0": gen[QG], "v0": bus[VM],
            "ra": resistance, "xs": reactance,
        }  # fmt: skip
        if unit is units[0]:
            system.add("Slack", a0=np.radians(bus[VA]), **values)
        else:
            system.add("PV", **values)


def _refuse_doubles(system: Any, units: Sequence[Unit], name: str) -> None:
    """ANDES would add up the outputs of two exciters, or of two governors."""
    for unit in units:
        kinds: dict[str, str] = {}
        for record in unit.records:
            other = kinds.setdefault(system.models[record.simulated_as].group, record.model)
            if other != record.model:
                raise InputError(
                    f"{name} gives the unit at bus {unit.generator.bus} both {other} and "
                    f"{record.model}, which do the same job. Keep one."
                )


def _assumptions(system: Any, units: Sequence[Unit]) -> list[str]:
    notes = []
    classical = [u.generator for u in units if u.records[0].model == "GENCLS"]
    if guessed := [unit.bus for unit in classical if not unit.source_pu]:
        notes.append(
            f"Only a RAW file gives a GENCLS its reactance, so {TYPICAL_XD_PU:g} per unit is "
            f"assumed at bus {listed(guessed)}."
        )
    replaced = [
        f"{name} {field} = {model.params[field].default:g}"
        for name, model in system.models.items()
        for field, _ in model._param_corrections
    ]
    if replaced:
        notes.append(f"ANDES replaced values that it cannot use, with {listed(replaced)}.")
    return notes
