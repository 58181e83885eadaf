"""Simulate an event on a grid, without a split or with one.

The ANDES system is built from the solved Network, and ANDES never reads the grid's own file. So
every format and any outage is simulated as the plan saw it, and nothing is written beside the
user's files.
"""

import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, SHIFT, TAP
from pypower.idx_bus import BS, GS, PD, QD, VA, VM
from pypower.idx_gen import PG, QG

from pace_pl.dynamics.andes import LEAD_S, RotorMonitor, initialise, load_andes, new_system, quietly
from pace_pl.dynamics.dyr import DynamicUnit, modelled_units, read_dyr, require_supported
from pace_pl.dynamics.event import SHORTEST_S, Event
from pace_pl.dynamics.swings import Swings
from pace_pl.errors import InputError
from pace_pl.grid.lookup import BusFinder, find_elements
from pace_pl.grid.machines import TYPICAL_XD_PU
from pace_pl.grid.messages import listed
from pace_pl.grid.model import Branch, Grid, Groups
from pace_pl.grid.network import INNER_NODE, Network

if TYPE_CHECKING:
    from andes import System

Progress = Callable[[str, int, int], object]
FAULT_REACTANCE_PU = 1e-4  # on 100 MVA

_KEPT_RUNS = 8
# The groups, the search for a passing plan and the verdict all ask for the same few runs.
_runs: WeakKeyDictionary[Grid, dict[tuple["Scenario", Groups | None], Swings]] = WeakKeyDictionary()
_ADDED_BY_ANDES = 1e-8  # to every resistance and reactance


