"""Turn a utility's model into a Grid, solved by pypowsybl."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from pypower.idx_brch import BR_STATUS, PF, PT
from pypower.idx_bus import BUS_TYPE, GS, PD, QD, REF, VM
from pypower.idx_gen import GEN_STATUS, PG, PMAX

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.io.archives import ModelFiles
from pace_pl.grid.io.files import check_bus_count
from pace_pl.grid.io.powsybl.elements import read_nodes
from pace_pl.grid.io.powsybl.library import allowing_old_columns, exported, set_slacks
from pace_pl.grid.io.powsybl.network import SolvedModel, plan_state, split_state
from pace_pl.grid.io.powsybl.reading import ModelTables, OpenModel, open_model, read_tables
from pace_pl.grid.io.powsybl.write import model_file
from pace_pl.grid.messages import DC_LINE_NOTE, FLOW_NOTES, listed, no_solution, no_stored_flows
from pace_pl.grid.model import Branch, Generator, Grid
from pace_pl.grid.network import INNER_NODE, Network
from pace_pl.grid.operating_point import OperatingPoint

if TYPE_CHECKING:
    from pypowsybl.network import Network as PowsyblNetwork

_AGREEMENT_MW = 0.1
_NO_LIMIT_MW = 9999  # the default of PSS/E and UCTE
_STALE_SHARE = 0.01  # of the largest flow
_MOST_IMBALANCE = 0.1  # as a share of generation, for a slack that is not at a unit


class ModelSource(SolvedModel):
    """This is the GridSource of a model that pypowsybl reads."""

    rates_by_current = True
    inverters_may_charge = False  # a battery that charges is read as load

    def bus_numbers(self) -> set[int]:
        return set(self.labels.buses)

    def changed(
        self, grid: Grid, out: Sequence[Branch | Generator], factors: Mapping[int, float]
    ) -> Grid:
        network = self.network([item for item in out if isinstance(item, Branch)])
        stopped = {(item.element, item.index) for item in out if isinstance(item, Generator)}
        network.gen[[(u.element, u.index) in stopped for u in self.generators], GEN_STATUS] = 0
        if not network.online.any():
            raise InputError(f"{grid.name} has no generator in service. Leave one in.")
        network.bus[:, [PD, QD]] *= [[factors.get(bus, 1.0)] for bus in network.numbers.tolist()]
        pieces, used = network.pieces(), network.bus[:, PD] != 0
        used[network.unit_buses[network.online]] = True
        network = network.part(np.isin(pieces, pieces[used]))
        solved = network.solve(dc=grid.flow == "dc")
        if solved is None:
            raise no_solution(grid.name, grid.flow, network.pieces().max() + 1)
        closed = np.flatnonzero(solved.branch[:, BR_STATUS])
        elements = tuple(solved.elements[row] for row in closed)
        solved = replace(solved, branch=solved.branch[closed], elements=elements)
        return self.grid(solved, grid.name, grid.flow)

    def split_file(
        self, stem: str, opened: Sequence[Branch], outputs: Sequence[tuple[Generator, float]]
    ) -> tuple[str, bytes]:
        return model_file(self, split_state(self, opened, outputs), stem, is_plan=False)

    def plan_file(
        self,
        stem: str,
        opened: Sequence[Branch],
        points: Sequence[OperatingPoint],
        dark: Collection[int],
    ) -> tuple[str, bytes]:
        return model_file(self, plan_state(self, opened, points, dark), stem, is_plan=True)

    def grid(self, solved: Network, name: str, flow: str, notes: Sequence[str] = ()) -> Grid:
        """Return the Grid of `solved`: this model's network in any state, or a part of it."""
        source = self.in_state(solved)
        branches, windings = source.branches()
        buses = source.buses()
        kept = {bus.number for bus in buses}
        aliases = {
            text: found
            for text, numbers in self.labels.aliases.items()
            if (found := tuple(number for number in numbers if number in kept))
        }
        return Grid(
            name, buses, branches, source.generators, flow, tuple(notes), source,
            windings=windings, aliases=aliases,
        )  # fmt: skip


def model_of_network(network: "PowsyblNetwork") -> ModelFiles:
    """Copy a network in memory, so that solving never changes the user's own."""
    return ModelFiles("xiidm", exported(network, "xiidm"))


