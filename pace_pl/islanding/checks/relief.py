"""Clearing new violations with the units alone: their MW and their voltage set points.

Each round solves a linear programme on the AC equations at the present state, then the AC power
flow itself. Only a full AC solution is ever kept.
"""

from dataclasses import replace

import numpy as np
from pypower.idx_brch import RATE_A
from scipy import sparse
from scipy.optimize import linprog

from pace_pl.islanding.checks.baseline import Limits
from pace_pl.islanding.checks.flow import PowerFlow, State, factorise

_ROUNDS = 8
_PASSES = 8  # of the programme in one round; each adds the limits that the last one broke
_ROWS_A_PASS = 60
_LARGEST_STEP_PU = 0.04
_WORTHWHILE = 0.95  # a round must cut the badness to this share of the best so far
# Prices, where moving one unit by the mean output of a unit costs 1.
_SET_POINT_PRICE, _VOLTAGE_PRICE = 5.0, 500.0  # for each per unit
_OVERLOAD_PRICE, _REACTIVE_PRICE = 20.0, 500.0  # for each mean output of MVA
# Aim this far inside a limit, to leave room for what the linear model misses.
_INSIDE_PU, _INSIDE_PERCENT = 1e-3, 0.5


def relieve(flow: PowerFlow, limits: Limits, state: State) -> State:
    """The best state found. It serves no less load than `state`, unless that one already sheds."""
    best, setbacks = state, 0
    for _ in range(_ROUNDS):
        if not (least := _badness(flow, limits, best)) or setbacks > 1:
            break
        start = _Programme(flow, limits, state).next_start()
        if start is None or (solved := flow.solve(start)) is None:
            break
        state = solved
        balanced = state.response.measure(state.effort) <= best.response.measure(best.effort)
        if balanced and _badness(flow, limits, state) < _WORTHWHILE * least:
            best, setbacks = state, 0
        else:
            setbacks += 1
    return best


def _badness(flow: PowerFlow, limits: Limits, state: State) -> float:
    """Percentage points past every limit, and one more for each limit that is passed."""
    size = np.abs(state.voltage)
    over = (flow.loading(state.voltage) - limits.allowed_percent).clip(0)
    outside = 100 * np.abs(size - size.clip(*limits.allowed_pu))
    reactive = 100 * abs(state.unmet_mvar) / flow.network.base_mva
    excess = np.concatenate([over, outside, [reactive]])
    return float(excess.sum() + np.count_nonzero(excess))


