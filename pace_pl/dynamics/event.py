"""Describe the disturbance that a split is meant to survive."""

import math
import os
from dataclasses import dataclass
from numbers import Real

from pace_pl.errors import InputError

SHORTEST_S = 0.001
LONGEST_S = 600.0
SETTLING_S = 1.0  # the least time after the split that a verdict may rest on


@dataclass(frozen=True)
class Event:
    """Describe a three-phase short circuit at a bus, from time 0 until it is cleared.

    Args:
        dynamics: The path of a PSS/E `.dyr` file with the models of the grid's units.
        fault: The faulted bus, by number or name.
        clear: Seconds until the fault is cleared.
        trip: The branches that open on clearing, as text for `take_out`, such as `"7-8:2"`.
        split_after: Seconds from clearing to the split.
        duration: Seconds to simulate, from the fault.

    Example:
        >>> pace.Event("kundur_full.dyr", fault=8, clear=0.7).split_s
        0.75
    """

    dynamics: str | os.PathLike[str]
    fault: int | str
    clear: float
    trip: str | None = None
    split_after: float = 0.05
    duration: float = 10.0

    def __post_init__(self) -> None:
        if not isinstance(self.dynamics, str | os.PathLike):
            raise InputError(f"dynamics must be the path of a .dyr file, not {self.dynamics!r}.")
        if not isinstance(self.trip, str | None):
            raise InputError(f'trip must be text, such as "7-8:2", not {self.trip!r}.')
        for name, least in (("clear", SHORTEST_S), ("split_after", 0), ("duration", SETTLING_S)):
            value = getattr(self, name)
            seconds = value if isinstance(value, Real) and value is not True else math.nan
            if not least <= float(seconds) <= LONGEST_S:
                raise InputError(
                    f"{name} must be a time in seconds, from {least:g} to {LONGEST_S:g}, "
                    f"not {value!r}."
                )
        if self.split_s + SETTLING_S > self.duration:
            raise InputError(
                f"The split comes {self.split_s:g} s after the fault, and only {self.duration:g} s "
                "are simulated. Give the times in seconds, not in cycles or milliseconds, or "
                f"raise --duration to at least {self.split_s + SETTLING_S:g}."
            )

    @property
    def split_s(self) -> float:
        """Return the seconds from the fault to the split."""
        return round(self.clear + self.split_after, 6)