def grid_from_model(model: ModelFiles, name: str, file_name: str, flow: str) -> Grid:
    with allowing_old_columns():
        opened = open_model(model, file_name)
        check_bus_count(len(opened.network.get_buses(attributes=[])), file_name)
        tables = _solved(model, opened, name, flow)
        imbalance = _settle_slacks(tables, opened.network, flow)
        if _is_unbalanced(tables, imbalance):
            _move_slacks_to_units(tables, opened.network)
            tables = _solved(model, opened, name, flow)
            imbalance = _settle_slacks(tables, opened.network, flow)
    whole = tables.source
    given = ModelSource(
        model, whole.solved.part(tables.kept), whole.generators, whole.labels, whole.hertz
    )
    solved = given.solved if flow == "stored" else given.solved.solve(dc=flow == "dc")
    if solved is None:
        raise no_solution(name, flow, given.solved.pieces().max() + 1)
    source = _with_imbalance(replace(given, solved=solved), imbalance)
    cautions = [*opened.cautions, *_cautions(tables, imbalance)]
    if flow == "ac":
        cautions += _disagreement(given, source)
    if flow == "stored":
        cautions += _staleness(solved)
    for caution in cautions:
        warnings.warn(f"{name}: {caution}", PaceWarning, stacklevel=2)
    notes = [*FLOW_NOTES[flow], *opened.notes, *_notes(tables, flow), *cautions]
    return source.grid(solved, name, flow, notes)


def _solved(model: ModelFiles, opened: OpenModel, name: str, flow: str) -> ModelTables:
    network = opened.network
    if not network.get_generators(attributes=["connected"]).connected.any():
        raise InputError(f"{name} has no generator in service. Connect one.")
    stored = read_nodes(network) if flow != "ac" else None  # a DC flow erases the voltages
    areas = opened.solve(name, dc=flow == "dc") if flow != "stored" else None
    tables = read_tables(model, opened, stored or read_nodes(network), flow)
    buses = tables.nodes.buses[tables.kept[: len(tables.nodes.buses)]]
    if buses.empty:
        raise InputError(f"{name} has no generator in service. Connect one.")
    if areas is None:
        links = tables.links[tables.links.start.isin(buses.index)]
        has_flows = links.p1.fillna(0).any() and links.p1[links.end >= 0].notna().all()
        if not has_flows and not ((buses.vm > 0).all() and buses.va.nunique(dropna=False) > 1):
            raise no_stored_flows(name)
    elif not buses.area.isin(areas).all():
        raise no_solution(name, flow, buses.area.nunique())
    return tables


def _mismatch_mw(whole: Network) -> np.ndarray:
    """Return the MW by which each bus fails to balance."""
    lacking = whole.bus[:, PD] - whole.fixed.real + whole.bus[:, GS] * whole.bus[:, VM] ** 2
    np.add.at(lacking, whole.ends, whole.branch[:, [PF, PT]])
    np.subtract.at(lacking, whole.unit_buses[whole.online], whole.gen[whole.online, PG])
    return lacking


def _settle_slacks(tables: ModelTables, network: "PowsyblNetwork", flow: str) -> dict[int, float]:
    """Give each area's mismatch to the units at its slack, where pypowsybl leaves it unassigned.

    Returns the MW left at each slack bus that has no unit, by bus number.
    """
    whole, buses = tables.source.solved, tables.nodes.buses
    pieces, at = whole.pieces(), whole.unit_buses
    lacking = _mismatch_mw(whole)
    imbalance, settled = {}, set()
    for merged in network.get_extensions("slackTerminal").bus_id:
        rows = np.flatnonzero((buses.merged == merged) & tables.kept[: len(buses)])
        if not merged or not rows.size or pieces[rows[0]] in settled:
            continue
        settled.add(pieces[rows[0]])
        mw = float(lacking[pieces == pieces[rows[0]]].sum()) if flow == "ac" else 0.0
        units = np.flatnonzero(np.isin(at, rows) & whole.online)
        if units.size:
            if flow == "stored":  # a slack's stated output is often only its schedule
                mw = float(lacking[rows].sum())
            sizes = whole.gen[units, PMAX].clip(1e-3, 1e6)
            whole.gen[units, PG] += mw * sizes / sizes.sum()
            whole.bus[at[units[np.argmax(sizes)]], BUS_TYPE] = REF
        elif mw:
            whole.fixed[rows[0]] += mw
            imbalance[int(whole.numbers[rows[0]])] = mw
    return imbalance


