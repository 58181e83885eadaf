"""A processor or a managed simulator on Amazon Braket: its options, limits, prices and tasks."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote

from botocore.exceptions import ClientError, ParamValidationError
from braket.aws import AwsDevice, AwsQuantumTask
from braket.device_schema import DeviceActionType
from braket.error_mitigation import Debias
from braket.ir import openqasm
from pennylane.devices import Device

from pace_pl.devices.braket.compiler import BraketCompiler
from pace_pl.devices.circuits import GateCircuit, Order
from pace_pl.devices.estimate import Resources, dollars
from pace_pl.devices.jobs.vendor import RefusedError, VendorProgram
from pace_pl.devices.names import DeviceString
from pace_pl.devices.sdk import refuse_options, sdk_errors
from pace_pl.errors import CapacityError, InputError

_NAMES = (
    *("region", "timeout", "usd_per_shot", "usd_per_task"),
    *("s3_destination_folder", "reservation_arn", "tags", "debias"),
)
_TASK_FEE = 0.30  # from Braket's price list; a device publishes only its price for a shot
_PREFIX = "tasks"


@dataclass(frozen=True)
class BraketOptions:
    """The checked options of a Braket device string."""

    usd_per_task: float
    usd_per_shot: float | None
    folder: tuple[str, str] | None  # in S3: a bucket and a prefix
    reservation: str | None
    tags: dict[str, str]
    debias: bool

    @classmethod
    def of(cls, string: DeviceString) -> "BraketOptions":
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


def string_options(device: Device) -> dict[str, Any]:
    """Return a `braket.aws.qubit` object's options as those of a device string.

    An option that a string cannot express is refused.
    """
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
    """Return the reservation that a `DirectReservation` block has set for this device."""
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


TAG = "pace-pl-job"
# A simulator bills by time, for at least 3 s, and takes no time limit. So we price only circuits
# that are small enough to finish well within 15 s.
_LEAST_BILLED, _ALLOWED_SECONDS, _SMALL_WORK = 3.0, 15.0, 1e9
# Limits from Braket's guide that no capability document lists.
ACTION_BYTES = 5_000_000
_IONQ_GATE_SHOTS = 1_000_000  # outside a reservation
_RESERVED_DEBIAS_SHOTS = 500
_PERMANENT = (
    *("ValidationException", "AccessDeniedException", "ServiceQuotaExceededException"),
    *("DeviceOfflineException", "DeviceRetiredException", "ResourceNotFoundException"),
)
_NAME_A_BUCKET = (
    "Results need an S3 bucket, and you may not make or use the default one. Name yours with "
    "?s3_destination_folder=BUCKET/PREFIX, or set AMZN_BRAKET_OUT_S3_BUCKET"
)
_CREDENTIALS = (
    "Check the connection and your AWS credentials: run `aws configure`, or set AWS_PROFILE."
)


def braket_errors() -> AbstractContextManager[None]:
    """Return a context that turns the SDK's errors into InputError."""
    return sdk_errors(InputError, "Cannot use Amazon Braket", _CREDENTIALS)


