"""Several operating points of one grid, for which one split must serve."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from statistics import fmean

import numpy as np

from pace_pl.errors import InputError
from pace_pl.grid.model import Branch, Grid
from pace_pl.islanding import messages
from pace_pl.islanding.rules import LinearRule, Rule


class Loaded(Rule):
    """Require a load bus in each island, for points that have load at different buses."""

    name = "loaded"

    def rows(self, grid: Grid) -> Sequence[LinearRule]:
        return (LinearRule(self.name, dict.fromkeys(load_buses(grid), 1), least=1),)

    def _fault(self, row: LinearRule, total: float) -> str:
        return "has no load bus"

    def __str__(self) -> str:
        return "a load bus at every operating point"


def spread_loads(grid: Grid, spread: float, *, count: int = 4, seed: int = 0) -> tuple[Grid, ...]:
    """Draw operating points in which each load varies around its value, and solve their flows.

    Each bus's load, P and Q alike, is multiplied by its own factor, uniform from `1 - spread` to
    `1 + spread`. The slack takes up the difference.

    Args:
        grid: A grid from `load_grid`, with AC or DC flows.
        spread: A share above 0 and up to 1, so 0.1 is ±10%.
        count: How many points to draw. A larger count keeps the earlier ones.
        seed: The seed of the random draws.

    Returns:
        The new points, without `grid`, for `Problem(grid, points=...)`.

    Raises:
        InputError: An argument is out of range, or a drawn point has no power flow.

    Example:
        >>> import pace_pl as pace
        >>> grid = pace.load_grid("case9")
        >>> len(pace.Problem(grid, points=pace.spread_loads(grid, 0.1, count=3)).points)
        4
    """
    from pace_pl.grid.changes import scale_loads

    if not isinstance(grid, Grid):
        raise InputError(f"Expected a Grid, not {type(grid).__name__}. Pass it to load_grid first.")
    if isinstance(spread, bool) or not (isinstance(spread, Real) and 0 < float(spread) <= 1):
        raise InputError(
            f"The load spread is a share above 0 and up to 1, so ±10% is 0.1; got {spread!r}."
        )
    for what, value, least in (("number of drawn points", count, 1), ("load seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise InputError(f"The {what} must be a whole number from {least}; got {value!r}.")
    buses, rng, drawn = sorted(bus.number for bus in grid.buses), np.random.default_rng(seed), []
    for number in range(1, count + 1):
        factors = rng.uniform(1 - spread, 1 + spread, len(buses)).tolist()
        try:
            point = scale_loads(grid, dict(zip(buses, factors, strict=True)))
        except InputError as error:
            raise InputError(f"Draw {number} of a load spread of {spread:g}: {error}") from error
        drawn.append(replace(point, name=f"{grid.name} draw {number}"))
    return tuple(drawn)


def generator_buses(grid: Grid) -> set[int]:
    return {unit.bus for unit in grid.generators if unit.in_service}


def load_buses(grid: Grid) -> set[int]:
    return {bus.number for bus in grid.buses if bus.load_mw > 0}


def with_mean_flows(points: Sequence[Grid]) -> Grid:
    """Return the first point, with each branch's flow replaced by its mean over all points."""
    grid = points[0]
    if len(points) == 1:
        return grid
    for number, point in enumerate(points[1:], 2):
        _check_same_network(grid, point, number)
    flows = [dict(zip(_keys(point), point.branches, strict=True)) for point in points]
    branches = tuple(
        replace(branch, flow_mw=fmean(point[key].flow_mw for point in flows))
        for key, branch in flows[0].items()
    )
    return replace(grid, branches=branches)


def _keys(grid: Grid) -> list[tuple]:
    """Return a key for each branch. Identical hand-built circuits are told apart by order."""
    seen: Counter[tuple] = Counter()

    def key(branch: Branch) -> tuple:
        identity = branch.element, branch.index, *sorted((branch.from_bus, branch.to_bus))
        seen[identity] += 1
        return *identity, seen[identity]

    return [key(branch) for branch in grid.branches]


def _check_same_network(grid: Grid, point: Grid, number: int) -> None:
    if buses := {bus.number for bus in grid.buses} ^ {bus.number for bus in point.buses}:
        fault = f"only one of them has {messages.buses(buses)}"
    elif branches := set(_keys(grid)) ^ set(_keys(point)):
        element, index, a, b, _ = min(branches)
        fault = f"only one of them has {element} {index} in service between buses {a} and {b}"
    elif grid.flow != point.flow:
        fault = f"one has {grid.flow} flows and the other {point.flow} flows"
    else:
        return
    raise InputError(
        f"Operating point {number} ({point.name}) is not the same network as {grid.name}: {fault}. "
        "Points may differ in their loads and dispatch, but not in their buses or branches."
    )
