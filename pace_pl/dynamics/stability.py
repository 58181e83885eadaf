"""Judge a split by simulating the event without it and with it."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, zip_longest

import numpy as np

from pace_pl.dynamics.event import Event
from pace_pl.dynamics.findings import FREQUENCY_BAND, Curve, Curves, Dynamics, IslandSwing
from pace_pl.dynamics.simulation import Progress, scenario_of, simulate_event
from pace_pl.dynamics.swings import Swings
from pace_pl.grid.messages import listed
from pace_pl.grid.model import Grid, Groups

ROCOF_WINDOW_S = 0.1
_MOST_CURVES = 30
_MOST_INSTANTS = 240


def check_stability(
    grid: Grid,
    event: Event,
    islands: Iterable[Iterable[int]] | None = None,
    *,
    progress: Progress | None = None,
) -> Dynamics:
    """Simulate an event without a split and with it, and judge both runs.

    An island loses step when its rotor angles are over 180° apart, and have also moved over 180°
    from each other since the fault. A run that stops converging before that is unknown.

    Args:
        grid: A grid from `load_grid`.
        event: The fault, and the file of dynamic models.
        islands: The buses of each island. Without it only the unsplit grid is judged.
        progress: Called as `progress(stage, done, total)`.

    Returns:
        The record that `solve` gives as `result.dynamics`.

    Example:
        >>> import andes
        >>> grid = pace.load_grid(andes.get_case("kundur/kundur.raw"))
        >>> event = pace.Event(andes.get_case("kundur/kundur_full.dyr"), fault=8, clear=0.7)
        >>> found = pace.check_stability(grid, event, [[1, 2, 5, 6, 7], [3, 4, 8, 9, 10]])
        >>> found
        Dynamics(stable_unsplit=False, stable_split=True)
        >>> [round(island.max_spread_deg) for island in found.islands]
        [18, 24]
    """
    scenario = scenario_of(grid, event)
    whole = simulate_event(grid, event, progress=progress)
    split = None if islands is None else simulate_event(grid, event, islands, progress=progress)
    found = Dynamics(
        stable_unsplit=whole.stable,
        stable_split=split.stable if split else None,
        islands=judged(split, scenario.split_s) if split else (),
        unsplit=judged(whole, None),
        file=scenario.name,
        fault_bus=scenario.fault_bus,
        tripped=scenario.tripped,
        clear_s=scenario.clear_s,
        split_s=scenario.split_s,
        duration_s=scenario.duration_s,
        nominal_hz=float(grid.require_source().hertz),
        notes=whole.notes,
        curves_unsplit=_thinned(whole, (split or whole).islands),
        curves_split=_thinned(split, split.islands) if split else Curves(),
    )
    if not found.off_frequency:
        return found
    note = (
        f"The frequency of island {listed(found.off_frequency)} strays over {FREQUENCY_BAND:.0%} "
        "from nominal. Relays would trip units or shed load, and they are not simulated."
    )
    return replace(found, notes=(*found.notes, note))


def judged(swings: Swings, split_s: float | None) -> tuple[IslandSwing, ...]:
    """Return the verdict and the figures of each island in one run."""
    return tuple(_island(swings, k, split_s) for k in range(len(swings.islands)))


def _island(swings: Swings, k: int, split_s: float | None) -> IslandSwing:
    machines, lost = swings.machines(k), swings.lost_step_s(k)
    if k in swings.broken:
        verdict = "falls apart, as no closed branch joins its pieces"
    elif lost is not None:
        verdict = f"loses step {lost:.2f} s after the fault"
    elif not machines.size:
        verdict = "unknown, as it has no synchronous machine"
    else:
        verdict = f"unknown, as the simulation {swings.failure}" if swings.failure else "in step"
    island = IslandSwing(stable=swings.holds(k), verdict=verdict, machines=len(machines))
    if not machines.size:
        return island
    slope = None
    if split_s is not None and split_s + ROCOF_WINDOW_S <= swings.times[-1]:
        window = [split_s, split_s + ROCOF_WINDOW_S]
        start, end = np.interp(window, swings.times, swings.centre(swings.frequencies, machines))
        slope = float(end - start) / ROCOF_WINDOW_S
    return replace(
        island,
        lost_step_s=lost,
        max_spread_deg=float(np.ptp(swings.angles[:, machines], axis=1).max()),
        min_hz=float(swings.frequencies[:, machines].min()),
        max_hz=float(swings.frequencies[:, machines].max()),
        rocof_hz_per_s=slope,
    )


def _thinned(swings: Swings, islands: Groups) -> Curves:
    """Sample the machines that swing furthest in each of `islands`, at evenly spaced instants."""
    angles = swings.angles.copy()
    for machines in map(swings.machines, range(len(swings.islands))):
        if machines.size:
            angles[:, machines] -= swings.centre(swings.angles, machines)[:, None]
    by_reach = np.argsort(-np.abs(angles - angles[0]).max(axis=0), kind="stable")
    ranked = [
        [(k, m) for m in by_reach[np.isin(swings.buses[by_reach], buses)].tolist()]
        for k, buses in enumerate(islands, 1)
    ]
    in_turn = [pair for pair in chain(*zip_longest(*ranked)) if pair]
    times = np.linspace(swings.times[0], swings.times[-1], min(_MOST_INSTANTS, len(swings.times)))

    def sampled(curve: np.ndarray, digits: int) -> tuple[float, ...]:
        return tuple(np.interp(times, swings.times, curve).round(digits).tolist())

    return Curves(
        tuple(times.round(4).tolist()),
        tuple(
            Curve(
                int(swings.buses[m]),
                k,
                sampled(angles[:, m], 1),
                sampled(swings.frequencies[:, m], 3),
            )
            for k, m in sorted(in_turn[:_MOST_CURVES])
        ),
    )
