"""Describe a grid as the rest of the package sees it, whatever file it came from."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Protocol

from pace_pl.errors import InputError
from pace_pl.grid.operating_point import OperatingPoint

if TYPE_CHECKING:
    from pace_pl.grid.network import Network

Groups = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, slots=True)
class Bus:
    """Describe an energised bus, under the user's own number.

    `link_mw` and `link_mvar` are what DC links deliver to it, negative where they take power
    away. `shunt_mw` is what its shunts consume at the voltage before the split. `id` is its
    identifier in a model that has them, such as a CGMES mRID.
    """

    number: int
    name: str = ""
    load_mw: float = 0.0
    load_mvar: float = 0.0
    position: tuple[float, float] | None = None
    # Not compared, so that a bus stored without them still equals the one that is read again.
    link_mw: float = field(default=0.0, compare=False)
    link_mvar: float = field(default=0.0, compare=False)
    shunt_mw: float = field(default=0.0, compare=False)
    id: str = ""


@dataclass(frozen=True, slots=True)
class Branch:
    """Describe a connection in service. It weighs `(|p_from| + |p_to|) / 2` MW before the split.

    `element` and `index` identify it in the user's model: `branch` and its row from 1 in a
    MATPOWER case, or a table and its index in a pandapower net. `side` is `hv`, `mv` or `lv` when
    only that winding of a three-winding transformer is meant; `from_bus` is then its bus.
    `transfer_mw` is the signed flow towards `to_bus`, `(p_from - p_to) / 2`, or None if unknown.
    `id` is its PSS/E circuit id, or its equipment id in CGMES, UCTE or IIDM.
    """

    from_bus: int
    to_bus: int
    flow_mw: float
    element: str = "branch"
    index: int = 0
    name: str = ""
    side: str = ""
    transfer_mw: float | None = field(default=None, compare=False)  # like a Bus's link_mw
    id: str = ""


@dataclass(frozen=True, slots=True)
class Generator:
    """Describe a generating unit, in service or not. A limit that is not given is infinite.

    `element` and `index` identify it as they do a branch. `rating_mva` is 0 where not given.
    `name` is its PSS/E machine id or its equipment id, and `source_pu` is PSS/E's source
    resistance and reactance, on that rating.
    """

    bus: int
    p_mw: float = 0.0
    p_max_mw: float = 0.0
    q_max_mvar: float = 0.0
    in_service: bool = True
    element: str = "gen"
    index: int = 0
    rating_mva: float = 0.0
    synchronous: bool = True
    name: str = ""
    source_pu: tuple[float, float] | None = None


class GridSource(Protocol):
    """A source is the user's solved model behind a Grid. Each format implements this protocol.

    No method changes the source, and a file is returned as its name and its content.
    """

    @property
    def hertz(self) -> float:
        """The nominal frequency."""

    @property
    def rates_by_current(self) -> bool:
        """Whether a branch's rating limits its current, and not its apparent power."""

    @property
    def inverters_may_charge(self) -> bool:
        """Whether any inverter with a negative output is charging storage, and so not a load."""

    def bus_numbers(self) -> set[int]:
        """Return every bus of the user's model, even those that are isolated or cut off."""

    def network(self, opened: Sequence[Branch] = ()) -> "Network":
        """Return a copy of the electrical model with `opened` out of service, not solved again."""

    def changed(
        self, grid: "Grid", out: Sequence[Branch | Generator], factors: Mapping[int, float]
    ) -> "Grid":
        """Return `grid` solved again, with `out` out of service and loads multiplied by bus."""

    def split_file(
        self, stem: str, opened: Sequence[Branch], outputs: Sequence[tuple[Generator, float]]
    ) -> tuple[str, bytes]:
        """Return a file with `opened` out, these outputs in MW, and a slack in every island."""

    def plan_file(
        self,
        stem: str,
        opened: Sequence[Branch],
        points: Sequence[OperatingPoint],
        dark: Collection[int],
    ) -> tuple[str, bytes]:
        """Return a file with `opened` and the `dark` buses out, and the islands at `points`."""


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """Hold a grid's buses, branches and units, with the power flow solved.

    `notes` tells what the reader left out or assumed. `source` is the user's solved model, kept
    for the analyses that need impedances; it is None for a grid built by hand.

    A three-winding transformer is three entries of `branches`, one for each pair of its buses.
    `windings` maps its index, then a bus, to the element that disconnects that winding.
    `aliases` maps other ids and names, such as those of busbars and units, to their buses.
    """

    name: str
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...]
    flow: str = "ac"
    notes: tuple[str, ...] = ()
    source: GridSource | None = None
    packaged_case: str | None = None  # set when the file is a case with built-in groups
    origin: str | None = None  # what `load_grid` reopens from any folder; None if from memory
    windings: Mapping[int, Mapping[int, Branch]] = field(default_factory=dict)
    outages: tuple[str, ...] = ()  # what `take_out` has taken from the origin, such as "branch:7"
    aliases: Mapping[str, tuple[int, ...]] = field(default_factory=dict)

    @cached_property
    def pieces(self) -> tuple[frozenset[int], ...]:
        """Return the bus numbers of each part that AC branches hold together, largest first."""
        from scipy.cluster.hierarchy import DisjointSet

        joined = DisjointSet(bus.number for bus in self.buses)
        for branch in self.branches:
            joined.merge(branch.from_bus, branch.to_bus)
        return tuple(sorted(map(frozenset, joined.subsets()), key=len, reverse=True))

    def require_source(self, purpose: str = "here", advice: str = "Use load_grid.") -> GridSource:
        """Return `source`, or raise an InputError that says what it was needed for."""
        if self.source is None:
            raise InputError(
                f"{self.name} has no impedances, which are needed {purpose}. A grid that is built "
                f"by hand or restored from a result has none. {advice}"
            )
        return self.source

    def branches_between(self, island_of: Mapping[int, int]) -> tuple[Branch, ...]:
        """Return the elements to open, each once, given the island of each bus.

        A piece of the grid that stays whole may be left out of `island_of`.
        """
        opened: list[Branch] = []
        legs: dict[int, list[Branch]] = {}
        for branch in self.branches:
            if island_of.get(branch.from_bus) == island_of.get(branch.to_bus):
                continue
            if branch.element == "trafo3w" and branch.index in self.windings:
                legs.setdefault(branch.index, []).append(branch)
            else:
                opened.append(branch)
        return (*opened, *map(self._transformer_opening, legs.values()))

    def _transformer_opening(self, legs: list[Branch]) -> Branch:
        """Return the winding at which two cut legs meet, or with three the whole transformer."""
        flow_mw = sum(leg.flow_mw for leg in legs)
        if len(legs) == 3:
            return replace(legs[0], flow_mw=flow_mw, transfer_mw=None)
        (bus,) = {legs[0].from_bus, legs[0].to_bus} & {legs[1].from_bus, legs[1].to_bus}
        return replace(self.windings[legs[0].index][bus], flow_mw=flow_mw)

    def __repr__(self) -> str:
        return (
            f"Grid({self.name!r}: {len(self.buses)} buses, {len(self.branches)} branches, "
            f"{len(self.generators)} units, {self.flow} flow)"
        )


def legs(whole: Branch, terminals: dict[int, float]) -> list[Branch]:
    """Return one branch for each pair of an element's terminals, given the MW into each.

    With three terminals, leg (a, b) weighs (|P_a| + |P_b| - |P_c|) / 2, so the two legs at a
    winding add up to its flow. A leg that losses push below zero weighs zero. The signed flows at a
    winding add up to its own, less an equal share of the losses.
    """
    total = sum(map(abs, terminals.values()))
    return [
        replace(
            whole,
            from_bus=a,
            to_bus=b,
            flow_mw=max(0.0, abs(p_a) + abs(p_b) - total / 2),
            transfer_mw=(p_a - p_b) / len(terminals),
        )
        for (a, p_a), (b, p_b) in combinations(terminals.items(), 2)
    ]
