"""IBM Quantum processors, through the Sampler in job mode, which every plan accepts."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any

from qiskit_ibm_runtime import QiskitRuntimeService, SamplerV2
from requests.adapters import HTTPAdapter, Retry

from pace_pl.devices.circuits import Circuit
from pace_pl.devices.estimate import Resources
from pace_pl.devices.foreign import foreign_errors
from pace_pl.devices.ibm.compiler import COMPILER_OPTIONS, Compiler
from pace_pl.devices.ledger import Attempt
from pace_pl.devices.remote import Order, Program, RemoteBackend, Report
from pace_pl.devices.strings import DeviceString
from pace_pl.errors import InputError
from pace_pl.simulator.samples import Samples
from pace_pl.text import suggest

_OPTIONS = (*COMPILER_OPTIONS, "account", "instance", "fractional", "timeout", "usd_per_minute")
_CIRCUITS_PER_JOB, _SHOTS_PER_JOB = 300, 10_000_000
# Processor time: for each job, circuit, shot, and two-qubit gate of a shot before routing.
_JOB_SECONDS, _CIRCUIT_SECONDS, _SHOT_SECONDS, _GATE_SECONDS = 2.0, 0.01, 0.00035, 1e-6
_CREDENTIALS = (
    "Check the connection and your credentials: save them with QiskitRuntimeService.save_account, "
    "or set QISKIT_IBM_TOKEN."
)


class IbmBackend(RemoteBackend):
    """IBM bills by processor time, so each job carries a time limit that bounds its cost."""

    def __init__(self, string: DeviceString, seed: int | None, backend: Any = None) -> None:
        string.allow_only(_OPTIONS)
        self._given_price = string.number("usd_per_minute")
        with _asking():
            self._backend = backend or _connect(string)
            self.max_qubits = self._backend.num_qubits
            self.shot_range = (1, getattr(self._backend.configuration(), "max_shots", None))
        super().__init__(replace(string, name=f"ibm:{self._backend.name}"), seed)
        self._service = self._backend.service
        self._compiler = Compiler(self._backend, string)
        self._jobs: dict[str | None, Any] = {}

    def _describe(self) -> dict[str, Any]:
        return {"method": "hardware", "exact": False}

    def _resources(self, circuit: Circuit) -> Resources:
        with _asking():
            return self._compiler.resources(circuit)

    def _preflight(self, circuits: Sequence[Circuit], shots: int) -> list[str]:
        with _asking():
            self._check_available()
            price = self._usd_per_minute
        if price is None:
            return ["IBM bills by processor time. Add ?usd_per_minute=PRICE to bound the cost."]
        if price == 0:
            return ["The jobs are free, and use up some of your plan's processor time."]
        return ["Each job is counted at its time limit, several times what it should need."]

    def _check_available(self) -> None:
        status = self._backend.status()
        if not status.operational or status.status_msg != "active":
            state = status.status_msg if status.operational else "offline"
            raise InputError(
                f"{self._label} takes no jobs now: its status is {state}. Try later, or use "
                "ibm:least_busy."
            )

    def _program(self, circuit: Circuit) -> Program:
        template = self._compiler.template(circuit)
        return Program(template.bind(circuit), template.readout)

    def _circuits_per_task(self, shots: int) -> int:
        return max(1, min(_CIRCUITS_PER_JOB, _SHOTS_PER_JOB // shots))

    def _price(self, order: Order) -> float | None:
        return self._cost(_time_limit(order))

    def _submit(self, order: Order, programs: Sequence[Program], token: str) -> str:
        _never_repeat_a_post(self._service)
        options = {"max_execution_time": _time_limit(order), "environment": {"job_tags": [token]}}
        sampler = SamplerV2(mode=self._backend, options=options)
        job = sampler.run([program.payload for program in programs], shots=order.shots)
        self._jobs[job.job_id()] = job
        return job.job_id()

    def _find(self, attempt: Attempt) -> str | None:
        return next((job.job_id() for job in self._service.jobs(job_tags=[attempt.token])), None)

    def _poll(self, attempt: Attempt) -> Report | None:
        if attempt.id not in self._jobs:
            self._jobs[attempt.id] = self._service.job(attempt.id)
        job = self._jobs[attempt.id]
        status = job.status()
        if status not in job.JOB_FINAL_STATES:
            return None
        samples = [_samples(result) for result in job.result()] if status == "DONE" else []
        seconds = job.usage() or 0.0
        # Usage can lag behind the result. Until it is known, the job counts at its limit.
        return Report(
            samples, _failure(job, status), seconds, self._cost(seconds) if seconds else None
        )

    def _cost(self, seconds: float) -> float | None:
        return None if self._usd_per_minute is None else self._usd_per_minute * seconds / 60

    @cached_property
    def _usd_per_minute(self) -> float | None:
        if self._given_price is not None:
            return self._given_price
        plans = {plan["crn"]: plan.get("pricing_type") for plan in self._service.instances()}
        return 0.0 if plans.get(self._service.active_instance()) == "free" else None


def _asking() -> AbstractContextManager[None]:
    return foreign_errors(InputError, "Cannot use IBM Quantum", _CREDENTIALS)


def _connect(string: DeviceString) -> Any:
    chosen = {"name": string.options.get("account"), "instance": string.options.get("instance")}
    service = QiskitRuntimeService(**{key: str(value) for key, value in chosen.items() if value})
    name = string.name.removeprefix("ibm:")
    if name == "least_busy":
        name = service.least_busy().name
    fractional = string.switch("fractional", default=string.switch("chip_aware"))
    found = service.backends(name, use_fractional_gates=fractional)
    if not found:
        offered = [f"ibm:{backend.name}" for backend in service.backends()]
        raise InputError(
            f"Your IBM account has no device {name!r}. It may be retired, or outside your plan."
            f"{suggest(string.name, offered)} It has {', '.join(offered) or 'none'}."
        )
    return found[0]


def _never_repeat_a_post(service: Any) -> None:
    """The SDK posts a job again after a 5xx answer, though the first may have been accepted."""
    session = service._active_api_client._session
    retries = Retry(total=5, backoff_factor=0.5, status_forcelist=(500, 502, 503, 504))
    session.mount(f"{session.base_url}/jobs", HTTPAdapter(max_retries=retries))


def _time_limit(order: Order) -> int:
    """Twice the expected seconds and five more, doubled again for each failure so far."""
    gates = sum(len(gate.wires) == 2 for circuit in order.circuits for gate in circuit.gates)
    each = _CIRCUIT_SECONDS + order.shots * _SHOT_SECONDS
    expected = _JOB_SECONDS + len(order.circuits) * each + order.shots * gates * _GATE_SECONDS
    return math.ceil(2 * expected + 5) * 2**order.failures


def _samples(result: Any) -> Samples:
    return Samples.from_shots(result.join_data().to_bool_array(order="little"))


def _failure(job: Any, status: str) -> str | None:
    if status == "DONE":
        return None
    if status == "CANCELLED":
        return "was cancelled"
    # The SDK's text is a heading, then the service's reason.
    heading, _, reason = (job.error_message() or "").partition("\n")
    if "maximum execution time" in heading:
        return "timed out on the processor, and gets twice the time if it is sent again"
    return f"failed: {reason or heading or 'no reason given'}"
