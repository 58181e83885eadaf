"""Which of a net's elements count as load, and which as generating units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pace_pl.grid.io.pandapower.connections import DC_TABLES, column, drawn, result
from pace_pl.grid.model import Generator

_UNIT_TABLES = ("ext_grid", "gen", "sgen", "asymmetric_sgen", "storage")
_LOAD_TABLES = ("load", "asymmetric_load", "motor", "storage", "ward", "xward")


@dataclass(frozen=True)
class Unit:
    """A generator, with what only the electrical model needs."""

    generator: Generator
    q_mvar: float
    p_min_mw: float
    q_min_mvar: float
    voltage_pu: float  # NaN unless the unit holds its bus's voltage
    is_slack: bool
    limit_assumed: bool
    charging: complex = 0j  # MVA of its bus's load that is this storage, which may stop or reverse


def _set_points(net: Any, element: str) -> np.ndarray:
    """Each row's complex MVA, in the table's own sign convention."""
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


def bus_loads(net: Any) -> pd.Series:
    """The complex MVA of load at each bus. Storage is load while it charges."""
    loads = np.zeros(len(net.bus), dtype=complex)
    for element in _LOAD_TABLES:
        table, power = net[element], _set_points(net, element)
        counted = table.in_service.to_numpy(bool) & ((power.real > 0) | (element != "storage"))
        np.add.at(loads, net.bus.index.get_indexer(table.bus[counted]), power[counted])
    return pd.Series(loads, index=net.bus.index)


def link_power(net: Any) -> np.ndarray:
    """The complex MVA that DC lines and converters deliver to each bus."""
    return 0.0 - drawn(net, "p_mw", DC_TABLES) - 1j * drawn(net, "q_mvar", DC_TABLES)


def shunt_mw(net: Any) -> np.ndarray:
    """The MW that shunts, and the constant impedances of wards, consume at each bus."""
    total, squared = drawn(net, "p_mw", ["shunt"]), result(net, "bus", "vm_pu", 1.0) ** 2
    for table in (net.ward, net.xward):
        at = net.bus.index.get_indexer(table.bus)
        np.add.at(total, at, column(table, "pz_mw", 0) * column(table, "in_service") * squared[at])
    return total


def units(net: Any) -> list[Unit]:
    return [unit for element in _UNIT_TABLES for unit in _units(net, element)]


def _output(net: Any, element: str) -> np.ndarray:
    power = _set_points(net, element) * (-1 if element == "storage" else 1)
    if element in ("ext_grid", "gen"):
        return result(net, element, "p_mw", power.real) + 1j * result(net, element, "q_mvar")
    return power


def _limit(table: pd.DataFrame, element: str, name: str, default: Any) -> np.ndarray:
    if element != "storage":
        return column(table, name, default)
    # Storage counts consumption as positive, so its minimum is its greatest output.
    return -column(table, {"min": "max", "max": "min"}[name[:3]] + name[3:], -default)


def _units(net: Any, element: str) -> list[Unit]:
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
        found.append(Unit(generator, output.imag, *limits, charging))
    return found
