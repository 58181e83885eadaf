"""Finding the branches and units that a user means."""

import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

from pace_pl.errors import InputError
from pace_pl.grid.buses import BusFinder, folded
from pace_pl.grid.flows import listed
from pace_pl.grid.model import Branch, Generator, Grid

Element = Branch | Generator

_BY_INDEX = re.compile(r"([a-z_]+(?:3w)?)[ :]+(\d{1,18})")
_AT_BUS = re.compile(r"(?:gen|unit)s? ?@ ?(.+)", re.IGNORECASE)
_CIRCUIT = re.compile(r"(.+?)(?: ?: ?(\d{1,9}|[^\s:-]{1,2}))?")
_FORMS = (
    "Write 4-5 for every circuit between two buses, 4-5:2 for circuit 2, branch:7 or gen:2 for a "
    "row of the model's table, gen@30 for the units at a bus, or a name or equipment id."
)


def find_elements(grid: Grid, spec: Any) -> tuple[Element, ...]:
    """The branches and units in service that `spec` names, each once.

    `spec` is text such as `4-5,7-8:2,gen:3`, a Branch, a Generator, or a list of those and of
    pairs of buses. A three-winding transformer is given by one of its legs.
    """
    finder = BusFinder(grid)
    items = spec if isinstance(spec, Iterable) and not isinstance(spec, str | bytes) else [spec]
    found = (element for item in items for element in _item(finder, item))
    return tuple({label(element): element for element in found}.values())


def label(element: Element) -> str:
    """The text by which `find_elements` finds this element again."""
    return f"{element.element}:{element.index}"


def described(element: Element) -> str:
    if isinstance(element, Generator):
        return f"{element.element} {element.index} (bus {element.bus})"
    ends = (
        "all windings" if element.element == "trafo3w" else f"{element.from_bus}-{element.to_bus}"
    )
    return f"{element.element} {element.index} ({ends})"


def _item(finder: BusFinder, item: Any) -> list[Element]:
    if isinstance(item, Branch | Generator):
        return _by_index(finder.grid, item.element, item.index)
    if isinstance(item, str):
        if named := _by_name(finder.grid, item):  # a name may hold a comma
            return named
        parts = [part.strip() for part in re.split("[,;\n]", item) if part.strip()]
        return [element for part in parts or [""] for element in _text(finder, part)]
    if isinstance(item, Iterable) and len(ends := list(item)) == 2:
        return list(_between(finder.grid, *(finder.find(end, f"{item!r}") for end in ends)))
    pair = " A pair of buses goes in a list, as in [(4, 5)]." * isinstance(item, Integral)
    raise InputError(f"{item!r} names no branch or unit.{pair} {_FORMS}")


def _text(finder: BusFinder, text: str) -> list[Element]:
    grid = finder.grid
    if named := _by_name(grid, text):
        return named
    if at := _AT_BUS.fullmatch(text):
        bus = finder.find(at[1], text)
        if units := [unit for unit in grid.generators if unit.bus == bus and unit.in_service]:
            return list(units)
        raise InputError(f"{text}: bus {bus} of {grid.name} has no unit in service.")
    if row := _BY_INDEX.fullmatch(folded(text)):
        return _by_index(grid, row[1], int(row[2]))
    parts = _CIRCUIT.fullmatch(text)
    pair, circuit = parts.groups() if parts else ("", None)
    readings = [(pair[: m.start()], pair[m.end() :]) for m in re.finditer("[-–—−]", pair)]
    known = [ends for ends in readings if all(map(finder.candidates, ends))]
    if len(known or readings) != 1:
        raise InputError(f"{text!r} names no one branch or unit of {grid.name}. {_FORMS}")
    circuits = _between(grid, *(finder.find(end.strip(), text) for end in (known or readings)[0]))
    if circuit is None:
        return list(circuits)
    ids = [branch.id for branch in circuits]
    if all(0 < len(own) <= 2 for own in ids):  # PSS/E's circuit ids
        if found := [branch for branch in circuits if folded(branch.id) == folded(circuit)]:
            return list(found)
        raise InputError(f"{text}: the circuits of {pair} in service have the ids {listed(ids)}.")
    if not (circuit.isdecimal() and 1 <= int(circuit) <= len(circuits)):
        raise InputError(
            f"{text}: circuits count from 1, and {pair} has {len(circuits)} in service in "
            f"{grid.name}."
        )
    return [circuits[int(circuit) - 1]]


def _by_name(grid: Grid, text: str) -> list[Element]:
    """Text that starts with a digit is taken for buses, whatever a branch is called."""
    name = folded(text)
    if exact := _by_equipment_id(grid, name):
        return exact
    if not name or name[0].isdigit() or re.fullmatch(r"\w+:\d+", name):
        return []
    found: dict[str, Element] = {label(b): b for b in grid.branches if folded(b.name) == name}
    if len(found) > 1:
        raise InputError(f"{text!r} is the name of {listed(list(found))}. Write one of those.")
    return list(found.values())


def _by_equipment_id(grid: Grid, name: str) -> list[Element]:
    """Only a utility's model has ids. PSS/E's are too short to be unique without their buses."""
    known: list[tuple[str, Element]] = [
        *((text, b) for b in grid.branches if b.id for text in (b.id, b.name)),
        *((unit.name, unit) for unit in grid.generators if unit.in_service),
    ]
    found = {label(item): item for text, item in known if len(name) > 2 and folded(text) == name}
    return list(found.values()) if len(found) == 1 else []


def _by_index(grid: Grid, table: str, index: int) -> list[Element]:
    live: list[Element] = [*grid.branches, *(unit for unit in grid.generators if unit.in_service)]
    if found := [item for item in live if (item.element, item.index) == (table, index)]:
        return found[:1]
    tables = list(dict.fromkeys(item.element for item in live))
    if table not in tables:
        raise InputError(f"{grid.name} has no {table} in service, only {listed(tables)}. {_FORMS}")
    indices = [item.index for item in live if item.element == table]
    raise InputError(
        f"{grid.name} has no {table} {index} in service. Those in service are numbered between "
        f"{min(indices)} and {max(indices)}. {_FORMS}"
    )


def _between(grid: Grid, first: int, second: int) -> list[Branch]:
    if found := [b for b in grid.branches if {b.from_bus, b.to_bus} == {first, second}]:
        return list(found)
    ends = [{b.from_bus, b.to_bus} for b in grid.branches]
    near = sorted({bus for pair in ends if first in pair for bus in pair} - {first})
    raise InputError(
        f"No branch in service joins buses {first} and {second} in {grid.name}. "
        f"Bus {first} is joined to {listed(near) or 'no other'}."
    )
