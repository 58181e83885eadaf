"""Turn a MATPOWER case into a Grid, solved by PYPOWER."""

import json
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, PF, PT, QT, RATE_A, T_BUS
from pypower.idx_bus import BUS_I, BUS_TYPE, GS, NONE, PD, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, MBASE, PG, PMAX, QMAX

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.io.matpower import tables, write
from pace_pl.grid.messages import (
    DC_LINE_NOTE,
    FLOW_NOTES,
    listed,
    no_solution,
    no_stored_flows,
    slack_note,
)
from pace_pl.grid.model import Branch, Bus, Generator, Grid
from pace_pl.grid.network import FLOWS, Network, switch_reactance
from pace_pl.grid.operating_point import OperatingPoint

_INVERTER_FUELS = ("wind", "solar", "ess")


@dataclass(frozen=True, eq=False)
class CaseSource:
    """This is the GridSource of a MATPOWER case: its fields, file suffix and solved network."""

    fields: Mapping[str, Any]
    suffix: str
    solved: Network
    hertz: float = 60.0  # a case does not state it

    rates_by_current = False
    inverters_may_charge = True  # a case has no storage table, and marks storage by its fuel

    def bus_numbers(self) -> set[int]:
        return set(self.fields["bus"][:, BUS_I].astype(np.int64).tolist())

    def network(self, opened: Sequence[Branch] = ()) -> Network:
        network = self.solved.copy()
        named = {(branch.element, branch.index) for branch in opened}
        rows = [row for row, element in enumerate(network.elements) if element[:2] in named]
        network.branch[rows, BR_STATUS] = 0
        return network

    def changed(
        self, grid: Grid, out: Sequence[Branch | Generator], factors: Mapping[int, float]
    ) -> Grid:
        case = write.without(self.fields, out)
        write.scale_case_loads(case, factors)
        new = grid_from_case(case, grid.name, self.suffix, grid.flow)
        solved = cast(CaseSource, new.source).solved
        return replace(new, source=replace(self, fields=case, solved=solved))

    def split_file(
        self, stem: str, opened: Sequence[Branch], outputs: Sequence[tuple[Generator, float]]
    ) -> tuple[str, bytes]:
        case = write.split_case(self.fields, opened, self.network(opened))
        for unit, p_mw in outputs:
            case["gen"][unit.index - 1, PG] = p_mw
        return self._file(case, stem, write.SPLIT_TITLE)

    def plan_file(
        self,
        stem: str,
        opened: Sequence[Branch],
        points: Sequence[OperatingPoint],
        dark: Collection[int],
    ) -> tuple[str, bytes]:
        case = write.plan_case(self.fields, opened, self.network(opened), points, dark)
        return self._file(case, stem, write.PLAN_TITLE)

    def _file(self, case: write.Case, stem: str, title: str) -> tuple[str, bytes]:
        suffix = self.suffix or ".m"
        if suffix == ".mat":
            from pace_pl.grid.io.matpower.mat_file import mat_file

            return stem + suffix, mat_file(case)
        if suffix == ".m":
            return stem + suffix, write.m_file(case, stem, title).encode()
        return stem + suffix, json.dumps(case, default=np.ndarray.tolist).encode()


def grid_from_case(fields: Mapping[str, Any], name: str, suffix: str, flow: str) -> Grid:
    case = tables.checked_case(fields, name + suffix)
    network = _energised(_network(case))
    solved = _with_flows(network, case, name, flow)
    buses = _buses(solved, case)
    notes = (*FLOW_NOTES[flow], *_notes(case, network, solved))
    if ignored := tables.unmodelled_tables(case):
        caution = (
            f"These tables of {name} are not modelled: {', '.join(ignored)}. Any power that they "
            "carry is missing from the flows, the margins and the checks."
        )
        warnings.warn(caution, PaceWarning, stacklevel=2)
        notes += (caution,)
    source = CaseSource(case, suffix, replace(solved, units=np.arange(len(solved.gen))))
    return Grid(name, buses, _branches(solved), _generators(solved, case), flow, notes, source)


