"""What a job ledger keeps of a solve, so that it can resume even if the grid's file has gone."""

from dataclasses import dataclass, replace
from typing import Any

from pace_pl.errors import InputError, PaceError
from pace_pl.grid.changes import scale_loads, take_out
from pace_pl.grid.io.load import load_grid
from pace_pl.grid.model import Branch, Bus, Generator, Grid
from pace_pl.islanding.problem import Problem
from pace_pl.records import from_plain, to_plain
from pace_pl.settings import Settings


@dataclass(frozen=True, kw_only=True)
class _StoredGrid:
    case: str
    origin: str | None
    flow: str
    notes: tuple[str, ...]
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...]
    windings: tuple[tuple[int, int, Branch], ...]
    outages: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class _Request(_StoredGrid):
    groups: tuple[tuple[int, ...], ...]
    min_size: int
    settings: dict[str, Any]
    rules: tuple[dict[str, Any], ...] = ()
    points: tuple[_StoredGrid, ...] = ()  # those after the first


def write_request(problem: Problem, settings: Settings) -> dict[str, Any]:
    """Return the problem and the settings as JSON values."""
    if problem.working.nodes != Problem(problem.grid, problem.groups, min_size=1).working.nodes:
        raise InputError(
            "A remote run must be resumable, so give it the original Problem with presolve=True, "
            "not a presolved one."
        )
    first, *others = map(_stored, problem.points)
    request = _Request(
        **vars(first),
        groups=problem.groups,
        min_size=problem.min_size,
        settings=settings.to_dict(),
        rules=tuple(problem.plain_rules),
        points=tuple(others),
    )
    return to_plain(request)


def read_request(document: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """Return the problem, and the options of `solve`."""
    try:
        request = from_plain(_Request, document)
    except (TypeError, ValueError) as error:
        raise InputError(f"This ledger does not describe a solve: {error}.") from error
    grid, *points = (_reopened(kept) or _snapshot(kept) for kept in (request, *request.points))
    problem = Problem(
        grid, request.groups, min_size=request.min_size, rules=request.rules, points=points
    )
    return problem, request.settings


def _stored(grid: Grid) -> _StoredGrid:
    windings = [(i, bus, b) for i, sides in grid.windings.items() for bus, b in sides.items()]
    return _StoredGrid(
        case=grid.name,
        origin=grid.origin,
        flow=grid.flow,
        notes=grid.notes,
        buses=grid.buses,
        branches=grid.branches,
        generators=grid.generators,
        windings=tuple(windings),
        outages=grid.outages,
    )


def _reopened(kept: _StoredGrid) -> Grid | None:
    """Load the grid and its impedances from its file, if that still gives the same flows."""
    if kept.origin is None:
        return None
    try:
        grid = take_out(load_grid(kept.origin, flow=kept.flow), kept.outages)
        if _hosts(grid.generators) != _hosts(kept.generators):
            return None
        if (grid.buses, grid.branches) == (kept.buses, kept.branches):
            return grid
        return None if isinstance(kept, _Request) else _with_kept_loads(grid, kept)
    except PaceError:
        return None


def _hosts(units: tuple[Generator, ...]) -> set[int]:
    """Return the generator buses, on which the circuit depends."""
    return {unit.bus for unit in units if unit.in_service}


def _with_kept_loads(grid: Grid, kept: _StoredGrid) -> Grid | None:
    """Scale the file's loads to the stored ones. Return None if the flows then differ."""
    if (len(grid.buses), len(grid.branches)) != (len(kept.buses), len(kept.branches)):
        return None
    loads = [[abs(complex(b.load_mw, b.load_mvar)) for b in of.buses] for of in (kept, grid)]
    factors = {b.number: now / was for b, now, was in zip(grid.buses, *loads, strict=True) if was}
    scaled = scale_loads(grid, factors)
    flows = ([branch.flow_mw for branch in of.branches] for of in (scaled, kept))
    if not all(abs(a - b) < 1e-6 for a, b in zip(*flows, strict=True)):
        return None
    # The stored numbers, to the last bit, so that the same circuits are made.
    return replace(scaled, name=kept.case, buses=kept.buses, branches=kept.branches)


def _snapshot(request: _StoredGrid) -> Grid:
    windings: dict[int, dict[int, Branch]] = {}
    for transformer, bus, branch in request.windings:
        windings.setdefault(transformer, {})[bus] = branch
    note = (
        "The grid's own model could not be reopened unchanged, so this run resumed on the flows "
        "kept in its ledger. They allow no AC checks and no split grid file."
    )
    return Grid(
        request.case,
        request.buses,
        request.branches,
        request.generators,
        request.flow,
        (*request.notes, note),
        windings=windings,
        outages=request.outages,
    )
