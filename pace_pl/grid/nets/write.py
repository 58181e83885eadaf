"""A net with the switching list applied, and its JSON or Excel file."""

import copy
import io
import warnings
from collections.abc import Sequence
from typing import Any

import pandapower
import pandas as pd
from pandapower.io_utils import to_dict_of_dfs
from pandapower.results import reset_results

from pace_pl.grid.model import Branch, Generator
from pace_pl.grid.nets.source import NetSource


def split_net(
    source: NetSource, opened: Sequence[Branch], outputs: Sequence[tuple[Generator, float]]
) -> Any:
    net = copy.deepcopy(source.net)
    with warnings.catch_warnings(action="ignore"):
        for branch in opened:
            if branch.element == "switch":
                net.switch.loc[branch.index, "closed"] = False
            elif branch.side:
                pandapower.create_switch(net, branch.from_bus, branch.index, "t3", closed=False)
            else:
                net[branch.element].loc[branch.index, "in_service"] = False
        for unit, p_mw in outputs:
            if unit.element == "gen":
                net.gen.loc[unit.index, ["p_mw", "scaling"]] = p_mw, 1.0
        _add_slacks(net, source, opened)
        reset_results(net)
    net["converged"] = False
    return net


def _add_slacks(net: Any, source: NetSource, opened: Sequence[Branch]) -> None:
    """Each island's largest gen becomes its slack. One with only inverters gets a new gen."""
    network = source.network(opened)
    pieces = network.pieces()[network.unit_buses].tolist()
    units = [(pieces[row], source.units[unit]) for row, unit in enumerate(network.units)]
    online = [(piece, unit) for piece, unit in units if unit.generator.in_service]
    online.sort(key=lambda x: (x[1].is_slack, x[1].generator.synchronous, x[1].generator.p_max_mw))
    for unit in dict(online).values():  # the last of each piece
        if unit.generator.element == "gen":
            net.gen.loc[unit.generator.index, "slack"] = True
        elif not unit.is_slack:
            pandapower.create_gen(net, unit.generator.bus, 0.0, slack=True, name="island slack")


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
