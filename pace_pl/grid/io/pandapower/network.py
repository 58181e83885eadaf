"""Turn a solved net into a Network, in which every bus and switch keeps its identity."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandapower
from pandapower import pandapowerNet
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import BR_B_ASYM, BR_G, BR_G_ASYM
from pypower import idx_gen
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, PF, QT, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, PD, PQ, PV, QD, REF, VA, VM, VMAX, VMIN

from pace_pl.grid.io.pandapower.elements import (
    SIDES,
    NetUnit,
    closed_couplers,
    column,
    drawn,
    names,
    result,
)
from pace_pl.grid.model import Branch, Bus
from pace_pl.grid.network import INNER_NODE, Network, switch_reactance

_DEFAULT_VOLTAGE_BAND = (0.9, 1.1)
# Columns added to the branch table: what each branch put on its buses' shunts, in MW and MVAr.
_END_SHUNTS = [QT + 1, QT + 2, QT + 3]


@dataclass(frozen=True, eq=False)
class SolvedNet:
    """Hold a solved copy of the user's net, and the suffix of the file that it came from."""

    net: pandapowerNet
    suffix: str
    buses: tuple[Bus, ...]
    units: tuple[NetUnit, ...]

    @property
    def hertz(self) -> float:
        return float(self.net.f_hz)

    def network(self, opened: Sequence[Branch] = ()) -> Network:
        network = self._closed.copy()
        whole = {(branch.element, branch.index) for branch in opened if not branch.side}
        windings = {(self.transformer(b), b.from_bus) for b in opened if b.side}
        ends = network.numbers[network.ends].max(axis=1).tolist()  # a winding's one real bus
        for row, ((element, index, _), bus) in enumerate(zip(network.elements, ends, strict=True)):
            if (element, index) in whole:
                _open(network, row)
            elif element == "trafo3w" and (index, bus) in windings:
                _open(network, row, at_one_end=True)
        return network

    def transformer(self, winding: Branch) -> int:
        """Return the index of the three-winding transformer that `winding` disconnects."""
        by_switch = winding.element == "switch"
        return int(self.net.switch.element.at[winding.index]) if by_switch else winding.index

    @cached_property
    def _closed(self) -> Network:
        passive, rows = _passive_network(self.net)
        kept = np.isin(passive.numbers, [bus.number for bus in self.buses])
        pieces = passive.pieces()
        loaded = self._with_injections(passive, dict(zip(self.net.bus.index, rows, strict=True)))
        return loaded.part(kept | (np.isin(pieces, pieces[kept]) & (passive.numbers < 0)))

    def _with_injections(self, passive: Network, row_of: dict[int, int]) -> Network:
        bus, gen = passive.bus.copy(), np.zeros((len(self.units), 21))
        for load in self.buses:
            bus[row_of[load.number], [PD, QD]] = load.load_mw, load.load_mvar
        fixed = passive.fixed + bus[:, PD] + 1j * bus[:, QD]
        for values, unit in zip(gen, self.units, strict=True):
            machine, row = unit.generator, row_of[unit.generator.bus]
            output = complex(machine.p_mw, unit.q_mvar) - unit.charging
            bus[row, [PD, QD]] -= unit.charging.real, unit.charging.imag
            values[: idx_gen.PMIN + 1] = (
                row, output.real, output.imag, machine.q_max_mvar, unit.q_min_mvar, np.nan,
                machine.rating_mva, machine.in_service, machine.p_max_mw, unit.p_min_mw,
            )  # fmt: skip
            fixed[row] -= complex(machine.p_mw, unit.q_mvar)
            if machine.in_service and machine.synchronous:
                bus[row, BUS_TYPE] = max(bus[row, BUS_TYPE], REF if unit.is_slack else PV)
                bus[row, VM] = unit.voltage_pu
        gen[:, idx_gen.VG] = bus[gen[:, idx_gen.GEN_BUS].astype(int), VM]
        # What is left at a bus is neither load nor unit. A DC flow reports no reactive part.
        fixed.imag *= drawn(self.net, "q_mvar").any()
        return replace(passive, bus=bus, gen=gen, fixed=fixed, units=np.arange(len(gen)))


