"""Several operating points of one grid, to be split once for all of them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from pace_pl.errors import InputError
from pace_pl.grid.model import Branch, Grid
from pace_pl.islanding import wording
from pace_pl.islanding.rules import LinearRule, Rule


class Loaded(Rule):
    """The load rule once more, for points that differ in which buses have load."""

    name = "loaded"

    def rows(self, grid: Grid) -> Sequence[LinearRule]:
        return (LinearRule(self.name, dict.fromkeys(load_buses(grid), 1), least=1),)

    def _fault(self, row: LinearRule, total: float) -> str:
        return "has no load bus"

    def __str__(self) -> str:
        return "a load bus at every operating point"


def generator_buses(grid: Grid) -> set[int]:
    return {unit.bus for unit in grid.generators if unit.in_service}


def load_buses(grid: Grid) -> set[int]:
    return {bus.number for bus in grid.buses if bus.load_mw > 0}


def with_mean_flows(points: Sequence[Grid]) -> Grid:
    """The first point, with each branch weighing its mean over all. Its cuts are mean cuts."""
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
    """What identifies each branch. Hand-built circuits may differ in nothing but their order."""
    seen: Counter[tuple] = Counter()

    def key(branch: Branch) -> tuple:
        identity = branch.element, branch.index, *sorted((branch.from_bus, branch.to_bus))
        seen[identity] += 1
        return *identity, seen[identity]

    return [key(branch) for branch in grid.branches]


def _check_same_network(grid: Grid, point: Grid, number: int) -> None:
    if buses := {bus.number for bus in grid.buses} ^ {bus.number for bus in point.buses}:
        fault = f"only one of them has {wording.buses(buses)}"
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
