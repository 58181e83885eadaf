"""The grid after the split, in the format that it came in."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pypower.idx_brch import BR_STATUS, QT
from pypower.idx_bus import BUS_I, BUS_TYPE
from pypower.idx_gen import PG

from pace_pl.errors import InputError
from pace_pl.grid.dispatch import redispatch
from pace_pl.grid.from_case import CaseSource
from pace_pl.grid.matlab.binary import mat_file
from pace_pl.grid.matlab.source_text import m_file
from pace_pl.grid.model import Branch, Grid
from pace_pl.grid.network import FLOWS

# What a solver adds to a case. It describes the grid before the split.
_RESULT_FIELDS = ("order", "success", "et", "iterations", "f", "x", "mu", "var", "raw", "om")


def split_grid_file(grid: Grid, opened: Sequence[Branch]) -> tuple[str, bytes]:
    """The name and content of a file with `opened` out of service and a slack in every island.

    A dict becomes a `.m` file, and a net in memory becomes pandapower JSON.
    """
    if grid.source is None:
        raise InputError(f"{grid.name} was built by hand, so it has no model to write.")
    # MATLAB calls a case by its file name, which must therefore be an identifier.
    stem = re.sub(r"^(?![A-Za-z])", "grid_", re.sub(r"\W+", "_", grid.name, flags=re.ASCII))
    stem = f"{stem[:56]}_split"
    outputs = [(grid.generators[unit], mw) for unit, mw in redispatch(grid, opened).items()]
    if not isinstance(grid.source, CaseSource):
        from pace_pl.grid.nets.write import net_file, split_net

        suffix = grid.source.suffix or ".json"
        return stem + suffix, net_file(split_net(grid.source, opened, outputs), suffix)
    case, suffix = _split_case(grid.source, opened), grid.source.suffix or ".m"
    for unit, p_mw in outputs:
        case["gen"][unit.index - 1, PG] = p_mw
    if suffix == ".mat":
        return stem + suffix, mat_file(case)
    text = m_file(case, stem) if suffix == ".m" else json.dumps(case, default=np.ndarray.tolist)
    return stem + suffix, text.encode()


def _split_case(source: CaseSource, opened: Sequence[Branch]) -> dict[str, Any]:
    case = _plain({key: v for key, v in source.fields.items() if key not in _RESULT_FIELDS})
    if case["branch"].shape[1] > QT:  # flows from before the split must not pass as stored ones
        case["branch"][:, FLOWS] = 0
    case["branch"][[branch.index - 1 for branch in opened], BR_STATUS] = 0
    network = source.network(opened).with_slacks()
    case["bus"][np.isin(case["bus"][:, BUS_I], network.numbers), BUS_TYPE] = network.bus[
        :, BUS_TYPE
    ]
    return {"version": "2"} | case


def _plain(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Copies of the fields that are text, lists of text, tables of numbers or structs of those."""
    plain: dict[str, Any] = {}
    for key, value in fields.items():
        if not re.fullmatch(r"[A-Za-z]\w*", str(key), re.ASCII):
            continue
        if isinstance(value, str | Mapping):
            plain[key] = value if isinstance(value, str) else _plain(value)
        elif (cells := _cells(value)) is not None:
            plain[key] = cells
    return plain


def _cells(value: Any) -> Any:
    try:
        items = np.ravel(np.array(value, dtype=object)) if not _is_numeric(value) else ()
        if any(isinstance(item, str) for item in items):
            return [item if isinstance(item, str) else "" for item in items]
        table = np.array(value, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        return None
    return table if table.ndim == 2 and value is not None else None


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiub"
