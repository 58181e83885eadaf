"""How an island's units and loads respond to an imbalance."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, RATE_A, SHIFT
from pypower.idx_bus import BUS_TYPE, PD, PQ, QD, REF
from pypower.idx_gen import GEN_STATUS, PG, PMAX, PMIN, QG, QMAX, QMIN, VG
from scipy import sparse
from scipy.optimize import linprog

from pace_pl.grid.network import Network

# A column added to the gen table: the MW that a unit consumes as load, such as a pump's.
DEMAND = 21

_WIDEST_ANGLE = 0.5  # radians across one branch
_OVERLOAD_PRICE = 20.0  # MW of redispatch for each MW of overload


@dataclass(frozen=True, eq=False)
class VoltageControl:
    """Hold which buses control their voltage, with their set points and MVAr limits."""

    slack: int
    holds: np.ndarray
    set_pu: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, network: Network) -> "VoltageControl":
        kinds, count = network.bus[:, BUS_TYPE], len(network.bus)
        active = _holds_voltage(network)
        at, gen = network.unit_buses[active], network.gen[active]
        set_pu = np.ones(count)
        set_pu[at] = gen[:, VG]
        least, most = (np.bincount(at, gen[:, limit], count) for limit in (QMIN, QMAX))
        holds = np.bincount(at, minlength=count) > 0
        return cls(int(np.argmax(kinds == REF)), holds, set_pu, least, most)


class Setting(NamedTuple):
    """Hold each unit's MW, the MVA of load served at each bus, and the MW that is unmet."""

    output: np.ndarray
    load: np.ndarray
    unmet: float


class _Stage(NamedTuple):
    """Hold one stage of a response: its `room` in MW, and what each MW does to a Setting."""

    room: float
    per_mw: Setting
    sheds: bool = True


