"""An AWS account in one region: its Braket devices and its tasks."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any

from botocore.exceptions import ClientError
from braket.aws import AwsDevice, AwsQuantumTask

from pace_pl.devices.braket.naming import asking, find_device, open_session
from pace_pl.devices.braket.options import Options, surrounding_reservation
from pace_pl.devices.braket.processor import TAG, BraketProcessor
from pace_pl.devices.braket.results import TaskFiles
from pace_pl.devices.jobs.records import Attempt
from pace_pl.devices.jobs.vendor import Place, Report
from pace_pl.devices.names import DeviceString
from pace_pl.errors import InputError


class BraketAccount:
    """Tasks and their tokens belong to one account and one region."""

    def __init__(self, string: DeviceString, device: Any, place: Place | None) -> None:
        self._string, self._options, self._wanted = string, Options.of(string), place or {}
        self._region = self._wanted.get("region") or string.text("region")
        self._device = device  # the user's own, with their credentials, or None
        self._sessions: dict[str, Any] = {}
        self._processor: BraketProcessor | None = None

    @property
    def place(self) -> Place:
        if self._wanted:
            return self._wanted
        boto = self._session.boto_session
        from_profile = boto.get_credentials().method not in ("env", "explicit")
        with asking():
            return {
                "account": self._session.account_id,
                "region": self._session.region,
                "profile": boto.profile_name if from_profile else None,
                "reservation": surrounding_reservation(self._arn),
            }

    def processor(self) -> BraketProcessor:
        if self._processor is None:
            with asking():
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

    def poll(self, attempt: Attempt) -> Report | None:
        session = self._session_in(str(attempt.id).split(":")[3])
        try:
            task = session.get_quantum_task(attempt.id)
        except ClientError as error:
            if error.response["Error"]["Code"] != "ResourceNotFoundException":
                raise
            return Report([], "is unknown to Braket: it has expired, or is in another account")
        if (status := task["status"]) not in AwsQuantumTask.TERMINAL_STATES:
            return None
        failure = {
            "FAILED": f"failed: {task.get('failureReason', 'no reason given')}",
            "CANCELLED": "was cancelled",
        }.get(status)
        # A program set that was cut short may hold the results of some circuits.
        if failure and not (len(attempt.circuits) > 1 and task.get("numSuccessfulShots")):
            return Report([], failure)
        files = TaskFiles(session, task)
        samples = files.samples(attempt.readouts, attempt.shots // len(attempt.circuits))
        folder = f"s3://{task['outputS3Bucket']}/{task['outputS3Directory']}"
        failure = failure or f"ran, but its result is gone for good from {folder}"
        simulator = ((files.document or {}).get("additionalMetadata") or {}).get(
            "simulatorMetadata"
        )
        if simulator:
            seconds = simulator["executionDuration"] / 1000
            return Report(samples, failure, seconds, self.processor().time_price(seconds))
        ended = task.get("endedAt")
        return Report(samples, failure, (ended - task["createdAt"]).total_seconds() if ended else 0)

    @property
    def _arn(self) -> str:
        return self._device.arn if self._device else self._string.name.removeprefix("braket:")

    @cached_property
    def _session(self) -> Any:
        with asking():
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

    def _session_in(self, region: str) -> Any:
        if region not in self._sessions:
            own = self._session
            self._sessions[region] = own if own.region == region else own.copy_session(region)
        return self._sessions[region]

    def _search(self, session: Any, attempt: Attempt) -> str | None:
        since = datetime.fromtimestamp(attempt.created, UTC) - timedelta(days=1)  # clocks differ
        filters = [
            {"name": "deviceArn", "operator": "EQUAL", "values": [self._arn]},
            {"name": "createdAt", "operator": "GT", "values": [f"{since:%Y-%m-%dT%H:%M:%SZ}"]},
        ]
        search = session.braket_client.get_paginator("search_quantum_tasks")
        tasks = (task for page in search.paginate(filters=filters) for task in page["quantumTasks"])
        ours = (task for task in tasks if task.get("tags", {}).get(TAG) == attempt.token)
        return next((task["quantumTaskArn"] for task in ours), None)
