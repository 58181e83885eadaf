"""Faults in a net's tables that pandapower would crash on, or worse, pass over."""

from typing import Any

import numpy as np

from pace_pl.errors import CapacityError, InputError
from pace_pl.grid.io.files import check_bus_count

SWITCHED_TABLES = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_MAX_INDEX = 100_000_000  # pandapower allocates arrays as long as the largest bus index
_FINITE = {
    "bus": ("vn_kv",),
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "gen": ("p_mw", "vm_pu", "scaling"),
    "ext_grid": ("vm_pu",),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
}


def check_net(net: Any, name: str) -> None:
    if not len(net.bus):
        raise InputError(f"The net {name} has no buses.")
    check_bus_count(len(net.bus), name)
    if not 0 <= net.bus.index.min() <= net.bus.index.max() <= _MAX_INDEX:
        raise CapacityError(
            f"The bus indices of {name} must be from 0 to {_MAX_INDEX:,}. "
            "Renumber them with pandapower.create_continuous_bus_index."
        )
    for element, table in net.items():
        if "in_service" in getattr(table, "columns", ()) or element == "switch":
            _check_table(net, name, element)
    for kind, element in SWITCHED_TABLES.items():
        bad = (net.switch.et == kind) & ~net.switch.element.isin(net[element].index)
        _refuse_first(bad, name, "switch", f"is on a {element} that does not exist. Correct it")


def _check_table(net: Any, name: str, element: str) -> None:
    table = net[element]
    if not table.index.is_unique:
        raise InputError(f"In {name}, the {element} table repeats an index. Make them unique.")
    for column in table.columns.intersection(_BUS_COLUMNS):
        fault = f"has a {column} that is not in the bus table. Add the bus or correct it"
        _refuse_first(~table[column].isin(net.bus.index), name, element, fault)
    for column in _FINITE.get(element, ()):
        bad = table.in_service & ~np.isfinite(table[column].astype(float))
        _refuse_first(bad, name, element, f"has no {column}. Give it a finite number")


def _refuse_first(bad: Any, name: str, element: str, fault: str) -> None:
    if bad.any():
        raise InputError(f"In {name}, {element} {bad.idxmax()} {fault}.")
