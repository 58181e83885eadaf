"""A processor or a managed simulator on Amazon Braket: its limits, its prices and sending to it."""

from collections.abc import Sequence
from typing import Any

from botocore.exceptions import ClientError, ParamValidationError
from braket.device_schema import DeviceActionType
from braket.error_mitigation import Debias
from braket.ir import openqasm

from pace_pl.devices.braket.naming import asking
from pace_pl.devices.braket.options import Options
from pace_pl.devices.braket.programs import Translator
from pace_pl.devices.circuits import Circuit
from pace_pl.devices.estimate import Resources, dollars
from pace_pl.devices.jobs.replay import Order
from pace_pl.devices.jobs.vendor import Program, RefusedError
from pace_pl.devices.names import DeviceString
from pace_pl.errors import CapacityError, InputError

TAG = "pace-pl-job"
# A simulator bills by time, for at least 3 s, and takes no limit. We price only circuits so small
# that 15 s is ample.
_LEAST_BILLED, _ALLOWED_SECONDS, _SMALL_WORK = 3.0, 15.0, 1e9
# Limits from Braket's guide that no capability document lists.
ACTION_BYTES = 5_000_000
_IONQ_GATE_SHOTS = 1_000_000  # on demand
_RESERVED_DEBIAS_SHOTS = 500
_PERMANENT = (
    *("ValidationException", "AccessDeniedException", "ServiceQuotaExceededException"),
    *("DeviceOfflineException", "DeviceRetiredException", "ResourceNotFoundException"),
)
_NAME_A_BUCKET = (
    "Results need an S3 bucket, and you may not make or use the default one. Name yours with "
    "?s3_destination_folder=BUCKET/PREFIX, or set AMZN_BRAKET_OUT_S3_BUCKET"
)


class BraketProcessor:
    drops_repeats = True

    def __init__(self, device: Any, string: DeviceString, options: Options) -> None:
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
        self._translator = Translator(
            device, self.label, place=chip_aware or self._mitigates, colour=chip_aware
        )

    def check(self, order: Order) -> list[str]:
        with asking():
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

    def resources(self, circuit: Circuit) -> Resources:
        with asking():
            return self._translator.resources(circuit)

    def program(self, circuit: Circuit) -> Program:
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

    def submit(self, order: Order, programs: Sequence[Program], token: str) -> str:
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

    def _check_size(self, circuit: Circuit, shots: int) -> None:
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
