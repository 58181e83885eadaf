"""Clear new violations by changing the units' MW and voltage set points.

Each round solves a linear programme on the AC equations at the present state, then the AC power
flow itself. Only a full AC solution is ever kept.
"""

from dataclasses import replace

import highspy
import numpy as np
from pypower.idx_brch import RATE_A
from scipy import sparse

from pace_pl.islanding.ac_check.baseline import OperatingLimits
from pace_pl.islanding.ac_check.power_flow import PowerFlow, State, factorise

_ROUNDS = 8
_PASSES = 8  # linear solves in one round; each adds the limits that the last one broke
_ROWS_PER_PASS = 60
_LEAST_EFFECT = 1e-3  # a smaller effect of a control on a row is left out
_LARGEST_STEP_PU = 0.04
_WORTHWHILE = 0.95  # a state is kept only if its score is below this share of the best so far
_PROGRESS = 0.99  # a round that leaves more than this share of the score has stalled
# Prices, where moving one unit by the mean output of a unit costs 1.
_SET_POINT_PRICE, _VOLTAGE_PRICE = 5.0, 500.0  # for each per unit
_OVERLOAD_PRICE, _REACTIVE_PRICE = 20.0, 500.0  # for each MVA, divided by that mean output
# Aim this far inside a limit, to leave room for what the linear model misses.
_INSIDE_PU, _INSIDE_PERCENT = 1e-3, 0.5


def relieve(flow: PowerFlow, limits: OperatingLimits, state: State) -> State:
    """Return the state with the least violation that is found. This never sheds load."""
    best, stalls = state, 0
    least = latest = _violation_score(flow, limits, state)
    for _ in range(_ROUNDS):
        if not least or stalls > 1:
            break
        try:
            start = _LinearModel(flow, limits, state).next_start()
        except RuntimeError:  # the Jacobian is singular at the very point of collapse
            break
        if start is None or (solved := flow.solve(start)) is None:
            break
        state, before, latest = solved, latest, _violation_score(flow, limits, solved)
        stalls += latest > _PROGRESS * before
        balanced = state.response.stage(state.effort) <= best.response.stage(best.effort)
        if balanced and latest < _WORTHWHILE * least:
            best, least, stalls = state, latest, 0
    return best


def _violation_score(flow: PowerFlow, limits: OperatingLimits, state: State) -> float:
    """Sum the percentage points past every limit, plus one for each limit that is passed."""
    size = np.abs(state.voltage)
    over = (flow.loading(state.voltage) - limits.allowed_percent).clip(0)
    outside = 100 * np.abs(size - size.clip(*limits.allowed_pu))
    reactive = 100 * abs(state.unmet_mvar) / flow.network.base_mva
    excess = np.concatenate([over, outside, [reactive]])
    return float(excess.sum() + np.count_nonzero(excess))


