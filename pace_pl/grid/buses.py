"""Finding the bus that a user means, by number or by name."""

import difflib
import re
import unicodedata
import warnings
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

from pace_pl.errors import InputError, PaceWarning
from pace_pl.grid.flows import listed
from pace_pl.grid.io.files import decode
from pace_pl.grid.model import Grid

NAME_PREFIX = "name:"

_WHOLE_NUMBER = re.compile(r"\+?(\d{1,18})(?:[.,]0+)?")
_SCIENTIFIC = re.compile(r"\+?\d(?:[.,]\d{1,18})?e[+-]?\d{1,2}")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:[.,'’ ]\d{3}){1,5}")
_BUS_WORD = re.compile(r"bus ?(\d{1,18})")
_CODE_PAGES = (
    "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp437", "cp850",
    "mac_roman", "cp932", "gbk", "cp949", "cp950",
)  # fmt: skip


def folded(text: str) -> str:
    """Text without the differences that a person does not see or mean."""
    text = re.sub("[\u200b-\u200f\u2060]", "", unicodedata.normalize("NFKC", text))
    return " ".join(text.casefold().replace("’", "'").split())


def whole_number(text: str) -> int | None:
    """The number that folded text spells, as in 12, 12.0, 12,00 or 1.2e+01."""
    if plain := _WHOLE_NUMBER.fullmatch(text):
        return int(plain[1])
    if _SCIENTIFIC.fullmatch(text) and (value := Decimal(text.replace(",", "."))) == int(value):
        return int(value)
    return None


class BusFinder:
    """Digits are a bus number. Anything else, or what follows `name:`, is a name."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.numbers = {bus.number for bus in grid.buses}

    def find(self, token: Any, where: str) -> int:
        """The one bus that `token` means. `where` starts the message if there is none."""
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

    def _warn_if_rounded(self, token: Any, where: str) -> None:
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

    def candidates(self, token: Any) -> set[int]:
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
        """The buses with this name or id: exactly, in any letter case, or in another code page."""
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
        """Whether some bus is named with another's number, so that digits cannot mean both."""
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
    """How `text` comes out of a file that was saved in some other code page."""
    readings = set()
    for code_page in _CODE_PAGES:
        with suppress(UnicodeEncodeError):
            readings.add(decode(text.encode(code_page)))
    return readings
