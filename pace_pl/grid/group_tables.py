"""Groups from a table: with a header, or with one group to a row or a column."""

import re
import warnings
from collections.abc import Iterable

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.buses import NAME_PREFIX, BusFinder
from pace_pl.grid.labels import Members, by_label, label_key
from pace_pl.grid.sheets import BUS_TITLES, NAME_TITLES, Row, find_header, title_key

_GROUP_WORDS = ("group", "coherentgroup", "island", "cluster", "area", "zone")
_ENDINGS = ("", "id", "no", "nr", "number", "name", "s")
TITLES = {
    "group": [word + ending for word in _GROUP_WORDS for ending in _ENDINGS],
    "bus": BUS_TITLES,
    "buses": ("buses", "busses", "busnumbers", "members", "generators", "generator", "bus1"),
    "name": (*NAME_TITLES, "busnames", "names"),
}  # fmt: skip
_GROUP_TITLE = re.compile(rf"(?:{'|'.join(_GROUP_WORDS)})\w+|g\d+")
_MEMBER_TITLE = re.compile(r"(?:bus|gen|generator|member)\d+")
_LABEL = re.compile(r"(?!name:)[^\W\d][^:,;]*:\s*", re.IGNORECASE)
_ADD_HEADER = "Write one bus to a row, under the header bus,group."


def split_members(text: str, finder: BusFinder, separators: str = ",") -> list[str]:
    """The buses in a list with commas or spaces. A name may hold either."""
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
    """Read the groups from whichever of a file's readings fits."""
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
    """The members of a cell that holds only buses, else nothing."""
    members = split_members(_unlabelled(cell, finder), finder)
    return members if all(finder.candidates(member) for member in members) else []


def _unlabelled(cell: str, finder: BusFinder) -> str:
    label = _LABEL.match(cell)
    return cell[label.end() :] if label and not finder.candidates(cell) else cell


def _is_text(cell: str, finder: BusFinder) -> bool:
    """Whether a cell is words that name no bus: a title or a label."""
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
    if titles and any(not member[:1].isdigit() for group in groups for member, _ in group):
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
    """Many small groups, each no longer than the last, is also how a few columns look."""
    widths = [len(row.cells) for row in rows]
    if 1 < widths[0] < len(rows) and sorted(widths, reverse=True) == list(map(len, groups)):
        warnings.warn(
            f"{rows[0].where} starts a table with no header, read as {len(rows)} groups, one to a "
            "row. If each column is a group, head them Group 1, Group 2.",
            PaceWarning,
            stacklevel=2,
        )


def _label_column(rows: list[Row], finder: BusFinder) -> int | None:
    """The column that holds group labels instead of buses, if there is one."""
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
