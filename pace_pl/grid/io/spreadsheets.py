"""Read small tables from CSV or Excel, however a spreadsheet saved them."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from pace_pl.errors import InputError
from pace_pl.grid.io.files import WORKBOOK_MARK, decode, folded, open_workbook

BUS_TITLES = (
    "bus", "busnumber", "busno", "busnr", "busnum", "busid", "busi", "busindex", "busidx",
    "genbus", "generatorbus", "node",
)  # fmt: skip
NAME_TITLES = ("busname", "name")

_DELIMITERS = "\t;|,"
_TITLE_ROWS = 20


@dataclass(frozen=True)
class Row:
    """Hold a row that is not empty, without the empty cells at its end."""

    where: str
    cells: tuple[str, ...]
    delimiter: str = ","

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def candidate_tables(content: bytes, name: str) -> list[list[Row]]:
    """Return the rows as split by each delimiter that the file might use, or a workbook's rows."""
    if content.startswith(WORKBOOK_MARK):
        return _workbook(content, name)
    text = decode(content)
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as CSV or .xlsx.")
    declared = re.match(r'"?sep=(.)"?[^\S\n]*\n', text, re.IGNORECASE)
    # A comment needs its space: #N/A and #REF! are cells that a spreadsheet could not compute.
    text = re.sub(r"(?m)^[ \t]*(#+ .*|\"?sep=.\"?[ \t]*)$", "", text)
    delimiters = declared[1] if declared else [d for d in _DELIMITERS if d in text] or ","
    return [_delimited(text, delimiter, name) for delimiter in delimiters]


def _delimited(text: str, delimiter: str, name: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return _rows([(f"{name}, line {reader.line_num}", cells) for cells in reader], delimiter)
    except csv.Error as error:
        raise InputError(f"{name} is not a table ({error}). Save it as CSV.") from error


def _workbook(content: bytes, name: str) -> list[list[Row]]:
    import openpyxl

    stream = open_workbook(content, name)
    try:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = [_sheet(sheet.iter_rows(values_only=True), name) for sheet in book.worksheets]
    except Exception as error:  # openpyxl raises every kind of error on a damaged file
        raise InputError(f"{name} is not an .xlsx workbook ({error}). Save it as CSV.") from error
    filled = [rows for rows in sheets if rows]
    if len(filled) > 1:
        raise InputError(f"{name} has several sheets with data. Save the right one on its own.")
    return filled or [[]]


def _sheet(lines: Iterable[Sequence[object]], name: str) -> list[Row]:
    texts = (["" if cell is None else str(cell) for cell in cells] for cells in lines)
    return _rows([(f"{name}, row {number}", cells) for number, cells in enumerate(texts, 1)])


def _rows(lines: list[tuple[str, list[str]]], delimiter: str = ",") -> list[Row]:
    rows = []
    for where, raw in lines:
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((where, cells))
    margin = min((next(i for i, c in enumerate(cells) if c) for _, cells in rows), default=0)
    return [Row(where, tuple(cells[margin:]), delimiter) for where, cells in rows]


def title_key(cell: str) -> str:
    """Return a column title without its unit in brackets, its punctuation or its letter case.

    A prime becomes p, since Xd, X'd and X''d are three different reactances.
    """
    primed = re.sub("['′]", "p", folded(cell).replace('"', "''"))
    return re.sub(r"[(\[].*?[)\]]|[\W_]", "", primed)


def find_header(
    tables: list[list[Row]],
    titles: Mapping[str, Sequence[str]],
    is_enough: Callable[[Mapping[str, int]], bool],
) -> tuple[dict[str, int], Row, list[Row]] | None:
    """Return the column of each role in `titles`, the header row and the rows below it.

    Each role lists the titles that it accepts, best first.
    """
    for rows in tables:
        for position, header in enumerate(rows[:_TITLE_ROWS]):
            keys = [title_key(cell) for cell in header.cells]
            best = {role: next((t for t in titles[role] if t in keys), "") for role in titles}
            columns = {role: keys.index(title) for role, title in best.items() if title}
            if not is_enough(columns):
                continue
            for title in (title for title in best.values() if title and keys.count(title) > 1):
                raise InputError(f"{header.where}: two columns are called {title}. Keep one.")
            below = [row for row in rows[position + 1 :] if row.cells != header.cells]
            return columns, header, below
    return None
