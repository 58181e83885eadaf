"""The search for an island's operating point: balance it, save it from collapse, relieve it."""

from collections.abc import Iterator

import numpy as np

from pace_pl.grid.network import Network
from pace_pl.islanding.ac_check.baseline import Limits
from pace_pl.islanding.ac_check.dispatch import DEMAND, Response
from pace_pl.islanding.ac_check.flow import PowerFlow, State
from pace_pl.islanding.ac_check.relief import relieve
from pace_pl.islanding.ac_check.shedding import least_shed, stands
from pace_pl.islanding.ac_check.steering import steered

# Not round numbers: those put a textbook case on its very point of collapse, which is singular.
_TRIAL_SHARES = (0.061, 0.233, 0.487, 0.739, 0.941)
_CONSUMER_SHARES = (0.487, 0.941, 1.0)


def operate(flow: PowerFlow, limits: Limits, rescue: bool = True) -> tuple[State, State] | None:
    """The island's first solved state and its final one; None if no shedding gives it one."""
    short = None
    for share in _trial_sheddings(flow.network) if rescue else [0]:
        first = _first_state(flow, Response(flow.network, share))
        if first is None:
            continue
        relieved = relieve(flow, limits, first)
        if stands(relieved):
            return first, least_shed(flow, limits, first, relieved) if np.any(share) else relieved
        short = short or (first, relieved)
    return short


def _trial_sheddings(network: Network) -> Iterator[np.ndarray | float]:
    """Nothing; then only the buses of units that are loads; then every bus by the same share."""
    yield 0
    consuming = np.bincount(network.unit_buses, network.gen[:, DEMAND], len(network.bus)) > 0
    if consuming.any():
        yield from (consuming * share for share in _CONSUMER_SHARES)
    yield from _TRIAL_SHARES


def _first_state(flow: PowerFlow, response: Response) -> State | None:
    voltage = flow.stored_voltage
    if state := flow.balance(response, voltage):
        return state
    other = steered(response, float(flow.power(voltage).real.sum()))
    state = flow.balance(other, voltage) if other else None
    # The stored angles may carry power that only another island wanted.
    return state or flow.balance(response, flow.idle_voltage)
