"""Load ANDES and run its integrator. ANDES is under the GPL, so it is imported only on request."""

import logging
import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from filelock import FileLock
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import spsolve

from pace_pl.dynamics.swings import out_of_step
from pace_pl.errors import InputError
from pace_pl.grid.messages import listed

if TYPE_CHECKING:
    from andes import System
    from andes.core import Model

STEP_S = 1 / 60
LEAD_S = 0.2  # of steady state before the fault

_log = logging.getLogger(__name__)
# ANDES would otherwise obey an andes.rc that it finds, and write reports beside the case.
_OPTIONS = {"default_config": True, "no_output": True}
_AFTER_LOSS_S = 1.0  # simulated after the loss of step, to show how the machines separate
_DEAD_PU = 1e-3
_MOST_ATTEMPTS = 10  # for each step of full length, on average
_LEAK_PU = 1e-8  # keeps a dead bus from making the matrix singular


def load_andes() -> ModuleType:
    """Import the `andes` package, with its PSS/E reader."""
    if not find_spec("andes"):
        raise InputError(
            'A .dyr file needs the dynamics extra. Run: pip install "pace-pl[dynamics]"'
        )
    import andes
    import andes.io.psse

    return andes


@contextmanager
def quietly() -> Iterator[None]:
    """Silence ANDES's log and numerical warnings, and undo its change to NumPy's error state."""
    logger = logging.getLogger("andes")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate():
            yield
    finally:
        logger.setLevel(level)


def new_system() -> "System":
    """Return an empty ANDES system. Call this, and use the system, under `quietly`."""
    return load_andes().System(pycode_path=str(_generated_code()), **_OPTIONS)


@cache
def _generated_code() -> Path:
    """Return the folder of the code that ANDES generates, once for each of its versions."""
    base = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    name = f"andes-{load_andes().__version__}"
    try:
        return _generate(Path(base or Path.home() / ".cache", "pace-pl", name))
    except (OSError, RuntimeError):  # no home, or one that cannot be written
        return _generate(Path(_scratch().name, name))


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="pace-pl-")


def _generate(folder: Path) -> Path:
    """Generate the code under a lock and in this process: forking is unsafe with JAX's threads."""
    done = folder / "complete"
    if done.exists():
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not done.exists():
            _log.info("Preparing ANDES's models, which is done once.")
            shutil.rmtree(folder, ignore_errors=True)
            system = load_andes().System(pycode_path=str(folder), no_undill=True, **_OPTIONS)
            system.prepare(quick=True, nomp=True)
            done.touch()
    return folder


def initialise(system: "System", duration_s: float, name: str) -> list[str]:
    """Bring the models to rest at the operating point. Return notes on those that do not fit."""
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


def _parameters(system: "System") -> dict[str, np.ndarray]:
    return {
        f"{name} {field}": parameter.v.copy()
        for name, model in system.exist.tds.items()
        for field, parameter in model.num_params.items()
        if not model.flags.pflow and np.asarray(parameter.v).dtype == float
    }


class RotorMonitor:
    """Record each accepted step, and end a run that is decided or that barely advances."""

    def __init__(
        self,
        system: "System",
        islands: Sequence[Sequence[int]],
        switchings: Collection[float],
        report: Callable[[float], object],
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

    def _before_step(self, target: float, system: "System") -> None:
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


def restart_voltages(system: "System") -> None:
    """Set the voltages and the stator currents to fit the network after a switching.

    ANDES balances powers, which a voltage of zero also does. Started from the voltages of a moment
    before, its Newton steps often diverge, or settle on that false solution as if the fault had
    never cleared. With the rotors' fluxes held, the network is linear in the currents and has one
    solution.
    """
    bus, y = system.Bus, system.dae.y
    shunts, currents = np.full(bus.n, _LEAK_PU, complex), np.zeros(bus.n, complex)
    np.add.at(shunts, _rows(system.PQ), system.PQ.Req.v - 1j * system.PQ.Xeq.v)
    fault = system.Fault
    np.add.at(shunts, _rows(fault), fault.uf.v * (fault.gf.v + 1j * fault.bf.v))
    if (inverter := system.REGCA1).n:
        along = np.exp(1j * inverter.a.v)
        np.add.at(currents, _rows(inverter), (inverter.Ipout.v - 1j * inverter.Iqout_y.v) * along)
    stators = [(model, *_stator(model)) for model in (system.GENCLS, system.GENROU) if model.n]
    for model, emf, impedance in stators:
        np.add.at(shunts, _rows(model), 1 / impedance)
        np.add.at(currents, _rows(model), emf / impedance)
    passive = system.build_ybus()
    entries = (np.ravel(passive.V), (np.ravel(passive.I), np.ravel(passive.J)))
    after = spsolve(
        csc_array(csc_array(entries, shape=passive.size) + diags_array(shunts)), currents
    )
    # Stabilisers read a bus's frequency from its angle, so that must not jump by whole turns.
    y[bus.a.a] += np.angle(after * np.exp(-1j * bus.a.v))
    y[bus.v.a] = np.abs(after)
    for model, emf, impedance in stators:
        to_rotor, voltage = np.exp(-1j * model.delta.v), after[_rows(model)]
        volts, amps = voltage * to_rotor, (emf - voltage) / impedance * to_rotor
        y[model.vq.a], y[model.vd.a] = volts.real, -volts.imag
        y[model.Iq.a], y[model.Id.a] = amps.real, -amps.imag
    system.vars_to_models()


def _rows(model: "Model") -> np.ndarray:
    """Return each device's bus row. The angles come first in ANDES's variables, in bus order."""
    return np.asarray(model.a.a, dtype=int)


def _stator(model: "Model") -> tuple[np.ndarray, np.ndarray]:
    """Return each machine's internal voltage, and the impedance that it lies behind."""
    impedance = model.ra.v + 1j * getattr(model, "xd2", model.xd1).v
    volts, amps = model.vq.v - 1j * model.vd.v, model.Iq.v - 1j * model.Id.v
    return (volts + impedance * amps) * np.exp(1j * model.delta.v), impedance