class _Programme:
    """The controls are each unit's MW, then each holding bus's voltage.

    The rows are each branch's loading, each bus's voltage, then each holding bus's MVAr. All are
    scaled so that an excess of 1 costs as much as a move of 1.
    """

    def __init__(self, flow: PowerFlow, limits: Limits, state: State) -> None:
        self._flow, self._limits, self._state = flow, limits, state
        control, output = state.response.control, state.setting.output
        base, count = flow.network.base_mva, len(state.voltage)
        self._typical = np.abs(output).sum() / state.response.network.online.sum() or base
        self._holding = np.flatnonzero(control.holds)
        self._unit = np.repeat(
            [self._typical, 1 / _SET_POINT_PRICE], [len(output), len(self._holding)]
        )
        per_unit = self._unit / np.repeat([base, 1], [len(output), len(self._holding)])
        places = np.append(flow.network.unit_buses, count + self._holding), np.arange(len(per_unit))
        self._inputs = sparse.csr_array((per_unit, places), (2 * count, len(per_unit)))
        slope = state.response.injection(state.effort)[1]
        jacobian = flow.jacobian(state.voltage, slope, control.slack)
        self._factors = factorise(jacobian, control.holds)
        self._set_rows(jacobian.tocsr()[count + self._holding] * base)

    def _set_rows(self, by_mvar: sparse.csr_array) -> None:
        flow, state, holding = self._flow, self._state, self._holding
        control, count = state.response.control, len(state.voltage)
        allowed, (low, high) = self._limits.allowed_percent, self._limits.allowed_pu
        sizes = len(allowed), count, len(holding)
        price = np.repeat([0, _VOLTAGE_PRICE, _REACTIVE_PRICE / self._typical], sizes)
        rating = np.nan_to_num(flow.network.branch[:, RATE_A], posinf=0).clip(0)
        price[: sizes[0]] = _OVERLOAD_PRICE * rating / 100 / self._typical
        by_loading = flow.loading_gradient(state.voltage, control.slack)
        gradient = sparse.vstack([by_loading, sparse.eye_array(count, 2 * count, k=count), by_mvar])
        mvar = flow.holding_mvar(state)[holding]
        now = np.concatenate([flow.loading(state.voltage), np.abs(state.voltage), mvar])
        lower = np.concatenate([np.full(sizes[0], -np.inf), low, control.least[holding]])
        upper = np.concatenate([allowed, high, control.most[holding]])
        # Each row appears twice, as `gradient @ change ≤ room`: for its upper and its lower limit.
        scaled = sparse.diags_array(price) @ gradient
        self._gradient = sparse.vstack([scaled, -scaled], "csr")
        self._room = np.nan_to_num(
            np.append(upper - now, now - lower) * np.tile(price, 2), nan=np.inf
        )
        self._inside = np.tile(price * np.repeat([_INSIDE_PERCENT, _INSIDE_PU, 0], sizes), 2)

    def _by_control(self, gradient: np.ndarray) -> np.ndarray:
        return (self._inputs.T @ self._factors.solve(gradient.T, "T")).T

    def _bounds(self) -> np.ndarray:
        """How far each control may go up, then how far down."""
        response, output = self._state.response, self._state.setting.output
        size, holding = np.abs(self._state.voltage), self._holding
        rise = (self._limits.high_pu - size)[holding].clip(0, _LARGEST_STEP_PU)
        fall = (size - self._limits.low_pu)[holding].clip(0, _LARGEST_STEP_PU)
        up, down = response.ceiling - output, output - response.floor
        if response.measure(self._state.effort):  # every unit is needed where it is
            up = down = np.zeros(len(output))
        return np.concatenate([up, rise, down, fall]).clip(0) / np.tile(self._unit, 2)

    def next_start(self) -> State | None:
        """Where the cheapest move leads, or None if no move is worth its price."""
        move, rows = np.zeros(len(self._unit)), np.zeros(0, dtype=int)
        matrix = np.zeros((0, len(move)))
        for _ in range(_PASSES):
            excess = self._gradient @ self._factors.solve(self._inputs @ move) - self._room
            excess[rows] = 0
            worst = np.argsort(-excess)[:_ROWS_A_PASS]
            if not (added := worst[excess[worst] > 1e-3 * self._inside[worst] + 1e-6]).size:
                break
            rows = np.append(rows, added)
            matrix = np.vstack([matrix, self._by_control(self._gradient[added].toarray())])
            move = self._cheapest(matrix, (self._room - self._inside)[rows])
        return self._moved(move * self._unit) if np.abs(move).max() > 1e-6 else None

    def _cheapest(self, matrix: np.ndarray, room: np.ndarray) -> np.ndarray:
        """Least Σ|move| + Σ excess. The units' MW add up to nothing; the power flow adds losses."""
        controls, rows = len(self._unit), len(room)
        is_mw = 1.0 * (np.arange(controls) < len(self._state.response.floor))
        most = np.append(self._bounds(), np.full(rows, np.inf))
        plan = linprog(
            np.ones(len(most)),
            np.hstack([matrix, -matrix, -np.eye(rows)]),
            room,
            [np.concatenate([is_mw, -is_mw, np.zeros(rows)])],
            [0],
            bounds=np.column_stack([np.zeros(len(most)), most]),
            options={"presolve": False},
        )
        if not plan.success:
            return np.zeros(controls)
        return plan.x[:controls] - plan.x[controls : 2 * controls]

    def _moved(self, move: np.ndarray) -> State:
        state, holding = self._state, self._holding
        response, (more_mw, more_pu) = state.response, np.split(move, [-len(holding)])
        size, set_pu = np.abs(state.voltage), response.control.set_pu.copy()
        size[holding] += more_pu
        # A bus that is at its limit keeps its set point, unless the move takes it off that limit.
        mvar = self._gradient @ self._factors.solve(self._inputs @ (move / self._unit)) - self._room
        upper, lower = mvar.reshape(2, -1)[:, -len(holding) :] > -1e-6
        stays = np.where(state.at_limit[holding] > 0, upper, lower) & (state.at_limit[holding] != 0)
        stays &= state.at_limit[holding] * (size - set_pu)[holding] <= 0
        changed = holding[~stays & ((more_pu != 0) | (state.at_limit[holding] != 0))]
        set_pu[changed] = size[changed]
        at_limit = state.at_limit.copy()
        at_limit[changed] = 0
        if response.measure(state.effort):
            return replace(state, response=response.adjusted(set_pu), at_limit=at_limit)
        adjusted = response.adjusted(set_pu, state.setting.output + more_mw)
        return State(adjusted, state.voltage, 0.0, at_limit)