def _is_unbalanced(tables: ModelTables, imbalance: dict[int, float]) -> bool:
    whole = tables.source.solved
    generation = np.abs(whole.gen[whole.online, PG]).sum()
    return sum(map(abs, imbalance.values())) > _MOST_IMBALANCE * generation


def _move_slacks_to_units(tables: ModelTables, network: "PowsyblNetwork") -> None:
    whole = tables.source.solved.part(tables.kept).with_slacks()
    units = tables.injections.units.iloc[whole.units]
    at_slack = whole.online & (whole.bus[whole.unit_buses, BUS_TYPE] == REF)
    set_slacks(network, units.key[at_slack].tolist())


def _with_imbalance(source: ModelSource, imbalance: dict[int, float]) -> ModelSource:
    buses = dict(source.labels.buses)
    for number, mw in imbalance.items():
        buses[number] = replace(buses[number], link_mw=buses[number].link_mw + mw)
    return replace(source, labels=replace(source.labels, buses=buses), imbalance=imbalance)


def _disagreement(given: ModelSource, ours: ModelSource) -> list[str]:
    """Warn where our own solution differs from pypowsybl's, which shows what the tables lack."""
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


def _staleness(stored: Network) -> list[str]:
    """Warn of stored voltages that do not balance, as in a model that was never solved."""
    gap = np.abs(_mismatch_mw(stored)) * (stored.numbers != INNER_NODE)
    if gap.max() <= _STALE_SHARE * np.abs(stored.branch[:, PF]).max():
        return []
    return [
        f"The stored state is not a solved one: bus {stored.numbers[gap.argmax()]} fails to "
        f"balance by {gap.max():.1f} MW. Use --flow ac or --flow dc."
    ]


def _cautions(tables: ModelTables, imbalance: dict[int, float]) -> list[str]:
    whole, cautions = tables.source.solved, []
    active = (whole.bus[:, PD] != 0) | (whole.fixed.real != 0)
    active[whole.unit_buses[whole.online]] = True
    if lost := _bus_labels(tables, active & ~tables.kept):
        cautions.append(
            f"These buses have load or generation but no AC path to the grid, and are left out: "
            f"{listed(lost)}."
        )
    if lines := tables.injections.borders:
        cautions.append(
            f"The grid beyond these borders is not modelled: {listed(lines)}. They keep "
            "their exchange and are never opened, so islands may still be joined through them."
        )
    cautions += [
        f"The set points are {abs(mw):.1f} MW {'short' if mw > 0 else 'over'}, and no unit is "
        f"the slack. The difference is held at bus {bus}, where pypowsybl puts it."
        for bus, mw in imbalance.items()
        if abs(mw) > _AGREEMENT_MW
    ]
    return cautions


def _bus_labels(tables: ModelTables, rows: np.ndarray) -> list[int | str]:
    buses = tables.nodes.buses[rows[: len(tables.nodes.buses)]]
    return (buses.number if tables.nodes.numbered else buses.name).tolist()


def _notes(tables: ModelTables, flow: str) -> list[str]:
    notes, dead = [], ~tables.kept
    if not tables.nodes.numbered:
        notes.append("The model has no bus numbers, so its buses are numbered in order of id.")
    dead[: len(tables.nodes.buses)] &= tables.nodes.buses.stated.to_numpy()
    if left_out := _bus_labels(tables, dead):
        notes.append(f"Isolated buses are left out: {listed(left_out)}.")
    units = tables.injections.units
    if (unlimited := units[units.online & (units.p_max >= _NO_LIMIT_MW)]).size:
        hosts = np.isin(np.arange(len(dead)), unlimited.row)
        notes.append(
            f"The units at bus {listed(_bus_labels(tables, hosts))} state no real limit (9999 MW "
            "or none), so margins and checks may count on reserve that is not there."
        )
    if tables.injections.has_dc:
        notes.append(DC_LINE_NOTE)
    if flow == "stored" and tables.links.p1.isna().all():
        notes.append("The model stores no flows, so they are those of its stored voltages.")
    return notes
