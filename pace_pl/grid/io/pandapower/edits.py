"""Changes to a copy of the user's net."""

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandapower

from pace_pl.grid.flows import slack_note
from pace_pl.grid.io.pandapower.injections import Unit
from pace_pl.grid.model import Branch, Generator

_LOAD_COLUMNS = {
    "load": ["p_mw", "q_mvar"],
    "asymmetric_load": ["scaling"],
    "motor": ["scaling"],
    "storage": ["p_mw", "q_mvar"],
    "ward": ["ps_mw", "qs_mvar"],
    "xward": ["ps_mw", "qs_mvar"],
}


def net_without(given: Any, elements: Iterable[Branch | Generator]) -> Any:
    """A copy with these elements out of service, or open."""
    net = copy.deepcopy(given)
    for item in elements:
        if item.element == "switch":
            net.switch.loc[item.index, "closed"] = False
        elif isinstance(item, Branch) and item.side:
            with warnings.catch_warnings(action="ignore"):
                pandapower.create_switch(net, item.from_bus, item.index, "t3", closed=False)
        else:
            net[item.element].loc[item.index, "in_service"] = False
    return net


def scale_net_loads(net: Any, factors: Mapping[int, float]) -> None:
    """Multiply whatever counts as load at each of these buses."""
    for element, columns in _LOAD_COLUMNS.items():
        table = net[element]
        counted = table.in_service & (table.p_mw > 0 if element == "storage" else True)
        factor = table.bus.map(lambda bus: factors.get(bus, 1.0)).where(counted, 1.0)
        for name in columns:
            table[name] = (table[name] * factor).astype(float)


def keep_a_slack(net: Any, units: Sequence[Unit]) -> list[str]:
    """If no slack is left in service, make the largest gen one, and return a note."""
    left = [u for u in units if net[u.generator.element].in_service[u.generator.index]]
    gens = [unit.generator for unit in left if unit.generator.element == "gen"]
    if not gens or any(unit.is_slack for unit in left):
        return []
    largest = max(gens, key=lambda gen: gen.p_max_mw)
    net.gen.loc[largest.index, "slack"] = True
    return [slack_note([largest.bus])]
