"""Check the tables of a MATPOWER case, and bring them to version 2."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, GS, NONE, PD, PQ, PV, QD, REF
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, QG, QMAX, QMIN, VG

from pace_pl.errors import InputError
from pace_pl.grid.io.files import check_bus_count

# Columns of mpc.dcline.
DC_STATUS, DC_PF, DC_QF, DC_QT, DC_LOSS0, DC_LOSS1 = 2, 3, 5, 6, 15, 16
# Columns of PowerModels' mpc.switch. It is closed if both its state and its status are 1.
SWITCH_P, SWITCH_Q, SWITCH_STATE, SWITCH_RATING, SWITCH_STATUS = 2, 3, 4, 5, 6
# What a solver adds to a case. It describes the grid before any change.
RESULT_FIELDS = ("order", "success", "et", "iterations", "f", "x", "mu", "var", "raw", "om")

# Tables of MATPOWER's extensions, PowerModels and MatACDC that carry power, whatever their form.
_CARRIES_POWER = re.compile(r"storage|buslink|\w+3p|(bus|conv|branch)_?dc|dc(bus|conv|branch)")
# Costs, limits, labels, positions, planned elements and the terms of an optimal power flow.
_CARRIES_NONE = re.compile(
    r"\w*(cost|name|names|type|fuel|_data|geo|coords?|xy|_ne)|ne_\w+|areas|lc|fparm|userfcn"
    r"|[ANHlu]|Cw|z[0lu]"
)
_MIN_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "dcline": 17, "switch": 7}
_BUS_COLUMNS = {"gen": [GEN_BUS]} | {t: [F_BUS, T_BUS] for t in ("branch", "dcline", "switch")}
_FINITE_COLUMNS = {
    "bus": [BUS_I, BUS_TYPE, PD, QD, GS, BS],
    "gen": [GEN_BUS, PG, QG, VG, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS],
    "dcline": [F_BUS, T_BUS, DC_STATUS, DC_PF, DC_QF, DC_QT, DC_LOSS0, DC_LOSS1],
    "switch": [F_BUS, T_BUS, SWITCH_STATE, SWITCH_STATUS],
}


def checked_case(fields: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return a copy of `fields` as a valid version 2 case."""
    missing = [field for field in ("baseMVA", "bus", "gen", "branch") if field not in fields]
    if missing:
        raise InputError(
            f"{name} is not a MATPOWER case: it sets no {', '.join(missing)}. "
            "A case needs baseMVA and the bus, gen and branch tables."
        )
    case = dict(fields)
    for table in ("dcline", "switch"):
        if not _cells(case.get(table, ())).size:
            case.pop(table, None)
    case["baseMVA"] = _base_mva(case["baseMVA"], name)
    for table in _MIN_COLUMNS:
        if table in case:
            case[table] = _table(case[table], table, name)
    _check_buses(case, name)
    _check_values(case, name)
    return _as_version_2(case)


def unmodelled_tables(case: Mapping[str, Any]) -> list[str]:
    """Name the tables that may carry power, but are not part of the power flow."""
    found = []
    for key, value in case.items():
        name = str(key)
        if name in (*_MIN_COLUMNS, *RESULT_FIELDS) or _CARRIES_NONE.fullmatch(name):
            continue
        cells = _cells(value)
        is_table = cells.size and cells.shape[1] > 2 and isinstance(cells.flat[0], Real)
        if is_table or (cells.size and _CARRIES_POWER.fullmatch(name)):
            found.append(name)
    return found


def _cells(value: object) -> np.ndarray:
    try:
        return np.array(value, dtype=object, ndmin=2)
    except ValueError:  # tables of different shapes in one list
        return np.array([[None]])


def _base_mva(value: object, name: str) -> float:
    try:
        base = np.asarray(value, dtype=float).item()
    except (TypeError, ValueError):
        base = np.nan
    if not 0 < base < np.inf:
        raise InputError(f"In {name}, baseMVA must be one positive number, such as 100.")
    return base


def _table(value: object, table: str, name: str) -> np.ndarray:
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
    gen = case["gen"]
    fault = "has NaN as a power limit. Write Inf or -Inf for no limit"
    _refuse_first(np.isnan(gen[:, [QMAX, QMIN, PMAX, PMIN]]).any(axis=1), name, "gen", fault)
    flags = [("branch", BR_STATUS, "has status {}. Use 1 for in service and 0 for out of service")]
    if "switch" in case:
        flags.append(("switch", SWITCH_STATUS, flags[0][2]))
        flags.append(("switch", SWITCH_STATE, "has state {}. Use 1 for closed and 0 for open"))
    for table, column, fault in flags:
        values = case[table][:, column]
        _refuse_first(~np.isin(values, (0, 1)), name, table, fault, values)


def _as_version_2(case: dict[str, Any]) -> dict[str, Any]:
    """Add the 11 generator and 2 branch columns that version 1 lacks before its results."""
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
