"""Find an island's steady state: balance it, shed load if it collapses, and clear violations.

An island that collapses first sheds a trial share, and then gets back as much load as it can carry.
Every trial is a full AC power flow, so a poor sensitivity costs time but never gives a wrong state.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pypower.idx_bus import PD, QD
from pypower.idx_gen import GEN_STATUS

from pace_pl.grid.network import Network
from pace_pl.islanding.ac_check.baseline import OperatingLimits
from pace_pl.islanding.ac_check.dispatch import (
    DEMAND,
    Response,
    demand_by_bus,
    redispatch_by_dc_flow,
)
from pace_pl.islanding.ac_check.power_flow import PowerFlow, State, factorise
from pace_pl.islanding.ac_check.relief import relieve

# The shares of load to try shedding. Round numbers can put a textbook case exactly on its point of
# collapse, where the Jacobian is singular.
_TRIAL_SHARES = (0.061, 0.233, 0.487, 0.739, 0.941)
_CONSUMER_SHARES = (0.487, 0.941, 1.0)  # at the buses of units that are loads

_RESTORATIONS = 4  # rounds of giving load back and clearing violations
_HALVINGS = 6  # steps of one bisection
_MOVES = 8  # times that shedding is moved to better buses
_MOVED_SHARES = (1, 1 / 2, 1 / 4)  # how much of it to try moving
_WORTHWHILE = 0.98  # a round that leaves more than this share of the shedding is the last


def find_steady_state(
    flow: PowerFlow, limits: OperatingLimits, rescue: bool = True
) -> tuple[State, State] | None:
    """Return the island's first solved state and its final one, or None if it has no solution."""
    short = None
    for share in _trial_sheddings(flow.network) if rescue else [0]:
        first = _first_state(flow, Response(flow.network, share))
        if first is None:
            continue
        relieved = relieve(flow, limits, first)
        if _carries_its_load(relieved):
            return first, _minimise_shedding(flow, limits, first, relieved) if np.any(
                share
            ) else relieved
        short = short or (first, relieved)
    return short


def _trial_sheddings(network: Network) -> Iterator[np.ndarray | float]:
    """Yield the shares to try: none, then at units that are loads, then at every bus."""
    yield 0
    consuming = np.bincount(network.unit_buses, network.gen[:, DEMAND], len(network.bus)) > 0
    if consuming.any():
        yield from (consuming * share for share in _CONSUMER_SHARES)
    yield from _TRIAL_SHARES


def _first_state(flow: PowerFlow, response: Response) -> State | None:
    voltage = flow.stored_voltage
    if state := flow.balance(response, voltage):
        return state
    other = redispatch_by_dc_flow(response, float(flow.power(voltage).real.sum()))
    state = flow.balance(other, voltage) if other else None
    # The stored angles may carry power that only another island wanted.
    return state or flow.balance(response, flow.idle_voltage)


def _carries_its_load(state: State) -> bool:
    """Return whether no MVAr is unmet. At full load a surplus is fine: shedding would add to it."""
    return not state.unmet_mvar or (state.unmet_mvar < 0 and not state.response.shed_mw)


def _minimise_shedding(
    flow: PowerFlow, limits: OperatingLimits, first: State, relieved: State
) -> State:
    """Give back as much load as the island can carry, clear violations, and repeat."""
    state = relieved
    origins = [relieved] + [first] * (first is not relieved and _carries_its_load(first))
    for _ in range(_RESTORATIONS):
        heavier = min((_restore_load(flow, origin) for origin in origins), key=State.shed_mw)
        if heavier is state:
            break
        before, state = state, relieve(flow, limits, heavier)
        if state.shed_mw() > _WORTHWHILE * before.shed_mw():
            break
        origins = [state]
    return state


def _restore_load(flow: PowerFlow, state: State) -> State:
    """Reduce the shedding at these set points: scale it down, move it, and repeat."""
    state = _scale_shedding_down(flow, state)
    for _ in range(_MOVES):
        moved = _move_shedding(flow, state) if state.response.shed_mw else None
        if moved is None:
            break
        before, state = state, min(state, _scale_shedding_down(flow, moved), key=State.shed_mw)
        if state.shed_mw() > _WORTHWHILE * before.shed_mw():
            break
    return state


def _try_shedding(flow: PowerFlow, state: State, shares: np.ndarray) -> State | None:
    """Return the state with each bus shedding `shares`, or None if the island collapses."""
    gen = state.response.network.gen.copy()
    gen[:, GEN_STATUS] = flow.network.gen[:, GEN_STATUS]  # more load may need fewer trips
    trial = flow.balance(Response(replace(flow.network, gen=gen), shares), state.voltage)
    return trial if trial is not None and _carries_its_load(trial) else None


def _scale_shedding_down(flow: PowerFlow, state: State) -> State:
    """Bisect for the least multiple of the present shedding."""
    shares, too_little, enough = state.response.shed, 0.0, 1.0
    if not state.response.shed_mw:
        return state
    if whole := _try_shedding(flow, state, 0 * shares):
        return whole
    for _ in range(_HALVINGS):
        scale = (too_little + enough) / 2
        if trial := _try_shedding(flow, state, scale * shares):
            state, enough = trial, scale
        else:
            too_little = scale
    return state


def _move_shedding(flow: PowerFlow, state: State) -> State | None:
    """Shed the same MW in total, but more of it at the buses where each MW helps most."""
    try:
        order = np.argsort(-_relief_per_mw(flow, state), kind="stable")
    except RuntimeError:  # the Jacobian is singular at the very point of collapse
        return None
    load = demand_by_bus(flow.network)
    order, present = order[load[order] > 0], state.response.shed
    aimed = np.zeros(len(load))
    left = state.response.shed_mw - (np.cumsum(load[order]) - load[order])
    aimed[order] = (left / load[order]).clip(0, 1)
    trials = (
        _try_shedding(flow, state, present + part * (aimed - present)) for part in _MOVED_SHARES
    )
    return next(filter(None, trials), None)


def _relief_per_mw(flow: PowerFlow, state: State) -> np.ndarray:
    """Return the MVAr that the units save for each MW shed at each bus.

    Units near their limit count most. Near the point of collapse, this becomes the normal to the
    boundary of the loads that have a solution.
    """
    control, bus, base = state.response.control, flow.network.bus, flow.network.base_mva
    held = control.holds & (state.at_limit == 0)
    room = (control.most - flow.holding_mvar(state)).clip(0, base)
    scarcity = held / (room + 0.01 * base)
    slope = state.response.injection(state.effort)[1]
    jacobian = flow.jacobian(state.voltage, slope, control.slack)
    demand = jacobian.T @ np.append(np.zeros(len(bus)), scarcity)
    by_mw, by_mvar = factorise(jacobian, held).solve(demand, "T").reshape(2, -1)
    mvar_per_mw = np.divide(bus[:, QD], bus[:, PD], np.zeros(len(bus)), where=bus[:, PD] > 0)
    return mvar_per_mw * np.where(held, scarcity, -by_mvar) - by_mw
