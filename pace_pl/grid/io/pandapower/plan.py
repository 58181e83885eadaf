"""A split net at its islands' checked operating points."""

import copy
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandapower

from pace_pl.errors import PaceWarning
from pace_pl.grid.io.pandapower.connections import DC_TABLES, column, result
from pace_pl.grid.io.pandapower.convert import converges
from pace_pl.grid.io.pandapower.edits import scale_net_loads
from pace_pl.grid.io.pandapower.source import NetSource
from pace_pl.grid.io.pandapower.write import ISLAND_SLACK, opened_net
from pace_pl.grid.model import Branch
from pace_pl.grid.operating_point import BusState, OperatingPoint, UnitState

_CLOSE_PU = 1e-3
# Each table's columns for a bus, and for the voltage that the element holds there.
_HELD_VOLTAGES = (
    ("dcline", "from_bus", "vm_from_pu"),
    ("dcline", "to_bus", "vm_to_pu"),
    ("svc", "bus", "set_vm_pu"),
    ("ssc", "bus", "set_vm_pu"),
    *((table, "bus", "control_value_ac") for table in DC_TABLES[1:]),
)


def plan_net(
    source: NetSource,
    opened: Sequence[Branch],
    points: Sequence[OperatingPoint],
    dark: Collection[int],
) -> Any:
    """With the `dark` buses out of service. Warns if pandapower finds other voltages in it."""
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


def _set_unit(net: Any, unit: UnitState, bus: BusState) -> None:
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


def _set_slack(net: Any, point: OperatingPoint, voltage_pu: float) -> None:
    online = [unit for unit in point.units if unit.in_service]
    if any(unit.element == "ext_grid" for unit in online):
        return
    if gens := [u.index for u in online if (u.element, u.bus) == ("gen", point.slack_bus)]:
        net.gen.loc[gens[0], "slack"] = True
    else:
        pandapower.create_gen(net, point.slack_bus, 0.0, voltage_pu, slack=True, name=ISLAND_SLACK)


def _hold_outputs(net: Any, before: Any, voltages: Mapping[int, float]) -> None:
    """The checks keep these elements at their earlier output, so set them to give just that."""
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


def _verify(plan: Any, voltages: Mapping[int, float]) -> None:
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
        stacklevel=4,
    )
