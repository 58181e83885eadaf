"""The options of a Braket device, from its string or from the plugin's device object."""

import os
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote

from braket.aws import AwsQuantumTask

from pace_pl.devices.names import DeviceString, refuse_options
from pace_pl.errors import InputError

_NAMES = (
    *("region", "timeout", "usd_per_shot", "usd_per_task"),
    *("s3_destination_folder", "reservation_arn", "tags", "debias"),
)
_TASK_FEE = 0.30  # from Braket's price list; a device publishes only its price for a shot
_PREFIX = "tasks"


@dataclass(frozen=True)
class Options:
    usd_per_task: float
    usd_per_shot: float | None
    folder: tuple[str, str] | None  # in S3: a bucket and a prefix
    reservation: str | None
    tags: dict[str, str]
    debias: bool

    @classmethod
    def of(cls, string: DeviceString) -> "Options":
        string.allow_only(_NAMES)
        fee, reservation = string.number("usd_per_task"), string.text("reservation_arn")
        if reservation and not (reservation.startswith("arn:") and ":reservation/" in reservation):
            raise InputError(
                f"reservation_arn must read arn:aws:braket:REGION:ACCOUNT:reservation/ID, not "
                f"{reservation!r}."
            )
        return cls(
            _TASK_FEE if fee is None else fee,
            string.number("usd_per_shot"),
            _folder(string.text("s3_destination_folder")),
            reservation,
            dict(map(_tag, string.items("tags"))),
            string.switch("debias"),
        )


def spell_object(device: Any) -> dict[str, Any]:
    """The string's options for a `braket.aws.qubit` device. Any without a spelling is refused."""
    given, session = dict(device._run_kwargs), device._device.aws_session
    parameters = dict(given.pop("device_parameters", None) or {})
    own_bucket = (session._default_bucket, _PREFIX) if session._custom_default_bucket else ()
    tags = (given.pop("tags", None) or {}).items()
    waits = device._poll_timeout_seconds
    options = {
        "s3_destination_folder": "/".join(device._s3_folder or own_bucket),
        "reservation_arn": given.pop("reservation_arn", None),
        "tags": ",".join(f"{quote(key, safe='')}:{quote(text, safe='')}" for key, text in tags),
        "debias": "debias" in repr(parameters.get("errorMitigation")).lower(),
        "timeout": waits != AwsQuantumTask.DEFAULT_RESULTS_POLL_TIMEOUT and waits,
    }
    if options["debias"]:
        del parameters["errorMitigation"]
    noise = device._noise_model or device._device._noise_model
    rest = given | parameters | {"verbatim": device._verbatim, "noise_model": noise}
    refuse_options("braket.aws.qubit", [name for name, value in rest.items() if value])
    return {name: value for name, value in options.items() if value}


def surrounding_reservation(arn: str) -> str | None:
    """The reservation that a `DirectReservation` block has set for this device."""
    reserved = os.environ.get("AMZN_BRAKET_RESERVATION_DEVICE_ARN") == arn
    return os.environ.get("AMZN_BRAKET_RESERVATION_TIME_WINDOW_ARN") if reserved else None


def _folder(text: str | None) -> tuple[str, str] | None:
    if text is None:
        return None
    bucket, _, prefix = text.removeprefix("s3://").partition("/")
    if not bucket:
        raise InputError(f"Write s3_destination_folder as BUCKET or BUCKET/PREFIX, not {text!r}.")
    return bucket, prefix.strip("/") or _PREFIX


def _tag(item: str) -> tuple[str, str]:
    key, colon, value = item.partition(":")
    if not (key and colon):
        raise InputError(f"Write Braket's tags as key:value,key:value, not {item!r}.")
    return unquote(key), unquote(value)
