"""Check a net's tables, and read its branches, loads and units with their flows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

from pace_pl.errors import CapacityError, InputError
from pace_pl.grid.io.files import check_bus_count
from pace_pl.grid.model import Branch, Generator, legs
from pace_pl.grid.network import piece_labels

SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
    "tcsc": ("from", "to"),
}
DC_TABLES = ("dcline", "vsc", "vsc_stacked", "vsc_bipolar")
SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}

# By (element, index, bus): whether each switch there is closed, its index and its name.
_Switches = dict[tuple[str, int, int], list[tuple[bool, int, str]]]
_SOURCES = ("ext_grid", "gen", "sgen", "asymmetric_sgen")
_SINKS = ("load", "asymmetric_load", "motor", "storage", "shunt", "ward", "xward", "svc", "ssc")
_UNIT_TABLES = ("ext_grid", "gen", "sgen", "asymmetric_sgen", "storage")
_LOAD_TABLES = ("load", "asymmetric_load", "motor", "storage", "ward", "xward")
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_MAX_INDEX = 100_000_000  # pandapower allocates arrays as long as the largest bus index
_FINITE = {
    "bus": ("vn_kv",),
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "gen": ("p_mw", "vm_pu", "scaling"),
    "ext_grid": ("vm_pu",),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
}


def names(table: pd.DataFrame) -> list[str]:
    """Return the name column as text. A spreadsheet turns the name 7 into 7.0."""
    return [
        ""
        if name is None or name is pd.NA or name != name
        else (f"{name:.15g}" if isinstance(name, float) else str(name).strip())
        for name in table.get("name", [None] * len(table))
    ]


def column(table: pd.DataFrame, name: str, default: float | np.ndarray = np.nan) -> np.ndarray:
    """Return a column of floats, with `default` where the column or a value is missing."""
    values = np.full(len(table), np.nan)
    if name in table:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def result(
    net: pandapowerNet, element: str, name: str, default: float | np.ndarray = 0.0
) -> np.ndarray:
    """Return a result column, in the order of the element's own table."""
    return column(
        net.get(f"res_{element}", pd.DataFrame()).reindex(net[element].index), name, default
    )


def drawn(
    net: pandapowerNet, quantity: str, elements: Sequence[str] = (*_SOURCES, *_SINKS, *DC_TABLES)
) -> np.ndarray:
    """Return the `p_mw` or `q_mvar` that `elements` draw at each bus. Branches never count.

    pandapower's own bus results leave out DC lines.
    """
    total = np.zeros(len(net.bus))
    for element in (element for element in elements if len(net.get(element, ()))):
        sign = column(net[element], "in_service") * (-1 if element in _SOURCES else 1)
        for side in ("from_", "to_") if element == "dcline" else ("",):
            at = net.bus.index.get_indexer(net[element][f"{side}bus"])
            np.add.at(total, at, sign * result(net, element, quantity.replace("_", f"_{side}")))
    return total


def closed_couplers(net: pandapowerNet) -> pd.DataFrame:
    """Return the closed bus-bus switches between buses in service."""
    switch, live = net.switch, net.bus.index[net.bus.in_service]
    return switch[
        (switch.et == "b") & switch.closed & switch.bus.isin(live) & switch.element.isin(live)
    ]


def connections(net: pandapowerNet) -> tuple[list[Branch], dict[int, dict[int, Branch]]]:
    """Return the branches, and what opens each winding of each three-winding transformer."""
    switches = _element_switches(net)
    live = set(net.bus.index[net.bus.in_service])
    branches: list[Branch] = []
    windings = {}
    for element, sides in SIDES.items():
        table = net[element]
        buses = table[[f"{side}_bus" for side in sides]].to_numpy(int).tolist()
        powers = np.transpose([result(net, element, f"p_{side}_mw") for side in sides]).tolist()
        rows = zip(table.index.tolist(), names(table), table.in_service, buses, powers, strict=True)
        for index, name, in_service, ends, power in rows:
            terminals: dict[int, float] = {}
            for bus, p_mw in zip(ends, power, strict=True):
                on_end = switches.get((element, index, bus), ())
                if in_service and bus in live and all(closed for closed, _, _ in on_end):
                    terminals[bus] = terminals.get(bus, 0.0) + p_mw
            whole = Branch(0, 0, 0.0, element, index, name)
            branches += legs(whole, terminals)
            if len(terminals) == 3:
                windings[index] = _windings(whole, ends, switches)
    return branches + _couplers(net), windings


def _element_switches(net: pandapowerNet) -> _Switches:
    switches: _Switches = {}
    for row, name in zip(net.switch.itertuples(), names(net.switch), strict=True):
        end = (SWITCHED_TABLES.get(row.et, ""), int(row.element), int(row.bus))
        switches.setdefault(end, []).append((bool(row.closed), int(row.Index), name))
    return switches


