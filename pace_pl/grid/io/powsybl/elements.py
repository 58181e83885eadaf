"""Read the buses, branches and injections of a pypowsybl network into tables."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import DisjointSet

if TYPE_CHECKING:
    from pypowsybl.network import Network as PowsyblNetwork

OPEN = -1  # the row of a terminal that is not connected
BASE_MVA = 100.0

_DEFAULT_BAND = (0.9, 1.1)
_NUMBERED = re.compile(r"(?:B|BUS[-_ ]?)?(\d{1,15})", re.IGNORECASE)
_LEAST_IMPEDANCE = 1e-8  # per unit: anything less is an ideal connection, as it is to pypowsybl
_IDEAL_SHARE = 1e-5  # of the median impedance, which then stands in for it
_SIDES = ("ONE", "TWO", "THREE")
_INVERTERS = ("WIND", "SOLAR", "BATTERY")
_UNLIMITED = 1e15  # pypowsybl writes the largest float for no limit


@dataclass(frozen=True, eq=False)
class Nodes:
    """Hold a row for each bus in `buses`, and the closed breakers between buses in `couplers`."""

    buses: pd.DataFrame
    row_of: dict[str, int]  # by pypowsybl's id of a node in its bus-breaker view
    couplers: pd.DataFrame
    aliases: list[tuple[str, int]]  # each id and name of a node or a busbar, and its row
    numbered: bool  # whether the numbers are the model's own

    def rows(self, table: pd.DataFrame, side: int | str = "") -> np.ndarray:
        """Return the bus that each element is on, or would be on if it were connected."""
        at = table[f"bus_breaker_bus{side}_id"]
        return np.array([self.row_of.get(node, OPEN) for node in at], dtype=int)

    def live_rows(self, table: pd.DataFrame, side: int | str = "") -> np.ndarray:
        return np.where(table[f"connected{side}"].to_numpy(bool), self.rows(table, side), OPEN)


def read_nodes(network: "PowsyblNetwork") -> Nodes:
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


def _merge(
    network: "PowsyblNetwork", nodes: pd.Index, stated: set[str]
) -> tuple[dict[str, str], pd.DataFrame]:
    """Return the node that represents each node's bus, and the breakers left between buses.

    A bay joins a busbar that it is switched to. Busbars join only across disconnectors and
    fictitious switches, which cannot break load.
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
    """Return the numbers in ids such as B7 or BUS-7, if every bus has its own."""
    numbers = [int(found[1]) for found in map(_NUMBERED.fullmatch, ids) if found]
    return numbers if len({*numbers}) == len(ids) else []


def read_links(network: "PowsyblNetwork", nodes: Nodes) -> pd.DataFrame:
    """Return a row in per unit for each line, transformer, winding or coupler with a live end.

    From `start`, each link is a shunt `y1`, the ratio 1 / `tap` with the delay `shift`, the
    impedance `z` and a shunt `y2`. Star points are numbered on from the last bus.
    """
    kv = network.get_voltage_levels().nominal_v
    limits = _limits(network)
    tables = [
        _lines(network.get_lines(all_attributes=True), "line", nodes, kv, limits),
        _tie_lines(network, nodes, kv, limits),
        _transformers(network.get_2_windings_transformers(all_attributes=True), nodes, kv, limits),
        *_windings(network.get_3_windings_transformers(all_attributes=True), nodes, kv, limits),
        _couplers(nodes),
    ]
    links = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    z = links.z.to_numpy(complex)
    ideal = np.abs(z) < _LEAST_IMPEDANCE
    typical = np.median(np.abs(z[~ideal])) if not ideal.all() else 1.0
    links["z"] = np.where(ideal, 1j * max(_IDEAL_SHARE * typical, _LEAST_IMPEDANCE), z)
    return links[(links.start != OPEN) | (links.end != OPEN)].reset_index(drop=True)


