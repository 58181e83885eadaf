"""How trainable each circuit is: its gradients at random angles, its optimum and its starts."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import minimize

from pace_pl.devices.ledger import Ledger
from pace_pl.errors import CapacityError
from pace_pl.qaoa.angles import as_schedule, interpolate, ramps
from pace_pl.qaoa.loops import Trainer
from pace_pl.settings import FORMULATIONS
from pace_pl.solver.run import Progress
from pace_pl.studies import planes, statistics
from pace_pl.studies.arrays import SIZES, Variable, as_dataset
from pace_pl.studies.cells import Cell, Study
from pace_pl.studies.inputs import axis, checked, interval
from pace_pl.studies.spending import Confirm
from pace_pl.studies.surface import Surface, View

_SAMPLES, _SAMPLES_FROM_SHOTS = 200, 10
_DEPTHS = (1, 2, 3)
_TRAINING = {"starts": 10, "steps": 100}
_SUCCESS = 0.99  # of the best gain on the circuit with no layers
_POLISH_STEPS = 100
_HESSIAN_STEP = 1e-5  # rad


def trainability(
    cases: Any,
    *,
    formulations: Any = None,
    depths: Any = None,
    samples: int | None = None,
    gamma_range: tuple[float, float] = planes.GAMMA_RANGE,
    beta_range: tuple[float, float] = planes.BETA_RANGE,
    cost: str | None = None,
    scale: str = "normalised",
    cell_time: float = 15.0,
    device: Any = None,
    confirm: Confirm | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Gradients at `samples` uniformly random angles, for each case, formulation and depth.

    With them come the variance and its decay in qubits and in depth, the Hessian's eigenvalues at
    the best optimum found, and the share of random `starts` that reach it in `steps`. Intervals
    are at 95%. `options` are the settings of `solve`.
    """
    names = axis("formulations", formulations, "formulation", options, FORMULATIONS)
    has_depths = depths is not None or "layers" in options
    depths = sorted(axis("depths", depths, "layers", options, _DEPTHS))
    study = Study("trainability", cases, options, trainability, confirm, progress, retry_failed)
    view, device = View.choose(cost, scale, cell_time, study.settings), study.pin(device)
    depths = depths if has_depths or study.is_analytic else depths[:1]
    if samples is None:
        samples = _SAMPLES if study.is_analytic else _SAMPLES_FROM_SHOTS
    box = np.array([interval("gamma_range", gamma_range), interval("beta_range", beta_range)])
    probe = _Probe(checked("samples", samples, int, least=3, most=10**6), box)
    study.arguments = vars(view) | {"samples": samples, "gamma_range": box[0], "beta_range": box[1]}

    surfaces = {}
    for case, name, layers in product(study.cases, names, depths):
        cell = study.add(case, {"formulation": name, "layers": layers}, device, **_TRAINING)
        if cell.is_alive:
            with cell.attempt():
                surfaces[cell] = probe.plan(study, cell, view)
    study.run(lambda cell, ledger: probe.measure(cell, surfaces.pop(cell), ledger))
    coords = {
        "case": [case.label for case in study.cases],
        "formulation": names,
        "layers": depths,
        "sample": range(samples),
        "kind": ["gamma", "beta"],
        "layer": range(1, depths[-1] + 1),
        "eigenvalue": range(1, 2 * depths[-1] + 1),
    }
    return study.finish(_with_decay(as_dataset(study.cells, coords, _variables(view))))