def _windings(whole: Branch, ends: list[int], switches: _Switches) -> dict[int, Branch]:
    """A winding is opened by its own switch where the net has one."""
    windings = {}
    for side, bus in zip(SIDES["trafo3w"], ends, strict=True):
        winding = replace(whole, from_bus=bus, to_bus=ends[1 if bus == ends[0] else 0], side=side)
        for _, index, name in switches.get(("trafo3w", whole.index, bus), ())[:1]:
            winding = replace(winding, element="switch", index=index, name=name)
        windings[bus] = winding
    return windings


def _couplers(net: pandapowerNet) -> list[Branch]:
    switches = closed_couplers(net)
    if switches.empty:
        return []
    rows = _coupler_rows(net, switches)
    results = net.res_switch.reindex(switches.index)
    ideal = column(switches, "z_ohm", 0) <= 0
    powers = np.transpose([column(results, f"p_{side}_mw", 0) for side in ("from", "to")])
    powers[ideal] = 0
    surplus = _surplus(net) - np.bincount(rows.ravel(), powers.ravel(), len(net.bus))
    powers[ideal] = np.outer(_balancing_flows(rows[ideal], surplus), [1, -1])
    ends = net.bus.index.to_numpy()[rows].tolist()
    return [
        Branch(a, b, (abs(sent) + abs(back)) / 2, "switch", index, name, "", (sent - back) / 2)
        for (a, b), (sent, back), index, name in zip(
            ends, powers.tolist(), switches.index.tolist(), names(switches), strict=True
        )
    ]


def coupler_imbalance(net: pandapowerNet) -> float:
    """Return the most MW by which the results fail to balance over any set of coupled buses."""
    ends = _coupler_rows(net, closed_couplers(net))
    pieces = piece_labels(len(net.bus), ends)
    return float(np.abs(np.bincount(pieces, _surplus(net))[pieces[ends]]).max(initial=0))


def _coupler_rows(net: pandapowerNet, switches: pd.DataFrame) -> np.ndarray:
    return np.transpose([net.bus.index.get_indexer(switches[end]) for end in ("bus", "element")])


def _surplus(net: pandapowerNet) -> np.ndarray:
    """Return the MW that each bus must send out through its switches."""
    surplus = -drawn(net, "p_mw")
    for element, sides in SIDES.items():
        for side in sides:
            at = net.bus.index.get_indexer(net[element][f"{side}_bus"])
            np.subtract.at(surplus, at, result(net, element, f"p_{side}_mw"))
    return surplus


def _balancing_flows(ends: np.ndarray, surplus: np.ndarray) -> np.ndarray:
    """Return flows that balance every bus. In a loop, switches share as equal impedances would."""
    if not len(ends):
        return np.zeros(0)
    edges = np.repeat(np.arange(len(ends)), 2)
    shape = (len(ends), len(surplus))
    incidence = coo_array((np.tile([1.0, -1.0], len(ends)), (edges, ends.ravel())), shape).tocsc()
    free = np.ones(len(surplus), dtype=bool)
    free[np.unique(piece_labels(len(surplus), ends), return_index=True)[1]] = False
    if not free.any():
        return np.zeros(len(ends))
    reduced = incidence[:, free]
    return reduced @ np.atleast_1d(spsolve((reduced.T @ reduced).tocsc(), surplus[free]))


@dataclass(frozen=True)
class NetUnit:
    """Hold a Generator, with the data that only the electrical model needs."""

    generator: Generator
    q_mvar: float
    p_min_mw: float
    q_min_mvar: float
    voltage_pu: float  # NaN unless the unit holds its bus's voltage
    is_slack: bool
    limit_assumed: bool
    charging: complex = 0j  # MVA of its bus's load that is this storage, which may stop or reverse


def _set_points(net: pandapowerNet, element: str) -> np.ndarray:
    """Return each row's complex MVA, in the table's own sign convention."""
    table = net[element]
    if element == "motor":
        shaft = column(table, "pn_mech_mw", 0) * column(table, "loading_percent", 100)
        p_mw = shaft / column(table, "efficiency_percent", 100)
        power = p_mw * (1 + 1j * np.tan(np.arccos(column(table, "cos_phi", 1))))
    else:
        parts = {"ward": ["s"], "xward": ["s"]}.get(element, [""])
        parts = ["_a", "_b", "_c"] if element.startswith("asymmetric") else parts
        power = sum(
            column(table, f"p{p}_mw", 0) + 1j * column(table, f"q{p}_mvar", 0) for p in parts
        )
    return power * column(table, "scaling", 1)


def bus_loads(net: pandapowerNet) -> pd.Series:
    """Return the complex MVA of load at each bus. Storage is load while it charges."""
    loads = np.zeros(len(net.bus), dtype=complex)
    for element in _LOAD_TABLES:
        table, power = net[element], _set_points(net, element)
        counted = table.in_service.to_numpy(bool) & ((power.real > 0) | (element != "storage"))
        np.add.at(loads, net.bus.index.get_indexer(table.bus[counted]), power[counted])
    return pd.Series(loads, index=net.bus.index)


