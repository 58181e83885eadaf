"""The user's own PSS/E file, with the fields changed that put it in another state.

pypowsybl's export will not do: it marks every island but the largest as isolated, and writes no
voltage set points.
"""

from pypower.idx_bus import BUS_TYPE, NONE, PQ, REF, VA, VM
from pypower.idx_gen import PG, QG, VG

from pace_pl.grid.io.files import as_unicode
from pace_pl.grid.io.powsybl.packing import Model
from pace_pl.grid.io.powsybl.psse import NO_RECORD, PsseCase, number, psse_case
from pace_pl.grid.io.powsybl.psse_labels import LOAD_PARTS, device_of, load_power, stored_voltages
from pace_pl.grid.io.powsybl.source import ModelSource
from pace_pl.grid.io.powsybl.states import load_factors, open_terminals
from pace_pl.grid.network import Network

_BRANCH_SECTIONS = {"acline": "L", "transformer": "T", "sysswd": "S"}
_ONE_WINDING_OUT = {1: 4, 2: 2, 3: 3}  # a transformer's STAT, by winding


def edited_case(source: ModelSource, state: Network, *, hold_voltages: bool) -> Model:
    """With `hold_voltages`, each unit holds its own bus at the voltage that `state` gives it."""
    model = source.model
    case = psse_case(model, "The case")
    _set_loads(case, load_factors(source, state), hold_voltages)
    _set_buses(case, state, hold_voltages)
    _set_machines(case, source, state, hold_voltages)
    _open_branches(case, source, state)
    text = case.saved().replace("\n", "\r\n" if b"\r" in model.content else "\n")
    encoding = "cp1252" if as_unicode(model.content) is None else "utf-8"
    return Model(model.kind, {"case": text.encode(encoding, "replace")})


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


def _set_machines(case: PsseCase, source: ModelSource, state: Network, hold_voltages: bool) -> None:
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


def _open_branches(case: PsseCase, source: ModelSource, state: Network) -> None:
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
