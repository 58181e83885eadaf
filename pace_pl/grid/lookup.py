"""Find the buses, branches and units that a user means, by number or by name."""

import difflib
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.io.files import decode, folded
from pace_pl.grid.messages import listed
from pace_pl.grid.model import Branch, Generator, Grid

NAME_PREFIX = "name:"
Element = Branch | Generator

_WHOLE_NUMBER = re.compile(r"\+?(\d{1,18})(?:[.,]0+)?")
_SCIENTIFIC = re.compile(r"\+?\d(?:[.,]\d{1,18})?e[+-]?\d{1,2}")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:[.,'’ ]\d{3}){1,5}")
_BUS_WORD = re.compile(r"bus ?(\d{1,18})")
_CODE_PAGES = (
    "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp437", "cp850",
    "mac_roman", "cp932", "gbk", "cp949", "cp950",
)  # fmt: skip
_BY_INDEX = re.compile(r"([a-z_]+(?:3w)?)[ :]+(\d{1,18})")
_AT_BUS = re.compile(r"(?:gen|unit)s? ?@ ?(.+)", re.IGNORECASE)
_CIRCUIT = re.compile(r"(.+?)(?: ?: ?(\d{1,9}|[^\s:-]{1,2}))?")
_FORMS = (
    "Write 4-5 for every circuit between two buses, 4-5:2 for circuit 2, branch:7 or gen:2 for a "
    "row of the model's table, gen@30 for the units at a bus, or a name or equipment id."
)


def whole_number(text: str) -> int | None:
    """Return the whole number that folded text spells, as in 12, 12.0, 12,00 or 1.2e+01."""
    if plain := _WHOLE_NUMBER.fullmatch(text):
        return int(plain[1])
    if _SCIENTIFIC.fullmatch(text) and (value := Decimal(text.replace(",", "."))) == int(value):
        return int(value)
    return None


class BusFinder:
    """Find buses. Digits are a bus number, and anything else, or what follows `name:`, a name."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.numbers = {bus.number for bus in grid.buses}

    def find(self, token: object, where: str) -> int:
        """Return the one bus that `token` means. `where` starts the error if there is none."""
        found = self.candidates(token)
        if len(found) > 1:
            raise InputError(
                f"{where}: {token!r} could be any of the buses {listed(sorted(found))}. "
                "Write the bus number in plain digits."
            )
        if not found:
            token = token.removeprefix(NAME_PREFIX) if isinstance(token, str) else token
            shown = repr(token) if isinstance(token, str) and not token.isdigit() else token
            hint = self._hint(str(token))
            raise InputError(f"{where}: unknown bus {shown} in {self.grid.name}. {hint}")
        self._warn_if_rounded(token, where)
        return found.pop()

    def _warn_if_rounded(self, token: object, where: str) -> None:
        """A spreadsheet shows 123456 as 1.23E+05, and saves what it shows."""
        if not (isinstance(token, str) and _SCIENTIFIC.fullmatch(text := folded(token))):
            return
        value = Decimal(text.replace(",", "."))
        half = Decimal(10) ** int(value.as_tuple().exponent) / 2
        near = sorted(number for number in self.numbers if abs(number - value) <= half)
        near = [number for number in near if len(str(number)) == len(str(int(value)))]
        if len(near) > 1 and text not in self._names:
            message = (
                f"{where}: {token} is read as bus {int(value)}, but could be any of the buses "
                f"{listed(near)}, rounded. Write the bus number in plain digits."
            )
            warnings.warn(message, PaceWarning, stacklevel=3)

    def candidates(self, token: object) -> set[int]:
        """Return every bus that `token` could mean."""
        if isinstance(token, Real) and not isinstance(token, bool):
            return {int(float(token))} if token in self.numbers else set()
        if not isinstance(token, str):
            return set()
        text = folded(token)
        if text.startswith(NAME_PREFIX):
            return self.named(token.strip()[len(NAME_PREFIX) :])
        if _SCIENTIFIC.fullmatch(text) and text in self._names:  # a bay may be called 1E01
            return self.named(token)
        readings = {number for number in [whole_number(text)] if number is not None}
        if _THOUSANDS.fullmatch(text):
            readings.add(int(re.sub(r"\D", "", text)))
        if readings and (readings & self.numbers or self._names_look_like_numbers):
            return readings & self.numbers
        if self._names or not (worded := _BUS_WORD.fullmatch(text)):
            return self.named(token)
        return {int(worded[1])} & self.numbers

    def named(self, name: str) -> set[int]:
        """Return the buses with this name or id: exactly, else in any case or code page."""
        found = self._names.get(folded(name)) or self._aliases.get(folded(name), {})
        exact = {number for number, spelling in found.items() if spelling == name.strip()}
        if exact or found or name.isascii():
            return exact or set(found)
        misread = {n for other in _misreadings(name) for n in self._names.get(folded(other), ())}
        return misread or set(self._misread_names.get(folded(name), ()))

    @cached_property
    def _names(self) -> dict[str, dict[int, str]]:
        names: dict[str, dict[int, str]] = {}
        for bus in self.grid.buses:
            if bus.name:
                names.setdefault(folded(bus.name), {})[bus.number] = bus.name
        return names

    @cached_property
    def _aliases(self) -> dict[str, dict[int, str]]:
        aliases: dict[str, dict[int, str]] = {}
        for alias, buses in self.grid.aliases.items():
            aliases.setdefault(folded(alias), {}).update(dict.fromkeys(buses, alias))
        return aliases

    @cached_property
    def _misread_names(self) -> dict[str, set[int]]:
        names: dict[str, set[int]] = {}
        for bus in self.grid.buses:
            for other in () if bus.name.isascii() else _misreadings(bus.name):
                names.setdefault(folded(other), set()).add(bus.number)
        return names

    @cached_property
    def _names_look_like_numbers(self) -> bool:
        """Tell whether some bus is named with another's number, so digits cannot mean both."""
        return any(
            name.isdecimal() and int(name) in self.numbers and int(name) not in buses
            for name, buses in self._names.items()
        )

    def _hint(self, token: str) -> str:
        if named := self.named(token):
            return f"Bus {min(named)} has that name: write {min(named)} or {NAME_PREFIX}{token}."
        if not token.isdigit():
            for close in difflib.get_close_matches(folded(token), self._names, n=1):
                return f"Did you mean {next(iter(self._names[close].values()))!r}?"
        return (
            f"Use the number ({min(self.numbers)} to {max(self.numbers)}) or the name of a bus "
            "that is in service."
        )


def _misreadings(text: str) -> set[str]:
    """Return the ways in which `text` is misread from files saved in other code pages."""
    readings = set()
    for code_page in _CODE_PAGES:
        with suppress(UnicodeEncodeError):
            readings.add(decode(text.encode(code_page)))
    return readings


def find_elements(grid: Grid, spec: object) -> tuple[Element, ...]:
    """Return the branches and units in service that `spec` names, each once.

    `spec` is text such as `4-5,7-8:2,gen:3`, a Branch, a Generator, or a list of those and of
    pairs of buses. A three-winding transformer is given by one of its legs.
    """
    finder = BusFinder(grid)
    items = spec if isinstance(spec, Iterable) and not isinstance(spec, str | bytes) else [spec]
    found = (element for item in items for element in _item(finder, item))
    return tuple({label(element): element for element in found}.values())


def label(element: Element) -> str:
    """Return the text by which `find_elements` finds this element again."""
    return f"{element.element}:{element.index}"


def described(element: Element) -> str:
    if isinstance(element, Generator):
        return f"{element.element} {element.index} (bus {element.bus})"
    ends = (
        "all windings" if element.element == "trafo3w" else f"{element.from_bus}-{element.to_bus}"
    )
    return f"{element.element} {element.index} ({ends})"


def _item(finder: BusFinder, item: object) -> list[Element]:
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
        raise InputError(f"{text!r} names no single branch or unit of {grid.name}. {_FORMS}")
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
    """Find elements by name or id. Text that starts with a digit means buses, not a name."""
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
    """Find an element by its id. PSS/E's ids are too short to be unique, and are not used."""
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
