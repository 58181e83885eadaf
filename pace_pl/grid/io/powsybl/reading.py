"""Open a model in pypowsybl, and turn its present state into PYPOWER's tables."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pypower import idx_brch as br
from pypower import idx_bus as bs
from pypower import idx_gen as gn
from pypower.idx_bus import PD

from pace_pl.grid.io.archives import ModelFiles
from pace_pl.grid.io.files import as_unicode, decode
from pace_pl.grid.io.powsybl import psse
from pace_pl.grid.io.powsybl.elements import (
    BASE_MVA,
    OPEN,
    Injections,
    Nodes,
    read_injections,
    read_links,
    stub_shunts,
)
from pace_pl.grid.io.powsybl.library import library, read_network, run_flow
from pace_pl.grid.io.powsybl.network import ElementKey, Labels, Part, SolvedModel, Winding
from pace_pl.grid.io.psse.case import PSSE_KINDS, PsseCase, psse_case
from pace_pl.grid.messages import listed
from pace_pl.grid.model import Bus, Generator
from pace_pl.grid.network import INNER_NODE, Network

if TYPE_CHECKING:
    from pypowsybl.network import Network as PowsyblNetwork

_EUROPEAN_HERTZ = 50.0
_SKIPPED = re.compile(r"not supported|unsupported|ignored|invalid|missing", re.IGNORECASE)
# Limits and controls carry no power. Whatever it says, pypowsybl does read a line's G.
_HARMLESS = re.compile(r"Limit|Branch G|regulat|control|ControlArea|TieFlow|xtension", re.I)


@dataclass(frozen=True, eq=False)
class OpenModel:
    """Hold pypowsybl's network of a model, with the notes and warnings from reading it."""

    network: "PowsyblNetwork"
    case: PsseCase | None
    notes: list[str]
    cautions: list[str]

    def solve(self, name: str, *, dc: bool = False) -> set[int]:
        """Run the power flow, and return the synchronous areas that solved."""
        # In PSS/E a unit in service holds its voltage, whatever its output.
        options = {"generatorsWithZeroMwTargetAreNotStarted": "false"} if self.case else {}
        return run_flow(self.network, name, dc=dc, **options)


@dataclass(frozen=True, eq=False)
class ModelTables:
    """Hold the tables of a whole network. `kept` marks the rows that belong in the grid."""

    nodes: Nodes
    links: pd.DataFrame
    injections: Injections
    source: SolvedModel
    kept: np.ndarray


def open_model(model: ModelFiles, name: str) -> OpenModel:
    library(name)
    case = psse_case(model, name) if model.kind in PSSE_KINDS else None
    text = case.text if case else decode(model.content) if model.kind == "uct" else None
    network, complaints = read_network(
        model if text is None else ModelFiles(model.kind, {name: text.encode()}), name
    )
    notes = psse.complete_network(network, case) if case else []
    if text is not None and as_unicode(model.content) is None:
        notes.append("Names are read as Windows-1252. If they look wrong, save the file as UTF-8.")
    cautions = []
    if case and (left_out := case.left_out()):
        cautions.append(f"These are not modelled, so flows near them are off: {listed(left_out)}.")
    if skipped := [c for c in complaints if _SKIPPED.search(c) and not _HARMLESS.search(c)]:
        cautions.append(f"pypowsybl left out some of the model: {listed(skipped, 3)}.")
    return OpenModel(network, case, notes, cautions)


def read_tables(model: ModelFiles, opened: OpenModel, nodes: Nodes, flow: str) -> ModelTables:
    network, case = opened.network, opened.case
    links, injections = read_links(network, nodes), read_injections(network, nodes)
    if case:
        nodes = replace(nodes, aliases=[])
        psse.label_buses(nodes.buses, case)
        psse.label_links(links)
        psse.label_units(injections.units, case)
    if flow == "stored" and (switches := links.element == "switch").any() and not case:
        sent = network.get_switch_flows(links.key[switches].tolist()).p
        links.loc[switches, ["p1", "p2"]] = np.outer(sent[links.key[switches]], [1, -1])
    if flow == "dc":  # stored voltages may be stale or absent, and AC checks need the set points
        held = injections.units.query("online and regulates and target_pu > 0")
        held = held[held.local | ~(nodes.buses.vm[held.row] > 0).to_numpy()]
        nodes.buses.loc[held.row, "vm"] = held.target_pu.to_numpy()
    whole, labels, generators = build_network(nodes, links, injections)
    hertz = (case.heading("basfrq", 0) or 60.0) if case else _EUROPEAN_HERTZ
    source = SolvedModel(model, whole, generators, labels, hertz)
    return ModelTables(nodes, links, injections, source, _energised(whole))


