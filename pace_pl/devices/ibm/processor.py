"""An IBM processor and its options. Jobs use the Sampler's job mode, which every plan accepts."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, is_dataclass
from typing import Any
from urllib.parse import quote, unquote

from pennylane.devices import Device
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, SamplerV2
from qiskit_ibm_runtime.exceptions import IBMInputValueError, IBMRuntimeError
from qiskit_ibm_runtime.options import SamplerOptions
from qiskit_ibm_runtime.options.utils import UnsetType
from requests.adapters import HTTPAdapter, Retry

from pace_pl.devices.circuits import GateCircuit, Order
from pace_pl.devices.estimate import Resources
from pace_pl.devices.ibm.compiler import COMPILER_OPTIONS, IbmCompiler
from pace_pl.devices.jobs.vendor import RefusedError, VendorProgram
from pace_pl.devices.names import DeviceString
from pace_pl.devices.sdk import refuse_options, sdk_errors
from pace_pl.errors import InputError

_OWN = ("account", "instance", "fractional", "timeout", "usd_per_minute", "tags")
# The Sampler's options keep their names, with a dot for each level.
_SAMPLER = {
    "dynamical_decoupling": (
        *("enable", "sequence_type", "extra_slack_distribution"),
        *("scheduling_method", "skip_reset_qubits"),
    ),
    "twirling": (
        *("enable_gates", "enable_measure", "strategy"),
        *("num_randomizations", "shots_per_randomization"),
    ),
    "execution": ("rep_delay", "init_qubits"),
}
_DOTTED = tuple(f"{group}.{name}" for group, names in _SAMPLER.items() for name in names)
_SWITCHED_ON = {"dynamical_decoupling": ("enable",), "twirling": ("enable_gates", "enable_measure")}


@dataclass(frozen=True)
class IbmOptions:
    """The checked options of an IBM device string."""

    usd_per_minute: float | None
    fractional: bool
    tags: list[str]
    sampler: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, string: DeviceString) -> "IbmOptions":
        string.allow_only((*COMPILER_OPTIONS, *_OWN, *_SWITCHED_ON, *_DOTTED))
        sampler: dict[str, dict[str, Any]] = {group: {} for group in _SAMPLER}
        for group, names in _SWITCHED_ON.items():
            sampler[group] |= dict.fromkeys(names, True) if string.switch(group) else {}
        for key in string.options.keys() & _DOTTED:
            group, _, name = key.partition(".")
            sampler[group][name] = string.options[key]
        with sdk_errors(InputError, f"Cannot open {string.name}", "Check its options."):
            SamplerOptions(**sampler)
        twirls = bool(sampler["twirling"].get("enable_gates"))
        fractional = string.switch("fractional", default=string.switch("chip_aware") and not twirls)
        if fractional and twirls:
            raise InputError("IBM cannot twirl fractional gates. Drop fractional or twirling.")
        tags = [unquote(tag) for tag in string.items("tags")]
        return cls(string.number("usd_per_minute"), fractional, tags, sampler)


def string_options(device: Device, *, paid: bool) -> dict[str, Any]:
    """Return a `qiskit.remote` object's options as those of a device string.

    On a paid processor, an option that a string cannot express is refused.
    """
    options = {key: value for key, value in device._transpile_args.items() if value is not None}
    given = dict(_flattened(device._kwargs))
    options |= {key: given.pop(key) for key in _DOTTED if key in given}
    if paid:
        if tags := given.pop("environment.job_tags", None):
            options["tags"] = ",".join(quote(tag, safe="") for tag in tags)
        others = {
            "session": device._session is not None,
            "compile_backend": device._compile_backend is not device.backend,
        }
        rest = given.keys() - {"default_shots", "environment.log_level"}
        refuse_options("qiskit.remote", [*sorted(rest), *filter(others.get, others)])
    return options


def _flattened(options: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in options.items():
        if is_dataclass(value) and not isinstance(value, type):
            value = asdict(value)
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None and not isinstance(value, UnsetType):
            yield f"{prefix}{key}", value


_log = logging.getLogger(__name__)
_CIRCUITS_PER_JOB, _EXECUTIONS_PER_JOB = 300, 10_000_000
# Processor time: for each job, circuit, shot (after the chip's own delay between shots), and
# two-qubit gate of a shot before routing.
_JOB_SECONDS, _CIRCUIT_SECONDS, _SHOT_SECONDS, _GATE_SECONDS = 2.0, 0.01, 0.0001, 1e-6
_USUAL_DELAY = 0.00025
_TWIRLS = 32  # the most versions of a circuit that the Sampler makes by itself
_PERMANENT = (400, 403, 404, 409, 413, 422)
_CREDENTIALS = (
    "Check the connection and your credentials: save them with QiskitRuntimeService.save_account, "
    "or set QISKIT_IBM_TOKEN."
)


def ibm_errors() -> AbstractContextManager[None]:
    """Return a context that turns the SDK's errors into InputError."""
    return sdk_errors(InputError, "Cannot use IBM Quantum", _CREDENTIALS)


