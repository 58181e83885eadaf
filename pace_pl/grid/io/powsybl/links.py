"""Lines, transformers, tie lines and couplers as one table of two-ports, in per unit."""

from typing import Any

import numpy as np
import pandas as pd

from pace_pl.grid.io.powsybl.nodes import OPEN, Nodes

BASE_MVA = 100.0

_LEAST_IMPEDANCE = 1e-8  # per unit: anything less is an ideal connection, as it is to pypowsybl
_IDEAL_SHARE = 1e-5  # of the median impedance, which then stands in for it
_SIDES = ("ONE", "TWO", "THREE")


def read_links(network: Any, nodes: Nodes) -> pd.DataFrame:
    """A row for each two-port with an end connected. A three-winding transformer has three.

    From `start`, a two-port is a shunt `y1`, the ratio 1 / `tap` with the delay `shift`, the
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


def _table(table: pd.DataFrame, element: str, **columns: Any) -> pd.DataFrame:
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


def _limits(network: Any) -> pd.DataFrame:
    """The permanent limits of each terminal: in amperes, and in MVA."""
    limits = network.get_loading_limits().reset_index()
    limits = limits[(limits.acceptable_duration == -1) & limits.value.between(1e-9, 1e9)]
    limits = limits.assign(unit=np.where(limits.type == "CURRENT", "amperes", "mva"))
    least = limits.groupby(["element_id", "side", "unit"]).value.min()
    return least.unstack().reindex(columns=["amperes", "mva"])


def _rating(limits: pd.DataFrame, *terminals: tuple[Any, str, np.ndarray]) -> np.ndarray:
    """The least limit in MVA at nominal voltage over (ids, side, kV), or 0 where there is none."""
    found = []
    for ids, side, kv in terminals:
        own = limits.reindex(pd.MultiIndex.from_product([ids, [side]])).astype(float)
        found += [own.mva.to_numpy(), own.amperes.to_numpy() * np.sqrt(3) * kv / 1000]
    return np.nan_to_num(np.fmin.reduce(found))


def _complex(table: pd.DataFrame, real: str, imaginary: str) -> np.ndarray:
    return table[real].to_numpy(float) + 1j * table[imaginary].to_numpy(float)


def _ends(table: pd.DataFrame, nodes: Nodes) -> dict[str, Any]:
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


def _tie_lines(network: Any, nodes: Nodes, kv: pd.Series, limits: pd.DataFrame) -> pd.DataFrame:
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
    table: pd.DataFrame, side: object, kv1: np.ndarray, kv2: np.ndarray
) -> dict[str, Any]:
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
    """The bus of each link that is open at one end, and the admittance seen from there."""
    stubs = links[(links.start == OPEN) | (links.end == OPEN)]
    z, tap, y1, y2 = (stubs[column].to_numpy() for column in ("z", "tap", "y1", "y2"))
    from_start = y1 + y2 / (1 + z * y2) / tap**2
    from_end = y2 + y1 * tap**2 / (1 + z * y1 * tap**2)
    return np.maximum(stubs.start, stubs.end), np.where(stubs.end == OPEN, from_start, from_end)