class BraketProcessor:
    drops_repeats = True

    def __init__(self, device: AwsDevice, string: DeviceString, options: BraketOptions) -> None:
        self._device, self._options = device, options
        self.name, self.label = f"braket:{device.arn}", f"{device.name} on Braket"
        self._properties = properties = device.properties
        if properties is None:
            self._check_status()
            raise InputError(
                f"The SDK cannot read what {self.label} offers. Upgrade amazon-braket-schemas."
            )
        if DeviceActionType.OPENQASM not in properties.action:
            raise InputError(f"{self.label} runs no gate circuits. Choose another device.")
        self._simulates = device.type == "SIMULATOR"
        self._mitigates = string.switch("mitigate") and not self._simulates
        self.max_qubits = properties.paradigm.qubitCount
        least, most = properties.service.shotsRange
        self.shot_range = (max(1, least, self._debias_shots() if options.debias else 1), most)
        # Mitigation must know which qubits were read, so it needs our placement too.
        chip_aware = string.switch("chip_aware")
        self._translator = BraketCompiler(
            device, self.label, place=chip_aware or self._mitigates, colour=chip_aware
        )

    def check(self, order: Order) -> list[str]:
        with braket_errors():
            self._device.refresh_metadata()
        self._check_status()
        if self._mitigates and not (
            self._translator.chip or self._properties.paradigm.connectivity.fullyConnected
        ):
            raise InputError(
                f"{self.label} chooses its own qubits, so their readout cannot be calibrated. "
                "Run without mitigation."
            )
        for circuit in order.circuits:
            self._check_size(circuit, order.shots)
        if self._options.reservation:
            return ["The tasks run in your reservation, which is billed by the hour and not here."]
        notes = [] if self._device.is_available else ["The device is closed now: tasks will queue."]
        if self._simulates:
            return [*notes, "A simulator bills by time, so only small circuits have a known cost."]
        if self._shot_price() is None:
            return [*notes, "The device lists no price. Add ?usd_per_shot=PRICE to bound the cost."]
        price = f"{dollars(self._options.usd_per_task)} a task and ${self._shot_price():g} a shot"
        return [*notes, f"The price is {price}, before storage and tax."]

    def resources(self, circuit: GateCircuit) -> Resources:
        with braket_errors():
            return self._translator.resources(circuit)

    def program(self, circuit: GateCircuit) -> VendorProgram:
        return self._translator.program(circuit)

    def fit(self, order: Order) -> int:
        sets = self._properties.action.get(DeviceActionType.OPENQASM_PROGRAM_SET)
        if sets is None or self._simulates or self._options.debias:
            return 1
        most = min(sets.maximumExecutables, sets.maximumTotalShots // order.shots)
        size = count = 0
        for circuit in order.circuits[:most]:
            size += self._translator.most_bytes(circuit)
            count += size <= ACTION_BYTES
        return max(1, count)

    def price(self, order: Order) -> float | None:
        if self._options.reservation:
            return 0.0
        if self._simulates:
            base = 4 if self._device.name.lower() == "dm1" else 2
            work = sum(len(circuit.gates) * base**circuit.qubits for circuit in order.circuits)
            return self.time_price(_ALLOWED_SECONDS) if work <= _SMALL_WORK else None
        each, shots = self._shot_price(), order.shots * len(order.circuits)
        return None if each is None else self._options.usd_per_task + each * shots

    def time_price(self, seconds: float) -> float | None:
        each = self._listed_price("minute")
        return None if each is None else each * max(seconds, _LEAST_BILLED) / 60

    def submit(self, order: Order, programs: Sequence[VendorProgram], token: str) -> str:
        sources = [openqasm.Program(source=program.payload, inputs={}) for program in programs]
        options = self._options

        # The SDK has no argument for the token with which Braket recognises a repeated request.
        def add_token(params: dict[str, Any], **_: Any) -> None:
            params["clientToken"] = token

        events = self._device.aws_session.braket_client.meta.events
        events.register("provide-client-params.braket.CreateQuantumTask", add_token)
        try:
            return self._device.run(
                sources[0] if len(sources) == 1 else openqasm.ProgramSet(programs=sources),
                options.folder,
                shots=order.shots * len(sources),
                tags=options.tags | {TAG: token},
                reservation_arn=options.reservation,
                device_parameters={"errorMitigation": Debias()} if options.debias else None,
            ).id
        except ParamValidationError as error:
            raise RefusedError(str(error)) from None
        except ClientError as error:
            code = error.response["Error"]["Code"]
            if "Bucket" in error.operation_name and code in ("AccessDenied", "403"):
                raise RefusedError(_NAME_A_BUCKET) from None
            if code in _PERMANENT:
                raise RefusedError(f"{code}: {error.response['Error']['Message']}") from None
            raise
        finally:
            events.unregister("provide-client-params.braket.CreateQuantumTask", add_token)

    def _check_status(self) -> None:
        if self._device.status != "ONLINE":
            advice = "Choose" if self._device.status == "RETIRED" else "Try later, or choose"
            raise InputError(
                f"{self.label} is {self._device.status.lower()}. {advice} another device: "
                "a vendor's name alone, as in braket:ionq, picks one that is online."
            )

    def _check_size(self, circuit: GateCircuit, shots: int) -> None:
        gates = self.resources(circuit).gates
        if (size := self._translator.most_bytes(circuit)) > ACTION_BYTES:
            raise CapacityError(
                f"A circuit of {gates:,} gates takes up to {size / 1e6:.1f} MB, and Braket takes "
                f"{ACTION_BYTES / 1e6:g} MB in a task. Use fewer layers or gates."
            )
        limited = self._device.provider_name == "IonQ" and not self._options.reservation
        if limited and gates * shots > _IONQ_GATE_SHOTS:
            raise CapacityError(
                f"{self.label} takes {_IONQ_GATE_SHOTS:,} gates times shots in a task, and this "
                f"is {gates:,} gates times {shots:,} shots. Use at most "
                f"{_IONQ_GATE_SHOTS // gates:,} shots, or fewer gates."
            )

    def _debias_shots(self) -> int:
        offered = getattr(getattr(self._properties, "provider", None), "errorMitigation", None)
        for kind, limits in (offered or {}).items():
            if "debias" in str(kind).lower():
                return _RESERVED_DEBIAS_SHOTS if self._options.reservation else limits.minimumShots
        raise InputError(f"{self.label} does not offer debiasing. Leave out debias.")

    def _listed_price(self, unit: str) -> float | None:
        cost = self._properties.service.deviceCost
        return cost.price if cost and cost.unit == unit else None

    def _shot_price(self) -> float | None:
        given = self._options.usd_per_shot
        return self._listed_price("shot") if given is None else given