def _open(network: Network, row: int, *, at_one_end: bool = False) -> None:
    """Open a branch. A winding that is open at its bus is still magnetised from the star point."""
    branch, bus = network.branch[row], network.bus
    ends = branch[[F_BUS, T_BUS]].astype(int)
    np.subtract.at(bus, (ends[[0, 1, 1]], [GS, GS, BS]), branch[_END_SHUNTS])
    if at_one_end:
        star, (sent, back, mvar) = ends[network.numbers[ends].argmin()], branch[_END_SHUNTS]
        bus[star, [GS, BS]] += sent + back, mvar + branch[BR_B] * network.base_mva
    branch[BR_STATUS] = 0


def _passive_network(solved: pandapowerNet) -> tuple[Network, np.ndarray]:
    """Return the branches and shunts, with each bus's injection as `fixed`, and each bus's row."""
    net = _converted(solved)
    rows = net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]
    bus = net._ppc["bus"][:, : VMIN + 1].copy()
    bus[:, [BUS_TYPE, PD, QD, VM, VA, VMIN, VMAX]] = PQ, 0, 0, 1, 0, 0, np.inf
    bus[rows, VM] = result(solved, "bus", "vm_pu", 1.0)
    bus[rows, VA] = result(solved, "bus", "va_degree")
    bus[rows, VMIN] = column(net.bus, "min_vm_pu", _DEFAULT_VOLTAGE_BAND[0])
    bus[rows, VMAX] = column(net.bus, "max_vm_pu", _DEFAULT_VOLTAGE_BAND[1])
    numbers = np.full(len(bus), INNER_NODE)
    numbers[rows] = net.bus.index
    # What a bus draws includes its shunts, which the tables already hold.
    fixed = (bus[:, GS] - 1j * bus[:, BS]) * bus[:, VM] ** 2
    fixed[rows] -= drawn(solved, "p_mw") + 1j * drawn(solved, "q_mvar")
    branch, elements = _branch_table(net, solved, bus)
    moved = _move_shunts_to_buses(branch, bus, net.sn_mva)
    _start_inner_nodes(branch, bus, numbers == INNER_NODE)
    tables = (bus, np.zeros((0, 21)), np.hstack([branch[:, : QT + 1], moved]))
    return Network(float(net.sn_mva), *tables, fixed, numbers, np.zeros(0, int), elements), rows


def _converted(solved: pandapowerNet) -> pandapowerNet:
    """Return a copy that holds pandapower's own per-unit tables, with no buses fused."""
    net = copy.deepcopy(solved)
    net.switch["z_ohm"] = np.where(column(net.switch, "z_ohm", 0) > 0, net.switch["z_ohm"], 1.0)
    for element in ("line", "trafo", "trafo3w"):  # without this column, ratings are made up
        net[element]["max_loading_percent"] = column(net[element], "max_loading_percent", 100.0)
    # pandapower's public to_ppc drops the columns for iron losses, so take its steps directly.
    with warnings.catch_warnings(action="ignore"):
        _init_runpp_options(
            net, algorithm="nr", calculate_voltage_angles=True, init="flat", max_iteration="auto",
            tolerance_mva=1e-8, trafo_model="t", trafo_loading="current", enforce_p_lims=False,
            enforce_q_lims=False, check_connectivity=True, voltage_depend_loads=False,
            passed_parameters={"init": "flat", "numba": False}, numba=False,
        )  # fmt: skip
        net["_ppc"] = _pd2ppc(net)[0]
    return net


