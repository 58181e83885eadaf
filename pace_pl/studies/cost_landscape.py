"""The cost over a plane of angles, with the optimiser's path."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pace_pl.devices.ledger import Ledger
from pace_pl.qaoa.circuit import sites
from pace_pl.qaoa.history import Training
from pace_pl.settings import FORMULATIONS, check_setting
from pace_pl.solver.run import Progress
from pace_pl.studies import planes
from pace_pl.studies.arrays import SIZES, Variable, as_dataset
from pace_pl.studies.cells import Cell, Study
from pace_pl.studies.inputs import axis, checked, interval
from pace_pl.studies.planes import Plane
from pace_pl.studies.spending import Confirm
from pace_pl.studies.surface import Surface, View

_POINTS, _POINTS_FROM_SHOTS = 64, 12


def landscape(
    cases: Any,
    *,
    formulations: Any = None,
    layers: int | None = None,
    points: int | None = None,
    directions: Any = None,
    x_range: tuple[float, float] | None = None,
    y_range: tuple[float, float] | None = None,
    cost: str | None = None,
    scale: str = "normalised",
    cell_time: float = 60.0,
    device: Any = None,
    confirm: Confirm | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
    **options: Any,
) -> xr.Dataset:
    """The cost of each formulation of each case, at `points` by `points` angles.

    At depth 1 the plane is (γ, β). At a greater depth, or with `directions`, it is a slice
    through the trained angles. The path descends the cost that is drawn; `steps=0` leaves it
    out. `options` are the settings of `solve`.
    """
    names = axis("formulations", formulations, "formulation", options, FORMULATIONS)
    study = Study("landscape", cases, options, landscape, confirm, progress, retry_failed)
    given = study.settings.initial_angles
    layers = check_setting("layers", layers) or (1 if given is None else len(given[0]))
    is_slice = layers > 1 or directions is not None
    usual = [planes.OFFSET_RANGE] * 2 if is_slice else [planes.GAMMA_RANGE, planes.BETA_RANGE]
    view, device = View.choose(cost, scale, cell_time, study.settings), study.pin(device)
    if points is None:
        points = _POINTS if study.is_analytic else _POINTS_FROM_SHOTS
    points = checked("points", points, int, least=2, most=4096)
    x = np.linspace(*interval("x_range", usual[0] if x_range is None else x_range), points)
    y = np.linspace(*interval("y_range", usual[1] if y_range is None else y_range), points)
    pair = ("gamma", "beta") if directions is None else directions
    vectors = planes.unit_directions(pair, layers, np.random.default_rng(study.settings.seed))
    study.arguments = vars(view) | {
        "points": points,
        "x_range": x[[0, -1]],
        "y_range": y[[0, -1]],
        "directions": pair if is_slice else None,
    }

    defaults = {"layers": layers, "training_time": view.cell_time}
    if view.cost == "energy":
        defaults["rounds"] = 1  # it has no multipliers to change between rounds
    sheet, surfaces = _Sheet(x, y, vectors, is_slice), {}
    for case in study.cases:
        for name in names:
            cell = study.add(case, {"formulation": name}, device, **defaults)
            if cell.is_alive:
                with cell.attempt():
                    surfaces[cell] = sheet.plan(study, cell, view)
    study.run(lambda cell, ledger: sheet.draw(cell, surfaces.pop(cell), ledger))
    return study.finish(sheet.dataset(study, names, view))


@dataclass(frozen=True, eq=False)
class _Sheet:
    """The points at which every panel is drawn."""

    x: np.ndarray
    y: np.ndarray
    directions: np.ndarray
    is_slice: bool

    def plan(self, study: Study, cell: Cell, view: View) -> Surface:
        surface, circuit = Surface(cell, view), cell.circuit
        circuit.course = replace(circuit.course, cost=surface.cost)
        count = len(self.x) * len(self._rows(surface))
        surface.require(count, f"{count:,} points")
        study.order(cell, circuit.course.batches[:-1] + surface.value_batches(count))
        return surface

    def draw(self, cell: Cell, surface: Surface, ledger: Ledger | None) -> None:
        surface.begin(ledger)
        training = cell.circuit.train(ledger)
        cell.notes += training.notes
        trained = planes.padded(training.angles, surface.layers) / surface.stretch
        plane = Plane(trained * self.is_slice, self.directions)
        values, slopes = self._evaluate(cell, surface, plane)
        spread = float(np.ptp(values))
        cell.values |= {
            "cost": values,
            "normalised": (values - values.min()) / (spread or 1.0),
            "rms_slope": np.sqrt((slopes**2).sum(axis=-1).mean()),
            "cost_range": spread,
            "angles": trained.ravel(),
        }
        if training.history:
            cell.values |= _paths(training, surface, plane)

    def _evaluate(
        self, cell: Cell, surface: Surface, plane: Plane
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cost as (y, x), and its slopes as (y, x, 2)."""
        rows = self._rows(surface)
        points = plane.points(self.x, rows)
        if not surface.is_analytic:
            cell.notes.append("The slope is from differences between points, with their noise.")
            values = surface.values(points).reshape(len(rows), -1)
            return values, np.stack(np.gradient(values, self.y, self.x), axis=-1)
        values, gradients = surface.batched_gradients(points)
        table = np.column_stack([values, plane.slopes(gradients)]).reshape(len(rows), -1)
        if rows is not self.y:
            waves = _beta_frequencies(surface)
            known, wanted = (np.exp(1j * np.outer(betas, waves)) for betas in (rows, self.y))
            table = (wanted @ np.linalg.inv(known)).real @ table
        cube = table.reshape(len(self.y), len(self.x), 3)
        return cube[..., 0], cube[..., 1:]

    def _rows(self, surface: Surface) -> np.ndarray:
        """The y to evaluate: few at depth 1, where `⟨H⟩` is a short Fourier series in β."""
        if self.is_slice or not (surface.is_analytic and surface.cost.is_energy):
            return self.y
        waves = _beta_frequencies(surface)
        if len(waves) >= len(self.y):
            return self.y
        return np.linspace(0, 2 * np.pi / (waves[1] - waves[0]), len(waves), endpoint=False)

    def dataset(self, study: Study, names: list[str], view: View) -> xr.Dataset:
        x, y = ("x", "y") if self.is_slice else ("gamma", "beta")
        layers = self.directions.shape[-1]
        walked = [np.shape(cell.values.get("path_cost", np.empty((0, 0)))) for cell in study.cells]
        starts, steps = np.max(walked, axis=0)
        coords = {
            "case": [case.label for case in study.cases],
            "formulation": names,
            x: self.x,
            y: self.y,
            "axis": [x, y],
            "angle": planes.angle_names(layers),
            "start": range(starts),
            "step": range(steps),
        }
        variables = SIZES | {
            "cost": Variable(view.label, view.units, (y, x)),
            "normalised": Variable("cost, from its least (0) to its greatest (1)", "1", (y, x)),
            "rms_slope": Variable("root mean square slope", f"{view.units} per unit of angle"),
            "cost_range": Variable("greatest cost minus least", view.units),
            "angles": Variable("trained angles", view.angle_units, ("angle",)),
            "path": Variable("optimiser's paths", view.angle_units, ("start", "step", "axis")),
            "path_cost": Variable("cost along the paths", view.units, ("start", "step")),
            "best_start": Variable("the start that gave the trained angles"),
        }
        dataset = as_dataset(study.cells, coords, variables)
        dataset[x].attrs["units"] = view.angle_units
        dataset[y].attrs["units"] = view.angle_units if self.is_slice else "rad"
        return dataset.assign(direction=(("axis", "angle"), self.directions.reshape(2, -1)))


def _paths(training: Training, surface: Surface, plane: Plane) -> dict[str, Any]:
    """Every start's steps on the plane, and the cost at each."""
    lengths = Counter(step.start for step in training.history)
    paths = np.full((len(lengths), max(lengths.values()), 3), np.nan)
    for start, length in lengths.items():
        steps = [step for step in training.history if step.start == start]
        angles = np.array([planes.padded(step.angles, surface.layers) for step in steps])
        paths[start, :length, :2] = plane.project(angles / surface.stretch)
        paths[start, :length, 2] = [surface.unit * step.objective for step in steps]
    return {"path": paths[..., :2], "path_cost": paths[..., 2], "best_start": training.best_start}


def _beta_frequencies(surface: Surface) -> np.ndarray:
    """A site of d states turns at frequency d, and a term of H touches at most two sites."""
    gaps = [len(site.states) for site in sites(surface.formulation)]
    return np.arange(-2 * max(gaps), 2 * max(gaps) + 1, np.gcd.reduce(gaps))
