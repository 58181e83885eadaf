"""An event on a grid, without a split or with one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pace_pl.dynamics.andes import quietly
from pace_pl.dynamics.dyr import read_dyr, require_supported
from pace_pl.dynamics.event import SHORTEST_S, Event
from pace_pl.dynamics.stepping import LEAD_S, Watch, initialise
from pace_pl.dynamics.swings import Swings
from pace_pl.dynamics.system import add_switching, build_system
from pace_pl.dynamics.units import Unit, modelled_units
from pace_pl.errors import InputError
from pace_pl.grid.buses import BusFinder
from pace_pl.grid.elements import find_elements
from pace_pl.grid.model import Branch, Grid, Groups
from pace_pl.grid.network import Network

Progress = Callable[[str, int, int], Any]

FAULT_REACTANCE_PU = 1e-4  # on 100 MVA
_KEPT_RUNS = 8
# The groups, the search for a passing plan and the verdict all ask for the same few runs.
_runs: WeakKeyDictionary[Grid, dict[Any, Swings]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Scenario:
    """An event, in the terms of one grid."""

    name: str
    units: tuple[Unit, ...]
    fault_bus: int
    tripped: tuple[Branch, ...]
    clear_s: float
    split_s: float
    duration_s: float
    notes: tuple[str, ...]


def scenario_of(grid: Grid, event: Event) -> Scenario:
    """Read the event's file, and raise InputError for whatever does not fit the grid."""
    if not isinstance(grid, Grid) or not isinstance(event, Event):
        raise InputError("Give a Grid from load_grid, and then an Event.")
    if grid.source is None:
        raise InputError(f"{grid.name} has no impedances to simulate. Load it with load_grid.")
    data = read_dyr(event.dynamics)
    notes = require_supported(data.records, data.name)
    units, unmodelled = modelled_units(grid, data)
    bus = BusFinder(grid).find(event.fault, "The fault")
    times = round(event.clear, 6), event.split_s, float(event.duration)
    tripped = _tripped(grid, event.trip)
    return Scenario(
        data.name, tuple(units), bus, tripped, *times, (*data.notes, *notes, *unmodelled)
    )


def simulate_event(
    grid: Grid,
    event: Event,
    islands: Iterable[Iterable[int]] | None = None,
    *,
    progress: Progress | None = None,
) -> Swings:
    """Simulate an event with ANDES, from the grid's AC power flow.

    Loads are constant impedances. No relay acts, and no load is shed. The run stops early once
    every island has lost step.

    Args:
        grid: A grid from `load_grid`, with any outages already taken.
        event: The fault, and the file of dynamic models.
        islands: The buses of each island, such as `result.islands`. The branches between them
            open at `event.split_s`. Without it the grid stays whole.
        progress: Called as `progress(stage, done, total)`.

    Returns:
        Every machine's angle and frequency over time.

    Raises:
        InputError: The extra is missing, or the event does not fit the grid.

    Example:
        >>> import andes
        >>> grid = pace.load_grid(andes.get_case("kundur/kundur.raw"))
        >>> event = pace.Event(andes.get_case("kundur/kundur_full.dyr"), 8, 0.7, duration=2)
        >>> pace.simulate_event(grid, event).stable
        False
        >>> pace.simulate_event(grid, event, [[1, 2, 5, 6, 7], [3, 4, 8, 9, 10]]).stable
        True
    """
    key = scenario_of(grid, event), None if islands is None else _checked(grid, islands)
    kept = _runs.setdefault(grid, {})
    kept[key] = kept.pop(key) if key in kept else _simulate(grid, *key, progress)
    if len(kept) > _KEPT_RUNS:
        del kept[next(iter(kept))]
    return kept[key]


