"""`pace.device`, and opening the back end that a string or a PennyLane device stands for.

A vendor's SDK is imported only when one of its devices is named.
"""

import inspect
import os
import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import pennylane as qml

from pace_pl.devices.backends.exact import ExactBackend
from pace_pl.devices.backends.local import LocalBackend
from pace_pl.devices.backends.protocol import Backend
from pace_pl.devices.backends.remote import RemoteBackend
from pace_pl.devices.device import PaceDevice, check_seed
from pace_pl.devices.estimate import Estimate
from pace_pl.devices.jobs.billing import BillingSession
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.devices.jobs.vendor import Account
from pace_pl.devices.names import DeviceString, runs_remotely, unknown_device
from pace_pl.devices.sdk import require
from pace_pl.errors import InputError, PaceWarning

if TYPE_CHECKING:
    from braket.aws import AwsDevice
    from qiskit.providers import BackendV2

# What a `device=` argument takes. None means $PACE_DEVICE, or else `DEFAULT`.
DeviceLike: TypeAlias = str | qml.devices.Device | None

DEFAULT = "pace.exact"
_BRAKET_LOCAL = "braket.local.qubit"


def device(
    name: DeviceLike = None,
    *,
    wires: int | Iterable[Hashable] | None = None,
    seed: int | None = None,
    chip_aware: bool = False,
    mitigate: bool = False,
    budget: float | None = None,
    confirm: Callable[[Estimate], bool] | None = None,
    run: str | None = None,
    retry_failed: bool = False,
) -> PaceDevice:
    """Return a PennyLane device for any QNode, from a simulator to a paid processor.

    With shots it gives counts, samples, probabilities, expectations and variances, and gradients
    by parameter shift. A batch of circuits is one job where the service allows. A simulator also
    runs without shots. The arguments about money change nothing on a free device, so only
    the string needs to change to move a script to another device.

    Args:
        name: a device string, such as "ibm:fake_marrakesh" or "braket:iqm", or a PennyLane
            device. The default is $PACE_DEVICE, or else "pace.exact".
        wires: a number of wires, their labels, or None to take them from each circuit.
        seed: makes the shots of a simulator repeatable.
        chip_aware: compile with the chip's coupling map in view.
        mitigate: correct readout errors, with two calibration circuits after each batch.
        budget: the most US dollars that the device may spend. With `run`, what earlier runs of
            the script spent counts too. A batch that would exceed it is refused.
        confirm: in place of a budget, a function that is shown the estimate of each new batch
            and returns True to send it. A paid device with neither sends nothing.
        run: a name for the ledger. A script that runs again under it gets the results of the
            same circuits from there, attaches to those in the queue, and pays for none twice.
        retry_failed: send again the circuits of jobs that failed.

    Returns:
        The device. Its `usage` has the `shots`, `jobs` and `usd` used so far.

    Example:
        >>> import pace_pl as pace, pennylane as qml
        >>> device = pace.device("lightning.qubit", budget=5, run="flip")
        >>> @qml.qnode(device, shots=100)
        ... def flip():
        ...     qml.X(1)
        ...     return qml.counts(wires=[0, 1])
        >>> flip()
        {'01': 100}
        >>> print(device.usage)
        100 shots in 1 job, for $0.00
    """
    if isinstance(name, PaceDevice):
        raise InputError(f"{name.name} is a pace.device already. Use it, or give its string.")
    check_seed(seed)
    billing = BillingSession.for_device(budget, confirm, retry_failed=retry_failed, run=run)
    switches = {"chip_aware": chip_aware, "mitigate": mitigate}
    string = device_string(name, **switches) if isinstance(name, str | None) else None
    backend = _backend_of_begun_run(string, billing, seed) or open_backend(
        name, seed=seed, **switches
    )
    wires = getattr(name, "wires", None) if wires is None else wires
    if backend.remote:
        billing.bind(backend.name, string.name if string else backend.name)
    made = PaceDevice(backend, billing if backend.remote else None, wires=wires, seed=seed)
    made._shots = getattr(name, "shots", made.shots)  # PennyLane warns when they are passed in
    return made


def as_device(
    given: DeviceLike, *, seed: int | None = None, chip_aware: bool = False, mitigate: bool = False
) -> PaceDevice:
    """Return a `device=` argument as a PaceDevice. One made here has no budget or ledger."""
    backend = open_backend(given, seed=seed, chip_aware=chip_aware, mitigate=mitigate)
    return given if isinstance(given, PaceDevice) else PaceDevice(backend, seed=seed)


def pin_device(
    given: DeviceLike, billing: BillingSession
) -> tuple[str | qml.devices.Device, Backend]:
    """Return the device for every part of a study, and a back end that shows what kind it is.

    A name such as `ibm:least_busy` is resolved once, and keeps its meaning after an interruption.
    """
    backend = open_backend(given)
    if not isinstance(given, str | None):
        return given, backend
    if not backend.remote:
        return backend.name, backend
    return billing.pin(given or backend.name, backend.name), backend


