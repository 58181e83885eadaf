"""Turn a pandapower net into a Grid, solved by pandapower."""

import copy
import json
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.io.pandapower import write
from pace_pl.grid.io.pandapower.elements import (
    DC_TABLES,
    SIDES,
    NetUnit,
    bus_loads,
    check_net,
    connections,
    coupler_imbalance,
    link_power,
    names,
    result,
    shunt_mw,
    units,
)
from pace_pl.grid.io.pandapower.network import SolvedNet, converges
from pace_pl.grid.messages import (
    DC_LINE_NOTE,
    FLOW_NOTES,
    listed,
    no_solution,
    no_stored_flows,
    slack_note,
)
from pace_pl.grid.model import Branch, Bus, Generator, Grid
from pace_pl.grid.network import piece_labels
from pace_pl.grid.operating_point import OperatingPoint

_BALANCE_TOLERANCE_MW = 1e-3


class NetSource(SolvedNet):
    """This is the GridSource of a pandapower net."""

    rates_by_current = True
    inverters_may_charge = False  # storage has a table of its own

    def bus_numbers(self) -> set[int]:
        return set(self.net.bus.index.tolist())

    def changed(
        self, grid: Grid, out: Sequence[Branch | Generator], factors: Mapping[int, float]
    ) -> Grid:
        net = write.net_without(self.net, out)
        write.scale_net_loads(net, factors)
        notes = write.keep_a_slack(net, self.units)
        new = grid_from_net(net, grid.name, self.suffix, grid.flow)
        return replace(new, notes=(*new.notes, *notes))

    def split_file(
        self, stem: str, opened: Sequence[Branch], outputs: Sequence[tuple[Generator, float]]
    ) -> tuple[str, bytes]:
        return self._file(write.split_net(self, opened, outputs), stem)

    def plan_file(
        self,
        stem: str,
        opened: Sequence[Branch],
        points: Sequence[OperatingPoint],
        dark: Collection[int],
    ) -> tuple[str, bytes]:
        return self._file(write.plan_net(self, opened, points, dark), stem)

    def _file(self, net: pandapowerNet, stem: str) -> tuple[str, bytes]:
        suffix = self.suffix or ".json"
        return stem + suffix, write.net_file(net, suffix)


def grid_from_net(given: pandapowerNet, name: str, suffix: str, flow: str) -> Grid:
    net = _solved(given, name, flow)
    branches, windings = connections(net)
    all_units = units(net)
    kept, unsolved = _energised(net, branches, all_units)
    if promoted := unsolved if flow != "stored" else []:
        net.gen.loc[[unit.index for unit in promoted], "slack"] = True
        net = _solved(net, name, flow)
        (branches, windings), all_units = connections(net), units(net)
    buses = tuple(bus for bus in _buses(net) if bus.number in kept)
    left_out = _left_out(net, name, kept, all_units)
    left_out += [slack_note([unit.bus for unit in promoted])] if promoted else []
    live_units = tuple(unit for unit in all_units if unit.generator.bus in kept)
    return Grid(
        name,
        buses,
        tuple(branch for branch in branches if branch.from_bus in kept),
        tuple(unit.generator for unit in live_units),
        flow,
        (*FLOW_NOTES[flow], *left_out, *_notes(net, live_units)),
        NetSource(net, suffix, buses, live_units),
        windings=windings,
    )


def _solved(given: pandapowerNet, name: str, flow: str) -> pandapowerNet:
    """Return a solved copy, so that the user's net is never changed."""
    try:
        check_net(given, name)
        net = copy.deepcopy(given)
        if flow == "stored":
            _check_stored(net, name)
        elif not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
            raise InputError(f"{name} has no slack. Add an ext_grid, or set slack=True on a gen.")
        elif not converges(net, flow):
            raise no_solution(name, flow, pieces=1)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pandapower raises every kind of error on a faulty table
        raise InputError(
            f"pandapower cannot solve {name} ({type(error).__name__}: {error}). "
            "Find the faulty element with pandapower's diagnostic."
        ) from error
    return net


def _check_stored(net: pandapowerNet, name: str) -> None:
    for element in ("bus", *SIDES):
        if not net[element].index.isin(net[f"res_{element}"].index).all():
            raise no_stored_flows(name)
    if not any(result(net, element, f"p_{SIDES[element][0]}_mw").any() for element in SIDES):
        raise no_stored_flows(name)


