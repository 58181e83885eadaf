"""A utility's model becomes a Grid, solved by pypowsybl."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pypower.idx_brch import PF, PT
from pypower.idx_bus import BUS_TYPE, GS, PD, REF, VM
from pypower.idx_gen import PG, PMAX

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.files import as_unicode, check_bus_count, decode
from pace_pl.grid.flows import DC_LINE_NOTE, FLOW_NOTES, listed, no_solution, no_stored_flows
from pace_pl.grid.formats import psse_labels
from pace_pl.grid.formats.injections import Injections, read_injections
from pace_pl.grid.formats.links import read_links
from pace_pl.grid.formats.nodes import Nodes, read_nodes
from pace_pl.grid.formats.packing import Model
from pace_pl.grid.formats.powsybl import exported, library, read_network, run_flow, set_slacks
from pace_pl.grid.formats.psse import PsseCase, psse_case
from pace_pl.grid.formats.source import ModelSource
from pace_pl.grid.formats.tables import build
from pace_pl.grid.model import Grid
from pace_pl.grid.network import INNER_NODE, Network

_EUROPEAN_HERTZ = 50.0
_AGREEMENT_MW = 0.1
_MOST_IMBALANCE = 0.1  # as a share of generation, for a slack that is not at a unit
_SKIPPED = re.compile(r"not supported|unsupported|ignored|invalid|missing", re.IGNORECASE)
# Limits and controls carry no power. Whatever it says, pypowsybl does read a line's G.
_HARMLESS = re.compile(r"Limit|Branch G|regulat|control|ControlArea|TieFlow|xtension", re.I)


@dataclass(frozen=True, eq=False)
class Opened:
    """pypowsybl's network of a model, with what must be said about the reading."""

    network: Any
    case: PsseCase | None
    notes: list[str]
    cautions: list[str]


@dataclass(frozen=True, eq=False)
class Reading:
    """The tables of a whole network. `kept` marks the rows that belong in the grid."""

    nodes: Nodes
    links: pd.DataFrame
    injections: Injections
    source: ModelSource
    kept: np.ndarray


def model_of_network(network: Any) -> Model:
    """A network in memory is copied, so that solving never touches it."""
    return Model("xiidm", exported(network, "xiidm"))


def open_model(model: Model, name: str) -> Opened:
    library(name)
    case = psse_case(model, name) if model.kind in ("raw", "rawx") else None
    text = case.text if case else decode(model.content) if model.kind == "uct" else None
    network, complaints = read_network(
        model if text is None else Model(model.kind, {name: text.encode()}), name
    )
    notes = psse_labels.complete_network(network, case) if case else []
    if text is not None and as_unicode(model.content) is None:
        notes.append("Names are read as Windows-1252. If they look wrong, save the file as UTF-8.")
    cautions = []
    if case and (left_out := case.left_out()):
        cautions.append(f"These are not modelled, so flows near them are off: {listed(left_out)}.")
    if skipped := [c for c in complaints if _SKIPPED.search(c) and not _HARMLESS.search(c)]:
        cautions.append(f"pypowsybl left out some of the model: {listed(skipped, 3)}.")
    return Opened(network, case, notes, cautions)


def read_tables(model: Model, opened: Opened, nodes: Nodes, flow: str) -> Reading:
    network, case = opened.network, opened.case
    links, injections = read_links(network, nodes), read_injections(network, nodes)
    if case:
        nodes = replace(nodes, aliases=[])
        psse_labels.label_buses(nodes.buses, case)
        psse_labels.label_links(links)
        psse_labels.label_units(injections.units, case)
    if flow == "stored" and (switches := links.element == "switch").any() and not case:
        sent = network.get_switch_flows(links.key[switches].tolist()).p
        links.loc[switches, ["p1", "p2"]] = np.outer(sent[links.key[switches]], [1, -1])
    if flow == "dc":  # stored voltages may be stale or absent, and AC checks need the set points
        held = injections.units.query("online and regulates and target_pu > 0")
        held = held[held.local | ~(nodes.buses.vm[held.row] > 0).to_numpy()]
        nodes.buses.loc[held.row, "vm"] = held.target_pu.to_numpy()
    whole, labels, generators = build(nodes, links, injections)
    hertz = (case.heading("basfrq", 0) or 60.0) if case else _EUROPEAN_HERTZ
    source = ModelSource(model, whole, generators, labels, hertz)
    return Reading(nodes, links, injections, source, _energised(whole, nodes))