@dataclass(frozen=True)
class Scenario:
    """Hold an event, with its buses, branches and units found in one grid."""

    name: str
    units: tuple[DynamicUnit, ...]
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
    grid.require_source("to simulate a fault")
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
    source = grid.require_source()
    if source.network(tripped).pieces().max() > source.network().pieces().max():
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
    source = grid.require_source()
    network = source.network().solve()
    if network is None:
        raise InputError(
            f"The AC power flow of {grid.name} does not converge, so there is no state to "
            "simulate from. Check its loads, set points and impedances."
        )
    stages = _stages(grid, scenario, islands or ())
    if islands is None:
        hosts = {unit.generator.bus for unit in scenario.units if unit.energy_mws}
        islands = tuple(tuple(sorted(piece)) for piece in grid.pieces if piece & hosts)
    hertz = source.hertz
    with quietly():
        system, notes = build_system(network, scenario.units, hertz, scenario.name)
        reactance = FAULT_REACTANCE_PU * network.base_mva / 100
        system.add("Fault", bus=scenario.fault_bus, tf=LEAD_S, tc=stages[0][0], xf=reactance)
        add_switching(system, network, stages)
        notes += initialise(system, scenario.duration_s, scenario.name)
        monitor = RotorMonitor(system, islands, [LEAD_S, *(time for time, _ in stages)], report)
        finished = monitor.run()
    report(1)
    unit_at = {unit.position: unit for unit in scenario.units}
    machines = [unit_at[position] for position in monitor.positions]
    times = np.array(monitor.times) - LEAD_S
    swings = Swings(
        times,
        np.array(monitor.angles),
        hertz * np.array(monitor.speeds),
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
    """Return the time of each switching on ANDES's clock, with the network that follows it."""
    cut = grid.branches_between({bus: k for k, buses in enumerate(islands) for bus in buses})
    network = grid.require_source().network
    cleared, parted = map(network, (scenario.tripped, (*scenario.tripped, *cut)))
    if scenario.split_s - scenario.clear_s < SHORTEST_S:
        cleared = parted
    return [(LEAD_S + scenario.clear_s, cleared), (LEAD_S + scenario.split_s, parted)]


def _broken(network: Network, islands: Groups) -> tuple[int, ...]:
    """Return the islands that only a tripped branch held together."""
    pieces = network.pieces()
    spans = [np.ptp(pieces[np.isin(network.numbers, buses)]) for buses in islands]
    return tuple(np.flatnonzero(spans).tolist())


def build_system(
    network: Network, units: Sequence[DynamicUnit], hertz: float, name: str
) -> tuple["System", list[str]]:
    """Return an ANDES system to which events can be added, and notes. A line's idx is its row."""
    system = new_system()
    system.config.mva, system.config.freq = network.base_mva, hertz
    spare = network.numbers.max() + 1 + np.arange(len(network.bus))
    numbers = np.where(network.numbers == INNER_NODE, spare, network.numbers).tolist()
    _add_buses(system, network, numbers, units)
    _add_branches(system, network, numbers)
    _add_units(system, network, units)
    _refuse_duplicate_controls(system, units, name)
    text = "\n".join(str(record) for unit in units for record in unit.records)
    try:
        linked = load_andes().io.psse.read_add(system, io.StringIO(text))
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise InputError(f"ANDES cannot use the records of {name}: {error}. Check them.") from error
    if not linked:
        raise InputError(
            f"In {name}, a model lacks the one that it acts through, as a stabiliser needs an "
            "exciter. Add that record, or remove the model."
        )
    for model in system.models.values():
        if "fn" in model.params:  # each takes 60 Hz unless told
            model.fn.v = [hertz] * model.n
    return system, _assumptions(system, units)


def add_switching(
    system: "System", network: Network, stages: Sequence[tuple[float, Network]]
) -> None:
    """Turn `network` into each of `stages` at its time."""
    for time, after in stages:
        opened = (network.branch[:, BR_STATUS] > 0) & (after.branch[:, BR_STATUS] == 0)
        for row in np.flatnonzero(opened).tolist():
            system.add("Toggle", model="Line", dev=row, t=time)
        # The bus table holds some of a branch's shunts, which open with it.
        change = (after.bus - network.bus)[:, [GS, BS]] / network.base_mva
        for row in np.flatnonzero(change.any(axis=1)).tolist():
            g, b = change[row]
            shunt = system.add("Shunt", u=0, bus=system.Bus.idx.v[row], Sn=after.base_mva, g=g, b=b)
            system.add("Toggle", model="Shunt", dev=shunt, t=time)
        network = after
    # ANDES treats a bus with no line as dead, even with a unit, so add a loop that carries nothing.
    linked = network.ends[network.branch[:, BR_STATUS] > 0]
    hosts = {*system.PV.bus.v, *system.Slack.bus.v}
    for bus in sorted(hosts.difference(network.numbers[linked].ravel().tolist())):
        system.add("Line", idx=f"loop {bus}", bus1=bus, bus2=bus, x=1.0)


def _add_buses(
    system: "System", network: Network, numbers: list[int], units: Sequence[DynamicUnit]
) -> None:
    bus, base = network.bus, network.base_mva
    demand = bus[:, PD] + 1j * bus[:, QD] - network.fixed
    netted = network.online & ~np.isin(network.units, [unit.position for unit in units])
    supply = network.gen[netted, PG] + 1j * network.gen[netted, QG]
    np.subtract.at(demand, network.unit_buses[netted], supply)
    for number, row, load in zip(numbers, bus, demand / base, strict=True):
        system.add("Bus", idx=number, v0=row[VM], a0=np.radians(row[VA]))
        if load:
            system.add("PQ", bus=number, p0=load.real, q0=load.imag, vmin=0.01, vmax=100)
        if row[GS] or row[BS]:
            system.add("Shunt", bus=number, Sn=base, g=row[GS] / base, b=row[BS] / base)


def _add_branches(system: "System", network: Network, numbers: list[int]) -> None:
    for index, (row, (start, end)) in enumerate(zip(network.branch, network.ends, strict=True)):
        system.add(
            "Line", idx=index, u=row[BR_STATUS] > 0, bus1=numbers[start], bus2=numbers[end],
            Sn=network.base_mva, r=row[BR_R] - _ADDED_BY_ANDES, x=row[BR_X] - _ADDED_BY_ANDES,
            b=row[BR_B], tap=row[TAP] or 1.0, phi=np.radians(row[SHIFT]),
        )  # fmt: skip


def _add_units(system: "System", network: Network, units: Sequence[DynamicUnit]) -> None:
    """Add the units. The flow is solved already, so any of them can be the slack."""
    row_of = {position: row for row, position in enumerate(network.units.tolist())}
    for unit in units:
        row, generator = row_of[unit.position], unit.generator
        bus, gen = network.bus[network.unit_buses[row]], network.gen[row] / network.base_mva
        resistance, reactance = generator.source_pu or (0.0, TYPICAL_XD_PU)
        values = {
            "idx": unit.position, "bus": generator.bus, "subidx": unit.records[0].value("ID"),
            "Sn": generator.rating_mva, "p0": gen[PG], "q0": gen[QG], "v0": bus[VM],
            "ra": resistance, "xs": reactance,
        }  # fmt: skip
        if unit is units[0]:
            system.add("Slack", a0=np.radians(bus[VA]), **values)
        else:
            system.add("PV", **values)


def _refuse_duplicate_controls(system: "System", units: Sequence[DynamicUnit], name: str) -> None:
    """Refuse two exciters or two governors on one unit, as ANDES would add up their outputs."""
    for unit in units:
        kinds: dict[str, str] = {}
        for record in unit.records:
            other = kinds.setdefault(system.models[record.simulated_as].group, record.model)
            if other != record.model:
                raise InputError(
                    f"{name} gives the unit at bus {unit.generator.bus} both {other} and "
                    f"{record.model}, which do the same job. Keep one."
                )


def _assumptions(system: "System", units: Sequence[DynamicUnit]) -> list[str]:
    notes = []
    classical = [u.generator for u in units if u.records[0].model == "GENCLS"]
    if guessed := [unit.bus for unit in classical if not unit.source_pu]:
        notes.append(
            f"Only a RAW file gives a GENCLS its reactance, so {TYPICAL_XD_PU:g} per unit is "
            f"assumed at bus {listed(guessed)}."
        )
    replaced = [
        f"{name} {field} = {model.params[field].default:g}"
        for name, model in system.models.items()
        for field, _ in model._param_corrections
    ]
    if replaced:
        notes.append(f"ANDES replaced values that it cannot use, with {listed(replaced)}.")
    return notes
