"""Scan and evaluate MATLAB's arithmetic. Only the functions listed here can ever be called."""

import re
from collections.abc import Callable

import numpy as np

from pace_pl.grid.io.files import MAX_BUSES

# A continued line ends in a vertical tab: blank space to the parser, but still a line to count.
CONTINUED = "\v"
STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
NAME = re.compile(r"[A-Za-z]\w*")
Subscripts = tuple[np.ndarray, np.ndarray]

_BLOCK_COMMENT_EDGE = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_STRING_OR_COMMENT = re.compile(rf"""(?=['"%#.])(?:({STRING})|[%#].*|(\.\.\..*\n?))""")
_BLANK = re.compile(r"[ \t\v\f\xa0]*")
_STRUCTURE = re.compile(rf"{STRING}|[=~<>!]=|[][(){{}};,\n=]")
_MAX_CELLS = 64 * MAX_BUSES
_CONSTANTS = {
    "pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1, "false": 0,
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos,
    "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?")
_STRING = re.compile(STRING)
_FIELD = re.compile(r"\.[A-Za-z]\w*")
_COLON = re.compile(r":")
_WHOLE_AXIS = re.compile(r":(?=\s*[,)])")
_SUM = re.compile(r"[-+]")
_PRODUCT = re.compile(r"\.?[*/]")
_POWER = re.compile(r"\.?\^")
_ROW_BREAKS = re.compile(r"[\s;]*")
_PLAIN_ROW = re.compile(r"[-+\d.eEInf \t,]++(?=[;\n\]])")
_EMPTY_CELL = re.compile(r"^\s*,|,\s*,")


class Unreadable(Exception):
    """The source is malformed, or outside the subset. The message says how."""


# An array is 2-D, a list is a cell array, and a dict is a struct. An Unreadable is the value of a
# variable whose assignment was outside the supported subset.
Value = np.ndarray | str | list["Value"] | dict[str, "Value"] | Unreadable


class Scanner:
    """Move a cursor through MATLAB source, from which the comments have been removed."""

    def __init__(self, source: str) -> None:
        self.text = _STRING_OR_COMMENT.sub(_keep_strings, _without_block_comments(source))
        self.at = 0

    def line(self, at: int) -> int:
        return self.text.count("\n", 0, at) + self.text.count(CONTINUED, 0, at) + 1

    def skip_blank(self) -> bool:
        """Move past blank space, and tell whether there was any."""
        return bool(self.take(_BLANK))

    def peek(self, length: int = 1) -> str:
        return self.text[self.at : self.at + length]

    def take(self, pattern: re.Pattern[str]) -> str:
        """Consume and return what matches here, or return an empty string."""
        match = pattern.match(self.text, self.at)
        if match is None:
            return ""
        self.at = match.end()
        return match.group()

    def accept(self, symbol: str) -> bool:
        self.skip_blank()
        found = self.text.startswith(symbol, self.at)
        self.at += found * len(symbol)
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected()

    def unexpected(self) -> Unreadable:
        if not self.peek():
            return Unreadable("the file ends in the middle of a statement")
        found = self.peek(20).split("\n")[0].strip()
        return Unreadable(f"{found!r} is not expected here" if found else "the line ends too soon")

    def skip_statement(self) -> str:
        """Move to the end of the statement without interpreting it, and return its text."""
        start, self.at = self.at, self._next_outside_brackets((";", ",", "\n"))
        return self.text[start : self.at]

    def assigns(self) -> bool:
        """Tell whether the rest of the statement has an `=` outside brackets."""
        at = self._next_outside_brackets(("=", ";", ",", "\n"))
        return self.text.startswith("=", at)

    def _next_outside_brackets(self, symbols: tuple[str, ...]) -> int:
        depth = 0
        for match in _STRUCTURE.finditer(self.text, self.at):
            symbol = match.group()
            depth += (symbol in "([{") - (symbol in ")]}")
            if depth <= 0 and symbol in symbols:
                return match.start()
        if depth > 0:
            raise Unreadable("a bracket opens here and never closes")
        return len(self.text)


def _keep_strings(match: re.Match[str]) -> str:
    return match.group(1) or (CONTINUED if match.group(2) else "")


