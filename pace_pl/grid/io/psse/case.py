"""Read and edit the columns of a PSS/E case that pypowsybl neither gives us nor writes back."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from pace_pl.errors import InputError
from pace_pl.grid.io.archives import ModelFiles
from pace_pl.grid.io.files import decode, parse_json
from pace_pl.grid.messages import listed

PSSE_KINDS = ("raw", "rawx")
VERSIONS = (32, 33, 35)

# Sections and columns go by their names in RAWX. Those with a star are new in version 35.
_SECTIONS = (
    "*general bus load fixshunt generator acline *sysswd transformer area twotermdc vscdc impcor "
    "ntermdc msline zone iatrans owner facts swshunt gne indmach *sub"
)
_COLUMNS = {
    "caseid": "ic sbase rev xfrrat nxfrat basfrq",
    "bus": "ibus name baskv ide area zone owner vm va nvhi nvlo",
    "load": "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt *dgenp *dgenq *dgenm",
    "generator": "ibus machid pg qg qt qb vs ireg *nreg mbase zr zx rt xt gtap stat rmpct pt pb "
    "*baslod o1 f1 o2 f2 o3 f3 o4 f4 wmod",
    "acline": "ibus jbus ckt rpu xpu bpu *name rate1 rate2 rate3 "
    + " ".join(f"*rate{k}" for k in range(4, 13))
    + " gi bi gj bj stat",
    "transformer": "ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat",
    "sysswd": "ibus jbus ckt xpu " + " ".join(f"rate{k}" for k in range(1, 13)) + " stat",
    "facts": "name ibus jbus mode",
}
_LEFT_OUT = {
    "ntermdc": "multi-terminal DC lines",
    "gne": "GNE devices",
    "indmach": "induction machines",
    "impcor": "impedance correction tables",
}
_QUOTED = r"'[^']*'|\"[^\"]*\""
_FIELD = re.compile(rf"\s*(?:({_QUOTED}|[^\s,/]+)\s*,?|,)")
_SECTION_END = re.compile(r"\s*0\s*(/.*)?")


@dataclass(frozen=True, eq=False)
class PsseRecord:
    """Hold values by column. `row` is their place in the file: a RAWX row, or a one-line list."""

    values: dict[str, Any]
    row: list[Any]
    columns: list[str]
    is_text: bool = False

    def text(self, column: str) -> str:
        """Return an id, which is 1 unless given."""
        return str(self.values.get(column) or 1).strip()

    def set(self, column: str, value: float) -> None:
        """Change one field and nothing else. A field that the record omits stays omitted."""
        if column not in self.values or number(self, column, math.nan) == value:
            return
        position = self.columns.index(column)
        if not self.is_text:
            self.row[position] = value
            return
        line = self.row[0]
        field = next(islice(_fields(line), position, None))
        start, end = field.span(1) if field[1] else (field.end() - 1,) * 2
        self.row[0] = line[:start] + f"{value:.10g}".rjust(end - start) + line[end:]


@dataclass(frozen=True, eq=False)
class PsseCase:
    """Hold a parsed case. `text` is what pypowsybl reads, without the substation data."""

    text: str
    sections: dict[str, list[PsseRecord]]
    document: Any  # all the lines of a RAW file, or the JSON of a RAWX file

    def saved(self) -> str:
        """Return the user's whole file, with the fields that have been set."""
        if isinstance(self.document, list):
            return "".join(f"{line}\n" for (line,) in self.document)
        return json.dumps(self.document, indent=1)

    def heading(self, column: str, default: float) -> float:
        return number(self.sections["caseid"][0], column, default)

    def records(self, section: str) -> list[PsseRecord]:
        return self.sections.get(section, [])

    def by_id(self, section: str, column: str) -> dict[tuple[int, str], PsseRecord]:
        """Return the loads or machines, by their bus and their id."""
        return {
            (int(number(record, "ibus")), record.text(column)): record
            for record in self.records(section)
        }

    def left_out(self) -> list[str]:
        """Name what affects the flows and is in the file, but not in pypowsybl's model."""
        found = [what for section, what in _LEFT_OUT.items() if self.records(section)]
        facts = self.records("facts")
        if series := [r.text("name") for r in facts if number(r, "jbus") and number(r, "mode", 1)]:
            found.append(f"series FACTS devices ({listed(series)})")
        return found