def _energised(whole: Network, nodes: Nodes) -> np.ndarray:
    """The rows of the largest piece with a unit, and of any other with both a unit and a load."""
    live = np.ones(len(whole.bus), dtype=bool)
    live[: len(nodes.buses)] = ~nodes.buses.isolated
    part = whole.part(live)
    pieces = part.pieces()
    powered = np.unique(pieces[part.unit_buses[part.online]])
    largest = powered[np.argsort(-np.bincount(pieces)[powered], kind="stable")[:1]]
    live[live] = np.isin(pieces, [*largest, *np.intersect1d(powered, pieces[part.bus[:, PD] > 0])])
    return live


def grid_from_model(model: Model, name: str, file_name: str, flow: str) -> Grid:
    opened = open_model(model, file_name)
    check_bus_count(len(opened.network.get_buses(attributes=[])), file_name)
    reading = _solved(model, opened, name, flow)
    imbalance = _settle_slacks(reading, opened.network, flow)
    if _is_unbalanced(reading, imbalance):
        _move_slacks_to_units(reading, opened.network)
        reading = _solved(model, opened, name, flow)
        imbalance = _settle_slacks(reading, opened.network, flow)
    given = replace(reading.source, solved=reading.source.solved.part(reading.kept))
    solved = given.solved if flow == "stored" else given.solved.solve(dc=flow == "dc")
    if solved is None:
        raise no_solution(name, flow, given.solved.pieces().max() + 1)
    source = _with_imbalance(replace(given, solved=solved), imbalance)
    cautions = [*opened.cautions, *_cautions(reading, imbalance)]
    if flow == "ac":
        cautions += _disagreement(given, source)
    for caution in cautions:
        warnings.warn(f"{name}: {caution}", PaceWarning, stacklevel=2)
    notes = [*FLOW_NOTES[flow], *opened.notes, *_notes(reading, flow), *cautions]
    return source.grid(solved, name, flow, notes)


def _solved(model: Model, opened: Opened, name: str, flow: str) -> Reading:
    network = opened.network
    if not network.get_generators(attributes=["connected"]).connected.any():
        raise InputError(f"{name} has no generator in service. Connect one.")
    # In PSS/E a unit in service holds its voltage, whatever its output.
    options = {"generatorsWithZeroMwTargetAreNotStarted": "false"} if opened.case else {}
    stored = read_nodes(network) if flow != "ac" else None  # a DC flow erases the voltages
    areas = run_flow(network, name, dc=flow == "dc", **options) if flow != "stored" else None
    reading = read_tables(model, opened, stored or read_nodes(network), flow)
    buses = reading.nodes.buses[reading.kept[: len(reading.nodes.buses)]]
    if buses.empty:
        raise InputError(f"{name} has no generator in service. Connect one.")
    if areas is None:
        links = reading.links[reading.links.start.isin(buses.index)]
        has_flows = links.p1.fillna(0).any() and links.p1[links.end >= 0].notna().all()
        if not has_flows and not ((buses.vm > 0).all() and buses.va.nunique(dropna=False) > 1):
            raise no_stored_flows(name)
    elif not buses.area.isin(areas).all():
        raise no_solution(name, flow, buses.area.nunique())
    return reading


def _settle_slacks(reading: Reading, network: Any, flow: str) -> dict[int, float]:
    """Give each area's mismatch to the units at its slack, where pypowsybl leaves it unassigned.

    Returns the MW left at each slack bus that has no unit, by bus number.
    """
    whole, buses = reading.source.solved, reading.nodes.buses
    pieces, at = whole.pieces(), whole.unit_buses
    lacking = whole.bus[:, PD] - whole.fixed.real + whole.bus[:, GS] * whole.bus[:, VM] ** 2
    np.add.at(lacking, whole.ends, whole.branch[:, [PF, PT]])
    np.subtract.at(lacking, at[whole.online], whole.gen[whole.online, PG])
    imbalance, settled = {}, set()
    for merged in network.get_extensions("slackTerminal").bus_id:
        rows = np.flatnonzero((buses.merged == merged) & reading.kept[: len(buses)])
        if not merged or not rows.size or pieces[rows[0]] in settled:
            continue
        settled.add(pieces[rows[0]])
        mw = float(lacking[pieces == pieces[rows[0]]].sum()) if flow == "ac" else 0.0
        units = np.flatnonzero(np.isin(at, rows) & whole.online)
        if units.size:
            sizes = whole.gen[units, PMAX].clip(1e-3, 1e6)
            whole.gen[units, PG] += mw * sizes / sizes.sum()
            whole.bus[at[units[np.argmax(sizes)]], BUS_TYPE] = REF
        elif mw:
            whole.fixed[rows[0]] += mw
            imbalance[int(whole.numbers[rows[0]])] = mw
    return imbalance


