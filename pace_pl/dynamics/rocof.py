"""Limit the rate of change of frequency at the split, with a linear rule."""

import math
import os
import warnings
from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.machines import MachineData, machines_of
from pace_pl.grid.model import Grid
from pace_pl.islanding.margins import exchange_by_bus
from pace_pl.islanding.rules import LinearRule, Rule

_Inertias = tuple[dict[int, float], list[str]]  # ΣH·S by bus in MW·s, and notes


@dataclass(frozen=True)
class MaxRocof(Rule):
    """Limit how fast each island's frequency starts to move: `|exchange| ≤ 2·ΣH·S·limit / f0`.

    This is the swing equation at the instant of the split, for the flows before any fault. It
    needs only inertias, and simulates nothing. Inverters count as having none.

    Args:
        hz_per_s: The limit, above 0.
        dynamics: A `.dyr` file to take the inertias from, which needs the `dynamics` extra.
        machines: Or a table or mapping of them, as `find_groups` takes. What it lacks is
            estimated from ratings, with a warning.
        hertz: f0, where it is not the grid's own. A MATPOWER case states none, and gets 60.

    Example:
        >>> machines = {1: (23.64, 0.06, 100), 2: (6.4, 0.12, 100), 3: (3.01, 0.18, 100)}
        >>> rule = pace.MaxRocof(0.5, machines=machines)
        >>> problem = pace.Problem(pace.load_grid("case9"), rules=[rule])
        >>> problem.broken_rules([[1, 4, 5], [2, 3, 6, 7, 8, 9]])
        ["Island 2's frequency starts to move at +0.616 Hz/s, beyond the limit of 0.5 Hz/s."]
    """

    hz_per_s: float
    _: KW_ONLY
    dynamics: str | os.PathLike[str] | None = None
    machines: MachineData | None = None
    hertz: float | None = None
    # Shared with every eased copy, so that the search for the nearest limit reads a file once.
    _read: dict[Grid, _Inertias] = field(default_factory=dict, repr=False, compare=False)
    name = "rocof"

    def __post_init__(self) -> None:
        _positive(self.hz_per_s, "The limit on the rate of change of frequency, in Hz/s,")
        if self.hertz is not None:
            _positive(self.hertz, "The nominal frequency")
        if self.dynamics is not None and self.machines is not None:
            raise InputError("Inertias come from the .dyr file or the machines table. Give one.")

    def rows(self, grid: Grid) -> Sequence[LinearRule]:
        exchange, energy = exchange_by_bus(grid), self._inertias(grid)[0]
        allowed = 2 * self.hz_per_s / self._hertz(grid)
        return [
            LinearRule(
                self.name,
                {bus: sign * mw - allowed * energy.get(bus, 0.0) for bus, mw in exchange.items()},
                most=0,
            )
            for sign in (1, -1)
        ]

    def eased(self, by: float) -> Rule:
        return replace(self, hz_per_s=self.hz_per_s + by)

    def faults(self, grid: Grid, islands: Sequence[set[int]]) -> list[str]:
        broken = {k for row in self.rows(grid) for k, _ in row.broken_totals(islands)}
        return [
            f"Island {k}'s frequency starts to move at {slope:+.3f} Hz/s, beyond the limit of "
            f"{self.hz_per_s:.10g} Hz/s."
            for k, slope in enumerate(self.slopes(grid, islands), 1)
            if k in broken
        ]

    def slopes(self, grid: Grid, islands: Sequence[Collection[int]]) -> list[float]:
        """Return each island's `f0·exchange / (2·ΣH·S)` in Hz/s, positive where it exported."""
        exchange, energy = exchange_by_bus(grid), self._inertias(grid)[0]
        slopes = []
        for island in islands:
            push = self._hertz(grid) * math.fsum(exchange.get(bus, 0.0) for bus in island) / 2
            inertia = math.fsum(energy.get(bus, 0.0) for bus in island)
            slopes.append(push / inertia if inertia else push and push * math.inf)
        return slopes

    def notes(self, grid: Grid) -> list[str]:
        """Return what was assumed about the inertias of `grid`."""
        return self._inertias(grid)[1]

    def _hertz(self, grid: Grid) -> float:
        if self.hertz is not None:
            return self.hertz
        if grid.source is None:
            raise InputError(f"{grid.name} has no nominal frequency. Give MaxRocof its `hertz`.")
        return grid.source.hertz

    def _inertias(self, grid: Grid) -> _Inertias:
        if grid not in self._read:
            self._read[grid] = _inertias(grid, self.dynamics, self.machines)
            for note in self.notes(grid):
                warnings.warn(note, PaceWarning, stacklevel=2)
        return self._read[grid]

    def __str__(self) -> str:
        return f"a rate of change of frequency of at most {self.hz_per_s:.10g} Hz/s"


def _inertias(
    grid: Grid, dynamics: str | os.PathLike[str] | None, table: MachineData | None
) -> _Inertias:
    if dynamics is None:
        machines, notes = machines_of(grid, table, at_least=0)
        guessed = [
            f"{note} The RoCoF rule rests on that." for note in notes if "Inertia is" in note
        ]
        return {machine.bus: machine.energy_mws for machine in machines}, guessed
    from pace_pl.dynamics.dyr import modelled_units, read_dyr

    units, notes = modelled_units(grid, read_dyr(dynamics))
    energy = dict.fromkeys((unit.generator.bus for unit in units), 0.0)
    for unit in units:
        energy[unit.generator.bus] += unit.energy_mws
    return energy, notes


def _positive(value: object, what: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{what} must be a number above 0; got {value!r}.")
