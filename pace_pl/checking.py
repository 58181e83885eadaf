"""What a plain argument accepts, and an error that says so."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from pace_pl.errors import InputError


@dataclass(frozen=True)
class Option:
    """What a setting accepts, and how to describe it. A `kind` of None takes any object."""

    topic: str
    help: str
    kind: type | None
    choices: tuple[str, ...] = ()
    least: float = 0
    positive: bool = False
    most: float = math.inf

    @property
    def expected(self) -> str:
        if self.choices:
            return "one of " + ", ".join(self.choices)
        if self.kind is bool:
            return "true or false"
        noun = "a whole number" if self.kind is int else "a number"
        lower = "above 0" if self.positive else f"of at least {self.least:g}"
        return f"{noun} {lower}" + (f" and at most {self.most:,}" if self.most < math.inf else "")

    def checked(self, name: str, value: Any) -> Any:
        if self.kind is None:
            return value
        if not self.accepts(value):
            raise InputError(f"{name} must be {self.expected}, but is {value!r}.")
        return self.kind(value)

    def accepts(self, value: Any) -> bool:
        if self.choices:
            return isinstance(value, str) and value in self.choices
        if self.kind is bool or isinstance(value, bool):
            return self.kind is bool and value in (True, False)
        return (
            isinstance(value, numbers.Integral if self.kind is int else numbers.Real)
            and self.least <= float(value) <= self.most
            and math.isfinite(value)
            and not (self.positive and value == 0)
        )


def checked(name: str, value: Any, kind: type, **limits: Any) -> Any:
    """`value` as a plain `kind`, held to the same rules as a setting."""
    return Option("", "", kind, **limits).checked(name, value)
