"""Device strings, and the catalogue of the devices that they name.

A device string is a name, then options as in a URL: `ibm:fake_fez?optimization_level=3`.
"""

import json
import math
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, field
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pace_pl.devices.sdk import SECRET_NAME, install_command, installed
from pace_pl.errors import InputError
from pace_pl.text import suggest

# These options change no result, so they may differ when a run is continued.
_ADMINISTRATIVE = frozenset(
    {"account", "reservation_arn", "s3_destination_folder", "tags", "timeout"}
    | {"usd_per_minute", "usd_per_shot", "usd_per_task"}
)
_Default = TypeVar("_Default", bound=int | None)
_SWITCHES = ("chip_aware", "mitigate")


@dataclass(frozen=True)
class DeviceString:
    """A device's name and its options, with methods that read and check each kind of option."""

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
        """The options without `chip_aware` and `mitigate`, which every device takes."""
        return {key: value for key, value in self.options.items() if key not in _SWITCHES}

    @property
    def identity(self) -> "DeviceString":
        """The string without the options that cannot change a result, such as a price."""
        kept = {key: value for key, value in self.options.items() if key not in _ADMINISTRATIVE}
        return DeviceString(self.name, kept)

    def allow_only(self, known: Collection[str]) -> None:
        """Raise for any option that is neither in `known` nor taken by every device."""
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
        """Return the items of an option that is a list with commas."""
        return [item.strip() for item in (self.text(key) or "").split(",") if item.strip()]

    def number(self, key: str, *, least: float = 0, most: float = math.inf) -> float | None:
        value = self.options.get(key)
        if value is not None and not (type(value) in (int, float) and least <= value <= most):
            limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
            raise InputError(f"The device option {key} must be a number {limits}, not {value!r}.")
        return value

    def integer(
        self, key: str, default: _Default, *, least: int, most: float = math.inf
    ) -> int | _Default:
        value = self.number(key, least=least, most=most)
        if isinstance(value, float):
            raise InputError(f"The device option {key} must be a whole number, not {value!r}.")
        return default if value is None else int(value)


def _literal(text: str) -> bool | float | str:
    """Return the number or the boolean that the text spells, or else the text."""
    try:
        value = json.loads(text.lower())
    except ValueError:
        return text
    return value if isinstance(value, int | float) and math.isfinite(value) else text


class Vendor(NamedTuple):
    provider: str  # the vendor's name on Braket
    model: str  # the processor to try first


BRAKET_VENDORS = {
    "ionq": Vendor("IonQ", "Forte-Enterprise-1"),
    "rigetti": Vendor("Rigetti", "Cepheus-1-108Q"),
    "iqm": Vendor("IQM", "Garnet"),
    "aqt": Vendor("AQT", "Ibex-Q1"),
}


@dataclass(frozen=True)
class CatalogueEntry:
    """One row of `pace-pl devices`."""

    device: str
    kind: str
    description: str
    extra: str | None = None

    @property
    def paid(self) -> bool:
        return self.kind in ("hardware", "cloud simulator")

    @property
    def install(self) -> str | None:
        """The command that installs what the device needs, or None if that is installed."""
        return install_command(self.extra) if self.extra and not installed(self.extra) else None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"paid": self.paid, "installed": self.install is None}


ENTRIES = (
    CatalogueEntry("pace.exact", "simulator", "the default: exact, and made for these circuits"),
    CatalogueEntry("default.qubit", "simulator", "PennyLane's state vector"),
    CatalogueEntry("lightning.qubit", "simulator", "PennyLane's compiled state vector"),
    CatalogueEntry("qiskit.aer", "simulator", "Qiskit's simulator", "ibm"),
    CatalogueEntry("braket:local", "simulator", "Braket's state vector", "braket"),
    CatalogueEntry(
        "ibm:fake_marrakesh", "noise model", "a 156-qubit chip's recorded calibration", "ibm"
    ),
    CatalogueEntry(
        "ibm:fake_manila", "noise model", "a 5-qubit chip's recorded calibration", "ibm"
    ),
    CatalogueEntry("ibm:ibm_marrakesh", "hardware", "or any processor in your IBM account", "ibm"),
    CatalogueEntry(
        "ibm:least_busy", "hardware", "the IBM processor with the shortest queue", "ibm"
    ),
    CatalogueEntry("braket:sv1", "cloud simulator", "Amazon's state vector", "braket"),
    *(
        CatalogueEntry(
            f"braket:{name}", "hardware", f"{provider} {model}, or another online", "braket"
        )
        for name, (provider, model) in BRAKET_VENDORS.items()
    ),
    CatalogueEntry("braket:VENDOR/NAME", "hardware", "such as braket:iqm/Emerald", "braket"),
    CatalogueEntry("braket:arn:...", "hardware", "any gate device on Braket, by its ARN", "braket"),
)


def plugin_names() -> list[str]:
    """Return the name of every installed PennyLane device."""
    return sorted(entry_points(group="pennylane.plugins").names)


def runs_remotely(plugin: str) -> bool:
    """Return whether a plugin sends jobs to IBM or Braket, and so would bypass the ledger."""
    return plugin == "qiskit.remote" or plugin.startswith("braket.aws.")


def noise_models() -> list[str]:
    """Return the device strings of the recorded calibrations that come with IBM's SDK."""
    spec = find_spec("qiskit_ibm_runtime")
    if spec is None or spec.origin is None:
        return []
    snapshots = Path(spec.origin).parent.glob("fake_provider/backends/*/props_*.json")
    return sorted({f"ibm:fake_{path.parent.name}" for path in snapshots})


def unknown_device(name: str, also: Iterable[str] = ()) -> InputError:
    """Return the error for a name that is no device. It suggests the nearest known name."""
    known = [entry.device for entry in ENTRIES] + plugin_names() + noise_models() + list(also)
    nearest = suggest(name.lower(), (candidate for candidate in known if candidate != name))
    half = name.lower().strip(":")  # a prefix alone, or what follows one
    whole = next((string for string in known if half in string.lower().split(":")), None)
    hint = f" Did you mean {whole!r}?" if whole else nearest
    return InputError(f"There is no device {name!r}.{hint} `pace-pl devices` lists them.")
