"""One string, or a PennyLane device, to a back end. A vendor's SDK loads only when it is named."""

import inspect
import os
from dataclasses import replace
from typing import Any

import pennylane as qml

from pace_pl.devices.backend import Backend
from pace_pl.devices.catalogue import runs_remotely, unknown_device
from pace_pl.devices.exact import ExactBackend
from pace_pl.devices.extras import require
from pace_pl.devices.local import LocalBackend
from pace_pl.devices.strings import DeviceString
from pace_pl.errors import InputError

DEFAULT = "pace.exact"
_BRAKET_LOCAL = "braket.local.qubit"


def open_backend(
    device: Any = None, *, seed: int | None = None, chip_aware: bool = False, mitigate: bool = False
) -> Backend:
    """Open a device string or a PennyLane device. None means $PACE_DEVICE, else pace.exact.

    `chip_aware` and `mitigate` may also be options in the string, which then has the last word.
    """
    if device is None:
        device = os.environ.get("PACE_DEVICE", "").strip() or DEFAULT
    switches = {key: True for key, on in (("chip_aware", chip_aware), ("mitigate", mitigate)) if on}
    if isinstance(device, str):
        string = DeviceString.parse(device)
        return _open_string(replace(string, options=switches | string.options), seed)
    if not isinstance(device, qml.devices.Device):
        raise InputError(f"device must be a device string or a PennyLane device, not {device!r}.")
    if device.name == DEFAULT:
        return ExactBackend(DEFAULT, device)
    return _adopt(device, DeviceString(getattr(device, "short_name", device.name), switches), seed)


def _open_string(string: DeviceString, seed: int | None) -> Backend:
    name = string.name
    if name == DEFAULT:
        return _open_exact(string, seed)
    if name.startswith("ibm:") and name != "ibm:":
        require("ibm", name)
        return _open_ibm(string, seed)
    if name.startswith(("braket:", "braket.")):
        require("braket", name)
    if name.startswith("qiskit."):
        require("ibm", name)
    if name == "braket:local":
        return LocalBackend(string, seed, _BRAKET_LOCAL)
    if name.startswith("braket:"):
        return _open_braket(string, seed)
    if runs_remotely(name):
        raise InputError(
            f"{name} would send jobs with no budget and no ledger. Name the device as ibm:NAME or "
            "braket:ARN instead."
        )
    if name not in qml.plugin_devices:
        raise unknown_device(name)
    return LocalBackend(string, seed, name)


def _open_exact(string: DeviceString, seed: int | None) -> Backend:
    from pace_pl.simulator.device import ExactDevice

    string.allow_only(inspect.signature(ExactDevice).parameters.keys() - {"wires", "shots"})
    options = {"seed": string.integer("seed", seed, least=0)}
    return ExactBackend(str(string), ExactDevice(**(string.own_options | options)))


def _open_ibm(string: DeviceString, seed: int | None, chip: Any = None) -> Backend:
    if string.name.startswith("ibm:fake_"):
        from pace_pl.devices.ibm.noise import NoiseModelBackend

        return NoiseModelBackend(string, seed, chip)
    from pace_pl.devices.ibm.service import IbmBackend

    return IbmBackend(string, seed, chip)


def _open_braket(string: DeviceString, seed: int | None, device: Any = None) -> Backend:
    from pace_pl.devices.aws.service import BraketBackend

    return BraketBackend(string, seed, device)


def _adopt(device: Any, string: DeviceString, seed: int | None) -> Backend:
    """The user's own device. One that reaches a paid service goes through the ledger too."""
    if string.name == "braket.aws.qubit":
        return _open_braket(string, seed, device._device)
    if string.name == "qiskit.remote":
        from qiskit_ibm_runtime import IBMBackend
        from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

        if isinstance(device.backend, IBMBackend | FakeBackendV2):
            given = {k: v for k, v in device._transpile_args.items() if v is not None}
            string = DeviceString(f"ibm:{device.backend.name}", string.options | given)
            return _open_ibm(string, seed, device.backend)
    return LocalBackend(string, seed, string.name, device)
