"""Hold the results of simulating an event, as plain records that a Result stores."""

from collections.abc import Iterator
from dataclasses import dataclass

from pace_pl.grid.model import Branch

FREQUENCY_BAND = 0.05  # about the nominal frequency, beyond which most units trip


@dataclass(frozen=True, kw_only=True)
class IslandSwing:
    """Describe how the machines of one island, or of the whole grid, moved after the fault.

    Attributes:
        stable: Whether they stayed in step. None means unknown.
        verdict: The same in words, with the reason.
        machines: How many there are. Without any, the figures are None.
        lost_step_s: Seconds from the fault until they fell out of step, or None.
        max_spread_deg: The greatest difference between two rotor angles.
        min_hz: The lowest frequency of any machine.
        max_hz: The highest.
        rocof_hz_per_s: The mean slope of the centre of inertia's frequency over the first 0.1 s
            after the split. None without a split, or if the run ended sooner.
    """

    stable: bool | None
    verdict: str
    machines: int
    lost_step_s: float | None = None
    max_spread_deg: float | None = None
    min_hz: float | None = None
    max_hz: float | None = None
    rocof_hz_per_s: float | None = None


@dataclass(frozen=True, repr=False)
class Curve:
    """Hold one machine's curves, with its angle measured from its island's centre of inertia."""

    bus: int
    island: int  # its island in the split, counted from 1, even for a curve of the unsplit run
    angles_deg: tuple[float, ...]
    frequencies_hz: tuple[float, ...]


@dataclass(frozen=True, repr=False)
class Curves:
    """Hold one run, thinned for plotting: fewer instants, and on a large grid fewer machines."""

    times_s: tuple[float, ...] = ()
    machines: tuple[Curve, ...] = ()


@dataclass(frozen=True, kw_only=True, repr=False)
class Dynamics:
    """Tell whether a grid survives an event without the split, and with it.

    Attributes:
        stable_unsplit: Whether the whole grid stays in step. None means unknown, as when the
            simulation does not converge.
        stable_split: Whether every island stays in step. None means unknown, or that there is no
            split.
        islands: An `IslandSwing` for each island.
        unsplit: One for the whole grid, or for each of its synchronous areas.
        curves_unsplit: `times_s` and `machines`, each with `bus`, `island`, `angles_deg` and
            `frequencies_hz`.
        curves_split: The same, with the split.

    The other fields repeat the event.

    Example:
        >>> import andes
        >>> grid = pace.load_grid(andes.get_case("kundur/kundur.raw"))
        >>> event = pace.Event(andes.get_case("kundur/kundur_full.dyr"), 8, 0.1, duration=2)
        >>> print(pace.check_stability(grid, event))
        Fault at bus 8, cleared in 0.1 s: stable without the split
          Unsplit: in step, angles within 42°, 59.9 to 60.4 Hz
    """

    stable_unsplit: bool | None
    stable_split: bool | None
    islands: tuple[IslandSwing, ...]
    unsplit: tuple[IslandSwing, ...]
    file: str
    fault_bus: int
    tripped: tuple[Branch, ...]
    clear_s: float
    split_s: float
    duration_s: float
    nominal_hz: float
    notes: tuple[str, ...] = ()
    curves_unsplit: Curves = Curves()
    curves_split: Curves = Curves()

    @property
    def event(self) -> str:
        """Describe the event in words."""
        lines = ", ".join(
            f"{branch.from_bus}-{branch.to_bus}" + f" ({branch.id})" * bool(branch.id)
            for branch in self.tripped
        )
        how = f" by tripping {lines}" if lines else ""
        return f"Fault at bus {self.fault_bus}, cleared in {self.clear_s:g} s{how}"

    @property
    def off_frequency(self) -> tuple[int, ...]:
        """Return the islands, counted from 1, that stay in step but leave the band of ±5%."""
        return tuple(
            k
            for k, island in enumerate(self.islands, 1)
            if island.stable
            and any(
                hertz is not None and abs(hertz / self.nominal_hz - 1) > FREQUENCY_BAND
                for hertz in (island.min_hz, island.max_hz)
            )
        )

    def lines(self) -> Iterator[str]:
        """Yield the summary, a line at a time."""
        yield f"{self.event}: {word(self.stable_unsplit)} without the split" + (
            f", {word(self.stable_split)} with it at {self.split_s:g} s" if self.islands else ""
        )
        yield from (f"  Unsplit: {_described(area)}" for area in self.unsplit)
        for k, island in enumerate(self.islands, 1):
            yield f"  Island {k}: {_described(island)}"

    def __str__(self) -> str:
        return "\n".join(self.lines())

    def __repr__(self) -> str:
        return f"Dynamics(stable_unsplit={self.stable_unsplit}, stable_split={self.stable_split})"


def word(stable: bool | None) -> str:
    return "unknown" if stable is None else "stable" if stable else "unstable"


def _described(island: IslandSwing) -> str:
    if not island.stable:
        return island.verdict
    slope = island.rocof_hz_per_s
    return (
        f"{island.verdict}, angles within {island.max_spread_deg:.0f}°, {island.min_hz:.1f} to "
        f"{island.max_hz:.1f} Hz" + ("" if slope is None else f", first {slope:+z.2f} Hz/s")
    )
