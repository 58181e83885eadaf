"""Find groups by slow coherency: machines that swing together in the K slowest modes."""

import math
import textwrap
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from pypower.idx_brch import BR_R, BR_X, SHIFT, TAP
from pypower.idx_bus import VA, VM
from pypower.idx_gen import QG
from scipy.linalg import qr
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.machines import Machine, MachineData, machines_of
from pace_pl.grid.messages import listed
from pace_pl.grid.model import Grid, Groups
from pace_pl.grid.network import Network

_MODES_SHOWN = 9
_IN_PIECES = "The grid is already in {} pieces. The groups are those of the largest."
_SHIFT = 1.0  # (rad/s)²: makes L + shift·M invertible, and is far below any inter-area mode
_DENSE_UP_TO = 100
_WEAKEST = 0.05  # share of its admittance that a tie keeps, however resistive or stressed
_RETRIES = 4


@dataclass(frozen=True)
class Coherency:
    """Hold groups of generator buses, and the modes that they come from.

    `eigenvalues` are the slowest of M⁻¹L in (rad/s)², with M and L as in `find_groups`. The first
    is the 0 of all machines moving together. `left_out` are the machines that are in no group,
    because no path to their group was found.
    """

    groups: Groups
    eigenvalues: tuple[float, ...]
    left_out: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def frequencies_hz(self) -> tuple[float, ...]:
        return tuple(math.sqrt(value) / (2 * math.pi) for value in self.eigenvalues)

    @property
    def gaps(self) -> dict[int, float]:
        """Map each number of islands K to the frequency of mode K + 1 over that of mode K.

        A wide gap favours that number of islands.
        """
        hertz = self.frequencies_hz
        return {k: hertz[k] / hertz[k - 1] for k in range(2, len(hertz)) if hertz[k - 1]}

    @property
    def suggested_islands(self) -> int:
        """Return the number of islands with the widest gap."""
        gaps = self.gaps
        return max(gaps, key=gaps.__getitem__, default=2)

    def to_dict(self) -> dict[str, Any]:
        return {
            "groups": [list(group) for group in self.groups],
            "eigenvalues": list(self.eigenvalues),
            "frequencies_hz": list(self.frequencies_hz),
            "gaps": [{"islands": k, "ratio": ratio} for k, ratio in self.gaps.items()],
            "suggested_islands": self.suggested_islands,
            "left_out": list(self.left_out),
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        lines = [f"{len(self.groups)} coherent groups, by slow coherency"]
        lines += [f"  group {k}: {listed(g, 20)}" for k, g in enumerate(self.groups, 1)]
        lines.append("   K  mode K, Hz  gap to the next")
        for k, hertz in enumerate(self.frequencies_hz[1:], 2):
            gap = f"{self.gaps[k]:.2f}" if k in self.gaps else "-"
            widest = "  <- widest" if k == self.suggested_islands and k in self.gaps else ""
            lines.append(f"  {k:2d}  {hertz:10.3f}  {gap:>15}{widest}")
        for note in self.notes:
            lines += textwrap.wrap(note, 98, initial_indent="  ", subsequent_indent="  ")
        return "\n".join(lines)


def find_groups(grid: Grid, islands: int, *, machines: MachineData | None = None) -> Coherency:
    """Group the generator buses by the slowest electromechanical modes.

    The modes are the eigenvectors of `M⁻¹L` in the linear swing equation `M·δ'' = -L·δ`, where M
    holds the machines' inertias and L the synchronising coefficients between them.

    Args:
        grid: From `load_grid`.
        islands: How many groups to find, and so how many modes to use.
        machines: Machine data, as a mapping from a bus to `(h, xd)` or `(h, xd, mva)`, or as the
            path of a table with these columns. What it lacks is estimated from ratings, and
            listed in the notes.

            - `bus` or `name`: the generator's bus. Several rows for one bus are several machines.
            - `h`: the inertia constant in seconds, on `mva`.
            - `xd` or `x'd`: the transient reactance in per unit, on `mva`.
            - `mva`: optional; otherwise the `mBase` or `sn_mva` of the bus's units in service.

    Returns:
        An analysis with the `groups`, ready for `Problem`; the modes' `eigenvalues`,
        `frequencies_hz` and `gaps`; the `suggested_islands`; the machines `left_out`; and `notes`.

    Example:
        >>> pace.find_groups(pace.load_grid("case9"), 3).groups
        ((1,), (2,), (3,))
    """
    if not isinstance(islands, Integral) or islands < 2:
        raise InputError(f"The number of islands must be a whole number from 2, not {islands!r}.")
    source = grid.require_source("to find groups", "Give the groups.")
    network = source.network()
    found, notes = machines_of(grid, machines, islands, grid.pieces[0])
    if len(grid.pieces) > 1:  # pieces do not swing together
        grid, notes = _largest_piece(grid), [*notes, _IN_PIECES.format(len(grid.pieces))]
        pieces, inside = network.pieces(), grid.pieces[0]
        network = network.part(pieces == pieces[network.numbers == min(inside)])
    if len(found) < islands:
        raise InputError(
            f"{islands} islands need {islands} generator buses, and {grid.name} has {len(found)}. "
            + ("Ask for fewer islands." if len(found) > 1 else "It cannot be split.")
        )
    row_of = {number: row for row, number in enumerate(network.numbers.tolist())}
    rows = np.array([row_of[machine.bus] for machine in found])
    count = min(max(_MODES_SHOWN, islands + 2), len(found))
    eigenvalues, shapes = slow_modes(network, found, rows, count, source.hertz)
    references, nearest = _nearest_reference(shapes[:, :islands], len(found))
    group_of = {m.bus: k for m, k in zip(found, nearest[-len(found) :].tolist(), strict=True)}
    region_of = {bus.number: int(nearest[row_of[bus.number]]) for bus in grid.buses} | group_of
    corridors = lay_corridors(grid, [found[i].bus for i in references], group_of, region_of)
    groups, left_out, conflicts = connectable(corridors, islands)
    for conflict in conflicts:
        warnings.warn(conflict, PaceWarning, stacklevel=2)
    return Coherency(groups, (0.0, *eigenvalues[1:].tolist()), left_out, (*notes, *conflicts))


def _largest_piece(grid: Grid) -> Grid:
    inside = grid.pieces[0]
    return replace(
        grid,
        buses=tuple(bus for bus in grid.buses if bus.number in inside),
        branches=tuple(branch for branch in grid.branches if branch.from_bus in inside),
        generators=tuple(unit for unit in grid.generators if unit.bus in inside),
    )


def slow_modes(
    network: Network, machines: Sequence[Machine], rows: np.ndarray, count: int, hertz: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` smallest eigenvalues of M⁻¹L in (rad/s)², and each mode's shape.

    `rows` are the machines' bus rows. A shape has the angle of every bus, then of every rotor. L is
    reduced to the machines' internal nodes. That makes it dense, so it is never formed: one sparse
    factorisation applies its inverse.
    """
    buses, size = len(network.bus), len(machines)
    inertia = np.array([m.energy_mws for m in machines]) / (np.pi * hertz * network.base_mva)
    shifted = diags_array(np.concatenate([np.zeros(buses), _SHIFT * inertia]))
    factors = splu(csc_array(_stiffness(network, machines, rows) + shifted))
    root = np.sqrt(inertia)[:, None]

    def angles(vectors: np.ndarray) -> np.ndarray:
        torques = root * vectors.reshape(size, -1)
        return factors.solve(np.vstack([np.zeros((buses, torques.shape[1])), torques]))

    def inverse(vectors: np.ndarray) -> np.ndarray:
        return root * angles(vectors)[buses:]

    if size <= max(_DENSE_UP_TO, 2 * count):
        values, vectors = np.linalg.eigh(inverse(np.eye(size)))
    else:
        start = np.random.default_rng(0).standard_normal(size)
        operator = LinearOperator((size, size), matvec=inverse, dtype=float)
        values, vectors = eigsh(operator, count, which="LA", v0=start)
    slowest = np.argsort(-values)[:count]
    eigenvalues = np.maximum(1 / values[slowest] - _SHIFT, 0)
    return eigenvalues, angles(vectors[:, slowest]) / values[slowest]


def _stiffness(network: Network, machines: Sequence[Machine], rows: np.ndarray) -> csc_array:
    """Return the Laplacian of ∂P/∂θ over the buses and then the rotors, at constant voltages."""
    buses, branch = len(network.bus), network.branch
    volts, angle = network.bus[:, VM], np.radians(network.bus[:, VA])
    start, end = network.ends.T
    impedance = np.maximum(np.hypot(branch[:, BR_R], branch[:, BR_X]), 1e-7)
    across = angle[start] - angle[end] - np.radians(branch[:, SHIFT])
    share = np.maximum(np.abs(branch[:, BR_X]) / impedance * np.cos(across), _WEAKEST)
    ratio = np.where(branch[:, TAP] == 0, 1, branch[:, TAP])
    sign = np.where(branch[:, BR_X] < 0, -1, 1)
    ties = sign * share * volts[start] * volts[end] / (ratio * impedance)
    # Behind the transient reactance, E·V·cos(δ - θ) / x' equals V² / x' + Q. The floor is for a
    # small unit that the power flow makes absorb far more than it could.
    strength = np.array([m.strength_mva for m in machines]) * volts[rows] ** 2
    online = network.online
    q_mvar = np.bincount(network.unit_buses[online], network.gen[online, QG], buses)[rows]
    stators = np.maximum(strength + q_mvar, strength / 2) / network.base_mva
    nodes = buses + len(machines)
    ends = (np.concatenate([start, rows]), np.concatenate([end, np.arange(buses, nodes)]))
    weights = coo_array((np.concatenate([ties, stators]), ends), shape=(nodes, nodes))
    weights = weights + weights.T
    return csc_array(diags_array(weights.sum(axis=1)) - weights)


def _nearest_reference(shapes: np.ndarray, machines: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference machines, and the one that each node follows most (Chow's grouping).

    Pivoting picks the K rotors whose motions are most independent. Every other motion is then a
    mix of theirs, with weights that add up to 1.
    """
    rotors = shapes[-machines:]
    references = np.sort(qr(rotors.T, mode="r", pivoting=True)[1][: shapes.shape[1]])
    return references, np.linalg.solve(rotors[references].T, shapes.T).argmax(axis=0)


class Corridors:
    """Hold disjoint connected sets of buses, one grown from each group's reference machine.

    Such sets can always be extended to a connected split. So a split exists for the machines that
    they reach.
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
        """Grow a group to a load and two buses, which an island needs. Tell whether it worked.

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
        """Return the other groups that surround `strays`, which their own group did not reach."""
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


def connectable(corridors: Corridors, islands: int) -> tuple[Groups, tuple[int, ...], list[str]]:
    """Return the groups without the machines that could not be joined, those, and the reasons."""
    members: list[list[int]] = [[] for _ in range(islands)]
    strays: list[list[int]] = [[] for _ in range(islands)]
    for bus, k in sorted(corridors.group_of.items()):
        (members if corridors.owner.get(bus) == k else strays)[k].append(bus)
    order = sorted(range(islands), key=members.__getitem__)
    number = {k: position for position, k in enumerate(order, 1)}
    conflicts = [
        f"Group {number[k]} conflicts with group "
        f"{listed(sorted(number[other] for other in corridors.blockers(strays[k])))}: no "
        f"connected split was found that keeps bus {listed(strays[k])} in group {number[k]}. "
        "Those machines are left free, and may end up in an island that they do not swing with."
        for k in order
        if strays[k]
    ]
    conflicts += [
        f"No path to a load was found for group {number[k]} (bus {listed(members[k])}). "
        "If no split exists, ask for another number of islands."
        for k in corridors.unserved
    ]
    left_out = tuple(sorted(bus for buses in strays for bus in buses))
    return tuple(tuple(members[k]) for k in order), left_out, conflicts