def _energised(whole: Network) -> np.ndarray:
    """Mark the rows of the largest piece with a unit, and of others with a unit and a load."""
    pieces = whole.pieces()
    powered = np.unique(pieces[whole.supplied()])
    largest = powered[np.argsort(-np.bincount(pieces)[powered], kind="stable")[:1]]
    return np.isin(pieces, [*largest, *np.intersect1d(powered, pieces[whole.bus[:, PD] > 0])])


def build_network(
    nodes: Nodes, links: pd.DataFrame, injections: Injections
) -> tuple[Network, Labels, tuple[Generator, ...]]:
    """Build the network of every bus and star point, with the flows that `links` holds."""
    count = len(nodes.buses)
    size = max(count, links.end.to_numpy().max(initial=0) + 1)

    def padded(values: np.ndarray, fill: complex = 0) -> np.ndarray:
        return np.pad(values, (0, size - count), constant_values=fill)

    numbers = padded(nodes.buses.number.to_numpy(np.int64), INNER_NODE)
    closed = links[(links.start != OPEN) & (links.end != OPEN) & (links.start != links.end)]
    ends = closed[["start", "end"]].to_numpy(int)
    branch, end_shunts = _branch_table(closed)
    shunts = padded(injections.shunts.conj())
    rows, admittances = stub_shunts(links)
    np.add.at(shunts, rows, admittances * BASE_MVA)
    loops = links[links.start == links.end]
    np.add.at(shunts, loops.start, (loops.y1 + loops.y2) * BASE_MVA)
    own_mw = shunts.real.copy()
    np.add.at(shunts, ends, end_shunts)

    bus = np.zeros((size, bs.VMIN + 1))
    bus[:, bs.BUS_I], bus[:, [bs.BUS_TYPE, bs.BUS_AREA, bs.ZONE]] = np.arange(size), (bs.PQ, 1, 1)
    bus[:count, bs.PD], bus[:count, bs.QD] = injections.loads.real, injections.loads.imag
    bus[:, bs.GS], bus[:, bs.BS] = shunts.real, shunts.imag
    bus[:count, [bs.BASE_KV, bs.VMIN, bs.VMAX]] = nodes.buses[["kv", "low", "high"]]
    bus[count:, bs.VMAX] = np.inf
    voltage = padded(_voltages(nodes.buses))
    _place_stars(voltage, closed[closed.winding > 0])
    bus[:, bs.VM], bus[:, bs.VA] = np.abs(voltage), np.angle(voltage, deg=True)
    bus[:count, bs.VA] = nodes.buses.va.fillna(0)  # not wrapped
    powers = _powers(closed, voltage)
    branch[:, [br.PF, br.PT]] = powers - end_shunts.real * bus[ends, bs.VM] ** 2

    units = injections.units
    gen = _gen_table(units, bus)
    bus[units.row[units.online & units.regulates], bs.BUS_TYPE] = bs.PV
    fixed = padded(injections.links + injections.compensators)
    elements = tuple(zip(closed.element, closed.position.tolist(), closed.name, strict=True))
    network = Network(BASE_MVA, bus, gen, branch, fixed, numbers, np.arange(len(gen)), elements)
    labels = Labels(
        _buses(nodes, injections, own_mw[:count]),
        _parts(closed, numbers[ends], end_shunts, bus[ends[:, 0], bs.BASE_KV]),
        {(unit.element, unit.position): unit.key for unit in units.itertuples()},
        {node: int(numbers[row]) for node, row in nodes.row_of.items()},
        _aliases(nodes, units, numbers),
    )
    return network, labels, _generators(units, numbers)


