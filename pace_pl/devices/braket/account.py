"""An AWS account in one region: finding its Braket devices and tasks, and reading results."""

import json
import posixpath
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any

import boto3
import numpy as np
from botocore.exceptions import ClientError
from braket.aws import AwsDevice, AwsQuantumTask, AwsSession
from braket.devices import Devices

from pace_pl.devices.braket.processor import (
    TAG,
    BraketOptions,
    BraketProcessor,
    braket_errors,
    surrounding_reservation,
)
from pace_pl.devices.circuits import whole_counts
from pace_pl.devices.jobs.runs import Attempt
from pace_pl.devices.jobs.vendor import Place, TaskReport
from pace_pl.devices.names import BRAKET_VENDORS, DeviceString, unknown_device
from pace_pl.errors import InputError
from pace_pl.simulator.samples import Samples


class BraketAccount:
    """An AWS account. Its tasks and their tokens belong to one region."""

    def __init__(self, string: DeviceString, device: AwsDevice | None, place: Place | None) -> None:
        self._string, self._options, self._wanted = string, BraketOptions.of(string), place or {}
        self._region = self._wanted.get("region") or string.text("region")
        self._device = device  # from the user's device object, with their credentials
        self._sessions: dict[str, AwsSession] = {}
        self._processor: BraketProcessor | None = None

    @property
    def place(self) -> Place:
        if self._wanted:
            return self._wanted
        boto = self._session.boto_session
        from_profile = boto.get_credentials().method not in ("env", "explicit")
        with braket_errors():
            return {
                "account": self._session.account_id,
                "region": self._session.region,
                "profile": boto.profile_name if from_profile else None,
                "reservation": surrounding_reservation(self._arn),
            }

    def processor(self) -> BraketProcessor:
        if self._processor is None:
            with braket_errors():
                if self._device is None and not self._wanted:
                    self._device = find_device(self._string.name, self._region)
                elif self._device is None or self._device.aws_session is not self._session:
                    self._device = AwsDevice(self._arn, self._session)
            reservation = self._options.reservation or self.place["reservation"]
            options = replace(self._options, reservation=reservation)
            self._processor = BraketProcessor(self._device, self._string, options)
        return self._processor

    def find(self, attempt: Attempt, *, everywhere: bool) -> str | None:
        found = self._search(self._session, attempt)
        if found is None and everywhere and not AwsDevice.get_device_region(self._arn):
            for region in AwsDevice.REGIONS:
                with suppress(ClientError):  # a region that the account may not use has no task
                    found = found or self._search(self._session_in(region), attempt)
        return found

    def poll(self, attempt: Attempt) -> TaskReport | None:
        session = self._session_in(str(attempt.id).split(":")[3])
        try:
            task = session.get_quantum_task(attempt.id)
        except ClientError as error:
            if error.response["Error"]["Code"] != "ResourceNotFoundException":
                raise
            return TaskReport([], "is unknown to Braket: it has expired, or is in another account")
        if (status := task["status"]) not in AwsQuantumTask.TERMINAL_STATES:
            return None
        failure = {
            "FAILED": f"failed: {task.get('failureReason', 'no reason given')}",
            "CANCELLED": "was cancelled",
        }.get(status)
        # A program set that was cut short may hold the results of some circuits.
        if failure and not (len(attempt.circuits) > 1 and task.get("numSuccessfulShots")):
            return TaskReport([], failure)
        files = TaskFiles(session, task)
        samples = files.samples(attempt.readouts, attempt.shots // len(attempt.circuits))
        folder = f"s3://{task['outputS3Bucket']}/{task['outputS3Directory']}"
        failure = failure or f"ran, but its result is gone for good from {folder}"
        simulator = ((files.document or {}).get("additionalMetadata") or {}).get(
            "simulatorMetadata"
        )
        if simulator:
            seconds = simulator["executionDuration"] / 1000
            return TaskReport(samples, failure, seconds, self.processor().time_price(seconds))
        ended = task.get("endedAt")
        return TaskReport(
            samples, failure, (ended - task["createdAt"]).total_seconds() if ended else 0
        )

    @property
    def _arn(self) -> str:
        return self._device.arn if self._device else self._string.name.removeprefix("braket:")

    @cached_property
    def _session(self) -> AwsSession:
        with braket_errors():
            if self._device is None:
                session = open_session(self._arn, self._region, self._wanted.get("profile"))
            else:
                session = self._device.aws_session
                if self._wanted.get("region", session.region) != session.region:
                    session = session.copy_session(self._region)
            if self._wanted and session.account_id != self._wanted["account"]:
                raise InputError(
                    f"This run's tasks are in AWS account {self._wanted['account']}, and your "
                    f"credentials are for {session.account_id}. Nothing was sent. Set AWS_PROFILE "
                    "to a profile of that account."
                )
        return session

    def _session_in(self, region: str) -> AwsSession:
        if region not in self._sessions:
            own = self._session
            self._sessions[region] = own if own.region == region else own.copy_session(region)
        return self._sessions[region]

    def _search(self, session: AwsSession, attempt: Attempt) -> str | None:
        since = datetime.fromtimestamp(attempt.created, UTC) - timedelta(days=1)  # clocks differ
        filters = [
            {"name": "deviceArn", "operator": "EQUAL", "values": [self._arn]},
            {"name": "createdAt", "operator": "GT", "values": [f"{since:%Y-%m-%dT%H:%M:%SZ}"]},
        ]
        search = session.braket_client.get_paginator("search_quantum_tasks")
        tasks = (task for page in search.paginate(filters=filters) for task in page["quantumTasks"])
        ours = (task for task in tasks if task.get("tags", {}).get(TAG) == attempt.token)
        return next((task["quantumTaskArn"] for task in ours), None)


_SIMULATOR_REGION = "us-east-1"


def find_device(name: str, region: str | None) -> AwsDevice:
    """Return the device for `braket:…`. A vendor alone means its first processor that is online."""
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
    """Return the ARNs of the vendor's processors that the SDK lists, including retired ones."""
    return [member.value for member in getattr(Devices, BRAKET_VENDORS[vendor].provider)]


def _vendor_arns(vendor: str, model: str) -> list[str]:
    if not model:
        members = getattr(Devices, BRAKET_VENDORS[vendor].provider)
        current = [member.value for member in members if not member.name.startswith("_")]
        return sorted(current, key=lambda arn: not arn.endswith(BRAKET_VENDORS[vendor].model))
    matches = [arn for arn in _known(vendor) if arn.lower().endswith(f"/{model.lower()}")]
    return matches or [f"{_known(vendor)[-1].rpartition('/')[0]}/{model}"]


def open_session(arn: str, region: str | None, profile: str | None = None) -> AwsSession:
    """Open a session in the device's region, under `profile` if this machine has it."""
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


def _fetch(arn: str, region: str | None) -> list[AwsDevice]:
    session = open_session(arn, region)
    try:
        return [AwsDevice(arn, session)]
    except ValueError as error:
        if "not found" in str(error):
            return []
        raise


def _search(vendor: str, near: str) -> list[AwsDevice]:
    return AwsDevice.get_devices(
        types=["QPU"],
        statuses=["ONLINE"],
        provider_names=[BRAKET_VENDORS[vendor].provider],
        aws_session=open_session(near, None),
    )


_GONE = ("NoSuchKey", "NoSuchBucket", "404")


class TaskFiles:
    """A task's result files in S3. `document` is its `results.json`, or None if it has none.

    We do not use the SDK's reader. It reads a program set either whole or not at all, and will not
    open one that was cancelled. It also scales probabilities to the shots that were asked for,
    however many ran.
    """

    def __init__(self, session: AwsSession, metadata: dict[str, Any]) -> None:
        self._session, self._metadata = session, metadata
        self._bucket, self._folder = metadata["outputS3Bucket"], metadata["outputS3Directory"]
        self.document, _ = self._open("results.json", self._folder)

    def samples(self, readouts: Sequence[Sequence[int]], shots: int) -> list[Samples | None]:
        """Return each circuit's samples, or None if it has none. Each was asked for `shots`."""
        if self.document is None:
            return []
        if "programResults" not in self.document:
            ran = min(self._metadata.get("numSuccessfulShots") or shots, shots)
            return [_samples(self.document, readouts[0], ran)]
        self._bucket, folder = self.document.get("s3Location") or (self._bucket, self._folder)
        found = []
        for entry, readout in zip(self.document["programResults"], readouts, strict=False):
            program, own = self._open(entry, folder)
            executables = (program or {}).get("executableResults") or [None]
            found.append(_samples(self._open(executables[0], own)[0] or {}, readout, shots))
        return found

    def _open(self, entry: Any, folder: str) -> tuple[Any, str]:
        """Return a part of the result, given in place or as a file's name, and its folder."""
        if not isinstance(entry, str):
            return entry, folder
        key = f"{folder}/{entry}"
        try:
            document = json.loads(self._session.retrieve_s3_object_body(self._bucket, key))
        except ClientError as error:
            if error.response["Error"]["Code"] not in _GONE:
                raise
            document = None
        return document, posixpath.dirname(key)


def _samples(result: dict[str, Any], readout: Sequence[int], shots: int) -> Samples | None:
    """Return the shots in wire order. Braket lists them by qubit, with those used for routing."""
    if result.get("measurements"):
        rows = np.array(result["measurements"])
    elif result.get("measurementProbabilities"):
        shares = Samples.from_counts(result["measurementProbabilities"])
        rows = np.repeat(shares.bits, whole_counts(shares, shots), axis=0)
    else:
        return None
    measured = list(result.get("measuredQubits") or sorted(readout))
    return Samples.from_shots(rows[:, [measured.index(qubit) for qubit in readout]])
