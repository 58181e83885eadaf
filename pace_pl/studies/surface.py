"""The cost as a function of the params, on any device: exact if possible, or else from shots."""

import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import jax
import numpy as np
from pennylane.tape import QuantumScript

from pace_pl.algebra.ising import Ising
from pace_pl.checking import checked
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.errors import CapacityError, InputError
from pace_pl.qaoa.compiling import Call, Fingerprint, compiled
from pace_pl.qaoa.estimator_choice import choose_estimator
from pace_pl.qaoa.estimators import Analytic, Estimator
from pace_pl.qaoa.losses import FunctionLoss, Lagrangian, Loss, lagrangian
from pace_pl.qaoa.parameters import BUILT_IN_PARAMETERS, Params
from pace_pl.qaoa.pytree import flatten_params
from pace_pl.qaoa.restarts import train_restarts
from pace_pl.qaoa.schedules import interpolate
from pace_pl.qaoa.shot_gradients import ParameterShift
from pace_pl.settings import Settings
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.samples import Samples
from pace_pl.solver.records import Training
from pace_pl.solver.training import PlannedCircuit, method_of, record, untrained
from pace_pl.studies.cells import Cell, Study
from pace_pl.studies.models import Model, space_of
from pace_pl.studies.names import COSTS, SAMPLED, SCALES
from pace_pl.studies.planes import ParameterSpace
from pace_pl.studies.time_limits import plan_of, require_time, sampling_seconds
from pace_pl.tracing import Array

_Item = TypeVar("_Item")

_BATCH_NUMBERS = 2**22  # gate angles or probabilities in one batch of points
_CIRCUITS_PER_JOB = 256
_CIRCUITS_PER_LOCAL_CALL = 4
_FUNCTION_STEPS = 40
_ROUNDING = 1e-13  # the rounding error of a cost, relative to the size of its terms
_USUAL_SCALES = (0.1, 10.0)  # of H, for which the usual starts and learning rates work


@dataclass(frozen=True)
class CostOptions:
    """Hold which cost a study evaluates, on what scale, and the seconds allowed for a cell.

    Under the scale `mw`, H is left in MW in the phases and in the cost, so γ is in 1/MW.
    """

    cost: str
    scale: str
    cell_time: float
    is_given: bool = False  # whether any case is not a grid

    @classmethod
    def choose(cls, cost: str | None, scale: str, cell_time: float, study: Study) -> "CostOptions":
        """Check the options. The default cost is `⟨H⟩`, unless a loss or a setting needs more."""
        settings, models = study.settings, [c for c in study.cases if isinstance(c, Model)]
        if cost is None:
            has_loss = any(model.is_loss for model in models)
            cost = (
                "objective" if has_loss or settings.cvar < 1 or settings.connectivity else "energy"
            )
        if models and scale == "mw":
            raise InputError(f"scale='mw' is for grids. {models[0].label} is taken as given.")
        return cls(
            checked("cost", cost, str, choices=COSTS),
            checked("scale", scale, str, choices=SCALES),
            checked("cell_time", cell_time, float, positive=True),
            bool(models),
        )

    @property
    def arguments(self) -> dict[str, object]:
        """The options as the manifest and the ledgers' keys store them."""
        return {name: value for name, value in vars(self).items() if value is not False}

    @property
    def label(self) -> str:
        if self.is_given:
            return "⟨H⟩" if self.cost == "energy" else "loss"
        if self.cost == "energy":
            return "⟨H⟩" if self.scale == "mw" else "⟨H⟩ / scale"
        return "training objective" + " × scale" * (self.scale == "mw")

    @property
    def units(self) -> str:
        return "MW" if self.scale == "mw" else "1"

    @property
    def angle_units(self) -> str:
        return "1/MW for γ, rad for β" if self.scale == "mw" else "rad"


def surface_of(cell: Cell, cost_options: CostOptions) -> "Surface":
    case = cell.case
    if isinstance(case, Model) and isinstance(case.subject, FunctionLoss):
        space = space_of(case, cell.settings.layers or 1)
        _check_function(case.subject, space.example)
        return Surface(cell, cost_options, case.subject, space)
    return CircuitSurface(cell, cost_options)


def all_exact(surfaces: Collection["Surface"]) -> bool:
    return bool(surfaces) and all(surface.is_analytic for surface in surfaces)


def _check_function(loss: FunctionLoss, example: Params) -> None:
    """Refuse a function that JAX cannot differentiate, before any cell runs."""
    try:
        jax.eval_shape(jax.grad(lambda params: loss(params)[0]), example)
    except (InputError, TypeError, IndexError, ValueError) as error:
        shapes = jax.tree.map(np.shape, example)
        raise InputError(
            f"A study differentiates a function with JAX, and this one failed on params of shape "
            f"{shapes}. {str(error).partition(chr(10))[0].rstrip('.')}. It must be written with "
            "jax.numpy, and `params=` gives it another shape."
        ) from error


