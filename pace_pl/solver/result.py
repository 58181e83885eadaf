"""The result of a solve, and its JSON form."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pace_pl.errors import InputError
from pace_pl.grid.model import Branch, Bus, Grid
from pace_pl.islanding.checks.findings import IslandCheck
from pace_pl.islanding.margins import Margin
from pace_pl.qaoa.history import Schedule, Training
from pace_pl.records import from_plain, to_plain
from pace_pl.storage import read_document, write_atomic

FORMAT = 1


def is_optimal(cut_mw: Any, optimum_mw: float) -> Any:
    """Whether a cut equals the optimum, to within the MILP's tolerance."""
    return cut_mw <= optimum_mw * (1 + 1e-7) + 1e-6


@dataclass(frozen=True, kw_only=True, repr=False)
class Rates:
    """What a set of shots came to, before repair (`raw_`) and after it.

    `violations` holds the mean of each before repair. `cuts` pairs each feasible cut after
    repair with its share of the shots.
    """

    cut_mw: float | None = None
    feasible_rate: float | None = None
    optimal_rate: float | None = None
    raw_feasible_rate: float | None = None
    raw_optimal_rate: float | None = None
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


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Rates):
    """A split, how good it is, and how it was found. docs/results.md describes every field."""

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
    coherency: dict[str, Any] | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    grid: GridMap = GridMap()

    @property
    def angles(self) -> Schedule | None:
        """The angles that were sampled: `[gammas, betas]`."""
        return self.training.angles if self.training else None

    def to_dict(self) -> dict[str, Any]:
        """The JSON document, as plain values."""
        plain = to_plain(self)
        headline = ("case", "method", "status", "feasible", "cut_mw", "islands", "open_branches")
        return {"format": FORMAT} | dict.fromkeys(headline) | plain

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    def save(self, path: str | Path) -> None:
        """Write the JSON document, which `load_result` reads back."""
        write_atomic(Path(path), self.to_json() + "\n")

    def __str__(self) -> str:
        from pace_pl.solver.summary import summarise

        return summarise(self)

    def __repr__(self) -> str:
        cut = "no split" if self.cut_mw is None else f"cut {self.cut_mw:.3f} MW"
        return f"Result({self.case}: {self.status}, {cut})"


def load_result(path: str | Path) -> Result:
    """Read a result that `Result.save`, `--json` or `--out` wrote."""
    path = Path(path)
    if path.is_dir():
        path = path / "result.json"
    document = read_document(path, "pace-pl result", FORMAT)
    try:
        return from_plain(Result, document)
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole pace-pl result: {error}.") from error
