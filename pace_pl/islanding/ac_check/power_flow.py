"""An AC power flow with a distributed slack and reactive limits.

PYPOWER puts the whole mismatch on one bus. After a split that is far past the unit's limits, and
often has no solution. Here one more unknown, the `effort` in MW, moves units and loads along a
`Response` until the island balances.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pypower.idx_brch import BR_STATUS, RATE_A
from pypower.idx_bus import GS, PD, VA, VM
from pypower.idx_gen import PG
from pypower.makeYbus import makeYbus
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pace_pl.grid.network import Network
from pace_pl.islanding.ac_check.dispatch import DEMAND, Response, Setting, VoltageControl

_ITERATIONS = 20
_PATIENCE = 4  # iterations without a smaller mismatch
_MAX_ANGLE_STEP, _MAX_VOLTAGE_STEP = 0.8, 0.2  # in one Newton step: radians, per unit
_LOWEST_PU, _HIGHEST_PU = 0.3, 1.7  # a solution outside this range is not physical
_RELEASING_ROUNDS = 12  # after these a bus stays at its limit, so that switching cannot cycle
_TOLERANCE_PU = 1e-6  # per unit


@dataclass(frozen=True, eq=False)
class State:
    """Hold a state of the island.

    `at_limit` is 1 or -1 where a bus is at its upper or lower MVAr limit, and so does not hold its
    voltage.
    """

    response: Response
    voltage: np.ndarray
    effort: float
    at_limit: np.ndarray
    unmet_mvar: float = 0.0

    @property
    def setting(self) -> Setting:
        return self.response.setting(self.effort)

    def dropped_mw(self) -> np.ndarray:
        """Return the load that each bus loses. It is negative for a curtailed negative load."""
        return self.response.network.bus[:, PD] - self.setting.load.real

    def lost_consumption_mw(self) -> np.ndarray:
        """Return the consumption that each unit loses, if it is a load."""
        output = np.minimum(self.setting.output, self.response.p_max.clip(max=0))
        return (self.response.network.gen[:, DEMAND] + output).clip(0)

    def shed_mw(self) -> float:
        return float(self.dropped_mw().clip(0).sum() + self.lost_consumption_mw().sum())


class PowerFlow:
    """Solve the AC equations of one network. Ratings limit current if `by_current`, else MVA."""

    def __init__(self, network: Network, *, by_current: bool) -> None:
        self.network, self._by_current = network, by_current
        base, self._ends = network.base_mva, network.ends
        admittance, *into_ends = map(sparse.csr_array, makeYbus(base, network.bus, network.branch))
        self._admittance, self._entries = admittance, admittance.tocoo()
        self._into_ends = sparse.vstack(into_ends, "csr")
        # Rounding alone leaves a mismatch in proportion to the largest admittance.
        self._tolerance = max(1e-8, 16 * np.finfo(float).eps * abs(admittance.data).max(initial=0))
        rating = network.branch[:, RATE_A]
        rated = (rating > 0) & (network.branch[:, BR_STATUS] > 0)
        self._percent = np.divide(100 * base, rating, np.zeros(len(rating)), where=rated)

    @property
    def stored_voltage(self) -> np.ndarray:
        bus = self.network.bus
        return np.where(bus[:, VM] > 0, bus[:, VM], 1) * np.exp(1j * np.radians(bus[:, VA]))

    @cached_property
    def idle_voltage(self) -> np.ndarray:
        """Return a flat start, with the angles that phase shifts alone would give."""
        idle = self.network.copy()
        idle.bus[:, [PD, GS, VA]] = idle.gen[:, PG] = idle.fixed[:] = 0
        return np.exp(1j * np.radians((idle.solve(dc=True) or idle).bus[:, VA]))

    def power(self, voltage: np.ndarray) -> np.ndarray:
        """Return the MVA that each bus sends into its branches and shunts."""
        return voltage * (self._admittance @ voltage).conj() * self.network.base_mva

    def holding_mvar(self, state: State) -> np.ndarray:
        """Return the MVAr that the units at each bus give to hold its voltage."""
        return (self.power(state.voltage) - state.response.injection(state.effort)[0]).imag

    def loading(self, voltage: np.ndarray) -> np.ndarray:
        """Return each branch's loading in percent at its busier end, or 0 if it is unrated."""
        return self._end_loadings(voltage).max(axis=0)

    def _end_loadings(self, voltage: np.ndarray) -> np.ndarray:
        currents = np.abs(self._into_ends @ voltage).reshape(2, -1)
        return currents * self._percent * (1 if self._by_current else abs(voltage)[self._ends.T])

    def balance(self, response: Response, voltage: np.ndarray) -> State | None:
        """Solve for the steady state from these voltages, tripping units if a surplus needs it."""
        losses = float(self.power(voltage).real.sum())
        response = response.after_trips(response.effort_for(losses)) or response
        while True:
            start = State(response, voltage, response.effort_for(losses), np.zeros(len(voltage)))
            state = self.solve(start)
            # The true losses may call for another trip.
            if state is None or (fewer := response.after_trips(state.effort)) is None:
                return state
            response = fewer

    def solve(self, start: State) -> State | None:
        """Return the steady state, or None if there is none even without reactive limits.

        If enforcing a limit leaves no solution, the MVAr past the limits is reported as unmet.
        """
        control, state, rounds = start.response.control, self._newton(start), 0
        while state is not None:
            mvar = self.holding_mvar(state)
            beyond = np.where(control.holds, mvar - np.clip(mvar, control.least, control.most), 0)
            beyond[np.abs(beyond) < _TOLERANCE_PU * self.network.base_mva] = 0
            at_limit = _switched(state, control, beyond, release=rounds < _RELEASING_ROUNDS)
            settled = (at_limit == state.at_limit).all()
            following = None if settled else self._newton(replace(state, at_limit=at_limit))
            if following is None:
                unmet = np.copysign(np.abs(beyond).sum(), beyond.sum())
                return replace(state, unmet_mvar=float(unmet))
            state, rounds = following, rounds + 1
        return None

    def _newton(self, start: State) -> State | None:
        count, base, limit = len(start.voltage), self.network.base_mva, start.at_limit
        control, effort = start.response.control, start.effort
        held = control.holds & (limit == 0)
        mvar = np.where(limit > 0, control.most, np.where(limit < 0, control.least, 0))
        size, angle = np.where(held, control.set_pu, abs(start.voltage)), np.angle(start.voltage)
        errors: list[float] = []
        for _ in range(_ITERATIONS):
            voltage = size * np.exp(1j * angle)
            injection, slope = start.response.injection(effort)
            excess = (self.power(voltage) - injection - 1j * mvar) / base
            mismatch = np.concatenate([excess.real, np.where(held, 0, excess.imag)])
            errors.append(np.abs(mismatch).max())
            if errors[-1] < self._tolerance:
                return State(start.response, voltage, effort, limit)
            if len(errors) - np.argmin(errors) > _PATIENCE:
                return None
            try:
                step = -factorise(self.jacobian(voltage, slope, control.slack), held).solve(
                    mismatch
                )
            except RuntimeError:  # SuperLU raises this for a singular matrix
                return None
            more, step[control.slack] = step[control.slack] * base, 0
            turn, rise = step[:count], step[count:]
            across = np.abs(np.diff(turn[self._ends])).max(initial=0)
            share = 1 / max(1, across / _MAX_ANGLE_STEP, np.abs(rise).max() / _MAX_VOLTAGE_STEP)
            angle, size, effort = angle + share * turn, size + share * rise, effort + share * more
            if not _LOWEST_PU < size.min() <= size.max() < _HIGHEST_PU:
                return None
        return None

    def jacobian(self, voltage: np.ndarray, slope: np.ndarray, slack: int) -> sparse.coo_array:
        """Return ∂(P, Q)/∂(angle, magnitude), per unit. The effort replaces the slack's angle."""
        count, entries = len(voltage), self._entries
        buses = np.arange(count)
        row, column = np.append(entries.row, buses), np.append(entries.col, buses)
        mutual = voltage[entries.row] * (entries.data * voltage[entries.col]).conj()
        own = self.power(voltage) / self.network.base_mva
        by_angle = 1j * np.append(-mutual, own) * (column != slack)
        by_size = np.append(mutual, own) / np.abs(voltage)[column]
        rows = np.concatenate([row, row, buses])
        columns = np.concatenate([column, column + count, np.full(count, slack)])
        values = np.concatenate([by_angle, by_size, -slope])
        places = np.append(rows, rows + count), np.tile(columns, 2)
        return sparse.coo_array((np.append(values.real, values.imag), places), (2 * count,) * 2)

    def loading_gradient(self, voltage: np.ndarray, slack: int) -> sparse.csr_array:
        """Return the gradient of `loading` in the Jacobian's variables.

        It follows from d ln|I| = Re Σ (y·V / I)·(j·dθ + dV / V).
        """
        loadings, branches = self._end_loadings(voltage), np.arange(len(self._ends))
        side = loadings.argmax(axis=0)
        into = self._into_ends[side * len(branches) + branches]
        current = into @ voltage
        shares = into * voltage / np.where(current == 0, 1, current)[:, None]
        if not self._by_current:
            places = branches, self._ends[branches, side]
            shares = shares + sparse.coo_array((np.ones(len(branches)), places), shares.shape)
        by_angle = -shares.imag * (np.arange(len(voltage)) != slack)
        relative = sparse.hstack([by_angle, shares.real / np.abs(voltage)])
        return sparse.csr_array(relative * loadings.max(axis=0)[:, None])


