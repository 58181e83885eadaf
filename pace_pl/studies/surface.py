"""A cost as a function of the angles, on any device: analytic where it can be, else from shots."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import jax
import numpy as np
import pennylane as qml

from pace_pl.devices.ledger import Ledger
from pace_pl.qaoa.circuit import circuit_tape
from pace_pl.qaoa.cost import Cost
from pace_pl.qaoa.objectives import (
    MAX_ENUMERATED_BITS,
    Energy,
    Enumerated,
    ExactObjective,
    Objective,
    Sampled,
)
from pace_pl.qaoa.shots import ParameterShift
from pace_pl.settings import Settings
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.samples import Samples
from pace_pl.studies.cells import Cell
from pace_pl.studies.inputs import checked
from pace_pl.studies.reach import plan_of, require_time, sampling_seconds
from pace_pl.studies.words import COSTS, SAMPLED, SCALES

_BATCH_NUMBERS = 2**22  # gate angles or probabilities in one batch of points
_CIRCUITS_PER_JOB = 256
_CIRCUITS_PER_LOCAL_CALL = 4


@dataclass(frozen=True, eq=False)
class EnergyCost(Cost):
    """`H / scale` alone, whatever the formulation trains on."""

    rules = ()
    follows_energy = True
    is_energy = True

    def measure(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.formulation.ising.energies(bits), np.zeros((len(bits), 0))


@dataclass(frozen=True)
class View:
    """Which cost a study looks at, on what scale, and for how many seconds a cell.

    Under the scale `mw`, H is left in MW in the phases and in the cost, so γ is in 1/MW.
    """

    cost: str
    scale: str
    cell_time: float

    @classmethod
    def choose(cls, cost: str | None, scale: str, cell_time: float, settings: Settings) -> "View":
        """By default `⟨H⟩`, unless a setting is on that changes only the training objective."""
        if cost is None:
            cost = "objective" if settings.cvar < 1 or settings.connectivity else "energy"
        return cls(
            checked("cost", cost, str, choices=COSTS),
            checked("scale", scale, str, choices=SCALES),
            checked("cell_time", cell_time, float, positive=True),
        )

    @property
    def label(self) -> str:
        if self.cost == "energy":
            return "⟨H⟩" if self.scale == "mw" else "⟨H⟩ / scale"
        return "training objective" + " × scale" * (self.scale == "mw")

    @property
    def units(self) -> str:
        return "MW" if self.scale == "mw" else "1"

    @property
    def angle_units(self) -> str:
        return "1/MW for γ, rad for β" if self.scale == "mw" else "rad"


class Surface:
    """The cost of one cell. Points are arrays of shape (points, 2, layers), on the view's scale."""

    def __init__(self, cell: Cell, view: View) -> None:
        circuit = self._circuit = cell.circuit
        self._cell, self._cell_time = cell, view.cell_time
        self.formulation, self.layers = circuit.formulation, circuit.course.layers
        settings = circuit.course.settings
        self.cost = Cost(self.formulation, settings)
        if view.cost == "energy":
            self.cost = EnergyCost(self.formulation, replace(settings, cvar=1.0))
        self.multipliers = self.cost.first_multipliers
        self.unit = self.formulation.scale if view.scale == "mw" else 1.0
        self.stretch = np.array([[self.unit], [1.0]])  # from this scale's angles to the circuit's
        self._ledger: Ledger | None = None
        self.device = circuit.backend.pennylane_device(self.formulation.qubits)
        self.is_analytic, self._seconds = self._plan()

    def begin(self, ledger: Ledger | None) -> None:
        """Take the ledger of a remote device, and mark the cell if its cost is an estimate."""
        self._ledger = ledger
        if not self.is_analytic:
            self._cell.status = SAMPLED
            self._cell.notes.append(f"Estimated from {self.cost.settings.shots:,} shots a circuit.")

    def _plan(self) -> tuple[bool, float | None]:
        """Whether the cost is analytic here, and the time of one circuit where that is known."""
        width = self.formulation.indicators.node_bits
        analytic = self.device is not None and (self.cost.is_energy or width <= MAX_ENUMERATED_BITS)
        if analytic and isinstance(self.device, ExactDevice):
            if self.cost.is_energy:
                plan = plan_of(self._circuit, qml.expval(self.formulation.hamiltonian))
            else:
                plan = plan_of(self._circuit, qml.probs(wires=range(width)))
            if plan.exact:
                return True, plan.seconds
            self._cell.notes.append("No exact method of pace.exact fits this circuit.")
            analytic = False
        return analytic, sampling_seconds(self._circuit, self._cell_time)

    def require(self, circuits: int, work: str) -> None:
        """Refuse work that is known not to fit in the cell's time."""
        require_time(circuits * (self._seconds or 0.0), self._cell_time, work)

    @cached_property
    def objective(self) -> Objective:
        """The value and gradient at one point, in the circuit's own angles."""
        if self.is_analytic:
            return (Energy if self.cost.is_energy else Enumerated)(self.cost, self.device)
        if self._scores_samples:
            return Sampled(self.cost, self.device, self.cost.settings.shots)
        return ParameterShift(self.cost, self._sample, np.random.default_rng(0))

    @property
    def _scores_samples(self) -> bool:
        backend = self._circuit.backend
        exact = isinstance(self.device, ExactDevice) and self.device.method != "mps"
        return exact and not self.cost.is_energy and not backend.remote

    @property
    def circuits_per_gradient(self) -> int:
        if self.is_analytic or self._scores_samples:
            return 1
        return ParameterShift.circuits_per_step(self.formulation, self.layers)

    def value_batches(self, points: int) -> list[tuple[int, int]]:
        """The (circuits, shots) that `values` sends to a remote device."""
        sizes = [min(_CIRCUITS_PER_JOB, points - i) for i in range(0, points, _CIRCUITS_PER_JOB)]
        return [(size, self.cost.settings.shots) for size in sizes]

    def values(self, points: np.ndarray) -> np.ndarray:
        """The cost at each point, from shots."""
        tapes = (circuit_tape(self.formulation, angles) for angles in points * self.stretch)
        return self.unit * np.array([*map(self._mean, self.sample_all(tapes, len(points)))])

    def sample_all(self, tapes: Iterator[Any], count: int) -> Iterator[Samples]:
        """The samples of `count` circuits, sent in the batches that `value_batches` gives."""
        size = _CIRCUITS_PER_JOB if self._circuit.backend.remote else _CIRCUITS_PER_LOCAL_CALL
        for _ in self.timed(range(0, count, size), f"{count:,} circuits"):
            yield from self._sample(list(islice(tapes, size)))

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cost and its gradient at each point, one point at a time."""
        steps = self.timed(points * self.stretch, f"{len(points):,} gradients")
        found = [self.objective.evaluate(angles, self.multipliers) for angles in steps]
        values, gradients, _ = zip(*found, strict=True)
        return self.unit * np.array(values), self.unit * self.stretch * np.array(gradients)

    def batched_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, with many points in each call where the device can take them."""
        objective, formulation = self.objective, self.formulation
        if not (isinstance(self.device, ExactDevice) and isinstance(objective, ExactObjective)):
            return self.gradients(points)
        numbers = self.layers * (formulation.terms + formulation.qubits)
        numbers += 0 if self.cost.is_energy else 2**formulation.indicators.node_bits
        multipliers = jax.numpy.asarray(self.multipliers)
        both = jax.value_and_grad(lambda angles: objective.loss(angles, multipliers)[0])
        batches = np.array_split(points * self.stretch, -(-len(points) * numbers // _BATCH_NUMBERS))
        found = map(jax.jit(jax.vmap(both)), batches)
        values, gradients = map(np.concatenate, zip(*found, strict=True))
        return self.unit * values, self.unit * self.stretch * gradients

    def _sample(self, tapes: Any) -> list[Samples]:
        backend = self._circuit.backend
        batch = backend.sample(tapes, self.cost.settings.shots, ledger=self._ledger)
        self._cell.record_simulation(backend)
        return batch

    def _mean(self, samples: Samples) -> float:
        base, broken = self.cost.measure(samples.bits)
        costs = base + self.cost.penalty(broken, self.multipliers)
        return float(samples.shares @ self.cost.under_cvar(costs, samples.shares))

    def timed(self, steps: Any, work: str) -> Iterator[Any]:
        """Each of `steps`. Where the device gives no estimate, the clock stands in for one."""
        planned = self._seconds is not None and self.is_analytic
        watched = not (planned or self._circuit.backend.remote)
        quickest = np.inf
        for done, step in enumerate(steps, 1):
            began = time.perf_counter()
            yield step
            quickest = min(quickest, time.perf_counter() - began)
            # The first step also pays for compiling, so it is no guide unless it is very slow.
            if watched and done < len(steps) and (done > 1 or quickest > self._cell_time):
                require_time(quickest * len(steps), self._cell_time, work)