class _LinearModel:
    """Linearise the island's limits around one state.

    The controls are each unit's MW, then the voltage of each bus that holds one. The rows are each
    branch's loading, each bus's voltage, then the MVAr of each bus that holds voltage. All are
    scaled so that an excess of 1 costs as much as a move of 1.
    """

    def __init__(self, flow: PowerFlow, limits: OperatingLimits, state: State) -> None:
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
        """Return how far each control may go up, then how far down."""
        response, output = self._state.response, self._state.setting.output
        size, holding = np.abs(self._state.voltage), self._holding
        rise = (self._limits.high_pu - size)[holding].clip(0, _LARGEST_STEP_PU)
        fall = (size - self._limits.low_pu)[holding].clip(0, _LARGEST_STEP_PU)
        up, down = response.ceiling - output, output - response.floor
        if response.stage(self._state.effort):  # every unit is needed where it is
            up = down = np.zeros(len(output))
        return np.concatenate([up, rise, down, fall]).clip(0) / np.tile(self._unit, 2)

    def _excess(self, move: np.ndarray) -> np.ndarray:
        """Return how far past its limit each row would be after `move`."""
        return self._gradient @ self._factors.solve(self._inputs @ move) - self._room

    def next_start(self) -> State | None:
        """Return the state after the cheapest move, or None if no move is worth its price."""
        is_mw = np.arange(len(self._unit)) < len(self._state.response.floor)
        cheapest = _CheapestMove(self._bounds(), is_mw)
        move, rows = np.zeros(len(self._unit)), np.zeros(0, dtype=int)
        for _ in range(_PASSES):
            excess = self._excess(move)
            excess[rows] = 0
            worst = np.argsort(-excess)[:_ROWS_PER_PASS]
            if not (added := worst[excess[worst] > 1e-3 * self._inside[worst] + 1e-6]).size:
                break
            rows = np.append(rows, added)
            matrix = self._by_control(self._gradient[added].toarray())
            move = cheapest.within(matrix, (self._room - self._inside)[added])
        return self._moved(move) if np.abs(move).max() > 1e-6 else None

    def _moved(self, move: np.ndarray) -> State:
        state, holding, response = self._state, self._holding, self._state.response
        more_mw, more_pu = np.split(move * self._unit, [-len(holding)])
        size, set_pu = np.abs(state.voltage), response.control.set_pu.copy()
        size[holding] += more_pu
        # A bus at its reactive limit keeps its set point, unless the move takes it off that limit.
        limit = state.at_limit[holding]
        upper, lower = self._excess(move).reshape(2, -1)[:, -len(holding) :] > -1e-6
        stays = np.where(limit > 0, upper, lower) & (limit * (size - set_pu)[holding] <= 0)
        changed = holding[np.where(limit == 0, more_pu != 0, ~stays)]
        at_limit = state.at_limit.copy()
        set_pu[changed], at_limit[changed] = size[changed], 0
        if response.stage(state.effort):
            return replace(state, response=response.adjusted(set_pu), at_limit=at_limit)
        adjusted = response.adjusted(set_pu, state.setting.output + more_mw)
        return State(adjusted, state.voltage, 0.0, at_limit)


class _CheapestMove:
    """Minimise Σ|move| + Σ excess, with HiGHS.

    The changes in MW sum to zero, and the power flow adds the losses later. The columns are each
    control's move up, its move down, and then the excess of each row.
    """

    def __init__(self, bounds: np.ndarray, is_mw: np.ndarray) -> None:
        self._highs, self._controls = highspy.Highs(), len(is_mw)
        self._highs.silent()
        self._highs.setOptionValue("presolve", "off")
        self._add_columns(bounds)
        self._highs.addRow(0, 0, len(bounds), np.arange(len(bounds)), np.kron([1.0, -1.0], is_mw))

    def _add_columns(self, most: np.ndarray) -> None:
        columns = self._highs.getNumCol() + np.arange(len(most))
        self._highs.addVars(len(most), np.zeros(len(most)), most)
        self._highs.changeColsCost(len(most), columns, np.ones(len(most)))

    def within(self, matrix: np.ndarray, room: np.ndarray) -> np.ndarray:
        """Add the rows `matrix @ move ≤ room`, and solve again from the last solution."""
        rows, earlier = len(room), self._highs.getNumCol() - 2 * self._controls
        self._add_columns(np.full(rows, np.inf))
        matrix = np.where(np.abs(matrix) > _LEAST_EFFECT, matrix, 0)
        excess = -np.eye(rows, earlier + rows, earlier)
        new = sparse.csr_array(np.hstack([matrix, -matrix, excess]))
        unbounded = np.full(rows, -np.inf)
        self._highs.addRows(rows, unbounded, room, new.nnz, new.indptr[:-1], new.indices, new.data)
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return np.zeros(self._controls)
        up, down = np.reshape(self._highs.getSolution().col_value[: 2 * self._controls], (2, -1))
        return up - down