def _texts(case: Mapping[str, Any], field: str, table: str) -> list[str]:
    """Return an optional cell array's text for each row of `table`, or empty strings."""
    texts = case.get(field)
    texts = texts.ravel() if isinstance(texts, np.ndarray) else texts
    if not isinstance(texts, list | tuple | np.ndarray) or len(texts) != len(case[table]):
        return [""] * len(case[table])
    return [text.strip() if isinstance(text, str) else "" for text in texts]


def _network(case: Mapping[str, Any]) -> Network:
    """Return every bus, numbered by row, with the branches that are in service."""
    bus, gen = case["bus"][:, :13].copy(), case["gen"][:, :21].copy()
    numbers = bus[:, BUS_I].astype(np.int64)
    order = np.argsort(numbers)

    def rows(named: np.ndarray) -> np.ndarray:
        return order[np.searchsorted(numbers, named, sorter=order)]

    closed = np.flatnonzero(case["branch"][:, BR_STATUS])
    branch = case["branch"][closed, : QT + 1]
    branch = np.pad(branch, ((0, 0), (0, QT + 1 - branch.shape[1])))
    switches, breakers = _closed_switches(case, switch_reactance(branch))
    branch = np.vstack([branch, switches])
    bus[:, BUS_I] = np.arange(len(bus))
    bus[~np.isfinite(bus[:, VM] + bus[:, VA]), VM : VA + 1] = 1, 0
    gen[:, GEN_BUS] = rows(gen[:, GEN_BUS])
    branch[:, [F_BUS, T_BUS]] = rows(branch[:, [F_BUS, T_BUS]])
    fixed = np.zeros(len(bus), dtype=complex)
    for line in _dc_lines(case):
        sent = line[tables.DC_PF]
        received = sent - line[tables.DC_LOSS0] - line[tables.DC_LOSS1] * sent
        fixed[rows(line[F_BUS])] += complex(-sent, line[tables.DC_QF])
        fixed[rows(line[T_BUS])] += complex(received, line[tables.DC_QT])
    names = _texts(case, "branch_name", "branch")
    elements = tuple(("branch", row + 1, names[row]) for row in closed.tolist())
    elements += tuple(("switch", row + 1, "") for row in breakers)
    return Network(case["baseMVA"], bus, gen, branch, fixed, numbers, np.arange(len(gen)), elements)


def _closed_switches(case: Mapping[str, Any], reactance: float) -> tuple[np.ndarray, list[int]]:
    """Return the closed switches as rows of the branch table, and their own row numbers."""
    table = case.get("switch", np.zeros((0, tables.SWITCH_STATUS + 1)))
    closed = np.flatnonzero(table[:, [tables.SWITCH_STATE, tables.SWITCH_STATUS]].all(axis=1))
    table, branch = table[closed], np.zeros((len(closed), QT + 1))
    branch[:, [F_BUS, T_BUS]] = table[:, [F_BUS, T_BUS]]
    branch[:, [BR_X, BR_STATUS]] = reactance, 1
    branch[:, RATE_A] = np.nan_to_num(table[:, tables.SWITCH_RATING], posinf=0)
    sent = table[:, [tables.SWITCH_P, tables.SWITCH_Q]]
    branch[:, FLOWS] = np.hstack([sent, -sent])
    return branch, closed.tolist()


def _dc_lines(case: Mapping[str, Any]) -> list[np.ndarray]:
    isolated = set(case["bus"][case["bus"][:, BUS_TYPE] == NONE, BUS_I])
    return [
        line
        for line in case.get("dcline", ())
        if line[tables.DC_STATUS] > 0 and isolated.isdisjoint(line[[F_BUS, T_BUS]])
    ]


