"""Read groups of buses from text, a table, JSON or nested sequences."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeGuard

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.coherency import Coherency
from pace_pl.grid.io.files import WORKBOOK_MARK, as_unicode, decode, folded, parse_json, read_bytes
from pace_pl.grid.io.spreadsheets import (
    BUS_TITLES,
    NAME_TITLES,
    Row,
    candidate_tables,
    find_header,
    title_key,
)
from pace_pl.grid.lookup import NAME_PREFIX, BusFinder, whole_number
from pace_pl.grid.model import Grid, Groups

Members = list[tuple[object, str]]  # each bus as the user wrote it, and where

_GROUP_WORDS = ("group", "coherentgroup", "island", "cluster", "area", "zone")
_ENDINGS = ("", "id", "no", "nr", "number", "name", "s")
TITLES = {
    "group": [word + ending for word in _GROUP_WORDS for ending in _ENDINGS],
    "bus": BUS_TITLES,
    "buses": ("buses", "busses", "busnumbers", "members", "generators", "generator", "bus1"),
    "name": (*NAME_TITLES, "busnames", "names"),
}  # fmt: skip

_FILE_NAME = re.compile(r".*\.(csv|tsv|txt|json|xlsx?)|[^;,]*[/\\][^;,]*", re.IGNORECASE)
_FORM = 'Write one list of buses for each group, as in "1,2,3;6,8" or [[1, 2, 3], [6, 8]].'
_UNKNOWN = "\ufffd"
_GROUP_TITLE = re.compile(rf"(?:{'|'.join(_GROUP_WORDS)})\w+|g\d+")
_MEMBER_TITLE = re.compile(r"(?:bus|gen|generator|member)\d+")
_LABEL = re.compile(r"(?!name:)[^\W\d][^:,;]*:\s*", re.IGNORECASE)
_ADD_HEADER = "Write one bus to a row, under the header bus,group."


class LabelledGroup(Members):
    """Hold a group's members, and its label as it was first written."""

    def __init__(self, label: str) -> None:
        super().__init__()
        self.label = label