class Surface:
    """Evaluate the cost of one cell. A point is a row of flattened params.

    The study shows `cost_scale * loss(param_scale * point)`, so the loss may run on another scale
    than the user's. This base class serves a user's function, which is taken to be exact.
    """

    is_analytic, is_remote = True, False
    cost_scale = gamma_scale = 1.0
    seconds: float | None = None  # for one circuit, where that is known
    circuits_per_gradient = 1

    def __init__(
        self, cell: Cell, cost_options: CostOptions, loss: Loss, space: ParameterSpace
    ) -> None:
        self.cell, self.space, self._loss = cell, space, loss
        self.cell_time, self.multipliers = cost_options.cell_time, loss.multipliers

    @property
    def param_scale(self) -> np.ndarray:
        return np.where(self.space.is_beta, 1.0, self.gamma_scale)

    @property
    def settings(self) -> Settings:
        """The cell's settings, with any starting angles on the loss's own scale."""
        return self.cell.settings

    @property
    def loss(self) -> Loss:
        return self._loss

    def begin(self, ledger: Ledger | None) -> None:
        """Prepare for the work, with the ledger of a remote device."""

    def own_starts(self) -> list[Params]:
        """Return the params from which a solver would begin."""
        given, space = self.settings.initial_angles, self.space
        if given is None or not space.is_schedule:
            return [space.example]
        return [interpolate(np.array(given), space.size // 2), space.example]

    def train(self) -> Training:
        steps = _FUNCTION_STEPS if self.cell.settings.steps is None else self.cell.settings.steps
        first = self.own_starts()[0]
        if not steps:
            return untrained(flatten_params(first))
        method = method_of(self.cell.settings, self.loss, steps)
        return record(train_restarts(self.loss, method, [first], steps))

    def require(self, circuits: int, work: str) -> None:
        """Refuse work that is known not to fit in the cell's time."""
        require_time(circuits * (self.seconds or 0.0), self.cell_time, work)

    def rounding(self, values: np.ndarray) -> float:
        """Return the rounding error of these values of the cost. Both are on the user's scale."""
        return _ROUNDING * float(np.abs(values).max())

    def on_user_scale(self, hessian: np.ndarray) -> np.ndarray:
        return self.cost_scale * hessian * np.outer(self.param_scale, self.param_scale)

    def hessian(self, vector: np.ndarray) -> np.ndarray:
        """Return what `jax.hessian` gives on the loss's own scale, by rows to bound the memory."""
        point, rows = self.space.params(vector), np.eye(len(vector))
        return np.array(
            [
                flatten_params(self._hessian_row(point, self.space.params(row), self.multipliers))
                for row in self.timed(rows, "The Hessian")
            ]
        )

    @cached_property
    def _hessian_row(self) -> Callable[..., Params]:
        return self._compiled(_hessian_product, self._twice_differentiable())

    def _twice_differentiable(self) -> Loss:
        return self.loss

    def _compiled(self, function: Call, loss: Loss) -> Call:
        """Compile for the values that the user's code reads now, such as global variables."""
        loss, fingerprint = loss.frozen(self.space.example, np.zeros(2, np.uint32))
        return compiled(function, loss, fingerprint & Fingerprint(function))

    def at(self, vector: np.ndarray, draw: int = 0) -> tuple[float, np.ndarray]:
        """Return the value and the gradient at one point, on the circuit's own scale."""
        key = np.random.SeedSequence([self.cell.settings.seed or 0, draw]).generate_state(2)
        value, gradient = self._value_and_gradient(self.space.params(vector), self.multipliers, key)
        return float(value), flatten_params(gradient)

    @cached_property
    def _value_and_gradient(self) -> Callable[..., tuple[Array, Params]]:
        if self.loss.in_python:
            return partial(_evaluate, self.loss)
        return self._compiled(_evaluate, self.loss)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost and its gradient at each point, one point at a time."""
        steps = self.timed(points * self.param_scale, f"{len(points):,} gradients")
        values, gradients = zip(*(self.at(p, draw) for draw, p in enumerate(steps)), strict=True)
        scale = self.cost_scale
        return scale * np.array(values), scale * self.param_scale * np.array(gradients)

    def batched_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the same as `gradients`, with many points in a call if the device allows."""
        return self.gradients(points)

    def timed(self, steps: Collection[_Item], work: str) -> Iterator[_Item]:
        """Yield each step. If the device gives no estimate, hold the clock to `cell_time`."""
        planned = self.seconds is not None and self.is_analytic
        watched = not (planned or self.is_remote)
        quickest = np.inf
        for done, step in enumerate(steps, 1):
            began = time.perf_counter()
            yield step
            quickest = min(quickest, time.perf_counter() - began)
            # The first step also pays for compiling, so it is no guide unless it is very slow.
            if watched and done < len(steps) and (done > 1 or quickest > self.cell_time):
                require_time(quickest * len(steps), self.cell_time, work)


class CircuitSurface(Surface):
    """Evaluate the cost of a circuit on the cell's device."""

    _loss: Lagrangian

    def __init__(self, cell: Cell, cost_options: CostOptions) -> None:
        circuit, loss = cell.circuit, cell.circuit.loss
        if cost_options.cost == "energy":
            if np.any(loss.is_field * loss.multipliers):  # fields are part of the circuit
                loss = lagrangian(loss.ansatz_at(loss.multipliers), cost=loss.ansatz.ising)
            else:
                loss = lagrangian(loss.ansatz)
            circuit = replace(circuit, loss=loss, margins=0.0, units=1.0)
        # A matrix product state must not train a deeper circuit than the one that is studied.
        circuit = replace(circuit, mps_layers=min(circuit.mps_layers, loss.ansatz.layers))
        if isinstance(cell.case, Model):
            circuit, self.gamma_scale, self.cost_scale = _normalised(circuit, cell.notes)
        elif cost_options.scale == "mw":
            self.gamma_scale = self.cost_scale = float(cell.solve.formulation.scale)
        loss = circuit.loss
        self.circuit, self.ansatz, self.objective = circuit, loss.ansatz, loss.objective
        super().__init__(cell, cost_options, loss, space_of(cell.case, self.ansatz.layers))
        self._ledger: Ledger | None = None
        self.device = circuit.backend.pennylane_device(self.ansatz.width)
        self.is_remote = circuit.backend.remote
        self.estimator, self.seconds = self._plan()
        self.is_analytic = self.estimator.exact
        given = cell.case.subject if isinstance(cell.case, Model) else None
        if self.is_analytic and isinstance(given, Lagrangian) and not given.exact:
            cell.notes.append("The study's device evaluates this loss exactly, without its shots.")
        if isinstance(self.estimator, ParameterShift):
            self.circuits_per_gradient = self.estimator.circuits_per_step(
                self.ansatz, self.objective
            )

    def _plan(self) -> tuple[Estimator, float | None]:
        """Return the estimator on the cell's device, and the time of a circuit if that is known."""
        device, shots = self.device, self.cell.settings.shots
        choose = partial(choose_estimator, self.ansatz, self.objective, fallback_shots=shots)
        found = choose(device)
        if isinstance(found, Analytic) and isinstance(device, ExactDevice):
            plan = plan_of(self.circuit, found.measurement(self.objective))
            if plan.exact:
                return found, plan.reference_seconds
            self.cell.notes.append("No exact method of pace.exact fits this circuit.")
            found = choose(device, draw_share=1.0)
            found = None if isinstance(found, Analytic) else found
        if isinstance(device, ExactDevice) and device.method == "mps":
            found = None  # its likelihoods are approximate, so the score function would be biased
        estimator = found or ParameterShift(self._sample, shots)
        return estimator, sampling_seconds(self.circuit, self.cell_time)

    @cached_property
    def loss(self) -> Lagrangian:
        return self._loss.with_estimator(self.estimator)

    @property
    def settings(self) -> Settings:
        return self.circuit.settings

    def rounding(self, values: np.ndarray) -> float:
        # The terms of H may cancel, and leave nothing but their rounding error.
        terms = np.abs(self.objective.table[0]).sum() * self.objective.is_polynomial
        return super().rounding(np.append(values, self.cost_scale * terms))

    def _twice_differentiable(self) -> Loss:
        """Return the loss on pace.exact if the device has no second derivatives. It is the same."""
        if self.estimator.second_derivative_error is None:
            return self.loss
        simulator = self.circuit.simulator
        found = choose_estimator(self.ansatz, self.objective, simulator)
        if not isinstance(found, Analytic) or math.isinf(
            found.seconds(self.ansatz, self.objective)
        ):
            raise CapacityError("The Hessian needs pace.exact, and no exact method of it fits.")
        return self._loss.with_estimator(found)

    def begin(self, ledger: Ledger | None) -> None:
        self._ledger = ledger
        if not self.is_analytic:
            self.cell.status = SAMPLED
            self.cell.notes.append(f"Estimated from {self.cell.settings.shots:,} shots a circuit.")

    def train(self) -> Training:
        """Train as `solve` does. The surface is then that of the trained circuit's fields."""
        training = self.circuit.train(self.cell.journal.progress, self._ledger)
        if training.row_multipliers:
            self.multipliers = np.array(training.row_multipliers)
        return training

    def value_batches(self, points: int) -> list[tuple[int, int]]:
        """Return the (circuits, shots) that `sample_all` sends to a remote device."""
        sizes = [min(_CIRCUITS_PER_JOB, points - i) for i in range(0, points, _CIRCUITS_PER_JOB)]
        return [(size, self.cell.settings.shots) for size in sizes]

    def values(self, points: np.ndarray) -> np.ndarray:
        """Estimate the cost at each point from shots."""
        ansatz, cost, found = self._loss.ansatz_at(self.multipliers), self.objective, []
        for batch in self._batches(list(points * self.param_scale)):
            tapes = [ansatz.tape(ansatz.gates(self.space.params(point))) for point in batch]
            for samples in self._sample(tapes):
                costs = cost.totals(cost.scores(samples.bits), self.multipliers)
                found.append(float(samples.shares @ cost.under_cvar(costs, samples.shares)))
        return self.cost_scale * np.array(found)

    def sample_all(
        self, tapes: Sequence[QuantumScript], *, seed: int | None = None
    ) -> list[Samples]:
        return [samples for batch in self._batches(tapes) for samples in self._sample(batch)]

    def batched_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (isinstance(self.device, ExactDevice) and self.is_analytic):
            return self.gradients(points)
        numbers = self.ansatz.layers * (self.ansatz.layout.terms + self.ansatz.qubits)
        numbers += 0 if self.objective.is_energy else 2**self.objective.width
        loss = self.loss
        both = jax.value_and_grad(lambda x: loss(self.space.params(x), self.multipliers)[0])
        batches = np.array_split(
            points * self.param_scale, -(-len(points) * numbers // _BATCH_NUMBERS)
        )
        found = map(jax.jit(jax.vmap(both)), batches)
        values, gradients = map(np.concatenate, zip(*found, strict=True))
        return self.cost_scale * values, self.cost_scale * self.param_scale * gradients

    def _batches(self, circuits: Sequence[_Item]) -> Iterator[Sequence[_Item]]:
        size = _CIRCUITS_PER_JOB if self.is_remote else _CIRCUITS_PER_LOCAL_CALL
        for first in self.timed(range(0, len(circuits), size), f"{len(circuits):,} circuits"):
            yield circuits[first : first + size]

    def _sample(self, tapes: Sequence[QuantumScript], *, seed: int | None = None) -> list[Samples]:
        batch = self.circuit.sample(tapes, self._ledger)  # the device has the study's seed
        self.cell.record_simulation(self.circuit.backend)
        return batch


def _normalised(circuit: PlannedCircuit, notes: list[str]) -> tuple[PlannedCircuit, float, float]:
    """Return the circuit, on H / scale if that is far from 1, and the scales of γ and the cost.

    The usual starts, learning rates and tolerances are of no use at such a scale.
    """
    loss, settings, (low, high) = circuit.loss, circuit.settings, _USUAL_SCALES
    ansatz, objective = loss.ansatz, loss.objective
    fields = (
        float(h.local_field) for h in (ansatz.ising, Ising(objective.basis, objective.table[0]))
    )
    phase, cost = (1.0 if not field or low <= field <= high else field for field in fields)
    if phase == cost == 1:
        return circuit, 1.0, 1.0
    size = f"H has a scale of {cost if phase == 1 else phase:.3g}"
    is_plain = objective.is_polynomial and not objective.names
    # A remote device's ledger holds angles for H as it was given.
    if circuit.backend.remote or not (is_plain and type(ansatz.parameters) in BUILT_IN_PARAMETERS):
        notes.append(f"{size}, and training suits one near 1. Divide the cost by its `scale`.")
        return circuit, 1.0, 1.0
    notes.append(f"{size}, so any training is on H / scale. The results are for H as given.")
    ansatz = ansatz.replace(coefficients=ansatz.coefficients / phase)
    objective = objective.replace(table=objective.table / cost, enumeration=None)
    if settings.initial_angles is not None:
        angles = np.array(settings.initial_angles) * [[phase], [1]]
        settings = replace(settings, initial_angles=angles.tolist())
    loss = Lagrangian(ansatz, objective, loss.estimator, loss.multipliers)
    return replace(circuit, loss=loss, settings=settings), phase, cost


def _hessian_product(loss: Loss, params: Params, direction: Params, multipliers: Array) -> Params:
    gradient = jax.grad(lambda at: loss(at, multipliers)[0])
    return jax.jvp(gradient, (params,), (direction,))[1]


def _evaluate(loss: Loss, params: Params, multipliers: Array, key: Array) -> tuple[Array, Params]:
    return loss.evaluate(params, multipliers, key, loss.first_memory())[0][:2]