def _table(table: pd.DataFrame, element: str, **columns: object) -> pd.DataFrame:
    defaults = {
        "element": element, "position": range(1, len(table) + 1), "key": table.index,
        "id": table.index, "name": table.name.where(table.name != "", table.index),
        "winding": 0, "tap": 1.0, "shift": 0.0, "y1": 0j, "y2": 0j,
        "rating": 0.0, "p1": np.nan, "p2": np.nan,
    }  # fmt: skip
    return pd.DataFrame(
        {
            name: values.to_numpy() if isinstance(values, pd.Series) else values
            for name, values in (defaults | columns).items()
        }
    )


def _limits(network: "PowsyblNetwork") -> pd.DataFrame:
    """Return the permanent limits of each terminal, in amperes and in MVA."""
    limits = network.get_loading_limits().reset_index()
    limits = limits[(limits.acceptable_duration == -1) & limits.value.between(1e-9, 1e9)]
    limits = limits.assign(unit=np.where(limits.type == "CURRENT", "amperes", "mva"))
    least = limits.groupby(["element_id", "side", "unit"]).value.min()
    return least.unstack().reindex(columns=["amperes", "mva"])


def _rating(
    limits: pd.DataFrame, *terminals: tuple[pd.Index | pd.Series, str, np.ndarray]
) -> np.ndarray:
    """Return the lowest limit in MVA at nominal voltage over (ids, side, kV), or 0 if none."""
    found = []
    for ids, side, kv in terminals:
        own = limits.reindex(pd.MultiIndex.from_product([ids, [side]])).astype(float)
        found += [own.mva.to_numpy(), own.amperes.to_numpy() * np.sqrt(3) * kv / 1000]
    return np.nan_to_num(np.fmin.reduce(found))


def _complex(table: pd.DataFrame, real: str, imaginary: str) -> np.ndarray:
    return table[real].to_numpy(float) + 1j * table[imaginary].to_numpy(float)


def _ends(table: pd.DataFrame, nodes: Nodes) -> dict[str, ArrayLike]:
    start, end = nodes.live_rows(table, 1), nodes.live_rows(table, 2)
    return {"start": start, "end": end, "p1": table.p1, "p2": table.p2}


def _lines(
    lines: pd.DataFrame, element: str, nodes: Nodes, kv: pd.Series, limits: pd.DataFrame
) -> pd.DataFrame:
    kv1, kv2 = (kv[lines[f"voltage_level{side}_id"]].to_numpy() for side in (1, 2))
    ohms = _complex(lines, "r", "x")
    y1 = _complex(lines, "g1", "b1") * kv1**2 / BASE_MVA
    y2 = _complex(lines, "g2", "b2") * kv2**2 / BASE_MVA
    # Between two nominal voltages, a line has either a ratio or a pair of opposite shunts.
    # PSS/E means the second, and its pair then cancels the one that pypowsybl gave it.
    step = (kv1 - kv2) / BASE_MVA / np.where(ohms == 0, 1e-12, ohms)
    level = abs(y1 + kv1 * step) + abs(y2 - kv2 * step) < abs(y1) + abs(y2)
    terminals = (
        [(lines.half1, "NONE", kv1), (lines.half2, "NONE", kv2)]
        if element == "tie_line"
        else [(lines.index, "ONE", kv1), (lines.index, "TWO", kv2)]
    )
    return _table(
        lines,
        element,
        z=ohms * BASE_MVA / (kv2 * np.where(level, kv1, kv2)),
        tap=np.where(level, 1, kv2 / kv1),
        y1=y1 + level * kv1 * step,
        y2=y2 - level * kv2 * step,
        rating=_rating(limits, *terminals),
        **_ends(lines, nodes),
    )


def _tie_lines(
    network: "PowsyblNetwork", nodes: Nodes, kv: pd.Series, limits: pd.DataFrame
) -> pd.DataFrame:
    """Two boundary lines that meet are one line. Each has its shunt at its own bus."""
    ties, halves = network.get_tie_lines(), network.get_boundary_lines(all_attributes=True)
    lines = ties[["name"]].assign(r=0.0, x=0.0)
    for side in (1, 2):
        lines[f"half{side}"] = ties[f"boundary_line{side}_id"]
        half = halves.loc[lines[f"half{side}"]].set_index(ties.index)
        lines[["r", "x"]] += half[["r", "x"]]
        for column in ("g{}", "b{}", "p{}", "connected{}", "voltage_level{}_id"):
            lines[column.format(side)] = half[column.format("")]
        lines[f"bus_breaker_bus{side}_id"] = half.bus_breaker_bus_id
    return _lines(lines, "tie_line", nodes, kv, limits)