def read_groups(spec: object, grid: Grid) -> Groups:
    """Return the bus numbers of each group.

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
        groups = groups_in_tables(candidate_tables(content, str(path)), finder)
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


def _is_list(value: object) -> TypeGuard[Iterable[object]]:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _field(record: Mapping[object, object], *roles: str) -> object:
    fields = {title_key(str(key)): value for key, value in record.items()}
    return next((fields[t] for role in roles for t in TITLES[role] if t in fields), None)


def _from_data(data: object, name: str, finder: BusFinder) -> list[Members]:
    if isinstance(data, Mapping):
        return _from_mapping(data, name, finder)
    if not _is_list(data):
        raise InputError(f"{name} must be a list of groups, not {data!r}. {_FORM}")
    items: list[Any] = list(data)
    if items and all(isinstance(item, Mapping) for item in items):
        return _from_records(items, name, finder)
    if not all(_is_list(item) or isinstance(item, str) for item in items):
        raise InputError(f"{name} must be a list of lists, not a flat list. {_FORM}")
    return [_listed(item, f"{name}, group {k}", finder) for k, item in enumerate(items, 1)]


def _from_mapping(data: Mapping[Any, Any], name: str, finder: BusFinder) -> list[Members]:
    """Read `{"groups": ...}`, a map from labels to buses, or a map from buses to labels."""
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


def _from_records(
    records: list[Mapping[object, object]], name: str, finder: BusFinder
) -> list[Members]:
    labelled = []
    for number, record in enumerate(records, 1):
        where = f"{name}, entry {number}"
        buses, label = _field(record, "bus", "buses"), _field(record, "group")
        if buses is None or (label is None and not _is_list(buses)):
            raise InputError(f'{where} needs "buses", or both "bus" and "group". {_FORM}')
        members = _listed(buses if _is_list(buses) else [buses], where, finder)
        labelled.append((where if label is None else label, members))
    return by_label(labelled)


def _listed(buses: Iterable[object], where: str, finder: BusFinder) -> Members:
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


def label_key(label: object) -> str:
    """Return a key that is equal for different spellings of one label."""
    text = folded(str(label)).rstrip(".:")
    number = whole_number(text)
    return text if number is None else str(number)


def by_label(labelled: Iterable[tuple[object, Members]]) -> list[Members]:
    """Gather members by label. Numbers are sorted, and other labels keep their order."""
    groups: dict[str, Members] = {}
    for label, members in labelled:
        groups.setdefault(label_key(label), LabelledGroup(str(label))).extend(members)
    numbered = all(label.isdecimal() for label in groups)
    return [groups[label] for label in (sorted(groups, key=int) if numbered else groups)]


def check_labels(groups: Sequence[Members], content: bytes) -> None:
    """Refuse, or warn of, a label that may be another label with one damaged byte."""
    labelled = [group for group in groups if isinstance(group, LabelledGroup) and group]
    is_unicode = as_unicode(content) is not None

    def guessed(label: str) -> bool:
        return _UNKNOWN in label or not (is_unicode or label.encode() in content)

    for group in (group for group in labelled if guessed(group.label)):
        for other in labelled:
            if other is group or not _is_damaged_copy(group.label, other.label):
                continue
            message = (
                f"{group[0][1]}: the label {group.label!r} has a byte that is not UTF-8, and may "
                f"be a damaged {other.label!r}. Correct it, or save the file as UTF-8."
            )
            once = len({where for _, where in group}) == 1
            if once and not guessed(other.label):
                raise InputError(message)
            if not guessed(other.label) or (once and len(other) > len(group)):
                warnings.warn(message, PaceWarning, stacklevel=2)


def _is_damaged_copy(label: str, other: str) -> bool:
    """Tell whether they differ only in one added or changed byte of `label` that is not ASCII."""
    # One such byte makes the rest of its line read as Windows-1252 too, so undo that.
    as_utf8 = label.encode("cp1252", "replace").decode("utf-8", "replace")
    return any(
        re.fullmatch(f"{re.escape(text[:at])}.?{re.escape(text[at + 1 :])}", other, re.IGNORECASE)
        for text in (label, re.sub(f"{_UNKNOWN}{{2}}", _UNKNOWN, as_utf8))
        for at in range(min(len(text), 200))
        if not text[at].isascii()
    )


def split_members(text: str, finder: BusFinder, separators: str = ",") -> list[str]:
    """Split a list of buses at separators or spaces. A name may contain either."""
    text = text.strip()
    if any(c.isalpha() for c in text) and finder.candidates(text):
        return [text]
    members: list[str] = []
    for piece in re.split(f"[{separators}]", text.strip("[](){}")):
        piece = piece.strip().strip("\"'")
        words = piece.split()
        is_list = all(word.isdecimal() or finder.candidates(word) for word in words)
        members += words if is_list and not finder.named(piece) else [piece]
    return members


def groups_in_tables(tables: list[list[Row]], finder: BusFinder) -> list[Members]:
    """Read the groups from the candidate table that fits best, with or without a header."""
    if found := find_header(tables, TITLES, lambda roles: "group" in roles and len(roles) > 1):
        columns, header, rows = found
        return by_label(_labelled_row(row, columns, header, finder) for row in rows)

    def fit(rows: list[Row]) -> tuple[int, int]:
        counts = [len(_buses(cell, finder)) for row in rows for cell in row.cells]
        return sum(counts), sum(map(bool, counts))

    return _without_header(max(tables, key=fit), finder)


def _labelled_row(
    row: Row, columns: dict[str, int], header: Row, finder: BusFinder
) -> tuple[str, Members]:
    role = next(role for role in ("bus", "buses", "name") if role in columns)
    column, label = columns[role], row.cell(columns["group"])
    cells = [row.cell(column)]
    spills = all(_MEMBER_TITLE.fullmatch(title_key(c)) for c in header.cells[column + 1 :])
    if spills and (role == "buses" or len(row.cells) <= len(header.cells) or column > 0):
        cells = list(row.cells[column:])
    elif len(row.cells) > len(header.cells):
        raise InputError(f"{row.where} has more cells than the header. {_ADD_HEADER}")
    if not label or not any(cells):
        missing = "bus" if label else "group"
        raise InputError(f"{row.where} names no {missing}. Fill it in, or remove the row.")
    tokens = [token for cell in cells for token in _cell_members(cell, role, row, finder)]
    return label, [(token, row.where) for token in tokens]


def _cell_members(cell: str, role: str, row: Row, finder: BusFinder) -> list[str]:
    members = split_members(cell, finder, ",;|")
    if role == "name":
        return [NAME_PREFIX + name for name in ([cell] if finder.named(cell) else members)]
    if len(members) < 2 or not finder.candidates(cell):
        return members
    if role == "buses" and _buses(cell, finder):
        raise InputError(f"{row.where}: {cell!r} could be one bus or several. {_ADD_HEADER}")
    return [cell]  # a number with a decimal comma or a thousands separator


def _buses(cell: str, finder: BusFinder) -> list[str]:
    """Return the members of a cell if all of them are buses, and otherwise an empty list."""
    members = split_members(_unlabelled(cell, finder), finder)
    return members if all(finder.candidates(member) for member in members) else []


def _unlabelled(cell: str, finder: BusFinder) -> str:
    label = _LABEL.match(cell)
    return cell[label.end() :] if label and not finder.candidates(cell) else cell


def _is_text(cell: str, finder: BusFinder) -> bool:
    """Tell whether a cell holds words that name no bus, as a title or a label does."""
    return bool(re.match(r"(?!#[A-Z/0]+[!?]|#N/A)\W*[^\W\d]", cell)) and not _buses(cell, finder)


def _members(cells: Iterable[tuple[str, str]], finder: BusFinder) -> Members:
    return [
        (member, where)
        for cell, where in cells
        for member in split_members(_unlabelled(cell, finder), finder)
    ]


def _row_members(row: Row, finder: BusFinder, start: int = 0) -> Members:
    return _members(((cell, row.where) for cell in row.cells[start:]), finder)


def _without_header(rows: list[Row], finder: BusFinder) -> list[Members]:
    titles = []
    while len(rows) > 1 and all(_is_text(cell, finder) for cell in rows[0].cells if cell):
        titles.append(rows[0])
        rows = rows[1:]
    if titles and _heads_columns(titles[-1], rows):
        columns = range(max(len(row.cells) for row in rows))
        return [_members(((row.cell(c), row.where) for row in rows), finder) for c in columns]
    groups = _rows_as_groups(rows, finder)
    if titles and any(not str(member)[:1].isdigit() for group in groups for member, _ in group):
        message = f"{titles[-1].where} names no bus, and is skipped as a title."
        warnings.warn(message, PaceWarning, stacklevel=2)
    return groups


def _heads_columns(title: Row, rows: list[Row]) -> bool:
    keys = [title_key(cell) for cell in title.cells]
    if keys[0] in (*BUS_TITLES, *NAME_TITLES):
        raise InputError(f"{title.where} is a header with no group column. {_ADD_HEADER}")
    if len(keys) < 2 or len(keys) != max(len(row.cells) for row in rows):
        return False
    if all(_MEMBER_TITLE.fullmatch(key) for key in keys):
        return False
    if all(_GROUP_TITLE.fullmatch(key) for key in keys):
        return True
    raise InputError(
        f"{title.where} names no known bus, and as a header it is ambiguous: a group could be a "
        f"row or a column. If each is a column, head them Group 1, Group 2. {_ADD_HEADER}"
    )


def _rows_as_groups(rows: list[Row], finder: BusFinder) -> list[Members]:
    if len(rows) == 1:  # as on the command line: 1,2,3;6,8
        cells = [cell for cell in rows[0].cells if cell]
        if rows[0].delimiter != "," or any(len(_buses(cell, finder)) > 1 for cell in cells):
            return [_members([(cell, rows[0].where)], finder) for cell in cells]
    labelled = _label_column(rows, finder)
    if labelled == 0:
        return by_label((row.cells[0], _row_members(row, finder, 1)) for row in rows)
    if labelled == 1:
        return by_label((r.cells[1], _members([(r.cells[0], r.where)], finder)) for r in rows)
    for row in rows:
        lists = [cell for cell in row.cells if "," in cell and len(_buses(cell, finder)) > 1]
        if lists and sum(map(bool, row.cells)) > 1:
            raise InputError(
                f"{row.where} is ambiguous: it mixes two separators, so it could be one group "
                "or several. Write one group to a line."
            )
    groups = [_row_members(row, finder) for row in rows]
    _warn_if_shaped_like_columns(rows, groups)
    return groups


def _warn_if_shaped_like_columns(rows: list[Row], groups: list[Members]) -> None:
    """Warn of many short rows, each no longer than the last: a few columns look the same."""
    widths = [len(row.cells) for row in rows]
    if 1 < widths[0] < len(rows) and sorted(widths, reverse=True) == list(map(len, groups)):
        warnings.warn(
            f"{rows[0].where} starts a table with no header, read as {len(rows)} groups, one to a "
            "row. If each column is a group, head them Group 1, Group 2.",
            PaceWarning,
            stacklevel=2,
        )


def _label_column(rows: list[Row], finder: BusFinder) -> int | None:
    """Return the column that holds group labels instead of buses, if there is one."""
    widths = {len(row.cells) for row in rows}
    if len(rows) < 2 or min(widths) < 2:
        return None
    columns = [[row.cells[c] for row in rows] for c in range(2 if widths == {2} else 1)]
    for position, cells in enumerate(columns):
        if all(_is_text(cell, finder) for cell in cells):
            return position
    hosts = {str(unit.bus) for unit in finder.grid.generators if unit.in_service}
    for position, cells in enumerate(columns):
        labels = set(map(label_key, cells))
        counts_up = any(labels == {str(s + k) for k in range(len(labels))} for s in (0, 1))
        if not counts_up or len(labels) < 2:
            continue
        if widths == {2} and len(labels) < len(rows) == len(set(columns[1 - position])):
            return position  # as buses, its repeats would put one bus in two groups
        if not labels <= hosts:
            raise InputError(
                f"{rows[0].where} is ambiguous: column {position + 1} could hold buses or group "
                f"numbers. {_ADD_HEADER}"
            )
    return None