def _is_unbalanced(reading: Reading, imbalance: dict[int, float]) -> bool:
    whole = reading.source.solved
    generation = np.abs(whole.gen[whole.online, PG]).sum()
    return sum(map(abs, imbalance.values())) > _MOST_IMBALANCE * generation


def _move_slacks_to_units(reading: Reading, network: Any) -> None:
    whole = reading.source.solved.part(reading.kept).with_slacks()
    units = reading.injections.units.iloc[whole.units]
    at_slack = whole.online & (whole.bus[whole.unit_buses, BUS_TYPE] == REF)
    set_slacks(network, units.key[at_slack].tolist())


def _with_imbalance(source: ModelSource, imbalance: dict[int, float]) -> ModelSource:
    buses = dict(source.labels.buses)
    for number, mw in imbalance.items():
        buses[number] = replace(buses[number], link_mw=buses[number].link_mw + mw)
    return replace(source, labels=replace(source.labels, buses=buses))


def _disagreement(given: ModelSource, ours: ModelSource) -> list[str]:
    """The tables are solved again without pypowsybl, which shows whatever they lack."""
    gap = np.abs(given.terminal_mw() - ours.terminal_mw())
    gap[given.solved.numbers[given.solved.ends] == INNER_NODE] = 0
    gap[[element == "switch" for element, _, _ in given.solved.elements]] = 0
    if gap.max(initial=0) <= _AGREEMENT_MW:
        return []
    element, _, name = given.solved.elements[np.argmax(gap.max(axis=1))]
    return [
        f"Something that carries power is not modelled: flows differ from pypowsybl's by up to "
        f"{gap.max():.3g} MW, on {element} {name}."
    ]


def _cautions(reading: Reading, imbalance: dict[int, float]) -> list[str]:
    whole, cautions = reading.source.solved, []
    active = (whole.bus[:, PD] != 0) | (whole.fixed.real != 0)
    active[whole.unit_buses[whole.online]] = True
    active[: len(reading.nodes.buses)] &= ~reading.nodes.buses.isolated.to_numpy()
    if lost := _called(reading, active & ~reading.kept):
        cautions.append(
            f"These buses have load or generation but no AC path to the grid, and are left out: "
            f"{listed(lost)}."
        )
    if lines := reading.injections.boundary_lines:
        cautions.append(
            f"The grid beyond these boundary lines is not modelled: {listed(lines)}. They keep "
            "their exchange and are never opened, so islands may still be joined through them."
        )
    cautions += [
        f"The set points are {abs(mw):.1f} MW {'short' if mw > 0 else 'over'}, and no unit is "
        f"the slack. The difference is held at bus {bus}, where pypowsybl puts it."
        for bus, mw in imbalance.items()
        if abs(mw) > _AGREEMENT_MW
    ]
    return cautions


def _called(reading: Reading, rows: np.ndarray) -> list[Any]:
    buses = reading.nodes.buses[rows[: len(reading.nodes.buses)]]
    return (buses.number if reading.nodes.numbered else buses.name).tolist()


def _notes(reading: Reading, flow: str) -> list[str]:
    notes, dead = [], ~reading.kept
    if not reading.nodes.numbered:
        notes.append("The model has no bus numbers, so its buses are numbered in order of id.")
    dead[: len(reading.nodes.buses)] &= reading.nodes.buses.stated.to_numpy()
    if left_out := _called(reading, dead):
        notes.append(f"Isolated buses are left out: {listed(left_out)}.")
    if reading.injections.has_dc:
        notes.append(DC_LINE_NOTE)
    if flow == "stored" and reading.links.p1.isna().all():
        notes.append("The model stores no flows, so they are those of its stored voltages.")
    return notes