def _transformer_model(
    table: pd.DataFrame, side: int | str, kv1: np.ndarray, kv2: np.ndarray
) -> dict[str, ArrayLike]:
    """pypowsybl puts the ratio first, then the shunt, then the impedance."""
    r, x, g, b = (f"{name}{side}_at_current_tap" for name in "rxgb")
    ratio = table[f"rho{side}"].to_numpy(float) * kv1 / kv2
    return {
        "z": _complex(table, r, x) * BASE_MVA / kv2**2,
        "y1": _complex(table, g, b) * (ratio * kv2) ** 2 / BASE_MVA,
        "tap": 1 / ratio,
        "shift": 0.0 - table[f"alpha{side}"],
    }


def _transformers(
    table: pd.DataFrame, nodes: Nodes, kv: pd.Series, limits: pd.DataFrame
) -> pd.DataFrame:
    kv1, kv2 = (kv[table[f"voltage_level{side}_id"]].to_numpy() for side in (1, 2))
    rating = _rating(limits, (table.index, "ONE", kv1), (table.index, "TWO", kv2))
    model = _transformer_model(table, "", kv1, kv2)
    return _table(table, "trafo", rating=rating, **model, **_ends(table, nodes))


def _windings(
    table: pd.DataFrame, nodes: Nodes, kv: pd.Series, limits: pd.DataFrame
) -> list[pd.DataFrame]:
    windings = []
    for winding, side in enumerate(_SIDES, 1):
        own_kv = kv[table[f"voltage_level{winding}_id"]].to_numpy()
        windings.append(
            _table(
                table,
                "trafo3w",
                winding=winding,
                start=nodes.live_rows(table, winding),
                end=len(nodes.buses) + np.arange(len(table)),
                p1=table[f"p{winding}"],
                rating=_rating(limits, (table.index, side, own_kv)),
                **_transformer_model(table, winding, own_kv, table.rated_u0.to_numpy(float)),
            )
        )
    return windings


def _couplers(nodes: Nodes) -> pd.DataFrame:
    table = nodes.couplers
    start, end = nodes.rows(table, 1), nodes.rows(table, 2)
    return _table(table, "switch", position=table.position, start=start, end=end, z=0j)


def stub_shunts(links: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the bus of each link that is open at one end, and the admittance seen from there."""
    stubs = links[(links.start == OPEN) | (links.end == OPEN)]
    z, tap, y1, y2 = (stubs[column].to_numpy() for column in ("z", "tap", "y1", "y2"))
    from_start = y1 + y2 / (1 + z * y2) / tap**2
    from_end = y2 + y1 * tap**2 / (1 + z * y1 * tap**2)
    return np.maximum(stubs.start, stubs.end), np.where(stubs.end == OPEN, from_start, from_end)


@dataclass(frozen=True, eq=False)
class Injections:
    """Hold the complex MVA at each bus, and a row for each unit."""

    loads: np.ndarray  # drawn
    shunts: np.ndarray  # drawn at 1 per unit
    links: np.ndarray  # delivered by DC converters and boundary lines
    compensators: np.ndarray  # delivered by SVCs
    units: pd.DataFrame
    borders: list[str]  # the names of the boundary lines and equivalent injections
    has_dc: bool


def read_injections(network: "PowsyblNetwork", nodes: Nodes) -> Injections:
    """Read each unit's result where the network has one, and otherwise its set point."""

    def table(name: str) -> pd.DataFrame:
        return getattr(network, f"get_{name}")(all_attributes=True)

    def total(
        elements: pd.DataFrame, p: ArrayLike, q: ArrayLike, side: int | str = ""
    ) -> np.ndarray:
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
    # An equivalent for a neighbour's exchange is not a machine, and has no reserve to offer.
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
