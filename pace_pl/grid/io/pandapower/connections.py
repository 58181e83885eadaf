"""The closed connections of a solved net as branches, with their flows."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

from pace_pl.grid.io.pandapower.checks import SWITCHED_TABLES
from pace_pl.grid.model import Branch
from pace_pl.grid.network import piece_labels

SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
    "tcsc": ("from", "to"),
}
DC_TABLES = ("dcline", "vsc", "vsc_stacked", "vsc_bipolar")
_SOURCES = ("ext_grid", "gen", "sgen", "asymmetric_sgen")
_SINKS = ("load", "asymmetric_load", "motor", "storage", "shunt", "ward", "xward", "svc", "ssc")


def names(table: pd.DataFrame) -> list[str]:
    """The name column as text. A spreadsheet turns the name 7 into 7.0."""
    return [
        ""
        if name is None or name is pd.NA or name != name
        else (f"{name:.15g}" if isinstance(name, float) else str(name).strip())
        for name in table.get("name", [None] * len(table))
    ]


def column(table: pd.DataFrame, name: str, default: Any = np.nan) -> np.ndarray:
    """A column of floats, with `default` where the column or a value is missing."""
    values = np.full(len(table), np.nan)
    if name in table:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def result(net: Any, element: str, name: str, default: Any = 0.0) -> np.ndarray:
    """A result column, in the order of the element's own table."""
    return column(
        net.get(f"res_{element}", pd.DataFrame()).reindex(net[element].index), name, default
    )


def drawn(
    net: Any, quantity: str, elements: Sequence[str] = (*_SOURCES, *_SINKS, *DC_TABLES)
) -> np.ndarray:
    """The `p_mw` or `q_mvar` that these elements draw at each bus; by default, all but branches.

    pandapower's own bus results leave out DC lines.
    """
    total = np.zeros(len(net.bus))
    for element in (element for element in elements if len(net.get(element, ()))):
        sign = column(net[element], "in_service") * (-1 if element in _SOURCES else 1)
        for side in ("from_", "to_") if element == "dcline" else ("",):
            at = net.bus.index.get_indexer(net[element][f"{side}bus"])
            np.add.at(total, at, sign * result(net, element, quantity.replace("_", f"_{side}")))
    return total


def closed_couplers(net: Any) -> pd.DataFrame:
    """The closed bus-bus switches between buses in service."""
    switch, live = net.switch, net.bus.index[net.bus.in_service]
    return switch[
        (switch.et == "b") & switch.closed & switch.bus.isin(live) & switch.element.isin(live)
    ]


def connections(net: Any) -> tuple[list[Branch], dict[int, dict[int, Branch]]]:
    """The branches, and for each three-winding transformer what opens each winding."""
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


def _element_switches(net: Any) -> dict[tuple[str, int, int], list[tuple[bool, int, str]]]:
    """For each (element, index, bus), whether each switch there is closed, its index and name."""
    switches: dict[tuple[str, int, int], list[tuple[bool, int, str]]] = {}
    for row, name in zip(net.switch.itertuples(), names(net.switch), strict=True):
        end = (SWITCHED_TABLES.get(row.et, ""), int(row.element), int(row.bus))
        switches.setdefault(end, []).append((bool(row.closed), int(row.Index), name))
    return switches


def legs(whole: Branch, terminals: dict[int, float]) -> list[Branch]:
    """One branch for each pair of terminals.

    With three, leg (a, b) weighs (|P_a| + |P_b| - |P_c|) / 2, so the two legs at a winding add
    up to its flow. Losses can push one leg below zero, where it is held. The signed
    flows at a winding add up to its own, less an equal share of the losses.
    """
    total = sum(map(abs, terminals.values()))
    return [
        replace(
            whole,
            from_bus=a,
            to_bus=b,
            flow_mw=max(0.0, abs(p_a) + abs(p_b) - total / 2),
            transfer_mw=(p_a - p_b) / len(terminals),
        )
        for (a, p_a), (b, p_b) in combinations(terminals.items(), 2)
    ]


def _windings(whole: Branch, ends: list[int], switches: dict[Any, Any]) -> dict[int, Branch]:
    """A winding is opened by its own switch where the net has one."""
    windings = {}
    for side, bus in zip(SIDES["trafo3w"], ends, strict=True):
        winding = replace(whole, from_bus=bus, to_bus=ends[1 if bus == ends[0] else 0], side=side)
        for _, index, name in switches.get(("trafo3w", whole.index, bus), ())[:1]:
            winding = replace(winding, element="switch", index=index, name=name)
        windings[bus] = winding
    return windings


def _couplers(net: Any) -> list[Branch]:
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


def coupler_imbalance(net: Any) -> float:
    """The most MW by which the results fail to balance over any set of coupled buses."""
    ends = _coupler_rows(net, closed_couplers(net))
    pieces = piece_labels(len(net.bus), ends)
    return float(np.abs(np.bincount(pieces, _surplus(net))[pieces[ends]]).max(initial=0))


def _coupler_rows(net: Any, switches: pd.DataFrame) -> np.ndarray:
    return np.transpose([net.bus.index.get_indexer(switches[end]) for end in ("bus", "element")])


def _surplus(net: Any) -> np.ndarray:
    """The MW that each bus must send out through its switches."""
    surplus = -drawn(net, "p_mw")
    for element, sides in SIDES.items():
        for side in sides:
            at = net.bus.index.get_indexer(net[element][f"{side}_bus"])
            np.subtract.at(surplus, at, result(net, element, f"p_{side}_mw"))
    return surplus


def _balancing_flows(ends: np.ndarray, surplus: np.ndarray) -> np.ndarray:
    """Flows that balance every bus. In a loop, switches share as equal impedances would."""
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
