"""Interpret a MATPOWER case file. Each statement is applied, skipped or refused by its line."""

import re
from typing import Any

import numpy as np

from pace_pl.errors import InputError
from pace_pl.grid.io.files import check_bus_count
from pace_pl.grid.io.matpower.expressions import (
    NAME,
    MatlabEvaluator,
    Scanner,
    Unreadable,
    Value,
    numeric,
    scalar,
)


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# MATPOWER's column names, in the order in which each function returns them.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_NEEDED = ("version", "baseMVA", "bus", "gen", "branch", "dcline", "switch")
_HARMLESS = {"clc", "clear", "close", "disp", "display", "format", "fprintf", "warning"}
_BLOCK_STARTS = {"if", "for", "parfor", "while", "switch", "try"}
_BLOCK_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "endfunction"}

_BUS_TABLE = re.compile(r"bus\s*=\s*\[[^\]]*")
_ROW_START = re.compile(r"[\[;\n][ \t]*\d")
_BREAKS = re.compile(r"[\s;,]*")
_OUTPUTS = re.compile(r"(?:\[[\w\s,~]*\]|\w+)\s*=(?!=)")
_TARGET = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")
_RUNS_TEXT = re.compile(r"\b(evalc?|evalin|assignin|feval)\s*\(")


def read_case_fields(source: str, name: str) -> dict[str, Any]:
    """Return the fields of the case that the file `name`, holding `source`, would return.

    A field that is not needed and cannot be computed is None.
    """
    script = _CaseScript(source)
    for table in _BUS_TABLE.finditer(script.scanner.text):  # refuse before the slow part
        check_bus_count(_ROW_START.subn("", table.group())[1], name)
    try:
        script.run()
    except (Unreadable, RecursionError) as error:
        raise _refusal(name, script.located(error)) from error
    fields = script.result()
    if isinstance(fields, Unreadable):
        raise _refusal(name, fields)
    for field in _NEEDED:
        if isinstance(fields.get(field), Unreadable):
            raise _refusal(name, fields[field])
    return {key: None if isinstance(value, Unreadable) else value for key, value in fields.items()}


def _refusal(name: str, error: Unreadable) -> InputError:
    return InputError(
        f"Cannot read {name}, {error}. Only tables and simple arithmetic on them are interpreted. "
        "Correct the line, or load the case in MATPOWER and write it out with savecase."
    )


