"""Make changed copies of a net, and write a net as JSON or Excel."""

import copy
import io
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower import pandapowerNet
from pandapower.io_utils import to_dict_of_dfs
from pandapower.results import reset_results

from pace_pl.errors import PaceWarning
from pace_pl.grid.io.pandapower.elements import DC_TABLES, NetUnit, column, result
from pace_pl.grid.io.pandapower.network import SolvedNet, converges
from pace_pl.grid.messages import slack_note
from pace_pl.grid.model import Branch, Generator
from pace_pl.grid.operating_point import BusState, OperatingPoint, UnitState

ISLAND_SLACK = "island slack"

_LOAD_COLUMNS = {
    "load": ["p_mw", "q_mvar"],
    "asymmetric_load": ["scaling"],
    "motor": ["scaling"],
    "storage": ["p_mw", "q_mvar"],
    "ward": ["ps_mw", "qs_mvar"],
    "xward": ["ps_mw", "qs_mvar"],
}
# Options that need one connected grid, or its earlier results.
_WHOLE_GRID_OPTIONS = ("distributed_slack", "init", "init_vm_pu", "init_va_degree")
_CLOSE_PU = 1e-3
# Each table's columns for a bus, and for the voltage that the element holds there.
_HELD_VOLTAGES = (
    ("dcline", "from_bus", "vm_from_pu"),
    ("dcline", "to_bus", "vm_to_pu"),
    ("svc", "bus", "set_vm_pu"),
    ("ssc", "bus", "set_vm_pu"),
    *((table, "bus", "control_value_ac") for table in DC_TABLES[1:]),
)


def net_without(given: pandapowerNet, elements: Iterable[Branch | Generator]) -> pandapowerNet:
    """Return a copy with these elements out of service, or open."""
    net = copy.deepcopy(given)
    for item in elements:
        if item.element == "switch":
            net.switch.loc[item.index, "closed"] = False
        elif isinstance(item, Branch) and item.side:
            with warnings.catch_warnings(action="ignore"):
                pandapower.create_switch(net, item.from_bus, item.index, "t3", closed=False)
        else:
            net[item.element].loc[item.index, "in_service"] = False
    return net


def scale_net_loads(net: pandapowerNet, factors: Mapping[int, float]) -> None:
    """Multiply whatever counts as load at each of these buses."""
    for element, columns in _LOAD_COLUMNS.items():
        table = net[element]
        counted = table.in_service & (table.p_mw > 0 if element == "storage" else True)
        factor = table.bus.map(lambda bus: factors.get(bus, 1.0)).where(counted, 1.0)
        for name in columns:
            table[name] = (table[name] * factor).astype(float)


def keep_a_slack(net: pandapowerNet, units: Sequence[NetUnit]) -> list[str]:
    """If no slack is left in service, make the largest gen one, and return a note."""
    left = [u for u in units if net[u.generator.element].in_service[u.generator.index]]
    gens = [unit.generator for unit in left if unit.generator.element == "gen"]
    if not gens or any(unit.is_slack for unit in left):
        return []
    largest = max(gens, key=lambda gen: gen.p_max_mw)
    net.gen.loc[largest.index, "slack"] = True
    return [slack_note([largest.bus])]


def opened_net(source: SolvedNet, opened: Sequence[Branch]) -> pandapowerNet:
    """Return a copy with `opened` out of service, and without the earlier results."""
    net = net_without(source.net, opened)
    if net.user_pf_options.get("distributed_slack"):  # each gen keeps the share that it took
        shares = [(u.generator, u.generator.p_mw) for u in source.units if u.generator.in_service]
        _set_outputs(net, shares)
    for option in _WHOLE_GRID_OPTIONS:
        net.user_pf_options.pop(option, None)
    with warnings.catch_warnings(action="ignore"):
        reset_results(net)
    net["converged"] = False
    return net


def split_net(
    source: SolvedNet, opened: Sequence[Branch], outputs: Sequence[tuple[Generator, float]]
) -> pandapowerNet:
    net = opened_net(source, opened)
    _set_outputs(net, outputs)
    with warnings.catch_warnings(action="ignore"):
        _add_slacks(net, source, opened)
    return net


def _set_outputs(net: pandapowerNet, outputs: Sequence[tuple[Generator, float]]) -> None:
    for unit, p_mw in outputs:
        if unit.element == "gen":
            net.gen.loc[unit.index, ["p_mw", "scaling"]] = p_mw, 1.0


def _add_slacks(net: pandapowerNet, source: SolvedNet, opened: Sequence[Branch]) -> None:
    """Make each island's largest gen its slack. An island with only inverters gets a new gen."""
    network = source.network(opened)
    pieces = network.pieces()[network.unit_buses].tolist()
    units = [(pieces[row], source.units[unit]) for row, unit in enumerate(network.units)]
    online = [(piece, unit) for piece, unit in units if unit.generator.in_service]
    online.sort(key=lambda x: (x[1].is_slack, x[1].generator.synchronous, x[1].generator.p_max_mw))
    formers = net.vsc.bus[net.vsc.in_service & (net.vsc.control_mode_ac == "slack")]
    skipped = set(network.pieces()[np.isin(network.numbers, formers)])  # they have their slack
    for unit in dict(x for x in online if x[0] not in skipped).values():  # the last of each piece
        if unit.generator.element == "gen":
            net.gen.loc[unit.generator.index, "slack"] = True
        elif not unit.is_slack:
            pandapower.create_gen(net, unit.generator.bus, 0.0, slack=True, name=ISLAND_SLACK)