def _branch_table(
    net: pandapowerNet, solved: pandapowerNet, bus: np.ndarray
) -> tuple[np.ndarray, tuple[tuple[str, int, str], ...]]:
    whole, couplers = net._ppc["branch"].real, closed_couplers(solved)
    blocks, elements = [], []
    for element in (*SIDES, "switch"):
        table = couplers if element == "switch" else net[element]
        start, stop = net._pd2ppc_lookups["branch"].get(element, (0, 0))
        block = whole[start:stop].copy()
        if element == "tcsc":
            block = _series_capacitors(net, solved, bus, whole.shape[1])
        if element == "switch" and len(table):
            ideal = column(table, "z_ohm", 0) <= 0
            block[np.ix_(ideal, [BR_R, BR_X])] = 0, switch_reactance(whole[:start])
            kv = bus[block[:, F_BUS].astype(int), BASE_KV]
            block[:, RATE_A] = np.sqrt(3) * kv * column(table, "in_ka", 0)
        named = [(element, *row) for row in zip(table.index.tolist(), names(table), strict=True)]
        blocks.append(block)
        elements += named * (3 if element == "trafo3w" else 1)
    branch = np.concatenate(blocks)
    branch[:, RATE_A] = np.nan_to_num(branch[:, RATE_A], posinf=0)
    closed = np.flatnonzero(branch[:, BR_STATUS])
    return branch[closed], tuple(elements[row] for row in closed)


def _series_capacitors(
    net: pandapowerNet, solved: pandapowerNet, bus: np.ndarray, columns: int
) -> np.ndarray:
    """Return a branch row for each TCSC, at the reactance that it had before the split."""
    block = np.zeros((len(net.tcsc), columns))
    ends = net._pd2ppc_lookups["bus"][net.tcsc[["from_bus", "to_bus"]].to_numpy(int)]
    ohms = result(solved, "tcsc", "x_ohm", column(net.tcsc, "x_cvar_ohm"))
    block[:, [F_BUS, T_BUS]] = ends
    block[:, BR_X] = ohms * net.sn_mva / bus[ends[:, 0], BASE_KV] ** 2
    block[:, TAP], block[:, BR_STATUS] = 1, net.tcsc.in_service
    return block


def _move_shunts_to_buses(branch: np.ndarray, bus: np.ndarray, base_mva: float) -> np.ndarray:
    """Move iron losses and unequal end shunts to the buses, as PYPOWER's branch has neither."""
    ends = branch[:, [F_BUS, T_BUS, T_BUS]].astype(int)
    sent, back = branch[:, BR_G] / branch[:, TAP] ** 2, branch[:, BR_G] + branch[:, BR_G_ASYM]
    moved = base_mva / 2 * np.column_stack([sent, back, branch[:, BR_B_ASYM]])
    np.add.at(bus, (ends, [GS, GS, BS]), moved)
    return moved


def _start_inner_nodes(branch: np.ndarray, bus: np.ndarray, inner: np.ndarray) -> None:
    """Give each inner node the voltage of a neighbour, as Newton's method needs a near start."""
    ends, unset = branch[:, [F_BUS, T_BUS]].astype(int), inner.copy()
    for _ in range(2):  # an open winding's end is two steps from a bus
        for side, sign in ((0, 1), (1, -1)):
            reach = unset[ends[:, side]] & ~unset[ends[:, 1 - side]]
            node, known = ends[reach, side], ends[reach, 1 - side]
            bus[node, VM] = bus[known, VM] * branch[reach, TAP] ** sign
            bus[node, VA] = bus[known, VA] + sign * branch[reach, SHIFT]
            unset[node] = False


def converges(net: pandapowerNet, flow: str) -> bool:
    """Run pandapower's AC or DC power flow on `net` itself, and tell whether it converged."""
    # Without Numba: compiling pandapower's kernels takes longer than one power flow saves.
    attempts: list[dict[str, Any]] = [{}, {"max_iteration": 50}, {"init": "flat"}]
    for options in attempts if flow == "ac" else attempts[:1]:
        try:
            with warnings.catch_warnings(action="ignore"):
                (pandapower.runpp if flow == "ac" else pandapower.rundcpp)(
                    net, numba=False, **options
                )
        except pandapower.LoadflowNotConverged:
            continue
        if np.isfinite(net._ppc["branch"][:, PF]).all():
            return True
    return False
