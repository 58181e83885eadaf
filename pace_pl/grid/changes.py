"""Solve a grid again in another state: with outages, or with other loads."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.lookup import BusFinder, Element, described, find_elements, label
from pace_pl.grid.messages import listed, megawatts
from pace_pl.grid.model import Grid


def take_out(grid: Grid, outages: object) -> Grid:
    """Take branches or units out of service, and solve the power flow again.

    The slack makes up for a lost unit. If the slack itself goes, the largest unit takes its place.

    Args:
        grid: A grid from `load_grid`, with AC or DC flows. It is not changed.
        outages: Text with commas, or a list. `4-5` is every circuit between two buses, and `4-5:2`
            the second. `branch:7`, `line:3` or `gen:2` is an element as the switching list counts
            it. `gen@30` is every unit at a bus. A list may also hold a branch's name, a pair of
            buses, a `Branch` or a `Generator`.

    Returns:
        The grid with its new flows. Its `outages` and `notes` say what is out.

    Raises:
        InputError: An element is unknown or already out, or the flow no longer has a solution.

    Example:
        >>> import pace_pl as pace
        >>> grid = pace.take_out(pace.load_grid("case14"), "2-4,gen@6")
        >>> grid.outages, len(grid.branches)
        (('branch:4', 'gen:4'), 19)
    """
    _require_grid(grid)
    out = find_elements(grid, outages)
    if not out:
        return grid
    named = listed([described(element) for element in out])
    after = _solved_again(grid, out, {}, f"With {named} out")
    cautions = [*_cut_off(grid, after), *_overloaded_slacks(grid, after)]
    for caution in cautions:
        warnings.warn(caution, PaceWarning, stacklevel=2)
    note = f"Out of service, with the flows solved again: {named}."
    return replace(
        after, notes=(*after.notes, note, *cautions), outages=(*grid.outages, *map(label, out))
    )


def scale_loads(grid: Grid, factors: Mapping[Any, float] | float) -> Grid:
    """Multiply loads, at constant power factor, and solve the power flow again.

    The slack takes up the difference.

    Args:
        grid: A grid from `load_grid`, with AC or DC flows. It is not changed.
        factors: One factor for every bus, or a factor by bus. Other buses keep their load.

    Returns:
        The grid with its new loads and flows.

    Raises:
        InputError: A bus is unknown, a factor is negative, or the flow has no solution.

    Example:
        >>> import pace_pl as pace
        >>> grid = pace.scale_loads(pace.load_grid("case9"), {5: 1.5})
        >>> grid.buses[4].load_mw
        135.0
    """
    _require_grid(grid)
    finder = BusFinder(grid)
    by_bus: dict[int, float] = {}
    given = factors if isinstance(factors, Mapping) else dict.fromkeys(finder.numbers, factors)
    for bus, factor in given.items():
        if not (isinstance(factor, Real) and 0 <= float(factor) < math.inf):
            raise InputError(f"The load factor of bus {bus} is {factor!r}. Give 0 or more.")
        by_bus[finder.find(bus, "The load factors")] = float(factor)
    return _solved_again(grid, (), by_bus, "With its loads scaled")


def _require_grid(grid: object) -> None:
    if not isinstance(grid, Grid):
        raise InputError(f"Expected a Grid, not {type(grid).__name__}. Pass it to load_grid first.")


def _solved_again(
    grid: Grid, out: Sequence[Element], factors: Mapping[int, float], change: str
) -> Grid:
    source = grid.require_source("to solve its flows again")
    if grid.flow == "stored":
        raise InputError(
            f"{change}, the flows stored in {grid.name} no longer hold. Use --flow ac or --flow dc."
        )
    try:
        with warnings.catch_warnings(action="ignore", category=PaceWarning):  # shown on loading
            new = source.changed(grid, out, factors)
    except InputError as error:
        raise InputError(f"{change}: {error}") from error
    return replace(
        new,
        notes=tuple(dict.fromkeys((*grid.notes, *new.notes))),
        packaged_case=grid.packaged_case,
        origin=grid.origin,
        outages=grid.outages,
    )


def _cut_off(before: Grid, after: Grid) -> Iterator[str]:
    """Describe the buses that the outages alone have cut off from their piece."""
    parted: set[int] = set()
    for piece in before.pieces:
        parted |= piece - next((part for part in after.pieces if part <= piece), frozenset())
    if parted:
        load = sum(max(bus.load_mw, 0) for bus in before.buses if bus.number in parted)
        output = sum(max(unit.p_mw, 0) for unit in before.generators if unit.bus in parted)
        yield (
            f"The outages cut off bus {listed(sorted(parted))}, with {megawatts(load)} of load and "
            f"{megawatts(output)} of generation."
        )


def _overloaded_slacks(before: Grid, after: Grid) -> Iterator[str]:
    earlier = {label(unit): unit.p_mw for unit in before.generators}
    for unit in after.generators:
        if unit.in_service and unit.p_mw > max(unit.p_max_mw, earlier.get(label(unit), 0)) + 1e-3:
            yield (
                f"After the outages the slack, {described(unit)}, gives {megawatts(unit.p_mw)}, "
                f"above its limit of {megawatts(unit.p_max_mw)}. The island checks enforce that."
            )
