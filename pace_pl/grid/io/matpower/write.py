"""Make changed copies of a MATPOWER case, and write a case as the text of a `.m` file."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pypower.idx_brch import ANGMAX, ANGMIN, BR_R, BR_STATUS, BR_X, F_BUS, QT, RATE_A, T_BUS
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, PD, PQ, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, QG, VG

from pace_pl.grid.io.matpower.tables import DC_STATUS, RESULT_FIELDS, SWITCH_STATE, SWITCH_STATUS
from pace_pl.grid.model import Branch, Generator
from pace_pl.grid.network import FLOWS, LEAST_REACTANCE, Network
from pace_pl.grid.operating_point import OperatingPoint

Case = dict[str, Any]

SPLIT_TITLE = "The grid after the split, with a slack per island."
PLAN_TITLE = "The grid after the split, with the checked dispatch, set points and shedding."

_STATUS_COLUMNS = {"branch": BR_STATUS, "gen": GEN_STATUS, "switch": SWITCH_STATE}


def without(fields: Mapping[str, Any], elements: Iterable[Branch | Generator]) -> Case:
    """Return a copy of the case with these elements out of service, and no stored flows."""
    case = _plain({key: v for key, v in fields.items() if key not in RESULT_FIELDS})
    if case["branch"].shape[1] > QT:  # flows from before the change must not pass as stored ones
        case["branch"][:, FLOWS] = 0
    for item in elements:
        case[item.element][item.index - 1, _STATUS_COLUMNS[item.element]] = 0
    return {"version": "2"} | case


def scale_case_loads(case: Case, factors: Mapping[int, float]) -> None:
    case["bus"][np.ix_(_rows(case, factors), [PD, QD])] *= np.reshape([*factors.values()], (-1, 1))


def split_case(fields: Mapping[str, Any], opened: Sequence[Branch], network: Network) -> Case:
    """Return the case with `opened` out, and a slack in every piece that has a unit.

    The other buses are isolated. `network` is the case's network with `opened` already out.
    """
    case, network = without(fields, opened), network.with_slacks()
    live = network.supplied()
    case["bus"][:, BUS_TYPE] = NONE
    case["bus"][_rows(case, network.numbers[live]), BUS_TYPE] = network.bus[live, BUS_TYPE]
    return case


def plan_case(
    fields: Mapping[str, Any],
    opened: Sequence[Branch],
    network: Network,
    points: Sequence[OperatingPoint],
    dark: Iterable[int] = (),
) -> Case:
    """Return the split case at its islands' operating points, with the `dark` buses isolated.

    A plain power flow reads only buses, units and branches, so DC lines become loads and closed
    switches become branches.
    """
    case = split_case(fields, opened, network)
    for point in points:
        _apply(case, point, fields["bus"][:, BUS_TYPE])
    case["bus"][_rows(case, dark), BUS_TYPE] = NONE
    case["branch"][~case["branch"][:, [BR_R, BR_X]].any(axis=1), BR_X] = LEAST_REACTANCE
    if (links := network.fixed).any():
        rows = _rows(case, network.numbers)
        case["bus"][np.ix_(rows, [PD, QD])] -= np.column_stack([links.real, links.imag])
        case["dcline"][:, DC_STATUS] = 0
    if "switch" in case:
        _switches_as_branches(case, network)
    return case


def _apply(case: Case, point: OperatingPoint, kinds: np.ndarray) -> None:
    bus, gen = case["bus"], case["gen"]
    voltages = {state.bus: (state.voltage_pu, state.angle_degrees) for state in point.buses}
    rows = _rows(case, voltages)
    bus[np.ix_(rows, [VM, VA])] = list(voltages.values())
    scale_case_loads(case, {state.bus: state.served for state in point.buses})
    for unit in point.units:
        values = unit.p_mw, unit.q_mvar, voltages[unit.bus][0], unit.in_service
        gen[unit.index - 1, [PG, QG, VG, GEN_STATUS]] = values
    hosts = np.isin(bus[rows, BUS_I], gen[gen[:, GEN_STATUS] > 0, GEN_BUS])
    bus[rows, BUS_TYPE] = np.where(hosts & (kinds[rows] != PQ), PV, PQ)
    bus[_rows(case, [point.slack_bus]), BUS_TYPE] = REF


def _switches_as_branches(case: Case, network: Network) -> None:
    for row, (element, index, _) in enumerate(network.elements):
        if element != "switch" or not network.branch[row, BR_STATUS]:
            continue
        added = np.zeros(case["branch"].shape[1])
        added[[F_BUS, T_BUS]] = network.numbers[network.branch[row, [F_BUS, T_BUS]].astype(int)]
        added[[BR_X, RATE_A]] = network.branch[row, [BR_X, RATE_A]]
        added[[BR_STATUS, ANGMIN, ANGMAX]] = 1, -360, 360
        case["branch"] = np.vstack([case["branch"], added])
        case["switch"][index - 1, SWITCH_STATUS] = 0
        if isinstance(case.get("branch_name"), list):
            case["branch_name"].append(f"switch {index}")


def _rows(case: Case, buses: Iterable[int]) -> np.ndarray:
    numbers = case["bus"][:, BUS_I]
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers, list(buses), sorter=order)]


def _plain(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Copy the fields that are text, lists of text, tables of numbers, or structs of those."""
    plain: dict[str, Any] = {}
    for key, value in fields.items():
        if not re.fullmatch(r"[A-Za-z]\w*", str(key), re.ASCII):
            continue
        if isinstance(value, str | Mapping):
            plain[key] = value if isinstance(value, str) else _plain(value)
        elif (cells := _cells(value)) is not None:
            plain[key] = cells
    return plain


def _cells(value: object) -> list[str] | np.ndarray | None:
    try:
        items = np.ravel(np.array(value, dtype=object)) if not _is_numeric(value) else ()
        if any(isinstance(item, str) for item in items):
            return [item if isinstance(item, str) else "" for item in items]
        table = np.array(value, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        return None
    return table if table.ndim == 2 and value is not None else None


def _is_numeric(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiub"


def m_file(case: Mapping[str, Any], function: str, about: str = "") -> str:
    header = [f"function mpc = {function}", f"% {about}"]
    return "\n".join([*header, *_assignments("mpc", case), ""])


def _assignments(
    name: str, value: Mapping[str, Any] | str | list[str] | np.ndarray
) -> Iterator[str]:
    if isinstance(value, Mapping):
        for field, item in value.items():
            yield from _assignments(f"{name}.{field}", item)
    elif isinstance(value, str):
        yield f"{name} = {_quoted(value)};"
    elif isinstance(value, list):
        yield from (f"\n{name} = {{", *(f"\t{_quoted(text)};" for text in value), "};")
    elif np.size(value) == 1:
        yield f"{name} = {_number(value.item())};"
    else:
        rows = ("".join(f"\t{_number(x)}" for x in row) + ";" for row in value.tolist())
        yield from (f"\n{name} = [", *rows, "];")


def _quoted(text: str) -> str:
    """A line break would end the string, and turn the rest of a name into code."""
    return "'" + re.sub(r"[\x00-\x1f]", " ", text).replace("'", "''") + "'"


def _number(value: float) -> str:
    return repr(value).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
