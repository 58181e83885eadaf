"""`pace.device`: one string becomes a PennyLane device, with a budget and a ledger behind it."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

from pace_pl.devices.backend import Backend
from pace_pl.devices.device import PaceDevice
from pace_pl.devices.estimate import Estimate
from pace_pl.devices.purse import Purse
from pace_pl.devices.resolve import device_string, open_backend, remote_backend
from pace_pl.devices.strings import DeviceString
from pace_pl.errors import InputError


def device(
    name: Any = None,
    *,
    wires: Any = None,
    seed: int | None = None,
    chip_aware: bool = False,
    mitigate: bool = False,
    budget: float | None = None,
    confirm: Callable[[Estimate], bool] | None = None,
    run: str | None = None,
    retry_failed: bool = False,
) -> PaceDevice:
    """A PennyLane device for any QNode, from a simulator to a paid processor.

    With shots it gives counts, samples, probabilities, expectations and variances, and gradients
    by parameter shift. A batch of circuits is one job where the service allows. A simulator also
    runs without shots. The arguments about money change nothing on a device that is free, so a
    script moves by its string alone.

    Args:
        name: a device string, such as "ibm:fake_marrakesh" or "braket:iqm", or a PennyLane
            device. The default is $PACE_DEVICE, or else "pace.exact".
        wires: a number of wires, their labels, or None to take them from each circuit.
        seed: makes the shots of a simulator repeatable.
        chip_aware: compile with the chip's coupling map in view.
        mitigate: correct readout errors, with two calibration circuits after each batch.
        budget: the most US dollars to spend in the device's whole life, and under `run` in all
            its sessions. A batch that would pass it is refused.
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
    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed must be None or a whole number from 0, but is {seed!r}.")
    purse = Purse(run, budget, confirm, retry_failed)
    switches = {"chip_aware": chip_aware, "mitigate": mitigate}
    string = device_string(name, **switches) if isinstance(name, str | None) else None
    backend = _of_begun_run(string, purse, seed) or open_backend(name, seed=seed, **switches)
    wires = getattr(name, "wires", None) if wires is None else wires
    if backend.remote:
        purse.bind(backend.name, string.name if string else backend.name)
    made = PaceDevice(backend, purse if backend.remote else None, wires=wires, seed=seed)
    made._shots = getattr(name, "shots", made.shots)  # PennyLane warns when they are passed in
    return made


def as_device(
    given: Any, *, seed: int | None = None, chip_aware: bool = False, mitigate: bool = False
) -> PaceDevice:
    """What a `device=` argument means. A paid device that is made here has no leave to spend."""
    backend = open_backend(given, seed=seed, chip_aware=chip_aware, mitigate=mitigate)
    return given if isinstance(given, PaceDevice) else PaceDevice(backend, seed=seed)


def _of_begun_run(string: DeviceString | None, purse: Purse, seed: int | None) -> Backend | None:
    """The device that the run settled on. It connects only for what the ledger lacks."""
    begun = purse.begun()
    if string is None or begun is None or begun.request.get("script") != string.name:
        return None
    return remote_backend(replace(string, name=DeviceString.parse(begun.device).name), seed)
