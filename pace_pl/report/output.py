"""What `--out` writes. docs/output.md describes each file."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from pace_pl.errors import InputError, PaceWarning
from pace_pl.report.csv_file import csv_bytes
from pace_pl.report.folder import check_directory, replace_files

if TYPE_CHECKING:
    from pace_pl.grid.model import Branch, Grid
    from pace_pl.solver.result import Result

RESULT, SWITCHING, REPORT = "result.json", "switching.csv", "report.html"


def check_output_directory(directory: str | Path) -> None:
    """Raise InputError now if `write_output` could not write there later."""
    check_directory(directory, (RESULT, SWITCHING, REPORT))


def write_output(
    result: "Result", directory: str | Path, *, grid: "Grid | None" = None
) -> list[Path]:
    """Write the result and its report, as `--out` does, replacing any earlier output.

    A feasible split also gets a switching list.

    Args:
        result: A result from `solve`, `assess` or `load_result`.
        directory: The folder, which is created if it is missing.
        grid: The grid that was solved; with several operating points, the first. It adds the
            grid after the split and the plan that the checks found, in the format that it came in.

    Returns:
        The paths written.

    Example:
        >>> grid = pace.load_grid("case9")
        >>> result = pace.solve(pace.Problem(grid), method="exact")
        >>> sorted(path.name for path in pace.write_output(result, "plan", grid=grid))
        ['case9_plan.m', 'case9_split.m', 'report.html', 'result.json', 'switching.csv']
    """
    from pace_pl.report.page import render_report

    check_output_directory(directory)
    files = {RESULT: (result.to_json() + "\n").encode()}
    if result.feasible:
        files[SWITCHING] = _switching_list(result)
        if grid is not None and grid.source is not None:
            files.update(_grid_files(result, grid))
    files[REPORT] = render_report(result).encode()
    return replace_files(directory, files, inputs=[grid.origin] if grid and grid.origin else [])


def _switching_list(result: "Result") -> bytes:
    from pace_pl.report.switching import ID_COLUMNS, Opening, openings

    rows = [row._replace(flow_mw=round(row.flow_mw, 6)) for row in openings(result)]
    columns = slice(None if any(row.id for row in rows) else -ID_COLUMNS)
    return csv_bytes(Opening._fields[columns], [list(row)[columns] for row in rows])


def _grid_files(result: "Result", grid: "Grid") -> Iterator[tuple[str, bytes]]:
    from pace_pl.grid.io.write import plan_grid_file, split_grid_file
    from pace_pl.grid.messages import megawatts
    from pace_pl.report.switching import island_numbers

    island_of = island_numbers(result)
    split = {bus for piece in grid.pieces if not piece.isdisjoint(island_of) for bus in piece}
    same = island_of.keys() == split and set(result.outages) == set(grid.outages)
    if not same or _named(grid.branches_between(island_of)) != _named(result.open_branches):
        raise InputError(
            f"This result of {result.case} does not split {grid.name}: their buses, branches or "
            "outages differ. Pass the grid that was solved."
        )
    yield split_grid_file(grid, result.open_branches)
    if not (points := [c.operating_point for c in result.checks if c.operating_point]):
        return
    yield plan_grid_file(grid, result.open_branches, points)
    for number, check in enumerate(result.checks, 1):
        if check.unmet_mw:
            warnings.warn(
                f"In the plan file, the units of island {number} are "
                f"{megawatts(abs(check.unmet_mw))} past their limits: no dispatch balances it.",
                PaceWarning,
                stacklevel=3,
            )


def _named(branches: "tuple[Branch, ...]") -> set[tuple[str, int, str]]:
    return {(branch.element, branch.index, branch.side) for branch in branches}
