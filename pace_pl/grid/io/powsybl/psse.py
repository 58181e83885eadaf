"""Complete pypowsybl's view of a PSS/E case, and write a state back into the user's own file."""

import re
from typing import TYPE_CHECKING

import pandas as pd
from pypower.idx_bus import BUS_TYPE, NONE, PQ, REF, VA, VM
from pypower.idx_gen import PG, QG, VG

from pace_pl.grid.io.archives import ModelFiles
from pace_pl.grid.io.files import as_unicode
from pace_pl.grid.io.powsybl.network import SolvedModel, load_factors, open_terminals
from pace_pl.grid.io.psse.case import NO_RECORD, PsseCase, PsseRecord, number, psse_case
from pace_pl.grid.network import Network

if TYPE_CHECKING:
    from pypowsybl.network import Network as PowsyblNetwork

LOAD_PARTS = ("pl", "ql", "ip", "iq", "yp", "yq", "dgenp", "dgenq")

_LOAD_NOTE = "Loads are held at the power of their stored voltage, less distributed generation."
_TERMINALS = {
    "generators": [""], "loads": [""], "lines": ["1", "2"], "2_windings_transformers": ["1", "2"],
    "3_windings_transformers": ["1", "2", "3"],
}  # fmt: skip
_DEVICE = re.compile(r"B(\d+)-[GL](.*)")
_BRANCH_SECTIONS = {"acline": "L", "transformer": "T", "sysswd": "S"}
_ONE_WINDING_OUT = {1: 4, 2: 2, 3: 3}  # a transformer's STAT, by winding


def device_of(key: str) -> tuple[int, str]:
    """Return the bus and the id of a load or a machine, from pypowsybl's key."""
    found = _DEVICE.fullmatch(key)
    return (int(found[1]), found[2].strip()) if found else (0, key)


def load_power(load: PsseRecord, voltage: float) -> complex:
    """Return a load's MVA. YQ is positive for a capacitor, unlike the other reactive parts."""
    pl, ql, ip, iq, yp, yq, dgenp, dgenq = (number(load, part) for part in LOAD_PARTS)
    embedded = complex(dgenp, dgenq) * number(load, "dgenm")
    return complex(pl, ql) + complex(ip, iq) * voltage + complex(yp, -yq) * voltage**2 - embedded


def stored_voltages(case: PsseCase) -> dict[int, float]:
    return {int(number(bus, "ibus")): number(bus, "vm", 1) for bus in case.records("bus")}


def complete_network(network: "PowsyblNetwork", case: PsseCase) -> list[str]:
    """Add what pypowsybl leaves out of the loads and the switching devices. Returns notes."""
    _add_switching_devices(network, case)
    _disconnect_isolated(network, case)
    sizes, records = stored_voltages(case), case.by_id("load", "loadid")
    powers = {}
    for key in network.get_loads(attributes=[]).index:
        load = records.get(device_of(key), NO_RECORD)
        if any(number(load, part) for part in LOAD_PARTS[2:]):
            powers[key] = load_power(load, sizes[device_of(key)[0]])
    notes = []
    if powers:
        notes.append(_LOAD_NOTE)
        values = powers.values()
        network.update_loads(id=[*powers], p0=[s.real for s in values], q0=[s.imag for s in values])
    if case.records("sub"):
        notes.append("Substation data is not used: the buses are those of the bus table.")
    return notes


def _add_switching_devices(network: "PowsyblNetwork", case: PsseCase) -> None:
    """Each closed system switching device becomes a line with its small reactance."""
    closed = [device for device in case.records("sysswd") if number(device, "stat", 1)]
    if not closed:
        return
    level = network.get_bus_breaker_view_buses().voltage_level_id
    kv = network.get_voltage_levels().nominal_v
    for device in closed:
        start, end = (abs(int(number(device, column))) for column in ("ibus", "jbus"))
        levels = level[f"B{start}"], level[f"B{end}"]
        key = f"S-{start}-{end}-{device.text('ckt')}"
        ohms = number(device, "xpu", 1e-4) * kv[levels[0]] ** 2 / case.heading("sbase", 100)
        network.create_lines(
            id=key, voltage_level1_id=levels[0], bus1_id=f"B{start}", voltage_level2_id=levels[1],
            bus2_id=f"B{end}", r=0, x=ohms, g1=0, b1=0, g2=0, b2=0,
        )  # fmt: skip
        if rating := number(device, "rate1"):
            network.create_loading_limits(
                element_id=key, side="ONE", name="permanent_limit", type="APPARENT_POWER",
                value=rating, acceptable_duration=-1,
            )  # fmt: skip


def _disconnect_isolated(network: "PowsyblNetwork", case: PsseCase) -> None:
    """A bus of type 4 is out of service with all that is on it, whatever their own status."""
    isolated = {f"B{number(b, 'ibus'):.0f}" for b in case.records("bus") if number(b, "ide") == 4}
    for kind, sides in _TERMINALS.items() if isolated else ():
        table = getattr(network, f"get_{kind}")(all_attributes=True)
        touches = table[[f"bus_breaker_bus{side}_id" for side in sides]].isin(isolated).to_numpy()
        columns = [f"connected{side}" for side in sides]
        # The other two windings of a transformer stay connected.
        out = touches if len(sides) == 3 else touches.any(axis=1, keepdims=True)
        if touches.any():
            getattr(network, f"update_{kind}")((table[columns] & ~(out | touches))[out.any(axis=1)])


