"""An operating point from which the split grid's power flow can be solved."""

import warnings
from collections.abc import Sequence

import numpy as np
from pypower.idx_brch import BR_STATUS, PF, PT
from pypower.idx_bus import GS, PD, VM
from pypower.idx_gen import PG, PMAX, PMIN

from pace_pl.errors import PaceWarning
from pace_pl.grid.flows import megawatts
from pace_pl.grid.model import Branch, Grid
from pace_pl.grid.network import Network

_SLIGHT_MW = 1e-3


def redispatch(grid: Grid, opened: Sequence[Branch]) -> dict[int, float]:
    """New outputs in MW, by position in `grid.generators`, for the islands that need them.

    An island is left alone if its flow converges with the whole imbalance on its slack.
    """
    network: Network = grid.source.network(opened)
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
    """The island's imbalance, shared in proportion to the room that each unit has."""
    gen = island.gen
    losses = island.branch[island.branch[:, BR_STATUS] > 0][:, [PF, PT]].sum()
    lacking = _demand_mw(island) + losses - gen[island.online, PG].sum()
    limit = gen[movable, PMAX if lacking > 0 else PMIN]
    room = np.clip(np.sign(lacking) * (limit - gen[movable, PG]), 0, abs(lacking))
    return lacking * room / max(room.sum(), abs(lacking), 1e-9)
