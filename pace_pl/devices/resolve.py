"""One string, or a PennyLane device, to a back end."""

import inspect
import os
from typing import Any

import pennylane as qml

from pace_pl.devices.backend import Backend
from pace_pl.devices.exact import ExactBackend
from pace_pl.devices.local import LocalBackend
from pace_pl.devices.strings import DeviceString, suggestion
from pace_pl.errors import InputError

DEFAULT = "pace.exact"


def open_backend(
    device: Any = None, *, seed: int | None = None, chip_aware: bool = False, mitigate: bool = False
) -> Backend:
    """Open a device string or a PennyLane device. None means $PACE_DEVICE, else pace.exact."""
    if device is None:
        device = os.environ.get("PACE_DEVICE", "").strip() or DEFAULT
    if isinstance(device, str):
        return _open_string(DeviceString.parse(device), seed)
    if not isinstance(device, qml.devices.Device):
        raise InputError(f"device must be a device string or a PennyLane device, not {device!r}.")
    if device.name == DEFAULT:
        return ExactBackend(DEFAULT, device)
    plugin = getattr(device, "short_name", device.name)
    return LocalBackend(DeviceString(plugin), seed, plugin, device)


def _open_string(string: DeviceString, seed: int | None) -> Backend:
    if string.name == DEFAULT:
        from pace_pl.simulator.device import ExactDevice

        string.allow_only(inspect.signature(ExactDevice).parameters.keys() - {"wires", "shots"})
        return ExactBackend(str(string), ExactDevice(**({"seed": seed} | string.own_options)))
    if string.name not in qml.plugin_devices:
        raise InputError(
            f"There is no device {string.name!r}.{suggestion(string.name, qml.plugin_devices)} "
            "`pace-pl devices` lists them."
        )
    return LocalBackend(string, seed, string.name)
