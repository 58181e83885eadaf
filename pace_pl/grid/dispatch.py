"""An operating point from which the split grid's power flow can be solved."""

import warnings
from collections.abc import Sequence

import numpy as np
from pypower.idx_brch import BR_STATUS, PF, PT
from pypower.idx_bus import GS, PD, VM
from pypower.idx_gen import PG, PMAX, PMIN

from pace_pl.errors import PaceWarning
from pace_pl.grid.model import Branch, Grid
from pace_pl.grid.network import Network


def redispatch(grid: Grid, opened: Sequence[Branch]) -> dict[int, float]:
    """New outputs in MW, by position in `grid.generators`, for the islands that need them.

    An island is left alone if its slack can take the whole imbalance and the flow converges.
    """
    network: Network = grid.source.network(opened)
    pieces, dc = network.pieces(), grid.flow == "dc"
    synchronous = np.array([unit.synchronous for unit in grid.generators])
    outputs: dict[int, float] = {}
    for piece in np.unique(pieces[network.unit_buses[network.online]]):
        island = network.part(pieces == piece)
        if island.solve(dc=dc):
            continue
        movable = island.online & synchronous[island.units]
        island.gen[movable, PG] += _shares(island, movable)
        if island.solve(dc=dc):
            outputs.update(
                zip(island.units[movable].tolist(), island.gen[movable, PG], strict=True)
            )
            outcome = "is redispatched within limits, so that its power flow converges"
        else:
            outcome = "has no converging power flow without load shedding or voltage support"
        warnings.warn(
            f"In the split grid's file, the island of bus {island.numbers.max()} {outcome}.",
            PaceWarning,
            stacklevel=3,
        )
    return outputs


def _shares(island: Network, movable: np.ndarray) -> np.ndarray:
    """The island's imbalance, shared in proportion to the room that each unit has."""
    bus, gen = island.bus, island.gen
    demand = (bus[:, PD] + bus[:, GS] * bus[:, VM] ** 2 - island.fixed.real).sum()
    losses = island.branch[island.branch[:, BR_STATUS] > 0][:, [PF, PT]].sum()
    lacking = demand + losses - gen[island.online, PG].sum()
    limit = gen[movable, PMAX if lacking > 0 else PMIN]
    room = np.clip(np.sign(lacking) * (limit - gen[movable, PG]), 0, abs(lacking))
    return lacking * room / max(room.sum(), abs(lacking), 1e-9)