@dataclass(frozen=True, eq=False)
class _Probe:
    """How many angles to draw, and from what range of γ and of β."""

    samples: int
    box: np.ndarray

    def plan(self, study: Study, cell: Cell, view: View) -> Surface:
        ising = cell.circuit.formulation.ising
        cell.values["mean_weight"] = (ising.terms + len(ising.edges)) / max(ising.terms, 1)
        surface = Surface(cell, view)
        circuits = surface.circuits_per_gradient
        surface.require(self.samples * circuits, f"{self.samples:,} gradients")
        study.order(cell, [(circuits, cell.settings.shots)] * self.samples)
        return surface

    def measure(self, cell: Cell, surface: Surface, ledger: Ledger | None) -> None:
        surface.begin(ledger)
        rng = np.random.default_rng([cell.settings.seed or 0, surface.layers])
        points = self._draw(self.samples, surface.layers, rng)
        _, gradients = surface.gradients(points)
        variance = statistics.mean_variance(gradients.reshape(self.samples, -1), rng)
        cell.values |= {"point": points, "gradient": gradients} | _named("variance", variance)
        if not surface.is_analytic:
            cell.notes.append(
                "The variance includes that of the shots. The Hessian and the success rate need "
                "analytic gradients, and are left out."
            )
        elif cell.circuit.course.steps:
            try:
                self._optimise(cell, surface, rng)
            except CapacityError as error:
                cell.notes.append(f"The Hessian and the success rate are left out. {error}")

    def _draw(self, count: int, layers: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.box[:, :1], self.box[:, 1:], (count, 2, layers))

    def _optimise(self, cell: Cell, surface: Surface, rng: np.random.Generator) -> None:
        """Descend from random starts. The solver's own starts only help to find the best."""
        course, objective, multipliers = cell.circuit.course, surface.objective, surface.multipliers
        own = ramps(surface.layers, 1, rng)
        if cell.settings.initial_angles is not None:
            own.append(interpolate(as_schedule(cell.settings.initial_angles), surface.layers))
        starts = [*self._draw(course.starts, surface.layers, rng) * surface.stretch, *own]
        work = f"Training from {course.starts} starts"
        surface.require(len(starts) * course.steps, work)
        trainer = Trainer(objective, course.steps, [], lambda: None)
        ends = [trainer.best_of([start], multipliers) for start in surface.timed(starts, work)]
        best, least = _polish(surface, min(ends, key=lambda end: end.value).angles)
        untrained = objective.evaluate(np.zeros_like(best), multipliers).value
        goal = untrained - _SUCCESS * (untrained - least)
        successes = sum(end.value <= goal for end in ends[: course.starts])
        cell.values |= _named("success_rate", statistics.proportion(successes, course.starts)) | {
            "optimum": best / surface.stretch,
            "least_cost": surface.unit * least,
            "hessian": _hessian_spectrum(surface, best),
        }


def _polish(surface: Surface, angles: np.ndarray) -> tuple[np.ndarray, float]:
    """On to the stationary point, where alone the Hessian says what kind of point it is."""

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        here = surface.objective.evaluate(flat.reshape(angles.shape), surface.multipliers)
        return here.value, here.gradient.ravel()

    limits = {"gtol": 1e-8, "maxiter": _POLISH_STEPS}
    found = minimize(cost, angles.ravel(), jac=True, method="BFGS", options=limits)
    return found.x.reshape(angles.shape), float(found.fun)


def _hessian_spectrum(surface: Surface, angles: np.ndarray) -> np.ndarray:
    """Central differences of the exact gradient, since few devices differentiate twice."""
    moves = np.eye(angles.size).reshape(-1, *angles.shape) * _HESSIAN_STEP
    _, gradients = surface.gradients(np.r_[angles + moves, angles - moves] / surface.stretch)
    ahead, behind = gradients.reshape(2, angles.size, angles.size)
    hessian = (
        (ahead - behind) / (2 * _HESSIAN_STEP) * np.repeat(surface.stretch, surface.layers)[:, None]
    )
    return np.linalg.eigvalsh((hessian + hessian.T) / 2)


def _named(name: str, estimate: statistics.Estimate) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))


def _with_interval(name: str, variable: Variable) -> dict[str, Variable]:
    ends = {
        f"{name}_{end}": variable._replace(long_name=f"{end} end of the 95% interval")
        for end in ("low", "high")
    }
    return {name: variable} | ends


def _variables(view: View) -> dict[str, Variable]:
    slope, schedule = f"{view.units} per unit of angle", ("kind", "layer")
    variance = Variable(f"variance of a partial derivative of {view.label}", f"({slope})²")
    return {
        **SIZES,
        "mean_weight": Variable("mean number of qubits in a Pauli term"),
        "point": Variable("random angles", view.angle_units, ("sample", *schedule)),
        "gradient": Variable(f"gradient of {view.label}", slope, ("sample", *schedule)),
        **_with_interval("variance", variance),
        **_with_interval("success_rate", Variable("share of random starts that succeed")),
        "optimum": Variable("best angles found", view.angle_units, schedule),
        "least_cost": Variable(f"{view.label} at the optimum", view.units),
        "hessian": Variable("Hessian eigenvalues at the optimum", f"{slope}²", ("eigenvalue",)),
    }


def _with_decay(dataset: xr.Dataset) -> xr.Dataset:
    """Fit `ln variance = a - b·size`, across the cases in qubits, and across the depths."""

    def fit(sizes: np.ndarray, variances: np.ndarray) -> tuple[float, ...]:
        rate, intercept = statistics.decay(sizes, variances)
        return *rate, intercept

    for name, sizes, across in (("qubit", "qubits", "case"), ("depth", "layers", "layers")):
        fitted = xr.apply_ufunc(
            fit,
            dataset[sizes],
            dataset["variance"],
            input_core_dims=[[across]] * 2,
            output_core_dims=[()] * 4,
            vectorize=True,
            keep_attrs=False,
        )
        for suffix, array in zip(("", "_low", "_high", "_intercept"), fitted, strict=True):
            dataset[f"{name}_decay{suffix}"] = array
        dataset[f"{name}_decay"].attrs["long_name"] = f"b in ln(variance) = a - b·{sizes}"
    return dataset
