"""The state of the grid before the split, which decides whether a violation is new."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from pypower.idx_brch import BR_R, BR_X
from pypower.idx_bus import VM, VMAX, VMIN
from pypower.idx_gen import PG, PMAX, QG, QMAX, QMIN

from pace_pl.grid.model import Grid
from pace_pl.grid.network import INNER_NODE, LEAST_REACTANCE, Network
from pace_pl.islanding.ac_check.power_flow import PowerFlow

# A smaller excess over a limit is taken as rounding error.
_ROUNDING_PU, _ROUNDING_PERCENT = 1e-4, 0.01
# An earlier violation that grows by more than this counts as new.
_WORSE_PU, _WORSE_PERCENT = 0.01, 2.0


@dataclass(frozen=True, eq=False)
class OperatingLimits:
    """Hold each bus's voltage band, and the voltages and loadings before the split (or NaN)."""

    low_pu: np.ndarray
    high_pu: np.ndarray
    before_pu: np.ndarray
    before_percent: np.ndarray

    def part(self, buses: np.ndarray, branches: np.ndarray) -> "OperatingLimits":
        by_bus = self.low_pu[buses], self.high_pu[buses], self.before_pu[buses]
        return OperatingLimits(*by_bus, self.before_percent[branches])

    def outside(self, size: np.ndarray) -> np.ndarray:
        """Return how far each voltage is above its band: negative below it, and 0 inside it."""
        beyond = size - np.clip(size, self.low_pu, self.high_pu)
        return np.where(np.abs(beyond) > _ROUNDING_PU, beyond, 0)

    @property
    def allowed_pu(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the voltages between which each bus has no new violation."""
        before, side = self.before_pu, self.outside(self.before_pu)
        low = np.where(side < 0, before - _WORSE_PU, self.low_pu - _ROUNDING_PU)
        return low, np.where(side > 0, before + _WORSE_PU, self.high_pu + _ROUNDING_PU)

    def newly_outside(self, size: np.ndarray) -> np.ndarray:
        return size != size.clip(*self.allowed_pu)

    @staticmethod
    def overloaded(percent: np.ndarray) -> np.ndarray:
        return percent > 100 + _ROUNDING_PERCENT

    @property
    def allowed_percent(self) -> np.ndarray:
        """Return the loading above which each branch has a new overload."""
        before = self.before_percent
        return np.where(self.overloaded(before), before + _WORSE_PERCENT, 100 + _ROUNDING_PERCENT)


@dataclass(frozen=True, eq=False)
class Baseline:
    """Hold the network before the split, and the limits that its islands must keep.

    `widened` marks the units whose reactive limits were widened to include their earlier output.
    """

    network: Network
    limits: OperatingLimits
    solved: bool
    widened: np.ndarray
    by_current: bool


_baselines: WeakKeyDictionary[Grid, Baseline] = WeakKeyDictionary()


def baseline_of(grid: Grid) -> Baseline:
    """Return the grid's baseline. It is solved once, however many splits are checked."""
    if grid not in _baselines:
        _baselines[grid] = _solve(grid)
    return _baselines[grid]


def _solve(grid: Grid) -> Baseline:
    given: Network = grid.require_source().network()
    # Only a grid read for DC or stored flows can have a branch with no impedance.
    given.branch[~given.branch[:, [BR_R, BR_X]].any(axis=1), BR_X] = LEAST_REACTANCE
    by_current = grid.require_source().rates_by_current
    solved = given.solve()
    network = solved or given
    bus, gen = network.bus, network.gen.copy()
    banded = (network.numbers != INNER_NODE) & (bus[:, VMAX] > 0)
    band = np.where(banded, bus[:, VMIN], 0), np.where(banded, bus[:, VMAX], np.inf)
    if solved is None:
        before = np.full(len(bus), np.nan), np.full(len(network.branch), np.nan)
    else:
        flow = PowerFlow(solved, by_current=by_current)
        before = bus[:, VM], flow.loading(flow.stored_voltage)
        gen[:, QMIN], gen[:, QMAX] = (
            np.fmin(gen[:, QMIN], gen[:, QG]),
            np.fmax(gen[:, QMAX], gen[:, QG]),
        )
    kept = np.isclose(gen[:, [QMIN, QMAX]], network.gen[:, [QMIN, QMAX]], atol=1e-3).all(axis=1)
    limits, gen = OperatingLimits(*band, *before), np.column_stack([gen, _demand(grid, network)])
    return Baseline(
        replace(network, gen=gen), limits, bool(solved), network.online & ~kept, by_current
    )


def _demand(grid: Grid, network: Network) -> np.ndarray:
    """Return the MW that each unit consumes as load. Storage and a generating slack count 0."""
    units, slacks = [grid.generators[unit] for unit in network.units], network.slack_units()
    may_charge = grid.require_source().inverters_may_charge
    free = np.array(
        [u.element in ("ext_grid", "storage") or (may_charge and not u.synchronous) for u in units]
    )
    free[slacks] |= network.gen[slacks, PMAX] > 0
    return (-network.gen[:, PG]).clip(0) * (network.online & ~free)
