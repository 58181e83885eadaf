"""A net with the switching list applied, and its JSON or Excel file."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower.io_utils import to_dict_of_dfs
from pandapower.results import reset_results

from pace_pl.grid.io.pandapower.edits import net_without
from pace_pl.grid.io.pandapower.source import NetSource
from pace_pl.grid.model import Branch, Generator

ISLAND_SLACK = "island slack"

# Options that need one connected grid, or its earlier results.
_WHOLE_GRID_OPTIONS = ("distributed_slack", "init", "init_vm_pu", "init_va_degree")


def opened_net(source: NetSource, opened: Sequence[Branch]) -> Any:
    """A copy with `opened` out of service, and without the results from before."""
    net = net_without(source.net, opened)
    if net.user_pf_options.get("distributed_slack"):  # each gen keeps the share that it took
        shares = [(u.generator, u.generator.p_mw) for u in source.units if u.generator.in_service]
        _set_outputs(net, shares)
    for option in _WHOLE_GRID_OPTIONS:
        net.user_pf_options.pop(option, None)
    with warnings.catch_warnings(action="ignore"):
        reset_results(net)
    net["converged"] = False
    return net


def split_net(
    source: NetSource, opened: Sequence[Branch], outputs: Sequence[tuple[Generator, float]]
) -> Any:
    net = opened_net(source, opened)
    _set_outputs(net, outputs)
    with warnings.catch_warnings(action="ignore"):
        _add_slacks(net, source, opened)
    return net


def _set_outputs(net: Any, outputs: Sequence[tuple[Generator, float]]) -> None:
    for unit, p_mw in outputs:
        if unit.element == "gen":
            net.gen.loc[unit.index, ["p_mw", "scaling"]] = p_mw, 1.0


def _add_slacks(net: Any, source: NetSource, opened: Sequence[Branch]) -> None:
    """Each island's largest gen becomes its slack. One with only inverters gets a new gen."""
    network = source.network(opened)
    pieces = network.pieces()[network.unit_buses].tolist()
    units = [(pieces[row], source.units[unit]) for row, unit in enumerate(network.units)]
    online = [(piece, unit) for piece, unit in units if unit.generator.in_service]
    online.sort(key=lambda x: (x[1].is_slack, x[1].generator.synchronous, x[1].generator.p_max_mw))
    formers = net.vsc.bus[net.vsc.in_service & (net.vsc.control_mode_ac == "slack")]
    skipped = set(network.pieces()[np.isin(network.numbers, formers)])  # they have their slack
    for unit in dict(x for x in online if x[0] not in skipped).values():  # the last of each piece
        if unit.generator.element == "gen":
            net.gen.loc[unit.generator.index, "slack"] = True
        elif not unit.is_slack:
            pandapower.create_gen(net, unit.generator.bus, 0.0, slack=True, name=ISLAND_SLACK)


def net_file(net: Any, suffix: str) -> bytes:
    with warnings.catch_warnings(action="ignore"):
        return _workbook(net) if suffix == ".xlsx" else str(pandapower.to_json(net)).encode()


def _workbook(net: Any) -> bytes:
    """As `pandapower.to_excel`, except that a name starting with = stays text."""
    stream = io.BytesIO()
    with pd.ExcelWriter(stream, engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)
            for cell in (cell for row in writer.sheets[name] for cell in row):
                if cell.data_type == "f":
                    cell.data_type = "s"
    return stream.getvalue()
