"""A pandapower net becomes a Grid, solved by pandapower."""

import copy
import json
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower
from pypower.idx_brch import PF

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.flows import DC_LINE_NOTE, FLOW_NOTES, listed, no_solution, no_stored_flows
from pace_pl.grid.model import Branch, Bus, Grid
from pace_pl.grid.nets.checks import check_net
from pace_pl.grid.nets.connections import (
    DC_TABLES,
    SIDES,
    connections,
    coupler_imbalance,
    names,
    result,
)
from pace_pl.grid.nets.injections import Unit, bus_loads, link_power, shunt_mw, units
from pace_pl.grid.nets.source import NetSource
from pace_pl.grid.network import piece_labels

_BALANCE_TOLERANCE_MW = 1e-3


def grid_from_net(given: Any, name: str, suffix: str, flow: str) -> Grid:
    net = _solved(given, name, flow)
    branches, windings = connections(net)
    loads, all_units = bus_loads(net), units(net)
    kept = _energised(net, branches, all_units)
    buses = tuple(bus for bus in _buses(net) if bus.number in kept)
    dead = [number for number in net.bus.index[net.bus.in_service].tolist() if number not in kept]
    hosts = {unit.generator.bus for unit in all_units if unit.generator.in_service}
    if lost := [number for number in dead if loads[number] or number in hosts]:
        warnings.warn(
            f"In {name}, these buses have load or generation but no path to a slack, and are "
            f"left out: {listed(lost)}.",
            PaceWarning,
            stacklevel=2,
        )
    live_units = tuple(unit for unit in all_units if unit.generator.bus in kept)
    return Grid(
        name,
        buses,
        tuple(branch for branch in branches if branch.from_bus in kept),
        tuple(unit.generator for unit in live_units),
        flow,
        (*FLOW_NOTES[flow], *_notes(net, dead, live_units)),
        NetSource(net, suffix, buses, live_units),
        windings=windings,
    )


def _solved(given: Any, name: str, flow: str) -> Any:
    """A solved copy: the user's net is never touched."""
    try:
        check_net(given, name)
        net = copy.deepcopy(given)
        if flow == "stored":
            _check_stored(net, name)
        elif not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
            raise InputError(f"{name} has no slack. Add an ext_grid, or set slack=True on a gen.")
        else:
            _run(net, name, flow)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pandapower raises every kind of error on a faulty table
        raise InputError(
            f"pandapower cannot solve {name} ({type(error).__name__}: {error}). "
            "Find the faulty element with pandapower's diagnostic."
        ) from error
    return net


def _run(net: Any, name: str, flow: str) -> None:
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
            return
    raise no_solution(name, flow, pieces=1)


def _check_stored(net: Any, name: str) -> None:
    for element in ("bus", *SIDES):
        if not net[element].index.isin(net[f"res_{element}"].index).all():
            raise no_stored_flows(name)
    if not any(result(net, element, f"p_{SIDES[element][0]}_mw").any() for element in SIDES):
        raise no_stored_flows(name)


def _energised(net: Any, branches: Sequence[Branch], all_units: Sequence[Unit]) -> set[int]:
    """The buses of each piece that has a slack, or has both a machine and a load.

    pandapower calls the second kind dead. It is kept, so that the grid is seen to be in pieces.
    """
    index = net.bus.index
    ends = index.get_indexer([bus for b in branches for bus in (b.from_bus, b.to_bus)])
    pieces = piece_labels(len(index), ends.reshape(-1, 2))
    online = [unit for unit in all_units if unit.generator.in_service]

    def with_any(buses: Any) -> np.ndarray:
        return np.isin(pieces, pieces[index.get_indexer(buses)])

    slack = with_any([unit.generator.bus for unit in online if unit.is_slack])
    machine = with_any([unit.generator.bus for unit in online if unit.generator.synchronous])
    load = with_any(index[bus_loads(net).to_numpy().real > 0])
    return set(index[net.bus.in_service.to_numpy(bool) & (slack | machine & load)].tolist())


def _buses(net: Any) -> list[Bus]:
    columns = net.bus.index, bus_loads(net), link_power(net), shunt_mw(net)
    places = net.bus.get("geo", [None] * len(net.bus))
    return [
        Bus(number, name, load.real, load.imag, _position(geo), link.real, link.imag, shunt)
        for name, geo, number, load, link, shunt in zip(
            names(net.bus), places, *(values.tolist() for values in columns), strict=True
        )
    ]


def _position(geo: Any) -> tuple[float, float] | None:
    """A GeoJSON point, or the first point of a bus bar drawn as a line."""
    try:
        points = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
        x, y = map(float, (points[0] if isinstance(points[0], list | tuple) else points)[:2])
    except (TypeError, ValueError, LookupError):
        return None
    return (x, y) if math.isfinite(x + y) else None


def _notes(net: Any, dead: list[int], live_units: Sequence[Unit]) -> list[str]:
    notes = []
    if dead:
        notes.append(f"Buses with no path to a slack are left out: {listed(dead)}.")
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