def label_buses(buses: pd.DataFrame, case: PsseCase) -> None:
    records = {int(number(bus, "ibus")): bus for bus in case.records("bus")}
    own = [records.get(bus, NO_RECORD) for bus in buses.number]
    buses["id"] = ""  # the number is the id
    buses["low"] = [number(bus, "nvlo", low) for bus, low in zip(own, buses.low, strict=True)]
    buses["high"] = [number(bus, "nvhi", high) for bus, high in zip(own, buses.high, strict=True)]


def label_links(links: pd.DataFrame) -> None:
    """A branch is known by its buses and its circuit id."""
    ids, names = [], []
    for key, element in zip(links.key, links.element, strict=True):
        fields = key.split("-", 4 if element == "trafo3w" else 3)
        ids.append(fields[-1].strip())
        names.append(f"{'-'.join(fields[1:-1])} circuit {ids[-1]}")
    links["id"], links["name"] = ids, names
    links.loc[links.key.str.startswith("S-"), "element"] = "switch"


def label_units(units: pd.DataFrame, case: PsseCase) -> None:
    records, base = case.by_id("generator", "machid"), case.heading("sbase", 100)
    devices = [device_of(key) for key in units.key]
    own = [records.get(device, NO_RECORD) for device in devices]
    units["id"] = [machine for _, machine in devices]
    units["aliases"] = [()] * len(units)
    units["rating"] = [number(unit, "mbase", base) for unit in own]
    units["source_pu"] = [(number(unit, "zr"), number(unit, "zx", 1)) for unit in own]
    units["synchronous"] = [not 1 <= number(unit, "wmod") <= 3 for unit in own]


def edited_case(source: SolvedModel, state: Network, *, hold_voltages: bool) -> ModelFiles:
    """Return the user's file with only the fields changed that put it in `state`.

    With `hold_voltages`, each unit holds its own bus at the voltage that `state` gives it.
    pypowsybl's export is not used: it marks every island but the largest as isolated, and writes no
    voltage set points.
    """
    model = source.model
    case = psse_case(model, "The case")
    _set_loads(case, load_factors(source, state), hold_voltages)
    _set_buses(case, state, hold_voltages)
    _set_machines(case, source, state, hold_voltages)
    _open_branches(case, source, state)
    text = case.saved().replace("\n", "\r\n" if b"\r" in model.content else "\n")
    encoding = "cp1252" if as_unicode(model.content) is None else "utf-8"
    return ModelFiles(model.kind, {"case": text.encode(encoding, "replace")})


def _set_loads(case: PsseCase, factors: dict[int, float], as_constant: bool) -> None:
    voltages = stored_voltages(case)
    for (bus, _), load in case.by_id("load", "loadid").items():
        if bus not in factors or not number(load, "stat", 1):
            continue
        parts = [number(load, part) for part in LOAD_PARTS]
        if as_constant and any(parts[2:]):
            power = load_power(load, voltages[bus])
            parts = [power.real, power.imag, *[0.0] * len(parts[2:])]
        for part, value in zip(LOAD_PARTS, parts, strict=True):
            load.set(part, value * factors[bus])


def _set_buses(case: PsseCase, state: Network, with_voltages: bool) -> None:
    records = {int(number(bus, "ibus")): bus for bus in case.records("bus")}
    rows = zip(state.numbers.tolist(), state.bus.tolist(), state.supplied(), strict=True)
    for bus, row, supplied in rows:
        record = records.get(bus, NO_RECORD)
        if not supplied or row[BUS_TYPE] != PQ or number(record, "ide") == REF:
            record.set("ide", int(row[BUS_TYPE]) if supplied else NONE)
        if with_voltages:
            record.set("vm", row[VM])
            record.set("va", row[VA])


def _set_machines(case: PsseCase, source: SolvedModel, state: Network, hold_voltages: bool) -> None:
    records = case.by_id("generator", "machid")
    piece_of = dict(zip(state.numbers.tolist(), state.pieces(), strict=True))
    for key, row, online in zip(source.unit_keys(), state.gen.tolist(), state.online, strict=True):
        bus, record = device_of(key)[0], records.get(device_of(key), NO_RECORD)
        if not online:
            record.set("stat", 0)
            continue
        record.set("pg", round(row[PG], 6))
        record.set("qg", round(row[QG], 6))
        regulated = int(number(record, "ireg")) or bus
        if hold_voltages or piece_of.get(regulated) != piece_of[bus]:
            for column, value in (("vs", row[VG]), ("ireg", 0), ("nreg", 0)):
                record.set(column, value)


def _open_branches(case: PsseCase, source: SolvedModel, state: Network) -> None:
    records = {}
    for section, letter in _BRANCH_SECTIONS.items():
        for record in case.records(section):
            named = (abs(int(number(record, column))) for column in ("ibus", "jbus", "kbus"))
            ends = "-".join(str(bus) for bus in named if bus)
            records[f"{letter}-{ends}-{record.text('ckt')}"] = record
    for _, part, buses in open_terminals(source, state):
        ends, _, circuit = part.key.rpartition("-")
        one_of_three = len(part.windings) == 3 and len(buses) == 1
        status = _ONE_WINDING_OUT[part.windings[buses[0]].position] if one_of_three else 0
        records.get(f"{ends}-{circuit.strip()}", NO_RECORD).set("stat", status)
