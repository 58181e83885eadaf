"""The device strings on offer. Listing them imports no SDK and needs no network."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from pace_pl.devices.extras import install_command, installed
from pace_pl.errors import InputError
from pace_pl.text import suggest


class Vendor(NamedTuple):
    provider: str  # as Braket spells it
    model: str  # the first to try


BRAKET_VENDORS = {
    "ionq": Vendor("IonQ", "Forte-Enterprise-1"),
    "rigetti": Vendor("Rigetti", "Cepheus-1-108Q"),
    "iqm": Vendor("IQM", "Garnet"),
    "aqt": Vendor("AQT", "Ibex-Q1"),
}


@dataclass(frozen=True)
class Entry:
    device: str
    kind: str
    description: str
    extra: str | None = None

    @property
    def paid(self) -> bool:
        return self.kind in ("hardware", "cloud simulator")

    @property
    def install(self) -> str | None:
        """The command that makes it usable, if it is not yet."""
        return install_command(self.extra) if self.extra and not installed(self.extra) else None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"paid": self.paid, "installed": self.install is None}


ENTRIES = (
    Entry("pace.exact", "simulator", "the default: exact, and made for these circuits"),
    Entry("default.qubit", "simulator", "PennyLane's state vector"),
    Entry("lightning.qubit", "simulator", "PennyLane's compiled state vector"),
    Entry("qiskit.aer", "simulator", "Qiskit's simulator", "ibm"),
    Entry("braket:local", "simulator", "Braket's state vector", "braket"),
    Entry("ibm:fake_marrakesh", "noise model", "a 156-qubit chip's recorded calibration", "ibm"),
    Entry("ibm:fake_manila", "noise model", "a 5-qubit chip's recorded calibration", "ibm"),
    Entry("ibm:ibm_marrakesh", "hardware", "or any processor in your IBM account", "ibm"),
    Entry("ibm:least_busy", "hardware", "the IBM processor with the shortest queue", "ibm"),
    Entry("braket:sv1", "cloud simulator", "Amazon's state vector", "braket"),
    *(
        Entry(f"braket:{name}", "hardware", f"{provider} {model}, or another online", "braket")
        for name, (provider, model) in BRAKET_VENDORS.items()
    ),
    Entry("braket:VENDOR/NAME", "hardware", "such as braket:iqm/Emerald", "braket"),
    Entry("braket:arn:...", "hardware", "any gate device on Braket, by its ARN", "braket"),
)


def plugin_names() -> list[str]:
    """Every installed PennyLane device."""
    return sorted(entry_points(group="pennylane.plugins").names)


def runs_remotely(plugin: str) -> bool:
    """Whether a plugin is one that reaches IBM or Braket, and so would bypass the ledger."""
    return plugin == "qiskit.remote" or plugin.startswith("braket.aws.")


def noise_models() -> list[str]:
    """The calibration snapshots that come with the IBM SDK."""
    spec = find_spec("qiskit_ibm_runtime")
    if spec is None or spec.origin is None:
        return []
    snapshots = Path(spec.origin).parent.glob("fake_provider/backends/*/props_*.json")
    return sorted({f"ibm:fake_{path.parent.name}" for path in snapshots})


def unknown_device(name: str, also: Iterable[str] = ()) -> InputError:
    known = [entry.device for entry in ENTRIES] + plugin_names() + noise_models() + list(also)
    nearest = suggest(name.lower(), (candidate for candidate in known if candidate != name))
    half = name.lower().strip(":")  # a prefix alone, or what follows one
    whole = next((string for string in known if half in string.lower().split(":")), None)
    hint = f" Did you mean {whole!r}?" if whole else nearest
    return InputError(f"There is no device {name!r}.{hint} `pace-pl devices` lists them.")
