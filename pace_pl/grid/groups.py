"""Groups of buses from text, a file or nested sequences."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.buses import NAME_PREFIX, BusFinder
from pace_pl.grid.coherency import Coherency
from pace_pl.grid.group_tables import TITLES, groups_in_tables, split_members
from pace_pl.grid.io.files import WORKBOOK_MARK, decode, parse_json, read_bytes
from pace_pl.grid.labels import Members, by_label, check_labels
from pace_pl.grid.model import Grid, Groups
from pace_pl.grid.sheets import readings, title_key

_FILE_NAME = re.compile(r".*\.(csv|tsv|txt|json|xlsx?)|[^;,]*[/\\][^;,]*", re.IGNORECASE)
_FORM = 'Write one list of buses for each group, as in "1,2,3;6,8" or [[1, 2, 3], [6, 8]].'


def read_groups(spec: Any, grid: Grid) -> Groups:
    """The bus numbers of each group.

    `spec` is text such as `1,2,3;6,8`, the path of a text, CSV, JSON or Excel file, nested
    sequences, or what `find_groups` returns. A bus is given by its number or its name.
    """
    finder = BusFinder(grid)
    if isinstance(spec, os.PathLike) or (isinstance(spec, str) and _is_path(spec)):
        groups = _from_file(Path(os.path.expanduser(spec)), finder)
    elif isinstance(spec, str):
        groups = _from_text(spec, finder)
    else:
        groups = _from_data(
            spec.groups if isinstance(spec, Coherency) else spec, "The groups", finder
        )
    if not groups:
        raise InputError(f"No groups are given. {_FORM}")
    for number, members in enumerate(groups, 1):
        if not members:
            raise InputError(f"Group {number} is empty. Give it at least one generator bus.")
    found = tuple(tuple(dict.fromkeys(finder.find(*member) for member in g)) for g in groups)
    _warn_if_names_fit_too(groups, found, finder)
    return found


def _is_path(spec: str) -> bool:
    return bool(_FILE_NAME.fullmatch(spec)) or os.path.exists(spec)


def _from_file(path: Path, finder: BusFinder) -> list[Members]:
    content = read_bytes(path, "groups file")
    text = "" if content.startswith(WORKBOOK_MARK) else decode(content)
    if re.match(r"\s*(\{|\[\s*[\[{])", text) or path.suffix.lower() == ".json":
        groups = _from_data(parse_json(text, str(path)), str(path), finder)
    else:
        groups = groups_in_tables(readings(content, str(path)), finder)
    check_labels(groups, b"" if content.startswith(WORKBOOK_MARK) else content)
    return groups


def _from_text(text: str, finder: BusFinder) -> list[Members]:
    if re.match(r"\s*(\{\s*\"|\[\s*\[)", text):
        return _from_data(parse_json(text, "The groups text"), "The groups", finder)
    parts = re.split(r";\s*|\n\s*", text.strip().strip(";[]"))
    return [
        [(member, f"Group {number}") for member in split_members(part, finder)]
        for number, part in enumerate(parts if any(parts) else (), 1)
    ]


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _field(record: Mapping[Any, Any], *roles: str) -> Any:
    fields = {title_key(str(key)): value for key, value in record.items()}
    return next((fields[t] for role in roles for t in TITLES[role] if t in fields), None)


def _from_data(data: Any, name: str, finder: BusFinder) -> list[Members]:
    if isinstance(data, Mapping):
        return _from_mapping(data, name, finder)
    if not _is_list(data):
        raise InputError(f"{name} must be a list of groups, not {data!r}. {_FORM}")
    items = list(data)
    if items and all(isinstance(item, Mapping) for item in items):
        return _from_records(items, name, finder)
    if not all(_is_list(item) or isinstance(item, str) for item in items):
        raise InputError(f"{name} must be a list of lists, not a flat list. {_FORM}")
    return [_listed(item, f"{name}, group {k}", finder) for k, item in enumerate(items, 1)]


def _from_mapping(data: Mapping[Any, Any], name: str, finder: BusFinder) -> list[Members]:
    """`{"groups": ...}`, or a label to its buses, or a bus to its label."""
    for key, value in data.items():
        if title_key(str(key)) == "groups":
            return (
                _from_text(value, finder)
                if isinstance(value, str)
                else _from_data(value, name, finder)
            )
    if all(_is_list(value) for value in data.values()):
        return [_listed(buses, f"{name}, group {label}", finder) for label, buses in data.items()]
    keys_are_buses = all(finder.candidates(key) for key in data)
    if not keys_are_buses or any(isinstance(v, Mapping) or _is_list(v) for v in data.values()):
        raise InputError(f"{name} must map each group to a list of buses. {_FORM}")
    return by_label((label, [(bus, name)]) for bus, label in data.items())


def _from_records(records: list[Mapping[Any, Any]], name: str, finder: BusFinder) -> list[Members]:
    labelled = []
    for number, record in enumerate(records, 1):
        where = f"{name}, entry {number}"
        buses, label = _field(record, "bus", "buses"), _field(record, "group")
        if buses is None or (label is None and not _is_list(buses)):
            raise InputError(f'{where} needs "buses", or both "bus" and "group". {_FORM}')
        members = _listed(buses if _is_list(buses) else [buses], where, finder)
        labelled.append((where if label is None else label, members))
    return by_label(labelled)


def _listed(buses: Any, where: str, finder: BusFinder) -> Members:
    return [
        (bus, where) for bus in (split_members(buses, finder) if isinstance(buses, str) else buses)
    ]


def _warn_if_names_fit_too(groups: list[Members], found: Groups, finder: BusFinder) -> None:
    """Nets converted from MATPOWER name bus 0 "1", and a user may well have meant the names."""
    named = [[finder.named(str(token)) for token, _ in members] for members in groups]
    hosts = {unit.bus for unit in finder.grid.generators if unit.in_service}
    if not all(buses and buses <= hosts for group in named for buses in group):
        return
    if [set().union(*group) for group in named] != [set(group) for group in found]:
        warnings.warn(
            "The groups are read as bus numbers, but they are also the names of other buses, all "
            f"with generators. To mean the names, write {NAME_PREFIX}{groups[0][0][0]} and so on.",
            PaceWarning,
            stacklevel=3,
        )