def _tripped(grid: Grid, spec: str | None) -> tuple[Branch, ...]:
    if spec is None:
        return ()
    found = find_elements(grid, spec)
    tripped = tuple(element for element in found if isinstance(element, Branch))
    if len(tripped) < len(found):
        raise InputError(f"Only a branch can trip on clearing, and {spec!r} names a unit.")
    if grid.source.network(tripped).pieces().max() > grid.source.network().pieces().max():
        raise InputError(
            f"Tripping {spec!r} would by itself cut {grid.name} in two. Trip a branch that has a "
            "path around it, or take this one out beforehand with --outage."
        )
    return tripped


def _checked(grid: Grid, islands: Iterable[Iterable[int]]) -> Groups:
    finder = BusFinder(grid)
    split = tuple(tuple(sorted(finder.find(bus, "The islands") for bus in i)) for i in islands)
    placed = [bus for island in split for bus in island]
    touched = [piece for piece in grid.pieces if not piece.isdisjoint(placed)]
    if not placed or not all(split) or sorted(placed) != sorted(frozenset().union(*touched)):
        raise InputError(f"The islands must hold each bus of {grid.name} once.")
    return split


def _simulate(
    grid: Grid, scenario: Scenario, islands: Groups | None, progress: Progress | None
) -> Swings:
    stage = "fault, unsplit" if islands is None else "fault, split"

    def report(share: float) -> None:
        if progress:
            progress(stage, round(100 * share), 100)

    report(0)
    network = grid.source.network().solve()
    if network is None:
        raise InputError(
            f"The AC power flow of {grid.name} does not converge, so there is no state to "
            "simulate from. Check its loads, set points and impedances."
        )
    stages = _stages(grid, scenario, islands or ())
    if islands is None:
        hosts = {unit.generator.bus for unit in scenario.units if unit.energy_mws}
        islands = tuple(tuple(sorted(piece)) for piece in grid.pieces if piece & hosts)
    hertz = grid.source.hertz
    with quietly():
        system, notes = build_system(network, scenario.units, hertz, scenario.name)
        reactance = FAULT_REACTANCE_PU * network.base_mva / 100
        system.add("Fault", bus=scenario.fault_bus, tf=LEAD_S, tc=stages[0][0], xf=reactance)
        add_switching(system, network, stages)
        notes += initialise(system, scenario.duration_s, scenario.name)
        watch = Watch(system, islands, [LEAD_S, *(time for time, _ in stages)], report)
        finished = watch.run()
    report(1)
    unit_at = {unit.position: unit for unit in scenario.units}
    machines = [unit_at[position] for position in watch.positions]
    times = np.array(watch.times) - LEAD_S
    swings = Swings(
        times,
        np.array(watch.angles),
        hertz * np.array(watch.speeds),
        np.array([unit.generator.bus for unit in machines]),
        np.array([unit.energy_mws for unit in machines]),
        islands,
        _broken(stages[-1][1], islands),
        None if finished else f"stopped converging {max(times[-1], 0):.2f} s after the fault",
        (*scenario.notes, *notes),
    )
    for array in vars(swings).values():
        if isinstance(array, np.ndarray):
            array.flags.writeable = False  # later callers get the same arrays
    return swings


def _stages(grid: Grid, scenario: Scenario, islands: Groups) -> list[tuple[float, Network]]:
    """The network as it stands from each switching on, by ANDES's clock."""
    cut = grid.branches_between({bus: k for k, buses in enumerate(islands) for bus in buses})
    cleared, parted = map(grid.source.network, (scenario.tripped, (*scenario.tripped, *cut)))
    if scenario.split_s - scenario.clear_s < SHORTEST_S:
        cleared = parted
    return [(LEAD_S + scenario.clear_s, cleared), (LEAD_S + scenario.split_s, parted)]


def _broken(network: Network, islands: Groups) -> tuple[int, ...]:
    """The islands that only a tripped branch held together."""
    pieces = network.pieces()
    spans = [np.ptp(pieces[np.isin(network.numbers, buses)]) for buses in islands]
    return tuple(np.flatnonzero(spans).tolist())
