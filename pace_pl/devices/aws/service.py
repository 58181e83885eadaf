"""Processors and managed simulators on Amazon Braket."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

from braket.aws import AwsQuantumTask
from braket.device_schema import DeviceActionType
from braket.program_sets import ProgramSet

from pace_pl.devices.aws.naming import find_device
from pace_pl.devices.aws.programs import Translator
from pace_pl.devices.circuits import Circuit
from pace_pl.devices.estimate import Resources, dollars
from pace_pl.devices.foreign import foreign_errors
from pace_pl.devices.ledger import Attempt
from pace_pl.devices.remote import Order, Program, RemoteBackend, Report
from pace_pl.devices.strings import DeviceString
from pace_pl.errors import InputError
from pace_pl.simulator.samples import Samples

_OPTIONS = ("region", "timeout", "usd_per_shot", "usd_per_task")
_TASK_FEE = 0.30  # from Braket's price list; a device publishes only its price for a shot
_TAG = "pace-pl-job"
# A simulator bills by time, for at least 3 s, and takes no limit. We price only circuits so small
# that 15 s is ample.
_LEAST_BILLED, _ALLOWED_SECONDS, _SMALL_WORK = 3.0, 15.0, 1e9
_CREDENTIALS = (
    "Check the connection and your AWS credentials: run `aws configure`, or set AWS_PROFILE."
)


class BraketBackend(RemoteBackend):
    def __init__(self, string: DeviceString, seed: int | None, device: Any = None) -> None:
        string.allow_only(_OPTIONS)
        fee, self._usd_per_shot = string.number("usd_per_task"), string.number("usd_per_shot")
        self._task_fee = _TASK_FEE if fee is None else fee
        with _asking():
            self._device = device or find_device(string.name, string.options.get("region"))
        super().__init__(replace(string, name=f"braket:{self._device.arn}"), seed)
        self._label = f"{self._device.name} on Braket"
        properties = self._device.properties
        if properties is None:
            self._check_status()
            raise InputError(
                f"The SDK cannot read what {self._label} offers. Upgrade amazon-braket-schemas."
            )
        if DeviceActionType.OPENQASM not in properties.action:
            raise InputError(f"{self._label} runs no gate circuits. Choose another device.")
        self._properties = properties
        self._simulates = self.reads_perfectly = self._device.type == "SIMULATOR"
        self.max_qubits = properties.paradigm.qubitCount
        self.shot_range = (
            max(1, properties.service.shotsRange[0]),
            properties.service.shotsRange[1],
        )
        # Mitigation must know which qubits were read, so it needs our placement too.
        place = self._chip_aware or self._mitigates
        self._translator = Translator(self._device, self._label, place=place)

    def _describe(self) -> dict[str, Any]:
        method = f"Braket {self._device.name}" if self._simulates else "hardware"
        return {"method": method, "exact": self._simulates}

    def _resources(self, circuit: Circuit) -> Resources:
        with _asking():
            return self._translator.resources(self._ordered(circuit))

    def _preflight(self, circuits: Sequence[Circuit], shots: int) -> list[str]:
        with _asking():
            self._check_available()
        placed = self._translator.chip is not None
        if self._mitigates and not (
            placed or self._properties.paradigm.connectivity.fullyConnected
        ):
            raise InputError(
                f"{self._label} chooses its own qubits, so their readout cannot be calibrated. "
                "Run without mitigation."
            )
        notes = [] if self._device.is_available else ["The device is closed now: tasks will queue."]
        if self._simulates:
            return [*notes, "A simulator bills by time, so only small circuits have a known cost."]
        if self._shot_price() is None:
            return [*notes, "The device lists no price. Add ?usd_per_shot=PRICE to bound the cost."]
        price = f"{dollars(self._task_fee)} a task and ${self._shot_price():g} a shot"
        return [*notes, f"The price is {price}, before storage and tax."]

    def _check_available(self) -> None:
        self._device.refresh_metadata()
        self._check_status()

    def _check_status(self) -> None:
        if self._device.status != "ONLINE":
            advice = "Choose" if self._device.status == "RETIRED" else "Try later, or choose"
            raise InputError(
                f"{self._label} is {self._device.status.lower()}. {advice} another device: "
                "a vendor's name alone, as in braket:ionq, picks one that is online."
            )

    def _program(self, circuit: Circuit) -> Program:
        return self._translator.program(self._ordered(circuit))

    def _circuits_per_task(self, shots: int) -> int:
        sets = self._properties.action.get(DeviceActionType.OPENQASM_PROGRAM_SET)
        if sets is None or self._simulates:
            return 1
        return max(1, min(sets.maximumExecutables, sets.maximumTotalShots // shots))

    def _price(self, order: Order) -> float | None:
        if self._simulates:
            base = 4 if self._device.name.lower() == "dm1" else 2
            work = sum(len(circuit.gates) * base**circuit.qubits for circuit in order.circuits)
            return self._time_price(_ALLOWED_SECONDS) if work <= _SMALL_WORK else None
        each = self._shot_price()
        return None if each is None else self._task_fee + each * order.shots * len(order.circuits)

    def _listed_price(self, unit: str) -> float | None:
        cost = self._properties.service.deviceCost
        return cost.price if cost and cost.unit == unit else None

    def _shot_price(self) -> float | None:
        return self._listed_price("shot") if self._usd_per_shot is None else self._usd_per_shot

    def _time_price(self, seconds: float) -> float | None:
        each = self._listed_price("minute")
        return None if each is None else each * max(seconds, _LEAST_BILLED) / 60

    def _submit(self, order: Order, programs: Sequence[Program], token: str) -> str:
        payloads = [program.payload for program in programs]
        task = payloads[0] if len(payloads) == 1 else ProgramSet(payloads, order.shots)

        # The SDK has no argument for the token with which Braket recognises a repeated request.
        def add_token(params: dict[str, Any], **_: Any) -> None:
            params["clientToken"] = token

        events = self._device.aws_session.braket_client.meta.events
        events.register("provide-client-params.braket.CreateQuantumTask", add_token)
        try:
            return self._device.run(task, shots=order.shots * len(payloads), tags={_TAG: token}).id
        finally:
            events.unregister("provide-client-params.braket.CreateQuantumTask", add_token)

    def _find(self, attempt: Attempt) -> str | None:
        since = datetime.fromtimestamp(attempt.created, UTC) - timedelta(days=1)  # clocks differ
        filters = [
            {"name": "deviceArn", "operator": "EQUAL", "values": [self._device.arn]},
            {"name": "createdAt", "operator": "GT", "values": [f"{since:%Y-%m-%dT%H:%M:%SZ}"]},
        ]
        search = self._device.aws_session.braket_client.get_paginator("search_quantum_tasks")
        tasks = (task for page in search.paginate(filters=filters) for task in page["quantumTasks"])
        ours = (task for task in tasks if task.get("tags", {}).get(_TAG) == attempt.token)
        return next((task["quantumTaskArn"] for task in ours), None)

    def _poll(self, attempt: Attempt) -> Report | None:
        task = AwsQuantumTask(attempt.id, self._device.aws_session, quiet=True)
        metadata = task.metadata()
        status = metadata["status"]
        if status not in task.TERMINAL_STATES:
            return None
        reason = metadata.get("failureReason", "no reason given")
        error = {"FAILED": f"failed: {reason}", "CANCELLED": "was cancelled"}.get(status)
        result = _result(task, metadata, several=len(attempt.circuits) > 1)
        if result is None:
            return Report([], error)
        entries = [result] if len(attempt.circuits) == 1 else [program[0] for program in result]
        samples = list(map(_samples, entries, attempt.readouts))
        if self._simulates:
            seconds = result.additional_metadata.simulatorMetadata.executionDuration / 1000
            return Report(samples, error, seconds, self._time_price(seconds))
        ended = metadata.get("endedAt")
        return Report(
            samples, error, (ended - metadata["createdAt"]).total_seconds() if ended else 0
        )


def _asking() -> AbstractContextManager[None]:
    return foreign_errors(InputError, "Cannot use Amazon Braket", _CREDENTIALS)


def _result(task: Any, metadata: dict[str, Any], *, several: bool) -> Any:
    """A failed program set may hold the results of some circuits, or have no file at all."""
    if metadata["status"] == "COMPLETED":
        return task.result()
    partial = several and metadata["status"] == "FAILED" and metadata.get("numSuccessfulShots")
    return task.result() if partial else None


def _samples(entry: Any, readout: Sequence[int]) -> Samples | None:
    """Columns in wire order. Braket lists them by qubit, with any that routing passed through."""
    if getattr(entry, "measurements", None) is None:
        return None
    columns = [list(entry.measured_qubits).index(qubit) for qubit in readout]
    return Samples.from_shots(entry.measurements[:, columns])
