"""The search for an island's operating point: balance it, save it from collapse, relieve it."""

from dataclasses import replace

import numpy as np
from pypower.idx_gen import GEN_STATUS

from pace_pl.islanding.checks.baseline import Limits
from pace_pl.islanding.checks.dispatch import Response
from pace_pl.islanding.checks.flow import PowerFlow, State
from pace_pl.islanding.checks.relief import relieve
from pace_pl.islanding.checks.steering import steered

# Not round numbers: those put a textbook case on its very point of collapse, which is singular.
_TRIAL_SHARES = (0, 0.061, 0.233, 0.487, 0.739, 0.941)
_SHARE_STEP = 1 / 128
_RESTORATIONS = 4


def operate(flow: PowerFlow, limits: Limits) -> tuple[State, State] | None:
    """The island's first solved state and its final one; None if no shedding gives it one."""
    short = None
    for share in _TRIAL_SHARES:
        first = _first_state(flow, Response(flow.network, share))
        if first is None:
            continue
        relieved = relieve(flow, limits, first)
        if _stands(relieved):
            return first, _restored(flow, limits, first, relieved)
        short = short or (first, relieved)
    return short


def _stands(state: State) -> bool:
    """At full load a surplus of MVAr counts as standing, since shedding would only add to it."""
    return not state.unmet_mvar or (state.unmet_mvar < 0 and not state.response.shed)


def _first_state(flow: PowerFlow, response: Response) -> State | None:
    voltage = flow.stored_voltage
    if state := _balanced(flow, response, voltage):
        return state
    other = steered(response, float(flow.power(voltage).real.sum()))
    return _balanced(flow, other, voltage) if other else None


def _balanced(flow: PowerFlow, response: Response, voltage: np.ndarray) -> State | None:
    losses = float(flow.power(voltage).real.sum())
    response = response.after_trips(response.effort_for(losses)) or response
    while True:
        start = State(response, voltage, response.effort_for(losses), np.zeros(len(voltage)))
        state = flow.solve(start)
        # The true losses may call for another trip.
        if state is None or (fewer := response.after_trips(state.effort)) is None:
            return state
        response = fewer


def _restored(flow: PowerFlow, limits: Limits, first: State, relieved: State) -> State:
    """Give back as much load as the island will carry, relieve it, and try again."""
    state, origins = relieved, [relieved] + [first] * (first is not relieved and _stands(first))
    for _ in range(_RESTORATIONS):
        heavier = min((_heaviest(flow, s) for s in origins), key=lambda s: s.response.shed)
        if heavier is state:
            break
        state = relieve(flow, limits, heavier)
        origins = [state]
    return state


def _heaviest(flow: PowerFlow, state: State) -> State:
    """Bisect for the least share of load to shed with these set points."""
    gen = state.response.network.gen.copy()
    gen[:, GEN_STATUS] = flow.network.gen[:, GEN_STATUS]  # more load may need fewer trips
    network, too_little, share = replace(flow.network, gen=gen), 0.0, 0.0
    while state.response.shed - too_little > (_SHARE_STEP if share else 0):
        trial = _balanced(flow, Response(network, share), state.voltage)
        if trial is not None and _stands(trial):
            state = trial
        else:
            too_little = share
        share = (too_little + state.response.shed) / 2
    return state