def use_instance(service: QiskitRuntimeService, instance: str) -> QiskitRuntimeService:
    """Switch the service to an instance. It sends every request to the one that it used last."""
    service._get_or_create_cloud_client(instance)
    return service


class IbmProcessor:
    """An IBM processor. IBM bills by time, so each job has a time limit that bounds its cost."""

    drops_repeats = False
    shot_range: tuple[int, int | None] = (1, _EXECUTIONS_PER_JOB)

    def __init__(
        self,
        chip: IBMBackend,
        string: DeviceString,
        options: IbmOptions,
        cost: Callable[[float], float | None],
    ) -> None:
        self._chip, self._options, self._cost = chip, options, cost
        self.name = self.label = f"ibm:{chip.name}"
        self.max_qubits = chip.num_qubits
        self._compiler = IbmCompiler(chip, string)
        self._delay = options.sampler["execution"].get("rep_delay") or getattr(
            chip.configuration(), "default_rep_delay", _USUAL_DELAY
        )

    def check(self, order: Order) -> list[str]:
        with ibm_errors():
            notes = [*self._check_status(), *self._check_quota()]
            price = self._cost(60)
        if price is None:
            notes.append(
                "IBM bills by processor time. Add ?usd_per_minute=PRICE to bound the cost."
            )
        elif price == 0:
            notes.append("The jobs are free, and use up some of your plan's processor time.")
        else:
            notes.append(
                "Each job is counted at its time limit, several times what it should need."
            )
        return notes

    def resources(self, circuit: GateCircuit) -> Resources:
        with ibm_errors():
            return self._compiler.resources(circuit)

    def program(self, circuit: GateCircuit) -> VendorProgram:
        template = self._compiler.template(circuit)
        return VendorProgram(template.bind(circuit), template.readout)

    def fit(self, order: Order) -> int:
        return min(len(order.circuits), _CIRCUITS_PER_JOB, _EXECUTIONS_PER_JOB // order.shots)

    def price(self, order: Order) -> float | None:
        return self._cost(self._time_limit(order))

    def submit(self, order: Order, programs: Sequence[VendorProgram], token: str) -> str:
        _never_repeat_a_post(self._service())
        options = self._options.sampler | {
            "max_execution_time": self._time_limit(order),
            "environment": {"job_tags": [token, *self._options.tags]},
        }
        sampler = SamplerV2(mode=self._chip, options=options)
        try:
            return sampler.run(
                [program.payload for program in programs], shots=order.shots
            ).job_id()
        except IBMInputValueError as error:  # the SDK's own checks, before it sends
            raise RefusedError(error.message) from None
        except IBMRuntimeError as error:
            if getattr(error.__context__, "status_code", None) in _PERMANENT:
                raise RefusedError(error.message) from None
            raise

    def _service(self) -> QiskitRuntimeService:
        return use_instance(self._chip.service, self._chip._instance)

    def _check_status(self) -> list[str]:
        status = self._chip.status()
        if not status.operational and status.status_msg != "paused":
            raise InputError(
                f"{self.label} takes no jobs now: it is offline. Try later, or use ibm:least_busy."
            )
        if status.status_msg == "active":
            return []
        note = f"The status of {self.label} is {status.status_msg}: jobs will wait in its queue."
        _log.warning(note)
        return [note]

    def _check_quota(self) -> list[str]:
        usage = self._service().usage()
        left = usage.get("usage_remaining_seconds")
        if usage.get("usage_limit_reached") or left == 0:
            raise InputError(
                "Your IBM instance has used up its quota of processor time, so no job would run. "
                "Raise its limit, wait for the next period, or name another with ?instance=."
            )
        return [] if left is None else [f"The instance has {left:,.0f} s of its quota left."]

    def _time_limit(self, order: Order) -> int:
        """Return twice the expected seconds plus five, doubled for each earlier failure."""
        gates = sum(len(gate.wires) == 2 for circuit in order.circuits for gate in circuit.gates)
        each = self._versions(order.shots) * _CIRCUIT_SECONDS
        each += order.shots * (self._delay + _SHOT_SECONDS)
        expected = _JOB_SECONDS + len(order.circuits) * each + order.shots * gates * _GATE_SECONDS
        return math.ceil(2 * expected + 5) * 2**order.failures

    def _versions(self, shots: int) -> int:
        """Return how many twirled versions the processor loads for one circuit."""
        twirling = self._options.sampler["twirling"]
        if not (twirling.get("enable_gates") or twirling.get("enable_measure")):
            return 1
        count, each = twirling.get("num_randomizations"), twirling.get("shots_per_randomization")
        if isinstance(count, int):
            return count
        return math.ceil(shots / each) if isinstance(each, int) else _TWIRLS


def _never_repeat_a_post(service: QiskitRuntimeService) -> None:
    """Stop the SDK from posting a job again after a 5xx answer, since it may have arrived."""
    session = service._active_api_client._session
    retries = Retry(total=5, backoff_factor=0.5, status_forcelist=(500, 502, 503, 504))
    session.mount(f"{session.base_url}/jobs", HTTPAdapter(max_retries=retries))