def _branch_table(links: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the branch table, and the end shunts that PYPOWER's even charging cannot hold."""
    z, tap, y1, y2 = (links[column].to_numpy() for column in ("z", "tap", "y1", "y2"))
    half = np.where(links.element.isin(["line", "tie_line"]), (y1 * tap**2 + y2).imag / 2, 0)
    branch = np.zeros((len(links), br.QT + 1))
    branch[:, [br.F_BUS, br.T_BUS, br.RATE_A, br.TAP, br.SHIFT]] = links[
        ["start", "end", "rating", "tap", "shift"]
    ]
    branch[:, br.BR_R], branch[:, br.BR_X], branch[:, br.BR_B] = z.real, z.imag, 2 * half
    branch[:, [br.BR_STATUS, br.ANGMIN, br.ANGMAX]] = 1, -360, 360
    return branch, np.transpose([y1 - 1j * half / tap**2, y2 - 1j * half]) * BASE_MVA


def _voltages(buses: pd.DataFrame) -> np.ndarray:
    return np.where(buses.vm > 0, buses.vm, 1) * np.exp(1j * np.radians(buses.va.fillna(0).values))


def _behind_ratio(links: pd.DataFrame, voltage: np.ndarray) -> np.ndarray:
    ratio = links.tap.to_numpy() * np.exp(1j * np.radians(links["shift"].to_numpy()))
    return voltage[links.start] / ratio


def _place_stars(voltage: np.ndarray, windings: pd.DataFrame) -> None:
    """Set each star point's voltage, so that the currents into it add up to zero."""
    current, admittance = np.zeros((2, len(voltage)), dtype=complex)
    np.add.at(current, windings.end, _behind_ratio(windings, voltage) / windings.z.to_numpy())
    np.add.at(admittance, windings.end, 1 / windings.z.to_numpy())
    stars = np.flatnonzero(admittance)
    voltage[stars] = current[stars] / admittance[stars]


def _powers(links: pd.DataFrame, voltage: np.ndarray) -> np.ndarray:
    """Return the MW into each end, as the model gives them or else from its voltages."""
    near, far = _behind_ratio(links, voltage), voltage[links.end]
    current = (near - far) / links.z.to_numpy()
    sent = (near * current.conj()).real + links.y1.to_numpy().real * abs(voltage[links.start]) ** 2
    back = -(far * current.conj()).real + links.y2.to_numpy().real * abs(far) ** 2
    given = links[["p1", "p2"]].to_numpy(float)
    return np.where(np.isnan(given), np.transpose([sent, back]) * BASE_MVA, given)


def _gen_table(units: pd.DataFrame, bus: np.ndarray) -> np.ndarray:
    gen = np.zeros((len(units), 21))
    columns = {
        gn.GEN_BUS: "row", gn.PG: "p", gn.QG: "q", gn.QMAX: "q_max", gn.QMIN: "q_min",
        gn.MBASE: "rating", gn.GEN_STATUS: "online", gn.PMAX: "p_max", gn.PMIN: "p_min",
    }  # fmt: skip
    gen[:, list(columns)] = units[list(columns.values())].to_numpy(float)
    # A unit that regulates a remote bus is set to the resulting voltage of its own bus.
    gen[:, gn.VG] = bus[units.row, bs.VM]
    return gen


def _buses(nodes: Nodes, injections: Injections, shunt_mw: np.ndarray) -> dict[int, Bus]:
    buses = nodes.buses
    columns = buses.number, buses.name, buses.id, injections.loads, injections.links, shunt_mw
    return {
        number: Bus(number, name, load.real, load.imag, None, link.real, link.imag, shunt, key)
        for number, name, key, load, link, shunt in zip(*(c.tolist() for c in columns), strict=True)
    }


def _parts(
    links: pd.DataFrame, ends: np.ndarray, shunts: np.ndarray, kv: np.ndarray
) -> dict[ElementKey, Part]:
    parts: dict[ElementKey, Part] = {}
    levels: dict[ElementKey, list[tuple[float, int, int]]] = {}
    rows = zip(links.itertuples(), ends.tolist(), shunts.tolist(), kv, strict=True)
    for link, pair, at_ends, level in rows:
        element = link.element, link.position
        part = parts.setdefault(element, Part(link.key, link.id, {}, {}))
        part.shunts.update(zip(pair, at_ends, strict=True))
        if link.winding:
            levels.setdefault(element, []).append((-level, link.winding, pair[0]))
    for element, windings in levels.items():
        for side, (_, position, bus) in zip(("hv", "mv", "lv"), sorted(windings), strict=False):
            parts[element].windings[bus] = Winding(position, side)
    return parts


def _aliases(nodes: Nodes, units: pd.DataFrame, numbers: np.ndarray) -> dict[str, tuple[int, ...]]:
    named = [(text, unit.row) for unit in units.itertuples() for text in unit.aliases]
    names = nodes.buses.name.tolist()
    found: dict[str, set[int]] = {}
    for text, row in (*nodes.aliases, *named):
        if text.strip() and text.strip() != names[row]:
            found.setdefault(text.strip(), set()).add(int(numbers[row]))
    return {text: tuple(sorted(buses)) for text, buses in found.items()}


def _generators(units: pd.DataFrame, numbers: np.ndarray) -> tuple[Generator, ...]:
    return tuple(
        Generator(
            int(numbers[u.row]), u.p, u.p_max, u.q_max, u.online, u.element, u.position,
            u.rating, u.synchronous, u.id, u.source_pu,
        )
        for u in units.itertuples()
    )  # fmt: skip
