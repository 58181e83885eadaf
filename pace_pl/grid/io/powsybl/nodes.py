"""A model's buses: which nodes make one, and the number and name that each goes by."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

OPEN = -1  # the row of a terminal that is not connected

_DEFAULT_BAND = (0.9, 1.1)
_NUMBERED = re.compile(r"(?:B|BUS[-_ ]?)?(\d{1,15})", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Nodes:
    """`buses` has a row for each bus, and `couplers` the closed breakers between buses."""

    buses: pd.DataFrame
    row_of: dict[str, int]  # by pypowsybl's id of a node in its bus-breaker view
    couplers: pd.DataFrame
    aliases: list[tuple[str, int]]  # each id and name of a node or a busbar, and its row
    numbered: bool  # whether the numbers are the model's own

    def rows(self, table: pd.DataFrame, side: object = "") -> np.ndarray:
        """The bus that each element is on, or would be on if it were connected."""
        at = table[f"bus_breaker_bus{side}_id"]
        return np.array([self.row_of.get(node, OPEN) for node in at], dtype=int)

    def live_rows(self, table: pd.DataFrame, side: object = "") -> np.ndarray:
        return np.where(table[f"connected{side}"].to_numpy(bool), self.rows(table, side), OPEN)


def read_nodes(network: Any) -> Nodes:
    nodes = network.get_bus_breaker_view_buses(all_attributes=True)
    levels = network.get_voltage_levels(all_attributes=True).loc[nodes.voltage_level_id]
    levels.index = nodes.index
    busbars = network.get_busbar_sections(all_attributes=True).sort_index()
    busbars = busbars[busbars.bus_breaker_bus_id.isin(nodes.index)]
    # A node-breaker model names its busbars, while pypowsybl makes up the ids of its nodes.
    first = busbars.reset_index().drop_duplicates("bus_breaker_bus_id")
    labels = pd.DataFrame({"id": nodes.index, "name": nodes.name})
    labels.loc[first.bus_breaker_bus_id] = first[["id", "name"]].to_numpy()
    stated = {*nodes.index[levels.topology_kind == "BUS_BREAKER"], *busbars.bus_breaker_bus_id}
    leader_of, couplers = _merge(network, nodes.index, stated)
    leaders = sorted({*leader_of.values()}, key=lambda node: (node not in stated, labels.id[node]))
    own = _own_numbers(labels.id[leaders].tolist())
    kv = levels.nominal_v
    buses = pd.DataFrame(
        {
            "id": labels.id.str.strip(),
            "name": labels.name.str.strip(),
            "kv": kv,
            "vm": nodes.v_mag / kv,
            "va": nodes.v_angle,
            "low": (levels.low_voltage_limit / kv).fillna(_DEFAULT_BAND[0]),
            "high": (levels.high_voltage_limit / kv).fillna(_DEFAULT_BAND[1]),
            "area": nodes.synchronous_component,
            "merged": nodes.bus_id,
            "stated": nodes.index.isin(stated),
        }
    ).loc[leaders]
    buses["number"] = own or range(1, len(buses) + 1)
    buses = buses.sort_values("number")
    if not own:
        buses["name"] = buses.name.where(buses.name != "", buses.id)
    row = {node: k for k, node in enumerate(buses.index)}
    row_of = {node: row[leader] for node, leader in leader_of.items()}
    named = [
        *zip(nodes.index, nodes.name, nodes.index, strict=True),
        *zip(nodes.index, nodes.get("geographicalName", nodes.name), nodes.index, strict=True),
        *zip(busbars.index, busbars.name, busbars.bus_breaker_bus_id, strict=True),
    ]
    aliases = [(text, row_of[node]) for *texts, node in named for text in texts]
    return Nodes(buses.reset_index(drop=True), row_of, couplers, aliases, bool(own))


def _merge(network: Any, nodes: pd.Index, stated: set[str]) -> tuple[dict[str, str], pd.DataFrame]:
    """The node that stands for each node's bus, and the breakers that are left between buses.

    A bay joins a busbar that it is switched to. Busbars join only across what cannot break load.
    """
    switches = network.get_switches(all_attributes=True)
    switches["position"] = range(1, len(switches) + 1)
    ends = ["bus_breaker_bus1_id", "bus_breaker_bus2_id"]
    closed = switches[~switches.open & switches[ends].isin({*nodes}).all(axis=1)].sort_index()
    breaks = (closed.kind != "DISCONNECTOR") & ~closed.fictitious
    sets, leader = DisjointSet(nodes), {node: node for node in nodes}

    def join(start: str, end: str) -> None:
        leaders = leader[sets[start]], leader[sets[end]]
        sets.merge(start, end)
        leader[sets[start]] = min(leaders, key=lambda node: (node not in stated, node))

    for start, end in closed.loc[~breaks, ends].to_numpy():
        join(start, end)
    for start, end in closed.loc[breaks, ends].to_numpy():
        if not (leader[sets[start]] in stated and leader[sets[end]] in stated):
            join(start, end)
    apart = [not sets.connected(start, end) for start, end in closed[ends].to_numpy()]
    couplers = closed[np.array(apart, dtype=bool)].sort_values("position")
    return {node: leader[sets[node]] for node in nodes}, couplers


def _own_numbers(ids: list[str]) -> list[int]:
    """The numbers in ids such as B7 or BUS-7, if every bus has its own."""
    numbers = [int(found[1]) for found in map(_NUMBERED.fullmatch, ids) if found]
    return numbers if len({*numbers}) == len(ids) else []
