"""Device strings: a name, then options as in a URL, such as `ibm:fake_fez?optimization_level=3`."""

import json
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from pace_pl.errors import InputError
from pace_pl.text import suggest

# The string is stored in results and ledgers, so it may not carry a credential.
SECRET_NAME = re.compile(r"token|key|secret|password|credential", re.IGNORECASE)
# The options that change no result, and so may change within a run.
_CLERICAL = frozenset(
    {"account", "reservation_arn", "s3_destination_folder", "tags", "timeout"}
    | {"usd_per_minute", "usd_per_shot", "usd_per_task"}
)
_SWITCHES = ("chip_aware", "mitigate")


@dataclass(frozen=True)
class DeviceString:
    name: str
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> "DeviceString":
        name, _, query = text.strip().partition("?")
        options: dict[str, Any] = {}
        for item in filter(None, query.split("&")):
            key, _, value = (part.strip() for part in item.partition("="))
            if SECRET_NAME.search(key):
                raise InputError(
                    "A device string may not hold a credential, because it is stored with the "
                    "results. Put it in the vendor's own configuration."
                )
            if not key or not value:
                raise InputError(f"Write the device option {item!r} as name=value.")
            if key in options:
                raise InputError(f"The device option {key!r} is given twice. Keep one.")
            options[key] = _literal(value)
        return cls(name.strip(), options)

    def __str__(self) -> str:
        query = "&".join(
            f"{key}={value if isinstance(value, str) else json.dumps(value)}"
            for key, value in self.options.items()
        )
        return f"{self.name}?{query}" if query else self.name

    @property
    def own_options(self) -> dict[str, Any]:
        """The options other than the switches that every device takes."""
        return {key: value for key, value in self.options.items() if key not in _SWITCHES}

    @property
    def essence(self) -> "DeviceString":
        """Equal for strings whose results may stand for each other."""
        kept = {key: value for key, value in self.options.items() if key not in _CLERICAL}
        return DeviceString(self.name, kept)

    def allow_only(self, known: Collection[str]) -> None:
        allowed = sorted({*known, *_SWITCHES})
        for key in self.options:
            if key in _SWITCHES:
                self.switch(key)
            elif key not in allowed:
                raise InputError(
                    f"{self.name} has no option {key!r}.{suggest(key, allowed)} "
                    f"Its options are {', '.join(allowed)}."
                )

    def switch(self, key: str, default: bool = False) -> bool:
        value = self.options.get(key, default)
        if value not in (True, False):
            raise InputError(f"The device option {key} must be true or false, not {value!r}.")
        return bool(value)

    def text(self, key: str) -> str | None:
        value = self.options.get(key)
        return value if value is None or isinstance(value, str) else json.dumps(value)

    def items(self, key: str) -> list[str]:
        """A list with commas between its items."""
        return [item.strip() for item in (self.text(key) or "").split(",") if item.strip()]

    def number(self, key: str, *, least: float = 0, most: float = math.inf) -> float | None:
        value = self.options.get(key)
        if value is not None and not (type(value) in (int, float) and least <= value <= most):
            limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
            raise InputError(f"The device option {key} must be a number {limits}, not {value!r}.")
        return value

    def integer(self, key: str, default: Any, *, least: int, most: float = math.inf) -> Any:
        value = self.number(key, least=least, most=most)
        if isinstance(value, float):
            raise InputError(f"The device option {key} must be a whole number, not {value!r}.")
        return default if value is None else value


def refuse_options(plugin: str, names: Collection[str]) -> None:
    """Options of a user's device object that we cannot honour are never dropped in silence."""
    if names:
        raise InputError(
            f"pace-pl compiles and sends the circuits of this {plugin} device itself, and cannot "
            f"honour its {', '.join(names)}. Make the device without that."
        )


def _literal(text: str) -> Any:
    try:
        value = json.loads(text.lower())
    except ValueError:
        return text
    return value if isinstance(value, int | float) and math.isfinite(value) else text
