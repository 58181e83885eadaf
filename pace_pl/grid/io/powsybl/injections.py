"""What a model's loads, units, shunts and links to the outside put into each bus."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pace_pl.grid.io.powsybl.nodes import OPEN, Nodes

_INVERTERS = ("WIND", "SOLAR", "BATTERY")
_UNLIMITED = 1e15  # pypowsybl writes the largest float for no limit


@dataclass(frozen=True, eq=False)
class Injections:
    """Complex MVA at each bus, and a row for each unit."""

    loads: np.ndarray  # drawn
    shunts: np.ndarray  # drawn at 1 per unit
    links: np.ndarray  # delivered by DC converters and boundary lines
    compensators: np.ndarray  # delivered by SVCs
    units: pd.DataFrame
    borders: list[str]  # the names of the boundary lines and equivalent injections
    has_dc: bool


def read_injections(network: Any, nodes: Nodes) -> Injections:
    """Units give their results where the network has them, and otherwise their set points."""

    def table(name: str) -> pd.DataFrame:
        return getattr(network, f"get_{name}")(all_attributes=True)

    def total(elements: pd.DataFrame, p: Any, q: Any, side: object = "") -> np.ndarray:
        rows, sums = nodes.live_rows(elements, side), np.zeros(len(nodes.buses), dtype=complex)
        power = np.nan_to_num(np.asarray(p, float)) + 1j * np.nan_to_num(np.asarray(q, float))
        np.add.at(sums, rows[rows != OPEN], power[rows != OPEN])
        return sums

    loads, shunts, batteries = table("loads"), table("shunt_compensators"), table("batteries")
    svcs, detailed = table("static_var_compensators"), table("voltage_source_converters")
    stations = table("vsc_converter_stations"), table("lcc_converter_stations")
    boundary = table("boundary_lines")
    boundary = boundary[~boundary.paired & boundary.connected]
    charging = batteries[batteries.target_p < 0]
    dc = sum(total(s, s.p, s.q) for s in stations)
    dc += total(detailed, detailed.p_ac, detailed.q_ac, 1)
    # What stands for a neighbour's exchange is no machine, and has no reserve to offer.
    generators = table("generators").assign(position=lambda table: range(1, len(table) + 1))
    is_equivalent = generators.get("CGMES.originalClass", "") == "EquivalentInjection"
    is_exchange = is_equivalent & ~generators.voltage_regulator_on
    exchanges = generators[is_exchange & generators.connected]
    outside = total(exchanges, exchanges.target_p, exchanges.target_q)
    outside -= total(boundary, boundary.p.fillna(boundary.p0), boundary.q.fillna(boundary.q0))
    units = [
        _units(generators[~is_exchange], "gen", nodes),
        _units(batteries.assign(energy_source="BATTERY"), "storage", nodes),
    ]
    return Injections(
        total(loads, loads.p0, loads.q0) - total(charging, charging.target_p, charging.target_q),
        total(shunts, shunts.g, -shunts.b) * nodes.buses.kv.to_numpy() ** 2,
        outside - dc,
        0.0 - total(svcs, np.zeros(len(svcs)), svcs.q),
        pd.concat([kind for kind in units if len(kind)] or units[:1], ignore_index=True),
        [name or key for key, name in (*boundary.name.items(), *exchanges.name.items())],
        any(s.connected.any() for s in stations) or len(detailed) > 0,
    )


def _units(table: pd.DataFrame, element: str, nodes: Nodes) -> pd.DataFrame:
    def limit(values: pd.Series, sign: int) -> pd.Series:
        return values.where(values.abs() < _UNLIMITED, sign * np.inf)

    regulated = table.get("regulated_bus_breaker_bus_id", table.bus_breaker_bus_id)
    units = pd.DataFrame(
        {
            "element": element,
            "position": table.get("position", range(1, len(table) + 1)),
            "key": table.index,
            "id": table.index.str.strip(),
            "aliases": list(zip(table.index, table.name, strict=True)),
            "row": nodes.rows(table),
            "online": table.connected.astype(bool),
            "p": (0.0 - table.p).fillna(table.target_p),
            "q": (0.0 - table.q).fillna(table.target_q).fillna(0),
            "p_min": limit(table.min_p, -1),
            "p_max": limit(table.max_p, 1),
            "q_min": limit(table.min_q_at_target_p, -1),
            "q_max": limit(table.max_q_at_target_p, 1),
            "rating": table.get("rated_s", np.nan),
            "synchronous": ~table.energy_source.isin(_INVERTERS),
            "regulates": table.get("voltage_regulator_on", False),
            "target_pu": table.get("target_v", np.nan)
            / nodes.buses.kv.reindex(regulated.map(nodes.row_of)).to_numpy(),
            "local": regulated.map(nodes.row_of) == nodes.rows(table),
            "source_pu": None,
        }
    )
    is_charging = (table.target_p < 0) & (element == "storage")
    return units[(units.row != OPEN) & ~is_charging].fillna({"rating": 0.0})