def _energised(network: Network) -> Network:
    """Drop the buses marked isolated, and the pieces that have neither a unit nor a load."""
    network = network.part(network.bus[:, BUS_TYPE] != NONE)
    pieces = network.pieces()
    used = network.bus[:, PD] != 0
    used[network.unit_buses[network.online]] = True
    return network.part(np.isin(pieces, pieces[used]))


def _with_flows(network: Network, case: Mapping[str, Any], name: str, flow: str) -> Network:
    if not network.online.any():
        raise InputError(f"{name} has no generator in service. Set a unit's status to 1.")
    if flow == "stored":
        stored = network.branch[:, [PF, PT]]
        if case["branch"].shape[1] <= PT or not stored.any() or not np.isfinite(stored).all():
            raise no_stored_flows(name)
        return network
    shorted = np.flatnonzero(~network.branch[:, [BR_R, BR_X]].any(axis=1))
    if flow == "ac" and shorted.size:
        raise InputError(
            f"In {name}, row {network.elements[shorted[0]][1]} of the branch table has no "
            "impedance, so the AC power flow is undefined. Give it a small reactance, such as "
            "1e-5, or use --flow dc."
        )
    solved = network.solve(dc=flow == "dc")
    if solved is None:
        raise no_solution(name, flow, network.pieces().max() + 1)
    return solved


def _buses(network: Network, case: Mapping[str, Any]) -> tuple[Bus, ...]:
    names = dict(zip(case["bus"][:, BUS_I], _texts(case, "bus_name", "bus"), strict=True))
    bus = network.bus
    shunts = bus[:, GS] * np.where(bus[:, VM] > 0, bus[:, VM], 1) ** 2
    columns = network.numbers, bus[:, PD], bus[:, QD], network.fixed, shunts
    return tuple(
        Bus(number, names[number], mw, mvar, None, link.real, link.imag, shunt)
        for number, mw, mvar, link, shunt in zip(*(c.tolist() for c in columns), strict=True)
    )


def _branches(network: Network) -> tuple[Branch, ...]:
    powers = network.branch[:, [PF, PT]].tolist()
    ends = network.numbers[network.ends].tolist()
    return tuple(
        Branch(start, end, (abs(sent) + abs(back)) / 2, *element, transfer_mw=(sent - back) / 2)
        for (start, end), (sent, back), element in zip(ends, powers, network.elements, strict=True)
    )


def _generators(network: Network, case: Mapping[str, Any]) -> tuple[Generator, ...]:
    fuels = _texts(case, "genfuel", "gen")
    rows = zip(
        network.units.tolist(),
        network.numbers[network.unit_buses].tolist(),
        network.online.tolist(),
        network.gen[:, [PG, PMAX, QMAX]].tolist(),
        np.nan_to_num(network.gen[:, MBASE], posinf=0).tolist(),
        strict=True,
    )
    return tuple(
        Generator(
            bus, p_mw if online else 0.0, p_max, q_max, online,
            "gen", row + 1, rating, fuels[row].lower() not in _INVERTER_FUELS,
        )
        for row, bus, online, (p_mw, p_max, q_max), rating in rows
    )  # fmt: skip


def _notes(case: Mapping[str, Any], given: Network, solved: Network) -> list[str]:
    notes = []
    left_out = np.setdiff1d(case["bus"][:, BUS_I].astype(np.int64), solved.numbers)
    if left_out.size:
        notes.append(f"Isolated buses are left out: {listed(left_out.tolist())}.")
    promoted = solved.numbers[(solved.bus[:, BUS_TYPE] == REF) & (given.bus[:, BUS_TYPE] != REF)]
    if promoted.size:
        notes.append(slack_note(promoted.tolist()))
    if _dc_lines(case):
        notes.append(DC_LINE_NOTE)
    if case.get("bus_name") is not None and not any(_texts(case, "bus_name", "bus")):
        notes.append("Bus names are ignored: bus_name does not hold one name for each bus.")
    return notes
