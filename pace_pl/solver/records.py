"""The records that a result holds. `Result` describes every field."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pace_pl.dynamics.findings import Dynamics
from pace_pl.grid.model import Branch, Bus, Grid
from pace_pl.islanding.ac_check.findings import IslandCheck
from pace_pl.islanding.ac_search.deficits import lost_mw
from pace_pl.islanding.margins import Margin

Schedule = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Step:
    """One evaluation of the objective. A violation is None where it was not measured."""

    start: int
    round: int
    angles: Schedule
    objective: float
    violations: dict[str, float | None]
    multipliers: dict[str, float]


@dataclass(frozen=True, repr=False)
class Training:
    """The trained angles, `[gammas, betas]`, and every step that led to them.

    `estimator` names how the objective was evaluated. `trained_layers` is below the depth of
    `angles` where a shallower circuit was trained and its schedule stretched. Where operating rules
    act as fields, `row_multipliers` has ν for each of their bounds on each island, after those of
    the other rules, and `fields` is what they add to each qubit's Z coefficient in the phase.
    `fidelity` is None unless the last round was approximate, on a matrix product state.
    """

    angles: Schedule
    objective: float | None
    estimator: str
    trained_layers: int
    best_start: int
    multipliers: dict[str, float]
    saturated: tuple[str, ...]
    history: tuple[Step, ...]
    notes: tuple[str, ...] = ()
    row_multipliers: tuple[float, ...] = ()
    fields: tuple[float, ...] = ()
    fidelity: float | None = None

    def __repr__(self) -> str:
        depth, steps = len(self.angles[0]), len(self.history)
        return (
            f"Training(depth {depth}, {steps} {self.estimator} steps, objective {self.objective})"
        )


def as_tuples(angles: Iterable[Iterable[float]]) -> Schedule:
    """Return a (2, layers) array as nested tuples of floats."""
    return tuple(tuple(map(float, row)) for row in angles)


def is_optimal(cut_mw: float | np.ndarray, optimum_mw: float) -> np.ndarray:
    """Return whether a cut equals the optimum, to within the MILP's tolerance."""
    return np.asarray(cut_mw <= optimum_mw * (1 + 1e-7) + 1e-6)


@dataclass(frozen=True, kw_only=True, repr=False)
class Rates:
    """The rates of a set of shots, before repair (`raw_`) and after it.

    `violations` holds the mean of each before repair. `cuts` pairs each feasible cut after
    repair with its share of the shots. `raw_met` maps the name of each operating rule to the
    share of shots that meet it before repair.
    """

    cut_mw: float | None = None
    feasible_rate: float | None = None
    optimal_rate: float | None = None
    raw_feasible_rate: float | None = None
    raw_optimal_rate: float | None = None
    raw_met: dict[str, float] = field(default_factory=dict)
    violations: dict[str, float] = field(default_factory=dict)
    cuts: tuple[tuple[float, float], ...] = ()

    def __repr__(self) -> str:
        shown = {k: v for k, v in vars(self).items() if k not in ("violations", "cuts")}
        return f"Rates({', '.join(f'{name}={value}' for name, value in shown.items())})"


@dataclass(frozen=True)
class GridMap:
    """Enough of the grid to draw it."""

    buses: tuple[Bus, ...] = ()
    edges: tuple[tuple[int, int], ...] = ()
    generator_buses: tuple[int, ...] = ()
    flow: str = "ac"

    @classmethod
    def of(cls, grid: Grid) -> "GridMap":
        edges = tuple((branch.from_bus, branch.to_bus) for branch in grid.branches)
        generators = sorted({unit.bus for unit in grid.generators if unit.in_service})
        return cls(grid.buses, edges, tuple(generators), grid.flow)


@dataclass(frozen=True, kw_only=True)
class PointFindings:
    """The split at one of several operating points. The fields are named as in a `Result`."""

    name: str
    cut_mw: float
    exchange_mw: tuple[float, ...] = ()
    margins: tuple[Margin, ...] = ()
    checks: tuple[IslandCheck, ...] = ()
    checks_passed: bool | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Findings(Rates):
    """The fields of a `Result`."""

    case: str
    method: str
    status: str
    feasible: bool = False
    islands: tuple[tuple[int, ...], ...] = ()
    open_branches: tuple[Branch, ...] = ()
    broken_rules: tuple[str, ...] = ()
    margins: tuple[Margin, ...] = ()
    checks: tuple[IslandCheck, ...] = ()
    checks_passed: bool | None = None
    exchange_mw: tuple[float, ...] = ()
    points: tuple[PointFindings, ...] = ()
    dynamics: Dynamics | None = None
    optimum_mw: float | None = None
    bound_mw: float | None = None
    gap: float | None = None
    control: Rates | None = None

    qubits: int | None = None
    layers: int | None = None
    terms: int | None = None
    scale_mw: float | None = None
    device: str | None = None
    simulation: dict[str, Any] = field(default_factory=lambda: {"method": "none", "exact": True})
    compiled: dict[str, Any] | None = None
    jobs: dict[str, Any] | None = None
    training: Training | None = None

    groups: tuple[tuple[int, ...], ...] = ()
    min_size: int | None = None
    rules: tuple[dict[str, Any], ...] = ()
    rules_in_words: tuple[str, ...] = ()
    outages: tuple[str, ...] = ()
    coherency: dict[str, Any] | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    grid: GridMap = GridMap()

    @property
    def checks_by_point(self) -> tuple[tuple[IslandCheck, ...], ...]:
        """The checks of the islands at each operating point."""
        return tuple(point.checks for point in self.points) or (self.checks,)

    @property
    def lost_mw(self) -> float | None:
        """The load that is shed, or is in an island with no AC solution; None without checks.

        With several operating points it is that of the worst.
        """
        if not self.checks:
            return None
        return max(sum(map(lost_mw, checks)) for checks in self.checks_by_point)
