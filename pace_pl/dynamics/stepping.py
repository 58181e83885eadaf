"""Starting and running ANDES's integrator, and watching the rotors between its steps."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from pace_pl.dynamics.restart import restart_voltages
from pace_pl.dynamics.swings import out_of_step
from pace_pl.errors import InputError
from pace_pl.grid.flows import listed

STEP_S = 1 / 60
LEAD_S = 0.2  # of steady state before the fault

_AFTER_LOSS_S = 1.0  # for which a lost grid is followed, to show how it parts
_DEAD_PU = 1e-3
_MOST_ATTEMPTS = 10  # for each step of full length, on average


def initialise(system: Any, duration_s: float, name: str) -> list[str]:
    """Bring the models to rest at the operating point, with notes on those that resist."""
    system.Fault.config.restore = 0  # restart_voltages makes a better guess
    config = system.TDS.config
    config.tf, config.tstep = LEAD_S + duration_s, STEP_S
    config.criteria, config.no_tqdm, config.save_every = 0, 1, 0
    try:
        if not (system.setup() and system.PFlow.run()):
            raise ValueError("they do not fit the power flow")
        given = _parameters(system)
        system.TDS.init()
    except (ArithmeticError, LookupError, ValueError, TypeError) as error:
        raise InputError(
            f"ANDES cannot start the models of {name}: {error}. Check their values, and the "
            "remote buses that they name."
        ) from error
    notes, used = [], _parameters(system)
    if raised := [key for key in given if (used[key] > given[key] + 1e-6).any()]:
        notes.append(f"ANDES raised limits that the units exceed at rest: {listed(raised)}.")
    if not system.TDS.test_ok:
        dae = system.dae
        owners = {**dae.x_map, **{dae.n + row: owner for row, owner in dae.y_map.items()}}
        moving = {owners[row][0].class_name for row in np.flatnonzero(~(abs(dae.fg) < config.tol))}
        notes.append(
            f"Some {listed(sorted(moving))} models do not start at rest, so the curves drift even "
            "without a fault. Check that their limits allow the units' output."
        )
    return notes


def _parameters(system: Any) -> dict[str, np.ndarray]:
    return {
        f"{name} {field}": parameter.v.copy()
        for name, model in system.exist.tds.items()
        for field, parameter in model.num_params.items()
        if not model.flags.pflow and np.asarray(parameter.v).dtype == float
    }


class Watch:
    """Records each accepted step, and ends a run that is decided or that only crawls."""

    def __init__(
        self,
        system: Any,
        islands: Sequence[Sequence[int]],
        switchings: Collection[float],
        report: Callable[[float], Any],
    ) -> None:
        models = [model for model in (system.GENCLS, system.GENROU) if model.n]
        self.system, self.switchings, self.report = system, switchings, report
        self.positions = np.concatenate([model.gen.v for model in models]).astype(int)
        self.delta = np.concatenate([model.delta.a for model in models])
        self.omega = np.concatenate([model.omega.a for model in models])
        # ANDES gives a rotor's first angle within ±180°, wherever its bus stands.
        lead = np.concatenate([model.delta.v - model.a.v for model in models])
        self.turns = 2 * np.pi * np.round(lead / (2 * np.pi))
        buses = np.concatenate([model.bus.v for model in models])
        self.members = [np.isin(buses, island) for island in islands]
        self.lost_at = [math.inf] * len(islands)
        self.times: list[float] = []
        self.angles: list[np.ndarray] = []
        self.speeds: list[np.ndarray] = []
        self.attempts = 0

    def run(self) -> bool:
        """Integrate, and tell whether the run came to its end or to a verdict."""
        tds = self.system.TDS
        tds.callpert = self._before_step
        tds.load_plotter = lambda: None  # which it would call in a notebook
        self._record(0.0)
        try:
            finished = tds.run(no_summary=True)
        except ArithmeticError:  # a singular matrix
            return False
        if finished:
            self._record(tds.config.tf)
        return finished or self._decided

    @property
    def _decided(self) -> bool:
        return self.times[-1] > max(self.lost_at) + _AFTER_LOSS_S

    def _before_step(self, target: float, system: Any) -> None:
        tds = system.TDS
        now = float(target) - tds.h
        if now > self.times[-1] + 1e-9:
            self._record(now)
        self.attempts += 1
        if self._decided or self.attempts > _MOST_ATTEMPTS * tds.config.tf / STEP_S:
            tds.busted = True
        switched = any(abs(now - time) < 1e-9 for time in self.switchings)
        dead = not system.Fault.uf.v.any() and system.Bus.v.v.min() < _DEAD_PU
        if switched or (now > LEAD_S and (dead or not tds.last_converged)):
            restart_voltages(system)

    def _record(self, now: float) -> None:
        states = self.system.dae.x
        angles = np.degrees(states[self.delta] - self.turns)
        self.times.append(now)
        self.angles.append(angles)
        self.speeds.append(states[self.omega])
        for k, members in enumerate(self.members):
            if out_of_step(angles[members], self.angles[0][members]):
                self.lost_at[k] = min(self.lost_at[k], now)
        self.report(now / self.system.TDS.config.tf)
