"""The grid as the rest of the package sees it, whatever file it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

Groups = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, slots=True)
class Bus:
    """An energised bus, under the user's own number."""

    number: int
    name: str = ""
    load_mw: float = 0.0
    load_mvar: float = 0.0
    position: tuple[float, float] | None = None


@dataclass(frozen=True, slots=True)
class Branch:
    """An in-service connection, weighing `(|p_from| + |p_to|) / 2` MW before the split.

    `element` and `index` identify it in the user's model: `branch` and its row from 1 in a
    MATPOWER case, or a table and its index in a pandapower net.
    """

    from_bus: int
    to_bus: int
    flow_mw: float
    element: str = "branch"
    index: int = 0
    name: str = ""


@dataclass(frozen=True, slots=True)
class Generator:
    """A generating unit, in service or not."""

    bus: int
    p_mw: float = 0.0
    p_max_mw: float = 0.0
    q_max_mvar: float = 0.0
    in_service: bool = True


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Buses, branches and units, with the power flow solved.

    `notes` tells what the reader left out or assumed. `source` is the user's solved model, kept
    for the analyses that need impedances; it is None for a grid built by hand.
    """

    name: str
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...]
    flow: str = "ac"
    notes: tuple[str, ...] = ()
    source: Any = field(default=None)
    packaged_case: str | None = None  # set when the file is a case with built-in groups

    def branches_between(self, island_of: Mapping[int, int]) -> tuple[Branch, ...]:
        """The elements to open, given each bus number's island."""
        return tuple(b for b in self.branches if island_of[b.from_bus] != island_of[b.to_bus])

    def __repr__(self) -> str:
        return (
            f"Grid({self.name!r}: {len(self.buses)} buses, {len(self.branches)} branches, "
            f"{len(self.generators)} units, {self.flow} flow)"
        )
