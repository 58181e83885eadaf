"""Making sure that groups found from the dynamics can each be joined without crossing."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set

from pace_pl.grid.model import Grid

_RETRIES = 4


class Corridors:
    """Disjoint connected sets of buses, one grown from each group's reference machine.

    Any such sets extend to a connected split, so the machines that they reach admit one.
    """

    def __init__(self, grid: Grid, references: Sequence[int], group_of: Mapping[int, int]) -> None:
        self.references = references
        self.group_of = group_of
        self.loads = {bus.number for bus in grid.buses if bus.load_mw > 0}
        self.unserved: list[int] = []  # the groups that reach no load
        self.owner = {bus: group for group, bus in enumerate(references)}
        self.neighbours: dict[int, list[int]] = {bus.number: [] for bus in grid.buses}
        for branch in grid.branches:
            self.neighbours[branch.from_bus].append(branch.to_bus)
            self.neighbours[branch.to_bus].append(branch.from_bus)

    def join_machines(self, group: int, region: Iterable[int]) -> None:
        """Take a shortest path within `region` to each machine of the group that has one."""
        previous: dict[int, int] = {}
        passable = {bus for bus in region if self._is_open(bus, group)}
        for bus in self._explore(group, previous, passable):
            if bus in self.group_of:
                self._take(bus, group, previous)

    def join_load(self, group: int, *, displace: bool = False) -> bool:
        """Grow to the least that an island needs, a load and two buses, and tell if that worked.

        With `displace`, the last resort is a path through the machines of other groups.
        """
        others = self.neighbours.keys() - {self.references[group]}
        return all(
            self._reach(group, targets, False) or (displace and self._reach(group, targets, True))
            for targets in (self.loads, others)
        )

    def _reach(self, group: int, targets: Set[int], displace: bool) -> bool:
        if any(owner == group and bus in targets for bus, owner in self.owner.items()):
            return True
        previous: dict[int, int] = {}
        free = self.neighbours.keys() - self.owner.keys()
        passable = free if displace else {bus for bus in free if self._is_open(bus, group)}
        for bus in self._explore(group, previous, passable):
            if bus in targets:
                self._take(bus, group, previous)
                return True
        return False

    def blockers(self, strays: Sequence[int]) -> set[int]:
        """The other groups that fence in machines which their own corridor did not reach."""
        group = self.group_of[strays[0]]
        fence = {self.owner[bus] for bus in strays if bus in self.owner}
        queue, seen = deque(bus for bus in strays if bus not in self.owner), set(strays)
        while queue:
            for other in set(self.neighbours[queue.popleft()]) - seen:
                seen.add(other)
                if self._is_open(other, group):
                    queue.append(other)
                else:
                    fence.add(self.owner.get(other, self.group_of.get(other, group)))
        return fence - {group}

    def _is_open(self, bus: int, group: int) -> bool:
        return bus not in self.owner and self.group_of.get(bus, group) == group

    def _explore(self, group: int, previous: dict[int, int], passable: Set[int]) -> Iterator[int]:
        queue = deque(bus for bus, owner in self.owner.items() if owner == group)
        while queue:
            bus = queue.popleft()
            for other in self.neighbours[bus]:
                if other not in previous and other in passable:
                    previous[other] = bus
                    queue.append(other)
                    yield other

    def _take(self, bus: int, group: int, previous: dict[int, int]) -> None:
        while bus not in self.owner:
            self.owner[bus] = group
            bus = previous[bus]


def lay_corridors(
    grid: Grid, references: Sequence[int], group_of: Mapping[int, int], region_of: Mapping[int, int]
) -> Corridors:
    """Join each group within its own region, then to a load, then by any path that is left.

    A group that is cut off from every load goes first in the next attempt.
    """
    groups = range(len(references))
    regions = [{bus for bus, region in region_of.items() if region == k} for k in groups]
    attempts: list[Corridors] = []
    first: list[int] = []
    while not attempts or (attempts[-1].unserved and len(attempts) <= _RETRIES):
        corridors = Corridors(grid, references, group_of)
        for k in first:
            corridors.join_load(k, displace=True)
        for k in groups:
            corridors.join_machines(k, regions[k])
        corridors.unserved = [k for k in groups if not corridors.join_load(k)]
        for k in groups:
            corridors.join_machines(k, region_of)
        attempts.append(corridors)
        first = list(dict.fromkeys([*corridors.unserved, *first]))
    return min(attempts, key=lambda attempt: len(attempt.unserved))