def _without_block_comments(source: str) -> str:
    kept, depth, start = [], 0, 0
    for edge in _BLOCK_COMMENT_EDGE.finditer(source):
        passed = source[start : edge.end()]
        kept.append("\n" * passed.count("\n") if depth else passed)
        depth = depth + 1 if edge.group(1) == "{" else max(depth - 1, 0)
        start = edge.end()
    return "".join(kept) + ("" if depth else source[start:])


def scalar(number: float) -> np.ndarray:
    return np.full((1, 1), float(number))


def numeric(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise Unreadable("text stands where a number is needed")
    return value


class MatlabEvaluator:
    """Read one expression at the scanner's position, and compute it."""

    def __init__(self, scanner: Scanner, variables: dict[str, Value]) -> None:
        self.scanner = scanner
        self.variables = variables
        self._in_table = False  # where blank space separates values
        self._end: int | None = None  # what `end` means in the current subscript

    def expression(self, *, in_table: bool = False) -> Value:
        outer, self._in_table = self._in_table, in_table
        try:
            bounds = [self._sum()]
            while self._operator(_COLON):
                bounds.append(self._sum())
            return bounds[0] if len(bounds) == 1 else _range(bounds)
        finally:
            self._in_table = outer

    def subscripts(self, table: np.ndarray) -> Subscripts:
        """Read `(rows, columns)` as indices from 0."""
        self.scanner.expect("(")
        rows = self._subscript(table.shape[0])
        self.scanner.expect(",")
        columns = self._subscript(table.shape[1])
        self.scanner.expect(")")
        _check_cells(rows.size * columns.size)
        return rows[:, None], columns[None, :]

    def _subscript(self, size: int) -> np.ndarray:
        self.scanner.skip_blank()
        if self.scanner.take(_WHOLE_AXIS):
            return np.arange(size)
        outer, self._end = self._end, size
        try:
            index = numeric(self.expression()).ravel(order="F")
        finally:
            self._end = outer
        if not np.all((index >= 1) & (index <= size) & (index == np.round(index))):
            raise Unreadable(f"an index is not a whole number from 1 to {size}")
        return index.astype(int) - 1

    def _operator(self, pattern: re.Pattern[str]) -> str:
        scanner, start = self.scanner, self.scanner.at
        blank_before = scanner.skip_blank()
        symbol = scanner.take(pattern)
        # In a table, `1 -2` is two values, and `1 - 2` is one.
        is_sign = self._in_table and pattern is _SUM and blank_before and not scanner.skip_blank()
        if not symbol or is_sign:
            scanner.at = start
            return ""
        return symbol

    def _sum(self) -> Value:
        value = self._product()
        while symbol := self._operator(_SUM):
            value = _apply(symbol, value, self._product())
        return value

    def _product(self) -> Value:
        value = self._signed(self._power)
        while symbol := self._operator(_PRODUCT):
            value = _apply(symbol, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Value]) -> Value:
        self.scanner.skip_blank()
        if sign := self.scanner.take(_SUM):
            return _apply(sign, scalar(0), self._signed(operand))
        return operand()

    def _power(self) -> Value:
        value = self._transposed()
        while symbol := self._operator(_POWER):
            value = _apply(symbol, value, self._signed(self._transposed))
        return value

    def _transposed(self) -> Value:
        value = self._operand()
        while self.scanner.peek() == "'":
            self.scanner.at += 1
            value = value if isinstance(value, list) else numeric(value).T
        return value

    def _operand(self) -> Value:
        scanner = self.scanner
        if number := scanner.take(_NUMBER):
            return scalar(float(number.lower().replace("d", "e")))
        if text := scanner.take(_STRING):
            return text[1:-1].replace(2 * text[0], text[0])
        if name := scanner.take(NAME):
            return self._named(name)
        if scanner.accept("["):
            return self._table()
        if scanner.accept("{"):
            return self._cells()
        return self._parenthesised()

    def _parenthesised(self) -> Value:
        self.scanner.expect("(")
        value = self.expression()
        self.scanner.expect(")")
        return value

    def _named(self, name: str) -> Value:
        if name in self.variables:
            return self._variable(name)
        if name == "end" and self._end is not None:
            return scalar(self._end)
        if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        if name in _FUNCTIONS:
            return _real(_FUNCTIONS[name], numeric(self._parenthesised()))
        raise Unreadable(f"{name!r} is neither a variable nor a function that is supported")

    def _variable(self, name: str) -> Value:
        value = self.variables[name]
        while not isinstance(value, Unreadable) and (field := self.scanner.take(_FIELD)):
            name += field
            if not isinstance(value, dict) or field[1:] not in value:
                raise Unreadable(f"{name} is not set")
            value = value[field[1:]]
        if isinstance(value, Unreadable):
            raise Unreadable(f"it needs {name}, from {value}")
        if not self._in_table:
            self.scanner.skip_blank()
        if self.scanner.peek() == "(":
            return numeric(value)[self.subscripts(numeric(value))]
        return value

    def _row(self, closer: str) -> list[Value]:
        values = []
        while self.scanner.peek() not in (";", "\n", closer):
            values.append(self.expression(in_table=True))
            separated = self.scanner.skip_blank() | self.scanner.accept(",")
            self.scanner.skip_blank()
            if not separated and self.scanner.peek() not in (";", "\n", closer):
                raise self.scanner.unexpected()
        return values

    def _more_rows(self, closer: str) -> bool:
        self.scanner.take(_ROW_BREAKS)
        return not self.scanner.accept(closer)

    def _cells(self) -> list[Value]:
        cells = []
        while self._more_rows("}"):
            cells += self._row("}")
        return cells

    def _table(self) -> np.ndarray:
        blocks: list[np.ndarray] = []
        cells = 0
        while self._more_rows("]"):
            block = self._plain_row()
            if block is None:
                block = _side_by_side([numeric(value) for value in self._row("]")])
            if not block.size:
                continue
            if blocks and block.shape[1] != blocks[0].shape[1]:
                raise Unreadable(
                    f"this row has {block.shape[1]} values, "
                    f"and the rows above have {blocks[0].shape[1]}"
                )
            blocks.append(block)
            cells += block.size
            _check_cells(cells)
        return np.concatenate(blocks) if blocks else np.zeros((0, 0))

    def _plain_row(self) -> np.ndarray | None:
        """Read a row of bare numbers, as nearly all rows are, by a much faster path."""
        start = self.scanner.at
        row = self.scanner.take(_PLAIN_ROW)
        if row and not ("," in row and _EMPTY_CELL.search(row)):
            try:
                return np.array([row.replace(",", " ").split()], dtype=float)
            except ValueError:
                pass
        self.scanner.at = start
        return None