def open_backend(
    device: DeviceLike = None,
    *,
    seed: int | None = None,
    chip_aware: bool = False,
    mitigate: bool = False,
) -> Backend:
    """Open a device string or a PennyLane device. None means $PACE_DEVICE, or else pace.exact.

    `chip_aware` and `mitigate` may also be options in the string, which then take precedence.
    """
    if isinstance(device, str | None):
        return _open_string(device_string(device, chip_aware=chip_aware, mitigate=mitigate), seed)
    if isinstance(device, PaceDevice):
        _check_switches(device, chip_aware=chip_aware, mitigate=mitigate)
        return device.backend
    if not isinstance(device, qml.devices.Device):
        raise InputError(f"device must be a device string or a PennyLane device, not {device!r}.")
    if device.name == DEFAULT:
        return ExactBackend(DEFAULT, device)
    name = getattr(device, "short_name", device.name)
    return _open_object(
        device, DeviceString(name, _switched_on(chip_aware=chip_aware, mitigate=mitigate)), seed
    )


def reopen_backend(ledger: Ledger, seed: int | None) -> RemoteBackend:
    """Open the device of a run. It connects only when the run needs what its ledger lacks."""
    backend = _remote_backend(DeviceString.parse(ledger.device), seed)
    backend.attach(ledger)
    return backend


def device_string(text: str | None, **switches: bool) -> DeviceString:
    """Parse a device string, or the default one, and add the switches that are on."""
    if text is None:
        text = os.environ.get("PACE_DEVICE", "").strip() or DEFAULT
    string = DeviceString.parse(text)
    return replace(string, options=_switched_on(**switches) | string.options)


def _switched_on(**switches: bool) -> dict[str, bool]:
    return {key: True for key, on in switches.items() if on}


def _check_switches(device: PaceDevice, *, chip_aware: bool, mitigate: bool) -> None:
    """Raise or warn for a switch that the `pace.device` was made without."""
    options = DeviceString.parse(device.name).options
    if mitigate and "mitigate" not in options and not device.simulation["exact"]:
        raise InputError(f"To mitigate on {device.name}, give mitigate=True to pace.device.")
    if chip_aware and "chip_aware" not in options and device.name.startswith(("ibm:", "braket:")):
        message = (
            f"chip_aware is not used: {device.name} was made without it. Give it to pace.device."
        )
        warnings.warn(message, PaceWarning, stacklevel=2)


def _backend_of_begun_run(
    string: DeviceString | None, billing: BillingSession, seed: int | None
) -> Backend | None:
    """Return the back end that a begun run uses, if the script names the device as before."""
    begun = billing.begun_run()
    if string is None or begun is None or begun.request.get("script") != string.name:
        return None
    return _remote_backend(replace(string, name=DeviceString.parse(begun.device).name), seed)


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
        return _connected(_remote_backend(string, seed))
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
    options: dict[str, Any] = {"seed": string.integer("seed", seed, least=0)}
    return ExactBackend(str(string), ExactDevice(**(string.own_options | options)))


def _open_ibm(string: DeviceString, seed: int | None, chip: "BackendV2 | None" = None) -> Backend:
    if string.name.startswith("ibm:fake_"):
        from pace_pl.devices.ibm.noise import NoiseModelBackend

        return NoiseModelBackend(string, seed, chip)
    return _connected(_remote_backend(string, seed, chip))


def _open_object(device: qml.devices.Device, string: DeviceString, seed: int | None) -> Backend:
    """Open the user's own device. If it uses a paid service, its jobs need a ledger too."""
    if string.name == "braket.aws.qubit":
        from pace_pl.devices.braket import processor as braket

        options = string.options | braket.string_options(device)
        string = DeviceString(f"braket:{device._device.arn}", options)
        return _connected(_remote_backend(string, seed, device._device))
    if string.name == "qiskit.remote":
        from qiskit_ibm_runtime import IBMBackend
        from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

        from pace_pl.devices.ibm import processor as ibm

        if isinstance(chip := device.backend, IBMBackend | FakeBackendV2):
            given = ibm.string_options(device, paid=isinstance(chip, IBMBackend))
            return _open_ibm(DeviceString(f"ibm:{chip.name}", string.options | given), seed, chip)
    return LocalBackend(string, seed, string.name, device)


def _remote_backend(
    string: DeviceString, seed: int | None, own: "BackendV2 | AwsDevice | None" = None
) -> RemoteBackend:
    """Return a paid service, not yet connected. `own` is the SDK's object in a user's device."""
    account: Callable[..., Account]
    if string.name.startswith("ibm:"):
        require("ibm", string.name)
        from pace_pl.devices.ibm.account import IbmAccount as account
    else:
        require("braket", string.name)
        from pace_pl.devices.braket.account import BraketAccount as account
    return RemoteBackend(string, seed, lambda settled, place: account(settled, own, place))


def _connected(backend: RemoteBackend) -> Backend:
    backend.connect()
    return backend