def net_file(net: pandapowerNet, suffix: str) -> bytes:
    with warnings.catch_warnings(action="ignore"):
        return _workbook(net) if suffix == ".xlsx" else str(pandapower.to_json(net)).encode()


def _workbook(net: pandapowerNet) -> bytes:
    """Write as `pandapower.to_excel` does, except that a name starting with = stays text."""
    stream = io.BytesIO()
    with pd.ExcelWriter(stream, engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)
            for cell in (cell for row in writer.sheets[name] for cell in row):
                if cell.data_type == "f":
                    cell.data_type = "s"
    return stream.getvalue()


def plan_net(
    source: SolvedNet,
    opened: Sequence[Branch],
    points: Sequence[OperatingPoint],
    dark: Collection[int],
) -> pandapowerNet:
    """Return the split net at `points`, with the `dark` buses out of service.

    Warn if pandapower solves it to other voltages.
    """
    net = opened_net(source, opened)
    states = {state.bus: state for point in points for state in point.buses}
    voltages = {bus: state.voltage_pu for bus, state in states.items()}
    with warnings.catch_warnings(action="ignore"):
        scale_net_loads(net, {bus: state.served for bus, state in states.items()})
        for point in points:
            for unit in point.units:
                _set_unit(net, unit, states[unit.bus])
            _set_slack(net, point, voltages[point.slack_bus])
        _hold_outputs(net, source.net, voltages)
    net.bus.loc[list(dark), "in_service"] = False
    _verify(net, voltages)
    return net


def _set_unit(net: pandapowerNet, unit: UnitState, bus: BusState) -> None:
    values: dict[str, Any] = {"in_service": unit.in_service}
    if unit.element == "ext_grid":
        values |= {"vm_pu": bus.voltage_pu, "va_degree": bus.angle_degrees}
    elif unit.element == "gen":
        values |= {"p_mw": unit.p_mw, "scaling": 1.0, "vm_pu": bus.voltage_pu, "slack": False}
    else:
        phases = ("_a", "_b", "_c") if unit.element == "asymmetric_sgen" else ("",)
        share = (-1 if unit.element == "storage" else 1) / len(phases)
        values["scaling"] = 1.0
        for phase in phases:
            values |= {f"p{phase}_mw": share * unit.p_mw, f"q{phase}_mvar": share * unit.q_mvar}
    for name, value in values.items():
        net[unit.element].loc[unit.index, name] = value


def _set_slack(net: pandapowerNet, point: OperatingPoint, voltage_pu: float) -> None:
    online = [unit for unit in point.units if unit.in_service]
    if any(unit.element == "ext_grid" for unit in online):
        return
    if gens := [u.index for u in online if (u.element, u.bus) == ("gen", point.slack_bus)]:
        net.gen.loc[gens[0], "slack"] = True
    else:
        pandapower.create_gen(net, point.slack_bus, 0.0, voltage_pu, slack=True, name=ISLAND_SLACK)


def _hold_outputs(net: pandapowerNet, before: pandapowerNet, voltages: Mapping[int, float]) -> None:
    """Set converters and compensators to give their earlier output, as the checks assume."""
    for element, bus, name in _HELD_VOLTAGES:
        table = net[element]
        if name in table:
            holds = table[bus].notna()
            if "control_mode_ac" in table:
                holds = table.control_mode_ac != "q_mvar"
            table[name] = table[bus].map(voltages).where(holds).fillna(table[name])
    for index in net.tcsc.index[net.tcsc.controllable & net.tcsc.from_bus.isin(voltages)]:
        angle = before.res_tcsc.thyristor_firing_angle_degree[index]
        net.tcsc.loc[index, ["controllable", "thyristor_firing_angle_degree"]] = False, angle
    if (
        len(ward := before.xward)
        and np.isfinite(was := result(before, "xward", "vm_pu", np.nan)).all()
    ):
        now = ward.bus.map(voltages).to_numpy(float)
        drawn = result(before, "xward", "p_mw") + 1j * result(before, "xward", "q_mvar")
        drawn -= column(ward, "ps_mw") + 1j * column(ward, "qs_mvar")
        drawn -= (column(ward, "pz_mw") + 1j * column(ward, "qz_mvar")) * was**2
        ohms = column(ward, "r_ohm") + 1j * column(ward, "x_ohm")
        drop = ohms / before.bus.vn_kv[ward.bus].to_numpy() ** 2 * drawn.conj() / now
        net.xward["vm_pu"] = np.where(np.isnan(now), ward.vm_pu, np.abs(now - drop))


def _verify(plan: pandapowerNet, voltages: Mapping[int, float]) -> None:
    net = copy.deepcopy(plan)
    try:
        solved = converges(net, "ac")
    except Exception:  # pandapower raises every kind of error, and the file is still of use
        solved = False
    if not solved:
        outcome = "does not converge"
    else:
        found = net.res_bus.vm_pu[list(voltages)].fillna(0).to_numpy()
        if (gap := np.abs(found - list(voltages.values())).max(initial=0)) <= _CLOSE_PU:
            return
        outcome = f"is up to {gap:.3f} pu from the checked voltages"
    warnings.warn(
        f"pandapower's power flow of the plan file {outcome}. The checks take loads as constant "
        "power, and converters at their output before the split.",
        PaceWarning,
        stacklevel=5,
    )
