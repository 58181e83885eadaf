"""How trainable each circuit is: its gradients at random angles, its optimum and its starts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from pace_pl.checking import checked
from pace_pl.devices.factory import DeviceLike
from pace_pl.devices.jobs.billing import Confirm
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.errors import CapacityError, InputError
from pace_pl.qaoa.parameters import Params
from pace_pl.qaoa.pytree import flatten_params
from pace_pl.qaoa.restarts import train_restarts
from pace_pl.settings import Settings
from pace_pl.solver.journal import Progress
from pace_pl.solver.training import method_of
from pace_pl.studies import curvature, planes, statistics
from pace_pl.studies.cells import Cell, Study
from pace_pl.studies.curvature import Scales
from pace_pl.studies.datasets import SIZES, Variable, as_dataset
from pace_pl.studies.families import family_labels, with_decay
from pace_pl.studies.inputs import axis, interval
from pace_pl.studies.models import as_subjects, formulation_axis, space_of, unused_by_cases
from pace_pl.studies.surface import CircuitSurface, CostOptions, Surface, all_exact, surface_of
from pace_pl.studies.unused_options import NO_SHOTS, Unused, warn_unused

_SAMPLES, _SAMPLES_FROM_SHOTS = 200, 10
_DEPTHS = (1, 2, 3)
_TRAINING = {"starts": 10, "steps": 100}
_SUCCESS = 0.99  # of the best gain on the circuit with no layers
_OWN_TRAINING: Unused = {
    "each start is one exact descent, at fixed depth and multipliers": (
        *("train", "rounds", "grow", "multiplier_step", "mps_layers", "training_time"),
    )
}
_LEAST_GRADIENT = 1e-4  # training stops at a hundredth of this
# Learning rates that work, in units of the distance over which the cost varies.
_RATES = (1e-3, 3.0)


def trainability(
    cases: object,
    *,
    formulations: str | Iterable[str] | None = None,
    depths: int | Iterable[int] | None = None,
    params: Params = None,
    samples: int | None = None,
    gamma_range: tuple[float, float] = planes.GAMMA_RANGE,
    beta_range: tuple[float, float] = planes.BETA_RANGE,
    metric: bool = True,
    cost: str | None = None,
    scale: str = "normalised",
    cell_time: float = 15.0,
    device: DeviceLike = None,
    confirm: Confirm | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Sample gradients at uniformly random params, for each case, formulation and depth.

    With them come the variance and its decay in qubits and in depth, the share of random `starts`
    that reach the best optimum found in `steps`, and there the eigenvalues of the Hessian and of
    the Fubini-Study metric. Intervals are at 95%.

    Args:
        cases: As for `landscape`: grids, Hamiltonians, polynomials, ansätze, losses or functions.
        formulations: Those of each grid. The default is all six.
        depths: The default is 1, 2 and 3; or, if no case can take any depth, their own.
        params: An example of a function's params, if they are not `[gammas, betas]`.
        samples: Random points in each cell. The default is 200, or 10 from shots.
        gamma_range: The range of each γ, and of any param that is not a β.
        beta_range: The range of each β.
        metric: Whether to take the metric, where the states fit in memory and in `cell_time`.
            Without an optimum, it is taken at the first random point.
        cost: As for `landscape`.
        scale: As for `landscape`.
        cell_time: The estimated seconds allowed for each stage of a cell.
        device: As for `solve`.
        confirm: As for `solve`.
        progress: As for `solve`.
        retry_failed: Send again the jobs that failed in an earlier run of this study.
        **options: The options of `solve`. Here `starts` is 10 and `steps` 100 unless given.

    Returns:
        A Dataset by case, formulation and `layers`. Params lie along `kind` and `layer`, or along
        `parameter` if some are not `[gammas, betas]`. Intervals are in `*_low` and `*_high`.

        - `point`, `gradient`: the random params, and the gradient at each.
        - `variance`: that of a partial derivative, averaged over the params. The interval is a BCa
          bootstrap, since gradients have heavy tails.
        - `family`: each case's kind of ansatz and loss, whatever its size, such as
          `"XMixer, MultiAngle"`.
        - `family_decay`: b in the least-squares fit `ln(variance) = a - b·qubits` across the cases
          of a family, by `family_name`, formulation and depth. A barren plateau has b > 0. The
          interval is Student's, and needs three cases. A figure draws a fit of three sizes or more.
        - `qubit_decay`: the same by formulation and depth, if their cases are all of one family.
          Otherwise it is NaN.
        - `depth_decay`: the same across the depths, for each case and formulation.
        - `success_rate`: the share of random starts that get 99% of the best gain on the untrained
          circuit. The interval is Wilson's.
        - `optimum`, `least_cost`: the best point from those starts and from the ramp of `solve`,
          polished by BFGS and moved off any saddle. A note says if it is still no minimum. It is
          not proven global.
        - `hessian`: the eigenvalues there, by automatic differentiation.
        - `metric`, `metric_point`: the eigenvalues of the metric, and where it was taken.
        - `terms`, `mean_weight`: the Pauli terms, and their mean number of qubits.

        Where the device has no analytic mode, the default depth is 1, and gradients are by
        parameter shift, two circuits a gate. The variance then includes that of the shots. There,
        and with `steps=0`, the Hessian and the success rate are left out.

    Example:
        >>> data = pace.studies.trainability(qml.Z(0), depths=1, samples=50, starts=2)
        >>> data["hessian"].values.round(4).ravel().tolist()  # of sin 2γ · sin 2β
        [4.0, 4.0]
    """
    subjects = as_subjects(cases, params)
    names = formulation_axis(subjects, formulations, options)
    given_options = options | {"depths": depths, "cost": cost, "device": device}
    has_depths = depths is not None or "layers" in options
    own = [1 if getattr(s, "is_function", False) else getattr(s, "layers", None) for s in subjects]
    depths = sorted(axis("depths", depths, "layers", options, own if all(own) else _DEPTHS))
    study = Study("trainability", subjects, options, trainability, confirm, progress, retry_failed)
    cost_options, device = CostOptions.choose(cost, scale, cell_time, study), study.pin(device)
    depths = depths if has_depths or study.is_analytic else depths[:1]
    if samples is None:
        samples = _SAMPLES if study.is_analytic else _SAMPLES_FROM_SHOTS
    box = np.array([interval("gamma_range", gamma_range), interval("beta_range", beta_range)])
    spaces = [space_of(subject, depths[-1]) for subject in subjects]
    samples = checked("samples", samples, int, least=3, most=10**6)
    by_layer, size = all(space.is_schedule for space in spaces), max(s.size for s in spaces)
    sampling = _GradientSampling(samples, box, by_layer, checked("metric", metric, bool))
    study.arguments = cost_options.arguments | {
        "samples": samples,
        "gamma_range": box[0],
        "beta_range": box[1],
    }

    surfaces = {}
    for subject, name, layers in product(subjects, names, depths):
        cell = study.add(subject, {"formulation": name, "layers": layers}, device, **_TRAINING)
        if cell.can_run:
            with cell.attempt():
                surfaces[cell] = sampling.plan(study, cell, cost_options)
    unused = [unused_by_cases(subjects, cost_options.cost, any(s.is_schedule for s in spaces))]
    unused += [_OWN_TRAINING, NO_SHOTS] if all_exact(surfaces.values()) else [_OWN_TRAINING]
    warn_unused("trainability", given_options, *unused)
    study.run(lambda cell, ledger: sampling.measure(cell, surfaces.pop(cell), ledger))
    schedule = {"kind": ["gamma", "beta"], "layer": range(1, depths[-1] + 1)}
    along = schedule if by_layer else {"parameter": range(1, size + 1)}
    coords = {
        "case": [case.label for case in study.cases],
        "formulation": names,
        "layers": depths,
        "sample": range(samples),
        **along,
        "eigenvalue": range(1, size + 1),
    }
    dataset = as_dataset(study.cells, coords, _variables(cost_options, tuple(along)))
    families = family_labels(subjects, cost_options.cost, study.settings)
    return study.finish(with_decay(dataset, families))