def factorise(jacobian: sparse.coo_array, held: np.ndarray) -> SuperLU:
    """Return the LU factors, with each `held` bus's Q equation replaced by a fixed voltage."""
    pinned = np.flatnonzero(held) + len(held)
    kept = np.append(np.ones(len(held), dtype=bool), ~held)[jacobian.row] & (jacobian.data != 0)
    places = np.append(jacobian.row[kept], pinned), np.append(jacobian.col[kept], pinned)
    values = np.append(jacobian.data[kept], np.ones(len(pinned)))
    # A grid's factors are too sparse to gain from SuperLU's blocking.
    matrix = sparse.csc_array((values, places), jacobian.shape)
    return splu(matrix, diag_pivot_thresh=0.01, relax=1, panel_size=1)


def _switched(
    state: State, control: VoltageControl, beyond: np.ndarray, *, release: bool
) -> np.ndarray:
    """Fix buses at the MVAr limits that they passed, and free those that can hold voltage."""
    at_limit = np.where(beyond, np.sign(beyond), state.at_limit)
    if release:
        at_limit[state.at_limit * (np.abs(state.voltage) - control.set_pu) > _TOLERANCE_PU] = 0
    if at_limit[control.holds].all():
        # Some bus must set the voltage: those with room in the direction wanted, or the slack.
        with_room = (at_limit * beyond.sum() < 0) & (control.most > control.least)
        at_limit[with_room if release and with_room.any() else control.slack] = 0
    return at_limit
