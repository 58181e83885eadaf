"""What a job ledger keeps of a solve, so that it can resume even if the grid's file has gone."""

from dataclasses import dataclass
from typing import Any

from pace_pl.errors import InputError, PaceError
from pace_pl.grid.changes import take_out
from pace_pl.grid.load import load_grid
from pace_pl.grid.model import Branch, Bus, Generator, Grid
from pace_pl.islanding.problem import Problem
from pace_pl.records import from_plain, to_plain
from pace_pl.settings import Settings


@dataclass(frozen=True)
class _Request:
    case: str
    origin: str | None
    flow: str
    notes: tuple[str, ...]
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...]
    windings: tuple[tuple[int, int, Branch], ...]
    groups: tuple[tuple[int, ...], ...]
    min_size: int
    settings: dict[str, Any]
    outages: tuple[str, ...] = ()


def write_request(problem: Problem, settings: Settings) -> dict[str, Any]:
    """The problem and the settings as JSON values."""
    grid = problem.grid
    if problem.working.nodes != Problem(grid, problem.groups, min_size=1).working.nodes:
        raise InputError(
            "A remote run must be resumable, so give it the original Problem with presolve=True, "
            "not a presolved one."
        )
    windings = [(i, bus, b) for i, sides in grid.windings.items() for bus, b in sides.items()]
    request = _Request(
        grid.name,
        grid.origin,
        grid.flow,
        grid.notes,
        grid.buses,
        grid.branches,
        grid.generators,
        tuple(windings),
        problem.groups,
        problem.min_size,
        settings.to_dict(),
        outages=grid.outages,
    )
    return to_plain(request)


def read_request(document: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """The problem, and the options of `solve`."""
    try:
        request = from_plain(_Request, document)
    except (TypeError, ValueError) as error:
        raise InputError(f"This ledger does not describe a solve: {error}.") from error
    grid = _reopened(request) or _snapshot(request)
    return Problem(grid, request.groups, min_size=request.min_size), request.settings


def _reopened(request: _Request) -> Grid | None:
    """The grid from its file, with its impedances, if that still gives the very same flows."""
    if request.origin is None:
        return None
    try:
        grid = take_out(load_grid(request.origin, flow=request.flow), request.outages)
    except PaceError:
        return None
    now, then = ((g.buses, g.branches, _hosts(g.generators)) for g in (grid, request))
    return grid if now == then else None


def _hosts(units: tuple[Generator, ...]) -> set[int]:
    """The generator buses, which shape the circuit too."""
    return {unit.bus for unit in units if unit.in_service}


def _snapshot(request: _Request) -> Grid:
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
