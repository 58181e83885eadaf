"""What `--out` writes. docs/output.md describes each file."""

from pathlib import Path
from typing import TYPE_CHECKING

from pace_pl.errors import InputError
from pace_pl.report.folder import check_directory, replace_files
from pace_pl.report.sheet import csv_bytes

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
    """Write the result and its report, in place of any earlier output, and return the paths.

    A feasible split also gets a switching list and, given the `grid` that was solved, the grid
    after the split in the format that it came in.
    """
    from pace_pl.report.page import render_report

    check_output_directory(directory)
    files = {RESULT: (result.to_json() + "\n").encode()}
    if result.feasible:
        files[SWITCHING] = _switching_list(result)
        if grid is not None and grid.source is not None:
            files.update([_split_grid(result, grid)])
    files[REPORT] = render_report(result).encode()
    return replace_files(directory, files, inputs=[grid.origin] if grid and grid.origin else [])


def _switching_list(result: "Result") -> bytes:
    from pace_pl.report.switching import Opening, openings

    rows = [row._replace(flow_mw=round(row.flow_mw, 6)) for row in openings(result)]
    return csv_bytes(Opening._fields, rows)


def _split_grid(result: "Result", grid: "Grid") -> tuple[str, bytes]:
    from pace_pl.grid.write import split_grid_file
    from pace_pl.report.switching import island_numbers

    island_of = island_numbers(result)
    same_buses = island_of.keys() == {bus.number for bus in grid.buses}
    if not same_buses or _named(grid.branches_between(island_of)) != _named(result.open_branches):
        raise InputError(
            f"This result of {result.case} does not split {grid.name}: their buses or branches "
            "differ. Pass the grid that was solved."
        )
    return split_grid_file(grid, result.open_branches)


def _named(branches: "tuple[Branch, ...]") -> set[tuple[str, int, str]]:
    return {(branch.element, branch.index, branch.side) for branch in branches}
