"""Write the grid after the split, or at its checked operating point, in its own format."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
from pypower.idx_brch import BR_STATUS, PF, PT
from pypower.idx_bus import GS, PD, VM
from pypower.idx_gen import PG, PMAX, PMIN

from pace_pl.errors import PaceWarning
from pace_pl.grid.messages import listed, megawatts
from pace_pl.grid.model import Branch, Grid
from pace_pl.grid.network import Network
from pace_pl.grid.operating_point import OperatingPoint

_SLIGHT_MW = 1e-3


def split_grid_file(grid: Grid, opened: Sequence[Branch]) -> tuple[str, bytes]:
    """Return a file's name and content, with `opened` out and a slack in every island.

    A dict becomes a `.m` file, and a net in memory becomes pandapower JSON.
    """
    source = grid.require_source("to write its file")
    outputs = [(grid.generators[unit], mw) for unit, mw in redispatch(grid, opened).items()]
    return source.split_file(_file_stem(grid, "split"), opened, outputs)


def plan_grid_file(
    grid: Grid, opened: Sequence[Branch], points: Sequence[OperatingPoint]
) -> tuple[str, bytes]:
    """Return a file as `split_grid_file` does, with each island at its operating point.

    An island that has none is written out of service, so that the others can be solved.
    """
    source = grid.require_source("to write its file")
    dark = dark_buses(grid, opened, points)
    if dark:
        warnings.warn(
            f"The plan file leaves out bus {listed(sorted(dark))}, as out of service: the AC "
            "check found no solution there.",
            PaceWarning,
            stacklevel=2,
        )
    return source.plan_file(_file_stem(grid, "plan"), opened, points, dark)


def _file_stem(grid: Grid, kind: str) -> str:
    # MATLAB calls a case by its file name, which must therefore be an identifier.
    stem = re.sub(r"^(?![A-Za-z])", "grid_", re.sub(r"\W+", "_", grid.name, flags=re.ASCII))
    return f"{stem[:56]}_{kind}"


def dark_buses(grid: Grid, opened: Sequence[Branch], points: Sequence[OperatingPoint]) -> set[int]:
    """Return the buses of the split pieces for which `points` hold no state."""
    cut = {branch.from_bus for branch in opened}
    split = {bus for piece in grid.pieces if not piece.isdisjoint(cut) for bus in piece}
    return split - {state.bus for point in points for state in point.buses}


def redispatch(grid: Grid, opened: Sequence[Branch]) -> dict[int, float]:
    """Return new outputs in MW, by position in `grid.generators`, for islands that need them.

    An island is left alone if its flow converges with the whole imbalance on its slack.
    """
    network = grid.require_source().network(opened)
    pieces, dc = network.pieces(), grid.flow == "dc"
    synchronous = np.array([unit.synchronous for unit in grid.generators])
    outputs: dict[int, float] = {}
    for piece in np.unique(pieces[network.supplied()]):
        island = network.part(pieces == piece)
        remarks, solved = [], island.solve(dc=dc)
        if solved is None:
            # Raising a unit that consumes would shed its load.
            movable = island.online & synchronous[island.units] & (island.gen[:, PG] >= 0)
            island.gen[movable, PG] += _shares(island, movable)
            if solved := island.solve(dc=dc):
                moved = zip(island.units[movable].tolist(), island.gen[movable, PG], strict=True)
                outputs.update(moved)
                remarks.append("is redispatched, so that its power flow converges")
            else:
                remarks.append(
                    "has no converging power flow without load shedding or voltage support"
                )
        if (missing := _missing_mw(solved or island)) > _SLIGHT_MW:
            remarks.append(
                f"has more load than its units can serve: {megawatts(missing)} is missing, before "
                "losses. No load is shed in this file"
            )
        if remarks:
            warnings.warn(
                f"In the split grid's file, the island of bus {island.numbers.max()} "
                f"{', and '.join(remarks)}.{_past_limits(solved) if solved else ''}",
                PaceWarning,
                stacklevel=3,
            )
    return outputs


def _demand_mw(island: Network) -> float:
    bus = island.bus
    return float((bus[:, PD] + bus[:, GS] * bus[:, VM] ** 2 - island.fixed.real).sum())


def _missing_mw(island: Network) -> float:
    output, most = island.gen[island.online][:, [PG, PMAX]].T
    return _demand_mw(island) - np.where((output < 0) & (most <= 0), output, most).sum()


def _past_limits(solved: Network) -> str:
    row = solved.slack_units()[0]
    output, least, most = solved.gen[row, [PG, PMIN, PMAX]]
    if least - _SLIGHT_MW <= output <= most + _SLIGHT_MW:
        return ""
    return (
        f" Its power flow puts {megawatts(output)} on the slack unit at bus "
        f"{solved.numbers[solved.unit_buses[row]]}, whose limit is "
        f"{megawatts(most if output > most else least)}."
    )


def _shares(island: Network, movable: np.ndarray) -> np.ndarray:
    """Share the island's imbalance among its units, in proportion to the room that each has."""
    gen = island.gen
    losses = island.branch[island.branch[:, BR_STATUS] > 0][:, [PF, PT]].sum()
    lacking = _demand_mw(island) + losses - gen[island.online, PG].sum()
    limit = gen[movable, PMAX if lacking > 0 else PMIN]
    room = np.clip(np.sign(lacking) * (limit - gen[movable, PG]), 0, abs(lacking))
    return lacking * room / max(room.sum(), abs(lacking), 1e-9)