def link_power(net: pandapowerNet) -> np.ndarray:
    """Return the complex MVA that DC lines and converters deliver to each bus."""
    return 0.0 - drawn(net, "p_mw", DC_TABLES) - 1j * drawn(net, "q_mvar", DC_TABLES)


def shunt_mw(net: pandapowerNet) -> np.ndarray:
    """Return the MW that shunts, and the constant impedances of wards, consume at each bus."""
    total, squared = drawn(net, "p_mw", ["shunt"]), result(net, "bus", "vm_pu", 1.0) ** 2
    for table in (net.ward, net.xward):
        at = net.bus.index.get_indexer(table.bus)
        np.add.at(total, at, column(table, "pz_mw", 0) * column(table, "in_service") * squared[at])
    return total


def units(net: pandapowerNet) -> list[NetUnit]:
    return [unit for element in _UNIT_TABLES for unit in _units(net, element)]


def _output(net: pandapowerNet, element: str) -> np.ndarray:
    power = _set_points(net, element) * (-1 if element == "storage" else 1)
    if element in ("ext_grid", "gen"):
        return result(net, element, "p_mw", power.real) + 1j * result(net, element, "q_mvar")
    return power


def _limit(table: pd.DataFrame, element: str, name: str, default: float | np.ndarray) -> np.ndarray:
    if element != "storage":
        return column(table, name, default)
    # Storage counts consumption as positive, so its minimum is its greatest output.
    return -column(table, {"min": "max", "max": "min"}[name[:3]] + name[3:], -default)


def _units(net: pandapowerNet, element: str) -> list[NetUnit]:
    table, power = net[element], _output(net, element)
    synchronous, external = element in ("ext_grid", "gen"), element == "ext_grid"
    rating = column(table, "sn_mva", 0)
    # Wind and sun cannot be turned up, so only a machine's rating stands in for its limit.
    usable = np.maximum(power.real, rating if element == "gen" else 0)
    p_max = _limit(table, element, "max_p_mw", np.inf if external else usable)
    p_min = _limit(table, element, "min_p_mw", -np.inf if external else np.minimum(power.real, 0))
    q_max = _limit(table, element, "max_q_mvar", np.inf if synchronous else power.imag)
    q_min = _limit(table, element, "min_q_mvar", -np.inf if synchronous else power.imag)
    assumed = np.isnan(_limit(table, element, "max_p_mw", np.nan))
    voltage, slack = column(table, "vm_pu"), (column(table, "slack", 0) > 0) | external
    empty = column(table, "soc_percent") / 100 * column(table, "max_e_mwh") <= column(
        table, "min_e_mwh", 0
    )
    found = []
    rows = zip(table.index.tolist(), table.bus.tolist(), table.in_service.tolist(), strict=True)
    for row, (index, bus, on) in enumerate(rows):
        output, charging = complex(power[row]) if on else 0j, 0j
        if element == "storage" and power[row].real <= 0:
            if not on or p_max[row] <= 0 or empty[row]:
                continue
            output, charging = (0j, -output) if output.real else (output, 0j)
        generator = Generator(
            int(bus), output.real, float(p_max[row]), float(q_max[row]), bool(on),
            element, index, float(rating[row]), synchronous,
        )  # fmt: skip
        limits = (p_min[row], q_min[row], voltage[row], slack[row], assumed[row])
        found.append(NetUnit(generator, output.imag, *limits, charging))
    return found


def check_net(net: pandapowerNet, name: str) -> None:
    """Refuse faults in the tables that pandapower would crash on, or silently pass over."""
    if not len(net.bus):
        raise InputError(f"The net {name} has no buses.")
    check_bus_count(len(net.bus), name)
    if not 0 <= net.bus.index.min() <= net.bus.index.max() <= _MAX_INDEX:
        raise CapacityError(
            f"The bus indices of {name} must be from 0 to {_MAX_INDEX:,}. "
            "Renumber them with pandapower.create_continuous_bus_index."
        )
    for element, table in net.items():
        if "in_service" in getattr(table, "columns", ()) or element == "switch":
            _check_table(net, name, element)
    for kind, element in SWITCHED_TABLES.items():
        bad = (net.switch.et == kind) & ~net.switch.element.isin(net[element].index)
        _refuse_first(bad, name, "switch", f"is on a {element} that does not exist. Correct it")


def _check_table(net: pandapowerNet, name: str, element: str) -> None:
    table = net[element]
    if not table.index.is_unique:
        raise InputError(f"In {name}, the {element} table repeats an index. Make them unique.")
    for column in table.columns.intersection(_BUS_COLUMNS):
        fault = f"has a {column} that is not in the bus table. Add the bus or correct it"
        _refuse_first(~table[column].isin(net.bus.index), name, element, fault)
    for column in _FINITE.get(element, ()):
        bad = table.in_service & ~np.isfinite(table[column].astype(float))
        _refuse_first(bad, name, element, f"has no {column}. Give it a finite number")


def _refuse_first(bad: pd.Series, name: str, element: str, fault: str) -> None:
    if bad.any():
        raise InputError(f"In {name}, {element} {bad.idxmax()} {fault}.")
