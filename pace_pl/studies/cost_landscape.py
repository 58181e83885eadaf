"""The cost over a plane of params, with the optimiser's path."""

from collections import Counter
from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pace_pl.checking import checked
from pace_pl.devices.factory import DeviceLike
from pace_pl.devices.jobs.billing import Confirm
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.errors import InputError
from pace_pl.qaoa.mixers import ValidMixer, XMixer
from pace_pl.qaoa.parameters import Params
from pace_pl.settings import check_setting
from pace_pl.solver.journal import Progress
from pace_pl.solver.records import Training
from pace_pl.studies import planes
from pace_pl.studies.cells import Cell, Study
from pace_pl.studies.curvature import hessian
from pace_pl.studies.datasets import SIZES, Variable, as_dataset
from pace_pl.studies.inputs import interval
from pace_pl.studies.models import Model, as_subjects, formulation_axis, space_of, unused_by_cases
from pace_pl.studies.planes import Direction, ParameterSpace, Plane
from pace_pl.studies.surface import CircuitSurface, CostOptions, Surface, all_exact, surface_of
from pace_pl.studies.unused_options import NO_SHOTS, warn_unused

_POINTS, _POINTS_FROM_SHOTS = 64, 12


def landscape(
    cases: object,
    *,
    formulations: str | Iterable[str] | None = None,
    layers: int | None = None,
    params: Params = None,
    points: int | None = None,
    directions: str | Sequence[Direction] | None = None,
    x_range: tuple[float, float] | None = None,
    y_range: tuple[float, float] | None = None,
    cost: str | None = None,
    scale: str = "normalised",
    cell_time: float = 60.0,
    device: DeviceLike = None,
    confirm: Confirm | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Evaluate the cost of each case and formulation over a plane, with the optimiser's path.

    With two params the plane is (γ, β). With more, or with `directions`, it is a slice through
    the trained params. The path descends the cost that is drawn; `steps=0` leaves it out. To
    slice through angles of your own, give `initial_angles` and `steps=0`.

    Args:
        cases: One, a list, or a mapping from labels. Each is a Problem or a case's name; or, taken
            as given, a `qml.Hamiltonian`, a polynomial, an ansatz, a loss or a function of params
            that JAX can differentiate. A loss runs on the study's `device`, and not on its own.
        formulations: Those of each grid. The default is all six.
        layers: The depth. The default is that of an ansatz or of `initial_angles`, or else 1.
        params: Where a function's training starts, if its params are not `[gammas, betas]`.
        points: Along each axis. The default is 64, or 12 from shots.
        directions: Two of `"gamma"`, `"beta"`, a name such as `"beta2"` or `"param3"`, `"random"`,
            numbers, or an eigenvector of the Hessian: `"hessian1"` has the greatest eigenvalue and
            `"hessian-1"` the least. `"hessian"` alone means the first two. A slice's default is
            `("gamma", "beta")`, each of which moves all layers together.
        x_range: Of γ, by default 0 to π; or of the first offset, by default ±π/2.
        y_range: Of β, or of the second offset. The default is ±π/2.
        cost: `"energy"` for `⟨H⟩`, or `"objective"` for what is trained, at the first
            multipliers. The default is the energy, unless `cvar` or `connectivity` is set. A
            grid's objective is exact up to 16 bits of nodes, and from shots beyond.
        scale: `"normalised"` is `H / scale`, which the circuits run on. `"mw"` leaves a grid's H
            in MW, in the phases and in the cost; γ and its ranges are then in 1/MW.
        cell_time: The estimated seconds allowed for each stage of a panel.
        device: As for `solve`.
        confirm: As for `solve`.
        progress: As for `solve`.
        retry_failed: Send again the jobs that failed in an earlier run of this study.
        **options: The options of `solve`.

    Returns:
        A Dataset by case and formulation. A slice has the dimensions `x` and `y`.

        - `cost`, `normalised`: the planes, and the same from 0 to 1 in each panel. A panel that
          is flat to within rounding error is all 0, and so is its range.
        - `cost_range`, `rms_slope`: greatest minus least, and the root mean square of the
          gradient's length in the plane, both before normalising. Slopes are by autodiff. From
          shots they are differences between points, which noise inflates.
        - `path`, `path_cost`, `best_start`, `angles`: each start's steps, which on a slice are
          projections, and the trained angles.
        - `direction`, `qubits`, `terms`, `scale_mw`: the slice's directions, each of length 1, the
          circuit's size, and the MW in one unit of its Hamiltonian.

    Example:
        >>> data = pace.studies.landscape(qml.Z(0), points=5, steps=0)  # sin 2γ · sin 2β
        >>> round(float(data["cost"].min()), 6)
        -1.0
    """
    subjects = as_subjects(cases, params)
    names = formulation_axis(subjects, formulations, options)
    study = Study("landscape", subjects, options, landscape, confirm, progress, retry_failed)
    given, layers = study.settings.initial_angles, check_setting("layers", layers)
    usual_depth = 1 if given is None else len(given[0])
    depths = {s: layers or getattr(s, "layers", None) or usual_depth for s in subjects}
    spaces = [space_of(subject, depth) for subject, depth in depths.items()]
    is_slice = directions is not None or any(space.size != 2 for space in spaces)
    usual = [planes.OFFSET_RANGE] * 2 if is_slice else [planes.GAMMA_RANGE, planes.BETA_RANGE]
    given_options = options | {"layers": layers, "cost": cost, "device": device}
    cost_options, device = CostOptions.choose(cost, scale, cell_time, study), study.pin(device)
    if points is None:
        points = _POINTS if study.is_analytic else _POINTS_FROM_SHOTS
    points = checked("points", points, int, least=2, most=4096)
    x = np.linspace(*interval("x_range", usual[0] if x_range is None else x_range), points)
    y = np.linspace(*interval("y_range", usual[1] if y_range is None else y_range), points)
    if directions is None:
        has_betas = all(space.is_beta.any() for space in spaces)
        directions = ("gamma", "beta") if has_betas else ("param1", "param2")
    scan = _PlaneScan(x, y, planes.as_pair(directions), is_slice, study.settings.seed)
    shared = [scan.directions(space) for space in spaces]  # bad ones fail before any work
    study.arguments = cost_options.arguments | {
        "points": points,
        "x_range": x[[0, -1]],
        "y_range": y[[0, -1]],
        "directions": scan.pair if is_slice else None,
    }

    defaults: dict[str, Any] = {"training_time": cost_options.cell_time}
    if cost_options.cost == "energy":
        defaults["rounds"] = 1  # it has no multipliers to change between rounds
    surfaces = {}
    for subject, depth in depths.items():
        for name in names:
            cell = study.add(subject, {"formulation": name}, device, layers=depth, **defaults)
            if cell.can_run:
                with cell.attempt():
                    surfaces[cell] = scan.plan(study, cell, cost_options)
    unused = [unused_by_cases(subjects, cost_options.cost, any(s.is_schedule for s in spaces))]
    if study.settings.train == "local" and all_exact(surfaces.values()):
        unused.append(NO_SHOTS)
    if all(isinstance(subject, Model) and subject.is_function for subject in subjects):
        unused.append({"a function is trained from its `params` alone": ("starts",)})
    warn_unused("landscape", given_options, *unused)
    study.run(lambda cell, ledger: scan.draw(cell, surfaces.pop(cell), ledger))
    dataset = scan.dataset(study, names, cost_options, spaces)
    if not planes.follows_hessian(scan.pair) and all(np.array_equal(d, shared[0]) for d in shared):
        dataset["direction"] = (("axis", "angle"), shared[0])
    return study.finish(dataset)


@dataclass(frozen=True, eq=False)
class _PlaneScan:
    """Hold the points at which every panel is evaluated."""

    x: np.ndarray
    y: np.ndarray
    pair: Sequence[Direction]
    is_slice: bool
    seed: int | None

    def directions(self, space: ParameterSpace, axes: np.ndarray | None = None) -> np.ndarray:
        stand_in = np.eye(space.size) + 0.5 / space.size  # for axes that are not yet known
        return planes.unit_directions(
            self.pair, space, self.seed, stand_in if axes is None else axes
        )

    def plan(self, study: Study, cell: Cell, cost_options: CostOptions) -> Surface:
        surface = surface_of(cell, cost_options)
        if planes.follows_hessian(self.pair) and not surface.is_analytic:
            raise InputError(
                "The Hessian's directions need exact gradients, and these are from shots."
            )
        count = len(self.x) * len(self._rows(surface))
        surface.require(count, f"{count:,} points")
        if isinstance(surface, CircuitSurface):
            study.add_price(cell, surface.circuit.batches[:-1] + surface.value_batches(count))
        return surface

    def draw(self, cell: Cell, surface: Surface, ledger: Ledger | None) -> None:
        surface.begin(ledger)
        training, axes = surface.train(), None
        cell.notes += training.notes
        trained = surface.space.vector(training.angles)
        if planes.follows_hessian(self.pair):
            curved = surface.on_user_scale(hessian(surface, trained))
            axes = np.linalg.eigh(curved)[1].T[::-1]
            axes *= np.sign(np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], 1))
        plane = Plane(
            trained / surface.param_scale * self.is_slice, self.directions(surface.space, axes)
        )
        if axes is not None:
            cell.values["curvature"] = np.diag(plane.directions @ curved @ plane.directions.T)
        values, slopes = self._evaluate(cell, surface, plane)
        spread, slope = float(np.ptp(values)), np.sqrt((slopes**2).sum(axis=-1).mean())
        if spread <= (rounding := surface.rounding(values)):
            cell.notes.append("The cost is flat at these points, to within rounding error.")
            spread, slope = 0.0, slope * (slope > 100 * rounding * surface.param_scale.max())
        cell.values |= {
            "cost": values,
            "normalised": (values - values.min()) / (spread or np.inf),
            "rms_slope": slope,
            "cost_range": spread,
            "angles": trained / surface.param_scale,
            "direction": plane.directions,
        }
        if training.history:
            cell.values |= _paths(training, surface, plane)
            x, y = plane.project(cell.values["angles"])
            if not (self.x[0] <= x <= self.x[-1] and self.y[0] <= y <= self.y[-1]):
                cell.notes.append(f"Training ended outside the plot, at ({x:.3g}, {y:.3g}).")

    def _evaluate(
        self, cell: Cell, surface: Surface, plane: Plane
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost, of shape (y, x), and its slopes, of shape (y, x, 2)."""
        rows = self._rows(surface)
        points = plane.points(self.x, rows)
        if isinstance(surface, CircuitSurface) and not surface.is_analytic:
            cell.notes.append("The slope is from differences between points, with their noise.")
            values = surface.values(points).reshape(len(rows), -1)
            return values, np.stack(np.gradient(values, self.y, self.x), axis=-1)
        values, gradients = surface.batched_gradients(points)
        table = np.column_stack([values, gradients @ plane.directions.T]).reshape(len(rows), -1)
        if rows is not self.y:
            waves = _beta_frequencies(surface)
            known, wanted = (np.exp(1j * np.outer(betas, waves)) for betas in (rows, self.y))
            table = (wanted @ np.linalg.inv(known)).real @ table
        cube = table.reshape(len(self.y), len(self.x), 3)
        return cube[..., 0], cube[..., 1:]

    def _rows(self, surface: Surface) -> np.ndarray:
        """Return the y to evaluate. A few suffice where the cost is a Fourier series in β."""
        waves = () if self.is_slice else _beta_frequencies(surface)
        if not 0 < len(waves) < len(self.y):
            return self.y
        return np.linspace(0, 2 * np.pi / (waves[1] - waves[0]), len(waves), endpoint=False)

    def dataset(
        self,
        study: Study,
        names: list[str],
        cost_options: CostOptions,
        spaces: list[ParameterSpace],
    ) -> xr.Dataset:
        x, y = ("x", "y") if self.is_slice else ("gamma", "beta")
        walked = [np.shape(cell.values.get("path_cost", np.empty((0, 0)))) for cell in study.cells]
        starts, steps = np.max(walked, axis=0)
        is_alike = len({tuple(space.names) for space in spaces}) == 1
        coords: dict[str, Sized] = {
            "case": [case.label for case in study.cases],
            "formulation": names,
            x: self.x,
            y: self.y,
            "axis": [x, y],
            "angle": spaces[0].names
            if is_alike
            else planes.param_names(max(s.size for s in spaces)),
            "start": range(starts),
            "step": range(steps),
        }
        variables = SIZES | {
            "cost": Variable(cost_options.label, cost_options.units, (y, x)),
            "normalised": Variable("cost, from its least (0) to its greatest (1)", "1", (y, x)),
            "rms_slope": Variable(
                "root mean square slope", f"{cost_options.units} per unit of angle"
            ),
            "cost_range": Variable("greatest cost minus least", cost_options.units),
            "angles": Variable("trained angles", cost_options.angle_units, ("angle",)),
            "path": Variable(
                "optimiser's paths", cost_options.angle_units, ("start", "step", "axis")
            ),
            "path_cost": Variable("cost along the paths", cost_options.units, ("start", "step")),
            "best_start": Variable("the start that gave the trained angles"),
            "direction": Variable("unit vector along each axis", "1", ("axis", "angle")),
        }
        if planes.follows_hessian(self.pair):
            bend = f"{cost_options.units} per unit of angle²"
            variables["curvature"] = Variable("second derivative at the centre", bend, ("axis",))
        dataset = as_dataset(study.cells, coords, variables)
        dataset[x].attrs["units"] = cost_options.angle_units
        dataset[y].attrs["units"] = cost_options.angle_units if self.is_slice else "rad"
        return dataset


def _paths(training: Training, surface: Surface, plane: Plane) -> dict[str, Any]:
    """Return every start's steps on the plane, and the cost at each."""
    lengths = Counter(step.start for step in training.history)
    paths = np.full((len(lengths), max(lengths.values()), 3), np.nan)
    for start, length in lengths.items():
        steps = [step for step in training.history if step.start == start]
        vectors = np.array([surface.space.vector(step.angles) for step in steps])
        paths[start, :length, :2] = plane.project(vectors / surface.param_scale)
        paths[start, :length, 2] = [surface.cost_scale * step.objective for step in steps]
    return {"path": paths[..., :2], "path_cost": paths[..., 2], "best_start": training.best_start}


def _beta_frequencies(surface: Surface) -> Sequence[int]:
    """Return the frequencies of the cost in β at depth 1, or none if they are not known.

    A site of d states turns at frequency d, and a term touches at most as many sites as it has
    qubits. For the X mixer that holds from any start. A user's start may leave the states of a
    `ValidMixer`, whose gates then turn at other frequencies.
    """
    if not (isinstance(surface, CircuitSurface) and surface.is_analytic):
        return ()
    ansatz, objective = surface.ansatz, surface.objective
    known = (XMixer, ValidMixer) if ansatz.start is None else (XMixer,)
    if not (objective.is_energy and surface.space.is_schedule and type(ansatz.mixer) in known):
        return ()
    gaps = np.array(ansatz.mixer.gaps(ansatz.qubits), int)
    highest = objective.basis.rows.shape[1] * gaps.max()
    return range(-highest, highest + 1, np.gcd.reduce(gaps))