def _check_cells(cells: float) -> None:
    if not cells <= _MAX_CELLS:
        raise Unreadable(f"a table would hold more than {_MAX_CELLS:,} numbers")


def _side_by_side(values: list[np.ndarray]) -> np.ndarray:
    values = [value for value in values if value.size] or [np.zeros((0, 0))]
    if len({len(value) for value in values}) > 1:
        raise Unreadable("tables of different heights stand side by side")
    _check_cells(sum(value.size for value in values))
    return np.hstack(values)


def _range(bounds: list[Value]) -> np.ndarray:
    if len(bounds) > 3 or any(numeric(bound).size != 1 for bound in bounds):
        raise Unreadable("a range needs two or three single numbers")
    first, *middle, last = (numeric(bound).item() for bound in bounds)
    step = middle[0] if middle else 1.0
    count = np.floor((last - first) / step + 1e-10) + 1 if step else 0
    _check_cells(abs(count))
    return first + step * np.arange(count, dtype=float)[None, :]


def _apply(symbol: str, left: Value, right: Value) -> np.ndarray:
    left, right = numeric(left), numeric(right)
    elementwise = {
        "*": left.size == 1 or right.size == 1,
        "/": right.size == 1,
        "^": left.size == right.size == 1,
    }
    if not elementwise.get(symbol, True):
        raise Unreadable(f"the matrix operation {symbol} is not supported")
    if left.shape != right.shape and 1 not in (left.size, right.size):
        raise Unreadable(f"the two sides of {symbol} differ in size")
    return _real(_OPERATORS[symbol[-1]], left, right)


def _real(function: Callable[..., np.ndarray], *arguments: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(all="ignore", invalid="raise"):
            return function(*arguments)
    except FloatingPointError as error:
        raise Unreadable("the result is not a real number") from error
