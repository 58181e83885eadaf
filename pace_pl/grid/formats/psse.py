"""The few columns of a PSS/E case that pypowsybl reads past, and what it leaves out."""

import re
from dataclasses import dataclass
from typing import Any

from pace_pl.errors import InputError
from pace_pl.grid.files import decode, parse_json
from pace_pl.grid.flows import listed
from pace_pl.grid.formats.packing import Model

VERSIONS = (32, 33, 35)

Record = dict[str, Any]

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
class PsseCase:
    """`text` is what pypowsybl is given, and `sections` holds each section's records."""

    text: str
    sections: dict[str, list[Record]]

    def heading(self, column: str, default: float) -> float:
        return number(self.sections["caseid"][0], column, default)

    def records(self, section: str) -> list[Record]:
        return self.sections.get(section, [])

    def by_id(self, section: str, column: str) -> dict[tuple[int, str], Record]:
        """Loads or machines, by their bus and their id."""
        return {
            (int(number(record, "ibus")), str(record.get(column) or "1").strip()): record
            for record in self.records(section)
        }

    def left_out(self) -> list[str]:
        """What affects the flows and is in the file, but not in pypowsybl's model."""
        found = [what for section, what in _LEFT_OUT.items() if self.records(section)]
        facts = self.records("facts")
        if series := [r.get("name") for r in facts if number(r, "jbus") and number(r, "mode", 1)]:
            found.append(f"series FACTS devices ({listed(series)})")
        return found


def number(record: Record, column: str, default: float = 0.0) -> float:
    try:
        return float(record[column])
    except (KeyError, TypeError, ValueError):
        return default


def psse_case(model: Model, name: str) -> PsseCase:
    text = decode(model.content)
    case = _rawx(text, name) if model.kind == "rawx" else _raw(text, name)
    if case.heading("ic", 0):
        raise InputError(f"{name} only lists changes to another case (IC is 1). Save it whole.")
    return case


def _check_version(heading: Record, name: str) -> int:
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
        sections = {
            section: [
                dict(zip(table["fields"], row, strict=False))
                for row in ([table["data"]] if section == "caseid" else table["data"])
            ]
            for section, table in document["network"].items()
            if isinstance(table, dict) and "fields" in table and table.get("data")
        }
        heading = sections["caseid"][0]
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{name} is not a RAWX case. Save it again from PSS/E.") from error
    _check_version(heading, name)
    return PsseCase(text, sections)


def _raw(text: str, name: str) -> PsseCase:
    lines = [line for line in text.strip().split("\n") if not line.startswith("@!")] or [""]
    heading = _record(lines[0], _names(_COLUMNS["caseid"], 0))
    version = _check_version(heading, name)
    # pypowsybl splits the two lines of free text as if they were records.
    titles = [re.sub("[',\"/]", " ", line) for line in lines[1:3]]
    body = [line for line in lines[3:] if line.strip()]
    sections: dict[str, list[Record]] = {"caseid": [heading]}
    order = _names(_SECTIONS, version)
    for line in body:
        if line.strip() in ("Q", "q") or not order:
            break
        if not _SECTION_END.fullmatch(line):
            columns = _names(_COLUMNS.get(order[0], ""), version)
            sections.setdefault(order[0], []).append(_record(line, columns))
        elif order[0] != "bus" or "bus" in sections:
            order.pop(0)
    else:
        if "swshunt" in order:
            raise InputError(
                f"{name} is cut short: it ends before its last section. Copy it again."
            )
    return PsseCase("\n".join([lines[0], *titles, *body, ""]), sections)


def _names(names: str, version: int) -> list[str]:
    return [name.lstrip("*") for name in names.split() if version >= 35 or name[0] != "*"]


def _record(line: str, columns: list[str]) -> Record:
    record, position = {}, 0
    for column in columns:
        if not (field := _FIELD.match(line, position)):
            break
        record[column], position = (field[1] or "").strip("'\""), field.end()
    return record