class _CaseScript:
    def __init__(self, source: str) -> None:
        self.scanner = Scanner(source)
        self.variables: dict[str, Value] = {}
        self.evaluator = MatlabEvaluator(self.scanner, self.variables)
        self.outputs: list[str] | None = None
        self.open_ifs = 0

    def located(self, error: Exception) -> Unreadable:
        reason = error if isinstance(error, Unreadable) else "brackets are nested too deeply"
        return Unreadable(f"line {self.scanner.line(self.scanner.at)}: {reason}")

    def result(self) -> Any:
        if self.outputs and len(self.outputs) > 1:
            named = zip(_VERSION_1_OUTPUTS, self.outputs, strict=False)
            found = {field: self.variables[out] for field, out in named if out in self.variables}
            return found | {"version": "1"}
        if self.outputs:
            value = self.variables.get(self.outputs[0])
            return value if isinstance(value, dict | Unreadable) else {}
        # A script returns nothing, so its case is the one struct with a bus table.
        values = self.variables.values()
        cases = [value for value in values if isinstance(value, dict) and "bus" in value]
        if len(cases) > 1:
            return Unreadable("which sets several cases and has no `function` line to choose one")
        return cases[0] if cases else self.variables.get("mpc", self.variables)

    def run(self) -> None:
        while self._next_statement() and self._statement():
            pass

    def _next_statement(self) -> bool:
        self.scanner.take(_BREAKS)
        return bool(self.scanner.peek())

    def _statement(self) -> bool:
        """Run one statement, and tell whether the function goes on."""
        scanner = self.scanner
        if scanner.peek() == "[":
            self._column_names()
            return True
        word = scanner.take(_TARGET)
        if word == "function" and self.outputs is None:
            scanner.skip_blank()
            self.outputs = re.findall(r"\w+", scanner.take(_OUTPUTS))
            scanner.skip_statement()
        elif word in ("function", "return") or (word in _BLOCK_ENDS and not self.open_ifs):
            return self._finish(word)
        elif word in ("if", "elseif", "else") or word in _BLOCK_ENDS:
            self._conditional(word)
        elif word == "define_constants":
            for columns in _INDEX_FUNCTIONS.values():
                self.variables.update({name: scalar(n) for name, n in columns.items()})
        elif word in _HARMLESS and not scanner.assigns():
            self._pass_over()
        elif word and word not in _BLOCK_STARTS and scanner.assigns():
            self._assignment(word.split("."))
        elif word:
            raise Unreadable(f"the statement {word!r} is not supported, and may change the data")
        else:
            raise scanner.unexpected()
        return True

    def _finish(self, word: str) -> bool:
        ends_early = word in _BLOCK_ENDS and self._next_statement()
        if ends_early and self.scanner.take(NAME) != "function":
            raise Unreadable("a statement follows the end of the function")
        return False

    def _column_names(self) -> None:
        names = re.findall(r"\w+|~", self.scanner.take(_OUTPUTS))
        self.scanner.skip_blank()
        columns = _INDEX_FUNCTIONS.get(self.scanner.take(NAME))
        if not names or columns is None:
            raise Unreadable("only idx_bus, idx_brch, idx_gen and idx_cost may set several names")
        self.variables.update(zip(names, map(scalar, columns.values()), strict=False))
        if self.scanner.accept("("):
            self.scanner.expect(")")

    def _conditional(self, word: str) -> None:
        if word != "if":  # the branch that was taken ends here
            while word not in _BLOCK_ENDS:
                word = self._skip_branch()
            self.open_ifs -= 1
            return
        while word in ("if", "elseif") and not self._condition():
            word = self._skip_branch()
        self.open_ifs += word not in _BLOCK_ENDS

    def _condition(self) -> bool:
        value = numeric(self.evaluator.expression())
        self._end_of_statement()
        return bool(value.size and value.all())

    def _skip_branch(self) -> str:
        """Pass over a branch that is not taken, and return the keyword that ends it."""
        depth = 0
        while self._next_statement():
            word = self.scanner.take(NAME)
            if depth == 0 and (word in _BLOCK_ENDS or word in ("else", "elseif")):
                return word
            depth += (word in _BLOCK_STARTS) - (word in _BLOCK_ENDS)
            self.scanner.skip_statement()
        raise Unreadable("an `if` has no `end`")

    def _end_of_statement(self) -> None:
        self.scanner.skip_blank()
        if self.scanner.peek() not in ";,\n":
            raise self.scanner.unexpected()

    def _assignment(self, path: list[str]) -> None:
        """Assign a value. One that cannot be computed is kept as an error, raised if needed."""
        start = self.scanner.at
        try:
            value = self._assigned_value(_look_up(self.variables, path))
        except Unreadable as error:
            value = self.located(error)
            if path[-1] in _NEEDED:
                raise
            self.scanner.at = start
            self._pass_over()
        self.variables[path[0]] = _with_field(self.variables.get(path[0]), path[1:], value)

    def _pass_over(self) -> None:
        """Skip a statement whose result is not needed, unless it can reach other variables."""
        start = self.scanner.at
        if call := _RUNS_TEXT.search(self.scanner.skip_statement()):
            self.scanner.at = start
            raise Unreadable(f"{call[1]} is not supported, and may change the data")

    def _assigned_value(self, current: Value | None) -> Value:
        if self.scanner.accept("="):
            value = self.evaluator.expression()
            self._end_of_statement()
            return value
        if not isinstance(current, np.ndarray):
            raise Unreadable("only a table that is already set can be changed in part")
        rows, columns = self.evaluator.subscripts(current)
        self.scanner.expect("=")
        value = numeric(self.evaluator.expression())
        self._end_of_statement()
        shape = (rows.size, columns.size)
        if value.size != 1 and value.shape != shape and not (1 in shape and value.T.shape == shape):
            raise Unreadable("the two sides of = differ in size")
        changed = current.copy()
        changed[rows, columns] = value if value.size == 1 else value.reshape(shape)
        return changed


def _look_up(value: Value | None, path: list[str]) -> Value | None:
    for field in path:
        value = value.get(field) if isinstance(value, dict) else None
    return value


def _with_field(struct: Value | None, path: list[str], value: Value) -> Value:
    """Return a copy of `struct` with one field set, as MATLAB's variables never share data."""
    if not path:
        return value
    if isinstance(struct, Unreadable):
        return struct
    fields = struct if isinstance(struct, dict) else {}
    return fields | {path[0]: _with_field(fields.get(path[0]), path[1:], value)}