class Response:
    """Describe how an island's units and loads move to cover an imbalance.

    The *effort* is the MW that the island must add, and is negative for a surplus. It is spent in
    stages, and each stage is used up before the next begins.

    To add power, units first rise in proportion to their headroom. Then the units that are loads do
    the same. Then every other load sheds the same share. A unit moves freely from `floor` to
    `ceiling`, and one that is a load can be shed from there to `p_max`.

    To remove power, units fall in proportion to their room above Pmin. Then negative loads are
    curtailed by the same share.

    Any effort that remains is `unmet`. `shed` is the share of each bus's load that is dropped
    before all this, to avoid voltage collapse.
    """

    def __init__(self, network: Network, shed: np.ndarray | float = 0.0) -> None:
        self.network, self.shed = network, np.full(len(network.bus), shed)
        self.shed_mw = float(demand_by_bus(network) @ self.shed)
        self.control, self._at = VoltageControl.of(network), network.unit_buses
        self.floor, self.ceiling, self.p_max = _limits(network, self.shed)
        load = network.bus[:, PD] + 1j * network.bus[:, QD]
        load = np.where(load.real > 0, load * (1 - shed), load)
        output = np.clip(network.gen[:, PG], self.floor, self.ceiling)
        self._start = Setting(output, load, 0.0)
        steady = np.where(network.online & ~_holds_voltage(network), network.gen[:, QG], 0)
        self._fixed = network.fixed + 1j * np.bincount(self._at, steady, len(load))
        consuming = network.gen[:, DEMAND] > 0
        spare = np.subtract(self.p_max, self.ceiling, np.zeros(len(output)), where=consuming)
        self._raising = self._stages([self.ceiling - output, spare], load * (load.real > 0))
        self._lowering = self._stages([output - self.floor], -load * (load.real < 0))

    def _stages(self, rooms: list[np.ndarray], load: np.ndarray) -> list[_Stage]:
        online, stages = self.network.online, []
        none = Setting(np.zeros(len(online)), np.zeros(len(load)), 0.0)
        for turn, room in enumerate(rooms):
            weights = np.isinf(room) if np.isinf(room).any() else room
            if weights.any():
                per_mw = none._replace(output=weights / weights.sum())
                stages.append(_Stage(room.sum(), per_mw, sheds=turn > 0))
        if total := load.real.sum():
            stages.append(_Stage(total, none._replace(load=-load / total)))
        return [*stages, _Stage(np.inf, Setting(online / online.sum(), none.load, 1.0))]

    def setting(self, effort: float) -> Setting:
        return self._follow(effort)[0]

    def injection(self, effort: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the MVA into each bus, without voltage-holding MVAr, and its slope in effort."""
        setting, stage = self._follow(effort)
        here, slope = (
            np.bincount(self._at, s.output, len(s.load)) - s.load for s in (setting, stage.per_mw)
        )
        return here + self._fixed, slope

    def _follow(self, effort: float) -> tuple[Setting, _Stage]:
        here, left = self._start, abs(effort)
        for stage in self._raising if effort >= 0 else self._lowering:
            room, per_mw, _ = stage
            used = np.copysign(min(left, room), effort)
            here = Setting(*(now + used * slope for now, slope in zip(here, per_mw, strict=True)))
            if left <= room:
                break
            left -= room
        return here, stage

    def stage(self, effort: float) -> int:
        """Return 0 if units alone cover this effort, 1 if loads must too, and 2 if it is unmet."""
        stage = self._follow(effort)[1]
        return 2 if stage.per_mw.unmet else int(stage.sheds)

    def effort_for(self, losses_mw: float) -> float:
        """Return the effort that balances the island, given its losses."""
        return losses_mw - float(self.injection(0)[0].real.sum())

    def adjusted(self, set_pu: np.ndarray, output: np.ndarray | None = None) -> "Response":
        """Return the response with new voltage set points, and new starting outputs if given."""
        gen = self.network.gen.copy()
        gen[:, VG] = np.where(self.control.holds[self._at], set_pu[self._at], gen[:, VG])
        if output is not None:
            gen[:, PG] = output
        return Response(replace(self.network, gen=gen), self.shed)

    def after_trips(self, effort: float) -> "Response | None":
        """Trip units until the rest can go as low as `effort` asks. Return None if none trips.

        A trip that leaves enough capacity comes first: the smallest that is enough alone, or else
        the largest. The last unit that holds voltage stays.
        """
        wanted = self._start.output.sum() + effort
        online, holds = self.network.online, _holds_voltage(self.network)
        while (surplus := self.floor[online].sum() - wanted) > 0:
            spare = ~holds | ((holds & online).sum() > 1)
            able = np.flatnonzero(online & (self.floor > 0) & spare)
            if not able.size:
                break
            ceiling = np.minimum(self.ceiling, abs(wanted))  # keeps the sums finite
            lack = np.maximum(wanted - (ceiling[online].sum() - ceiling[able]), 0).round(6)
            floor = self.floor[able]
            online[able[np.lexsort((abs(floor - surplus), floor < surplus, lack))[0]]] = False
        if (online == self.network.online).all():
            return None
        gen = self.network.gen.copy()
        gen[:, GEN_STATUS] = online
        return Response(replace(self.network, gen=gen).with_slacks(), self.shed)


def redispatch_by_dc_flow(response: Response, losses_mw: float) -> Response | None:
    """Return `response` starting from the nearest dispatch that overloads branches least.

    Sharing an imbalance by headroom can push more through a weak link than it can carry at any
    voltage. This linear programme on the DC flow needs no AC solution to start from. Its variables
    are the angles, each unit's MW up and down, and each branch's overload. The result is None if no
    unit can move.
    """
    network, effort = response.network, response.effort_for(losses_mw)
    closed = network.branch[:, BR_STATUS] > 0
    branch, ends = network.branch[closed], network.ends[closed]
    buses, units, branches = len(network.bus), len(network.gen), len(branch)
    if response.stage(effort) or network.online.sum() < 2 or not branches:
        return None
    impedance = np.copysign(np.hypot(branch[:, BR_R], branch[:, BR_X]), branch[:, BR_X])
    stiffness = network.base_mva / impedance
    rating = np.where(branch[:, RATE_A] > 0, branch[:, RATE_A], np.inf)
    limit = np.minimum(rating, _WIDEST_ANGLE * np.abs(stiffness))
    places = np.repeat(np.arange(branches), 2), ends.ravel()
    incidence = sparse.csr_array((np.tile([1.0, -1.0], branches), places), (branches, buses))
    flow, shifted = incidence * stiffness[:, None], -stiffness * np.radians(branch[:, SHIFT])
    hosts = sparse.coo_array(
        (np.ones(units), (network.unit_buses, np.arange(units))), (buses, units)
    )
    injection, output = response.injection(effort)[0].real, response.setting(effort).output
    rest = sparse.hstack([sparse.coo_array((branches, 2 * units)), -sparse.eye_array(branches)])
    room = np.concatenate([response.ceiling - output, output - response.floor]).clip(0)
    plan = linprog(
        np.repeat([0, 1, _OVERLOAD_PRICE], [buses, 2 * units, branches]),
        sparse.block_array([[flow, rest], [-flow, rest]]),
        np.append(limit - shifted, limit + shifted),
        sparse.hstack([incidence.T @ flow, -hosts, hosts, sparse.coo_array((buses, branches))]),
        injection - injection.mean() - incidence.T @ shifted,
        [(0, 0), *[(None, None)] * (buses - 1), *((0, mw) for mw in room), *[(0, None)] * branches],
    )
    if not plan.success:
        return None
    up, down = plan.x[buses : buses + 2 * units].reshape(2, units)
    return response.adjusted(response.control.set_pu, output + up - down)


def demand_by_bus(network: Network) -> np.ndarray:
    """Return the MW of load at each bus, including the units that are loads."""
    by_units = np.bincount(network.unit_buses, network.gen[:, DEMAND], len(network.bus))
    return network.bus[:, PD].clip(0) + by_units


def _limits(network: Network, shed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each unit's `floor`, `ceiling` and `p_max`, as `Response` describes them."""
    floor, p_max, demand = np.where(network.online, network.gen[:, [PMIN, PMAX, DEMAND]].T, 0)
    share = shed[network.unit_buses] * (demand > 0)
    ceiling = np.where(demand > 0, np.minimum(demand * (share - 1), p_max), p_max)
    return np.where(share > 0, ceiling, np.minimum(floor, ceiling)), ceiling, p_max


def _holds_voltage(network: Network) -> np.ndarray:
    return network.online & (network.bus[network.unit_buses, BUS_TYPE] != PQ)