@dataclass(frozen=True, eq=False)
class _GradientSampling:
    """Hold how many params to draw, and the ranges of γ and of β to draw them from."""

    samples: int
    box: np.ndarray
    by_layer: bool
    takes_metric: bool

    def plan(self, study: Study, cell: Cell, cost_options: CostOptions) -> Surface:
        surface = surface_of(cell, cost_options)
        circuits = surface.circuits_per_gradient
        if isinstance(surface, CircuitSurface):
            ansatz = surface.ansatz
            weights = np.array([len(word) for word in ansatz.basis.words[1:]])[ansatz.present]
            cell.values["mean_weight"] = weights.sum() / max(len(weights), 1)
            surface.require(self.samples * circuits, f"{self.samples:,} gradients")
            study.add_price(cell, [(circuits, cell.settings.shots)] * self.samples)
        return surface

    def measure(self, cell: Cell, surface: Surface, ledger: Ledger | None) -> None:
        surface.begin(ledger)
        rng = np.random.default_rng([cell.settings.seed or 0, cell.labels["layers"]])
        points = self._draw(self.samples, surface, rng)
        values, gradients = surface.gradients(points)
        cell.values |= {"point": self._shaped(points), "gradient": self._shaped(gradients)}
        variance = statistics.mean_variance(gradients, rng)
        if surface.is_analytic and np.ptp(values) <= surface.rounding(values):
            cell.notes.append("The cost is flat at these points, to within rounding error.")
            variance = statistics.UNKNOWN._replace(value=0.0)
        cell.values |= _named("variance", variance)
        centre = points[0] * surface.param_scale
        if not surface.is_analytic:
            cell.notes.append(
                "The variance includes that of the shots. The Hessian and the success rate need "
                "analytic gradients, and are left out."
            )
        elif cell.settings.steps:
            try:
                centre = self._optimise(surface, self._scales(surface, values, gradients), rng)
            except CapacityError as error:
                cell.notes.append(f"The Hessian and the success rate are left out. {error}")
        if self.takes_metric and isinstance(surface, CircuitSurface):
            try:
                cell.values["metric"] = np.linalg.eigvalsh(curvature.metric(surface, centre))
                cell.values["metric_point"] = self._shaped(centre / surface.param_scale)
            except (CapacityError, InputError) as error:
                cell.notes.append(f"The metric is left out. {error}")

    def _draw(self, count: int, surface: Surface, rng: np.random.Generator) -> np.ndarray:
        low, high = self.box[surface.space.is_beta.astype(int)].T
        return rng.uniform(low, high, (count, surface.space.size))

    def _shaped(self, vectors: np.ndarray) -> np.ndarray:
        return vectors.reshape(*vectors.shape[:-1], 2, -1) if self.by_layer else vectors

    def _scales(self, surface: Surface, values: np.ndarray, gradients: np.ndarray) -> Scales:
        """Estimate from the samples how much the cost varies, and over what distance in γ and β."""
        rounding, is_beta = surface.rounding(values), surface.space.is_beta.astype(int)
        spread = max(values.std(), 1e6 * rounding) or 1.0
        distances = np.ptp(self.box, axis=1)
        for kind in np.unique(is_beta):
            slope = np.sqrt(np.mean(gradients[:, is_beta == kind] ** 2))
            distances[kind] = spread / max(slope, spread / distances[kind])
        unit = surface.cost_scale
        return Scales(spread / unit, distances[is_beta] * surface.param_scale, rounding / unit)

    def _optimise(self, surface: Surface, scales: Scales, rng: np.random.Generator) -> np.ndarray:
        """Descend from random starts, and return the best params.

        A solver's own starts help to find those, but do not count towards the success rate.
        """
        cell = surface.cell
        count, steps = cell.settings.starts or 1, cell.settings.steps or 0
        drawn = self._draw(count, surface, rng) * surface.param_scale
        starts = [*map(surface.space.params, drawn), *surface.own_starts()]
        work = f"Training from {count} starts"
        surface.require(len(starts) * steps, work)
        method = method_of(replace(cell.settings, multiplier_step=0.0), surface.loss, steps)
        loss = surface.loss.replace(multipliers=surface.multipliers)
        ends = train_restarts(loss, method, surface.timed(starts, work), steps).rounds
        if cell.values["variance"]:
            cell.notes += _training_caveats(cell.settings, scales)
        nearly = flatten_params(min(ends, key=lambda end: end.value).params)
        best = curvature.polish(surface, nearly, scales)
        cell.notes += filter(None, [best.caveat])
        untrained = surface.at(np.zeros_like(best.point))[0]
        goal = untrained - _SUCCESS * (untrained - best.value) + scales.rounding
        successes = sum(end.value <= goal for end in ends[:count])
        cell.values |= _named("success_rate", statistics.proportion(successes, count)) | {
            "optimum": self._shaped(best.point / surface.param_scale),
            "least_cost": surface.cost_scale * best.value,
        }
        if np.isfinite(best.hessian).all():
            cell.values["hessian"] = np.linalg.eigvalsh(surface.on_user_scale(best.hessian))
        return best.point


