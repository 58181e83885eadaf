"""Slow coherency: the machines that swing together in the K slowest modes form K groups."""

import math
import textwrap
import warnings
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import qr

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.corridors import Corridors, lay_corridors
from pace_pl.grid.flows import listed
from pace_pl.grid.machines import machines_of
from pace_pl.grid.model import Grid, Groups
from pace_pl.grid.network import Network
from pace_pl.grid.swing import slow_modes

_MODES_SHOWN = 9
_IN_PIECES = "The grid is already in {} pieces. The groups are those of the largest."


@dataclass(frozen=True)
class Coherency:
    """Groups of generator buses, and the modes that they come from.

    `eigenvalues` are the slowest of M⁻¹K in (rad/s)², starting with the 0 of all machines moving
    together. `left_out` are machines that are in no group, since no path to theirs was found.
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
        """For each K, the frequency of mode K + 1 over that of mode K. A wide gap favours K."""
        hertz = self.frequencies_hz
        return {k: hertz[k] / hertz[k - 1] for k in range(2, len(hertz)) if hertz[k - 1]}

    @property
    def suggested_islands(self) -> int:
        """The K with the widest gap."""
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


def find_groups(grid: Grid, islands: int, *, machines: Any = None) -> Coherency:
    """Group the generator buses by the slowest electromechanical modes.

    The modes are the eigenvectors of `M⁻¹K` in the linear swing equation `M·δ'' = -K·δ`, where M
    holds the machines' inertias and K the synchronising coefficients between them.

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
    network = _network(grid, islands)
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
    eigenvalues, shapes = slow_modes(network, found, rows, count, grid.source.hertz)
    references, nearest = _nearest_reference(shapes[:, :islands], len(found))
    group_of = {m.bus: k for m, k in zip(found, nearest[-len(found) :].tolist(), strict=True)}
    region_of = {bus.number: int(nearest[row_of[bus.number]]) for bus in grid.buses} | group_of
    corridors = lay_corridors(grid, [found[i].bus for i in references], group_of, region_of)
    groups, left_out, conflicts = connectable(corridors, islands)
    for conflict in conflicts:
        warnings.warn(conflict, PaceWarning, stacklevel=2)
    return Coherency(groups, (0.0, *eigenvalues[1:].tolist()), left_out, (*notes, *conflicts))


def _network(grid: Grid, islands: int) -> Network:
    if not isinstance(islands, Integral) or islands < 2:
        raise InputError(f"The number of islands must be a whole number from 2, not {islands!r}.")
    if grid.source is None:
        raise InputError(f"{grid.name} has no impedances to find groups from. Give the groups.")
    return grid.source.network()


def _largest_piece(grid: Grid) -> Grid:
    inside = grid.pieces[0]
    return replace(
        grid,
        buses=tuple(bus for bus in grid.buses if bus.number in inside),
        branches=tuple(branch for branch in grid.branches if branch.from_bus in inside),
        generators=tuple(unit for unit in grid.generators if unit.bus in inside),
    )


def _nearest_reference(shapes: np.ndarray, machines: int) -> tuple[np.ndarray, np.ndarray]:
    """Chow's grouping: the reference machines, and the one that each node follows most.

    Pivoting picks the K rotors whose motions are most independent. Every other motion is then a
    mix of theirs, with weights that add up to 1.
    """
    rotors = shapes[-machines:]
    references = np.sort(qr(rotors.T, mode="r", pivoting=True)[1][: shapes.shape[1]])
    return references, np.linalg.solve(rotors[references].T, shapes.T).argmax(axis=0)


def connectable(corridors: Corridors, islands: int) -> tuple[Groups, tuple[int, ...], list[str]]:
    """The groups, less the machines that could not be joined to theirs; those; and why."""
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