def _energised(
    net: pandapowerNet, branches: Sequence[Branch], all_units: Sequence[NetUnit]
) -> tuple[set[int], list[Generator]]:
    """Return the buses of each piece that has a slack, or has both a machine and a load.

    pandapower leaves the second kind unsolved. The largest machine of each is returned too.
    """
    index = net.bus.index
    ends = index.get_indexer([bus for b in branches for bus in (b.from_bus, b.to_bus)])
    pieces = piece_labels(len(index), ends.reshape(-1, 2))
    online = [unit for unit in all_units if unit.generator.in_service]

    def with_any(buses: Collection[int]) -> np.ndarray:
        return np.isin(pieces, pieces[index.get_indexer(buses)])

    slack = with_any([unit.generator.bus for unit in online if unit.is_slack])
    machine = with_any([unit.generator.bus for unit in online if unit.generator.synchronous])
    load = with_any(index[bus_loads(net).to_numpy().real > 0])
    kept = net.bus.in_service.to_numpy(bool) & (slack | machine & load)
    unsolved = set(index[kept & ~_has_voltage(net)])
    machines = [u.generator for u in online if u.generator.synchronous]
    machines.sort(key=lambda unit: unit.p_max_mw)
    largest = {pieces[index.get_loc(unit.bus)]: unit for unit in machines if unit.bus in unsolved}
    return set(index[kept].tolist()), list(largest.values())


def _has_voltage(net: pandapowerNet) -> np.ndarray:
    return np.isfinite(result(net, "bus", "va_degree", np.nan))


def _left_out(
    net: pandapowerNet, name: str, kept: set[int], all_units: Sequence[NetUnit]
) -> list[str]:
    """Return notes on the buses in service that are not kept. Warn if they carry power."""
    index, notes = net.bus.index, []
    hosts = {unit.generator.bus for unit in all_units if unit.generator.in_service}
    used = index.isin(hosts) | (bus_loads(net).to_numpy() != 0)
    out = net.bus.in_service.to_numpy(bool) & ~index.isin(kept)
    fed = out & _has_voltage(net) & link_power(net).any()
    if (dead := out & ~fed).any():
        notes.append(f"Buses with no path to a slack are left out: {listed(index[dead].tolist())}.")
    if (dead & used).any():
        warnings.warn(
            f"In {name}, these buses have load or generation but no path to a slack, and are "
            f"left out: {listed(index[dead & used].tolist())}.",
            PaceWarning,
            stacklevel=3,
        )
    if fed.any():
        notes.append(
            "Buses fed only through a grid-forming DC converter are left out, and stay supplied: "
            f"{listed(index[fed].tolist())}. No AC branch joins them to the rest, so no split "
            "touches them. Their supply counts as a DC export of the island that sends it."
        )
    return notes


def _buses(net: pandapowerNet) -> list[Bus]:
    columns = net.bus.index, bus_loads(net), link_power(net), shunt_mw(net)
    places = net.bus.get("geo", [None] * len(net.bus))
    return [
        Bus(number, name, load.real, load.imag, _position(geo), link.real, link.imag, shunt)
        for name, geo, number, load, link, shunt in zip(
            names(net.bus), places, *(values.tolist() for values in columns), strict=True
        )
    ]


def _position(geo: Any) -> tuple[float, float] | None:
    """Read a GeoJSON point, or the first point of a busbar that is drawn as a line."""
    try:
        points = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
        x, y = map(float, (points[0] if isinstance(points[0], list | tuple) else points)[:2])
    except (TypeError, ValueError, LookupError):
        return None
    return (x, y) if math.isfinite(x + y) else None


def _notes(net: pandapowerNet, live_units: Sequence[NetUnit]) -> list[str]:
    notes = []
    if any(net[table].in_service.any() for table in DC_TABLES if table in net):
        notes.append(DC_LINE_NOTE)
    if (imbalance := coupler_imbalance(net)) > _BALANCE_TOLERANCE_MW:
        notes.append(
            f"Flows on bus-bus switches are uncertain by up to {imbalance:.3g} MW: "
            "pandapower's results do not balance at their buses."
        )
    if len(net.get("controller", ())):
        notes.append("Controllers are not run: taps and set points stay as they are in the net.")
    assumed = {unit.generator.element for unit in live_units if unit.limit_assumed}
    if "ext_grid" in assumed:
        notes.append("An ext_grid without max_p_mw is taken as unlimited.")
    if assumed - {"ext_grid"}:
        notes.append(
            "A unit without max_p_mw is limited to its present output, or a gen to its sn_mva."
        )
    return notes