NO_RECORD = PsseRecord({}, [], [])


def number(record: PsseRecord, column: str, default: float = 0.0) -> float:
    try:
        return float(record.values[column])
    except (KeyError, TypeError, ValueError):
        return default


def psse_case(model: ModelFiles, name: str) -> PsseCase:
    text = decode(model.content)
    case = _rawx(text, name) if model.kind == "rawx" else _raw(text, name)
    if case.heading("ic", 0):
        raise InputError(f"{name} only lists changes to another case (IC is 1). Save it whole.")
    return case


def _check_version(heading: PsseRecord, name: str) -> int:
    version = int(number(heading, "rev"))
    if version not in VERSIONS:
        stated = f"is PSS/E version {version}" if version else "states no PSS/E version on line 1"
        raise InputError(
            f"{name} {stated}, and only versions 32, 33 and 35 are read. Save it from PSS/E as "
            "version 33 or 35, or convert it with MATPOWER's psse2mpc."
        )
    return version


def _rawx(text: str, name: str) -> PsseCase:
    document = parse_json(text, name)
    try:
        tables = {k: t for k, t in document["network"].items() if "fields" in t and t.get("data")}
        sections = {
            section: [
                PsseRecord(dict(zip(table["fields"], row, strict=False)), row, table["fields"])
                for row in ([table["data"]] if section == "caseid" else table["data"])
            ]
            for section, table in tables.items()
        }
        heading = sections["caseid"][0]
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{name} is not a RAWX case. Save it again from PSS/E.") from error
    _check_version(heading, name)
    plain = {k: t for k, t in document["network"].items() if not k.startswith("sub")}
    return PsseCase(json.dumps({"network": plain}), sections, document)


def _raw(text: str, name: str) -> PsseCase:
    lines = [[line] for line in text.strip().split("\n")]
    data = [line for line in lines if not line[0].startswith("@!")] or [[""]]
    heading = _record(data[0], _names(_COLUMNS["caseid"], 0))
    version = _check_version(heading, name)
    # pypowsybl splits the two lines of free text as if they were records.
    given = [data[0][0], *(re.sub("[',\"/]", " ", line[0]) for line in data[1:3])]
    sections = {"caseid": [heading]}
    order, body = _names(_SECTIONS, version), (line for line in data[3:] if line[0].strip())
    for line in body:
        if line[0].strip() in ("Q", "q") or not order:
            break
        if not _SECTION_END.fullmatch(line[0]):
            record = _record(line, _names(_COLUMNS.get(order[0], ""), version))
            sections.setdefault(order[0], []).append(record)
            if order[0] == "sub":
                break
            more = (4 if number(record, "kbus") else 3) if order[0] == "transformer" else 0
            given += [line[0], *(rest[0] for rest in islice(body, more))]
        elif order[0] != "bus" or "bus" in sections:
            given.append(line[0])
            order.pop(0)
    else:
        if "swshunt" in order:
            raise InputError(f"{name} ends before its last section. Copy the whole file again.")
    return PsseCase("\n".join([*given, *["0"] * len(order), "Q", ""]), sections, lines)


def _names(names: str, version: int) -> list[str]:
    return [name.lstrip("*") for name in names.split() if version >= 35 or name[0] != "*"]


def _fields(line: str) -> Iterator[re.Match[str]]:
    position = 0
    while field := _FIELD.match(line, position):
        yield field
        position = field.end()


def _record(line: list[str], columns: list[str]) -> PsseRecord:
    values = ((field[1] or "").strip("'\"") for field in _fields(line[0]))
    return PsseRecord(dict(zip(columns, values, strict=False)), line, columns, is_text=True)
