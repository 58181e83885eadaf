"""From a Braket device string to a device."""

from contextlib import AbstractContextManager
from typing import Any

import boto3
from braket.aws import AwsDevice, AwsSession
from braket.devices import Devices

from pace_pl.devices.foreign import foreign_errors
from pace_pl.devices.names import BRAKET_VENDORS, unknown_device
from pace_pl.errors import InputError

_SIMULATOR_REGION = "us-east-1"
_CREDENTIALS = (
    "Check the connection and your AWS credentials: run `aws configure`, or set AWS_PROFILE."
)


def asking() -> AbstractContextManager[None]:
    return foreign_errors(InputError, "Cannot use Amazon Braket", _CREDENTIALS)


def find_device(name: str, region: str | None) -> Any:
    """The device for `braket:…`. A vendor alone means its first processor that is online."""
    wanted = name.removeprefix("braket:")
    vendor, _, model = wanted.partition("/")
    if wanted.startswith("arn:"):
        arns = [wanted]
    elif wanted.lower() in ("sv1", "dm1"):
        arns = [Devices.Amazon[wanted.upper()].value]
    elif vendor.lower() in BRAKET_VENDORS:
        arns = _vendor_arns(vendor.lower(), model)
    else:
        raise unknown_device(name)
    found = []
    for arn in arns:
        found += _fetch(arn, region)
        if found and found[-1].status == "ONLINE":
            return found[-1]
    if wanted.lower() in BRAKET_VENDORS:  # processors retire faster than SDKs are upgraded
        found = _search(wanted.lower(), arns[0]) or found
    if not found:
        known = [f"braket:{arn.split('/qpu/')[1]}" for v in BRAKET_VENDORS for arn in _known(v)]
        raise unknown_device(name, known)
    return found[0]


def _known(vendor: str) -> list[str]:
    """The vendor's processors that the SDK names, the retired ones too."""
    return [member.value for member in getattr(Devices, BRAKET_VENDORS[vendor].provider)]


def _vendor_arns(vendor: str, model: str) -> list[str]:
    if not model:
        members = getattr(Devices, BRAKET_VENDORS[vendor].provider)
        current = [member.value for member in members if not member.name.startswith("_")]
        return sorted(current, key=lambda arn: not arn.endswith(BRAKET_VENDORS[vendor].model))
    matches = [arn for arn in _known(vendor) if arn.lower().endswith(f"/{model.lower()}")]
    return matches or [f"{_known(vendor)[-1].rpartition('/')[0]}/{model}"]


def open_session(arn: str, region: str | None, profile: str | None = None) -> Any:
    """A session in the device's region, under `profile` if this machine has it."""
    fields = arn.split(":")
    if len(fields) != 6 or fields[2] != "braket" or not fields[5].startswith("device/"):
        raise InputError(
            f"{arn!r} is not a Braket device ARN, such as "
            "arn:aws:braket:eu-north-1::device/qpu/iqm/Garnet."
        )
    if profile == "default" or (profile and profile not in boto3.Session().available_profiles):
        profile = None
    region = fields[3] or region or _SIMULATOR_REGION
    return AwsSession(boto3.Session(region_name=region, profile_name=profile))


def _fetch(arn: str, region: str | None) -> list[Any]:
    session = open_session(arn, region)
    try:
        return [AwsDevice(arn, session)]
    except ValueError as error:
        if "not found" in str(error):
            return []
        raise


def _search(vendor: str, near: str) -> list[Any]:
    return AwsDevice.get_devices(
        types=["QPU"],
        statuses=["ONLINE"],
        provider_names=[BRAKET_VENDORS[vendor].provider],
        aws_session=open_session(near, None),
    )
