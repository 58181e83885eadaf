"""Checking the tables of a MATPOWER case, and bringing them to version 2."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, GS, NONE, PD, PQ, PV, QD, REF
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, QG, QMAX, QMIN, VG

from pace_pl.errors import InputError
from pace_pl.grid.files import check_bus_count

# Columns of mpc.dcline.
DC_STATUS, DC_PF, DC_QF, DC_QT, DC_LOSS0, DC_LOSS1 = 2, 3, 5, 6, 15, 16

_MIN_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "dcline": 17}
_BUS_COLUMNS = {"gen": [GEN_BUS], "branch": [F_BUS, T_BUS], "dcline": [F_BUS, T_BUS]}
_FINITE_COLUMNS = {
    "bus": [BUS_I, BUS_TYPE, PD, QD, GS, BS],
    "gen": [GEN_BUS, PG, QG, VG, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS],
    "dcline": [F_BUS, T_BUS, DC_STATUS, DC_PF, DC_QF, DC_QT, DC_LOSS0, DC_LOSS1],
}


def checked_case(fields: Mapping[str, Any], name: str) -> dict[str, Any]:
    """A copy of `fields` as a valid version 2 case."""
    missing = [field for field in ("baseMVA", "bus", "gen", "branch") if field not in fields]
    if missing:
        raise InputError(
            f"{name} is not a MATPOWER case: it sets no {', '.join(missing)}. "
            "A case needs baseMVA and the bus, gen and branch tables."
        )
    case = dict(fields)
    if not np.size(case.get("dcline", ())):
        case.pop("dcline", None)
    case["baseMVA"] = _base_mva(case["baseMVA"], name)
    for table in _MIN_COLUMNS:
        if table in case:
            case[table] = _table(case[table], table, name)
    _check_buses(case, name)
    _check_values(case, name)
    return _as_version_2(case)


def _base_mva(value: Any, name: str) -> float:
    try:
        base = np.asarray(value, dtype=float).item()
    except (TypeError, ValueError):
        base = np.nan
    if not 0 < base < np.inf:
        raise InputError(f"In {name}, baseMVA must be one positive number, such as 100.")
    return base


def _table(value: Any, table: str, name: str) -> np.ndarray:
    try:
        rows = np.array(value, dtype=float, ndmin=2)
    except (TypeError, ValueError) as error:
        raise InputError(f"In {name}, {table} must be a table of numbers.") from error
    if not rows.size:
        raise InputError(f"In {name}, the {table} table is empty. It needs at least one row.")
    if rows.ndim != 2 or rows.shape[1] < _MIN_COLUMNS[table]:
        raise InputError(
            f"In {name}, the {table} table has {rows.shape[-1]} columns. "
            f"MATPOWER's format needs at least {_MIN_COLUMNS[table]}."
        )
    columns = _FINITE_COLUMNS[table]
    for row, column in np.argwhere(~np.isfinite(rows[:, columns]))[:1]:
        raise InputError(
            f"In {name}, row {row + 1} of the {table} table has {rows[row, columns[column]]} in "
            f"column {columns[column] + 1}. Give it a finite number."
        )
    return rows


def _refuse_first(bad: np.ndarray, name: str, table: str, fault: str, *shown: np.ndarray) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        fault = fault.format(*(f"{values[row]:.15g}" for values in shown))
        raise InputError(f"In {name}, row {row + 1} of the {table} table {fault}.")


def _check_buses(case: dict[str, Any], name: str) -> None:
    numbers, types = case["bus"][:, BUS_I], case["bus"][:, BUS_TYPE]
    check_bus_count(len(numbers), name)
    invalid = (numbers < 0) | (numbers > 2**53) | (numbers != np.round(numbers))
    _refuse_first(invalid, name, "bus", "has the number {}. Use a whole number from 0", numbers)
    repeated = np.ones(len(numbers), dtype=bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    _refuse_first(repeated, name, "bus", "repeats bus {}. Give each bus its own number", numbers)
    unknown = ~np.isin(types, (PQ, PV, REF, NONE))
    _refuse_first(unknown, name, "bus", "has type {}. Use 1, 2, 3 or 4", types)
    for table, columns in _BUS_COLUMNS.items():
        for named in case[table][:, columns].T if table in case else ():
            fault = "names bus {}, which is not in the bus table. Add the bus or correct the row"
            _refuse_first(~np.isin(named, numbers), name, table, fault, named)


def _check_values(case: dict[str, Any], name: str) -> None:
    gen, branch = case["gen"], case["branch"]
    fault = "has NaN as a power limit. Write Inf or -Inf for no limit"
    _refuse_first(np.isnan(gen[:, [QMAX, QMIN, PMAX, PMIN]]).any(axis=1), name, "gen", fault)
    status = branch[:, BR_STATUS]
    fault = "has status {}. Use 1 for in service and 0 for out of service"
    _refuse_first(~np.isin(status, (0, 1)), name, "branch", fault, status)


def _as_version_2(case: dict[str, Any]) -> dict[str, Any]:
    """Version 1 lacks 11 generator columns and 2 branch columns, ahead of its results."""
    gen, branch = case["gen"], case["branch"]
    declared = np.ravel(case.get("version", ()))[:1].tolist()
    if declared:
        old = declared[0] in ("1", 1) and branch.shape[1] != 13
    else:
        old = gen.shape[1] < 21 and branch.shape[1] == 15
    if old or branch.shape[1] < 13:
        limits = np.tile([-360.0, 360.0], (len(branch), 1))
        branch = np.hstack([branch[:, :11], limits, branch[:, 11:] if old else branch[:, :0]])
    if old:
        gen = gen[:, :10]
    gen = np.pad(gen, ((0, 0), (0, max(0, 21 - gen.shape[1]))))
    return case | {"version": "2", "gen": gen, "branch": branch}
