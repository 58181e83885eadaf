"""The grid after the split, and at its checked operating point, in the format that it came in."""

import json
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from pypower.idx_gen import PG

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.dispatch import redispatch
from pace_pl.grid.flows import listed
from pace_pl.grid.io.matpower.binary import mat_file
from pace_pl.grid.io.matpower.convert import CaseSource
from pace_pl.grid.io.matpower.edits import plan_case, split_case
from pace_pl.grid.io.matpower.source_text import m_file
from pace_pl.grid.io.powsybl.source import ModelSource
from pace_pl.grid.io.powsybl.states import plan_state, split_state
from pace_pl.grid.model import Branch, Grid
from pace_pl.grid.operating_point import OperatingPoint

_ABOUT = {
    "split": "The grid after the split, with a slack per island.",
    "plan": "The grid after the split, with the checked dispatch, set points and shedding.",
}


def split_grid_file(grid: Grid, opened: Sequence[Branch]) -> tuple[str, bytes]:
    """The name and content of a file with `opened` out of service and a slack in every island.

    A dict becomes a `.m` file, and a net in memory becomes pandapower JSON.
    """
    _require_model(grid)
    moved = redispatch(grid, opened)
    if isinstance(grid.source, ModelSource):
        return _file(grid, "split", split_state(grid.source, opened, moved))
    outputs = [(grid.generators[unit], mw) for unit, mw in moved.items()]
    if not isinstance(grid.source, CaseSource):
        from pace_pl.grid.io.pandapower.write import split_net

        return _file(grid, "split", split_net(grid.source, opened, outputs))
    case = split_case(grid.source, opened)
    for unit, p_mw in outputs:
        case["gen"][unit.index - 1, PG] = p_mw
    return _file(grid, "split", case)


def plan_grid_file(
    grid: Grid, opened: Sequence[Branch], points: Sequence[OperatingPoint]
) -> tuple[str, bytes]:
    """As `split_grid_file`, with each island at its operating point.

    An island that has none is written out of service, so that the others can be solved.
    """
    _require_model(grid)
    dark = dark_buses(grid, opened, points)
    if dark:
        warnings.warn(
            f"The plan file leaves out bus {listed(sorted(dark))}, as out of service: the AC "
            "check found no solution there.",
            PaceWarning,
            stacklevel=2,
        )
    if isinstance(grid.source, ModelSource):
        return _file(grid, "plan", plan_state(grid.source, opened, points, dark))
    if isinstance(grid.source, CaseSource):
        return _file(grid, "plan", plan_case(grid.source, opened, points, dark))
    from pace_pl.grid.io.pandapower.plan import plan_net

    return _file(grid, "plan", plan_net(grid.source, opened, points, dark))


def dark_buses(grid: Grid, opened: Sequence[Branch], points: Sequence[OperatingPoint]) -> set[int]:
    """The buses of the pieces that are split, for which `points` hold no state."""
    cut = {branch.from_bus for branch in opened}
    split = {bus for piece in grid.pieces if not piece.isdisjoint(cut) for bus in piece}
    return split - {state.bus for point in points for state in point.buses}


def _require_model(grid: Grid) -> None:
    if grid.source is None:
        raise InputError(f"{grid.name} was built by hand, so it has no model to write.")


def _file(grid: Grid, kind: str, model: Any) -> tuple[str, bytes]:
    # MATLAB calls a case by its file name, which must therefore be an identifier.
    stem = re.sub(r"^(?![A-Za-z])", "grid_", re.sub(r"\W+", "_", grid.name, flags=re.ASCII))
    stem = f"{stem[:56]}_{kind}"
    if isinstance(grid.source, ModelSource):
        from pace_pl.grid.io.powsybl.write import model_file

        return model_file(grid.source, model, stem, _ABOUT[kind], is_plan=kind == "plan")
    if not isinstance(grid.source, CaseSource):
        from pace_pl.grid.io.pandapower.write import net_file

        suffix = grid.source.suffix or ".json"
        return stem + suffix, net_file(model, suffix)
    suffix = grid.source.suffix or ".m"
    if suffix == ".mat":
        return stem + suffix, mat_file(model)
    if suffix == ".m":
        return stem + suffix, m_file(model, stem, _ABOUT[kind]).encode()
    return stem + suffix, json.dumps(model, default=np.ndarray.tolist).encode()