def _training_caveats(settings: Settings, scales: Scales) -> Iterator[str]:
    """Yield a note if the scale of the cost or of its params, and not its shape, limits success."""
    rate, (low, high) = settings.learning_rate, _RATES
    has_rate = isinstance(settings.optimizer, str) and settings.optimizer != "lbfgs"
    for distance in (scales.params.min(), scales.params.max()):
        if has_rate and not low * distance <= rate <= high * distance:
            yield (
                f"The cost varies over about {distance:.2g} in a param, and the learning rate is "
                f"{rate:g}, so the success rate says little. Rescale the params."
            )
    if scales.cost / scales.params.min() < _LEAST_GRADIENT:
        yield "Gradients this small end training early, which can lower the success rate."


def _named(name: str, estimate: statistics.ConfidenceInterval) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))


def _with_interval(name: str, variable: Variable) -> dict[str, Variable]:
    ends = {
        f"{name}_{end}": variable._replace(long_name=f"{end} end of the 95% interval")
        for end in ("low", "high")
    }
    return {name: variable} | ends


def _variables(cost_options: CostOptions, schedule: tuple[str, ...]) -> dict[str, Variable]:
    slope = f"{cost_options.units} per unit of angle"
    variance = Variable(f"variance of a partial derivative of {cost_options.label}", f"({slope})²")
    return {
        **SIZES,
        "mean_weight": Variable("mean number of qubits in a Pauli term"),
        "point": Variable("random angles", cost_options.angle_units, ("sample", *schedule)),
        "gradient": Variable(f"gradient of {cost_options.label}", slope, ("sample", *schedule)),
        **_with_interval("variance", variance),
        **_with_interval("success_rate", Variable("share of random starts that succeed")),
        "optimum": Variable("best angles found", cost_options.angle_units, schedule),
        "least_cost": Variable(f"{cost_options.label} at the optimum", cost_options.units),
        "hessian": Variable("Hessian eigenvalues at the optimum", f"{slope}²", ("eigenvalue",)),
        "metric": Variable("Fubini-Study eigenvalues", "1 per unit of angle²", ("eigenvalue",)),
        "metric_point": Variable("where the metric is taken", cost_options.angle_units, schedule),
    }
