"""An IBM Quantum account on one instance: its processors and its jobs."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

from qiskit.primitives import SamplerPubResult
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeJobV2
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

from pace_pl.devices.ibm.processor import IbmOptions, IbmProcessor, ibm_errors, use_instance
from pace_pl.devices.jobs.runs import Attempt
from pace_pl.devices.jobs.vendor import Place, TaskReport
from pace_pl.devices.names import DeviceString
from pace_pl.errors import InputError
from pace_pl.simulator.samples import Samples
from pace_pl.text import suggest


class IbmAccount:
    """An IBM Quantum account. Its jobs and their tags belong to one instance."""

    def __init__(self, string: DeviceString, chip: IBMBackend | None, place: Place | None) -> None:
        self._string, self._options, self._wanted = string, IbmOptions.of(string), place or {}
        self._given = chip  # from the user's device object, with their credentials
        own = chip is not None and self._wanted.get("instance", chip._instance) == chip._instance
        self._chip: IBMBackend = chip if own else None
        self._jobs: dict[str, tuple[RuntimeJobV2, str]] = {}

    @property
    def place(self) -> Place:
        return self._wanted or {
            "instance": self._chip._instance,
            "fractional": bool(self._chip.options.use_fractional_gates),
            "calibration": self._chip.calibration_id,
        }

    def processor(self) -> IbmProcessor:
        with ibm_errors():
            self._chip = self._chip or self._find_chip()
            instance = self._chip._instance
            return IbmProcessor(
                self._chip, self._string, self._options, lambda time: self._cost(time, instance)
            )

    def find(self, attempt: Attempt, *, everywhere: bool) -> str | None:
        for instance in self._instances() if everywhere else [self._instance]:
            for job in use_instance(self._service, instance).jobs(job_tags=[attempt.token]):
                return job.job_id()
        return None

    def poll(self, attempt: Attempt) -> TaskReport | None:
        if (found := self._job(str(attempt.id))) is None:
            return TaskReport([], "is unknown to IBM: it was deleted, or is in another account")
        job, instance = found
        status = job.status()
        if status not in job.JOB_FINAL_STATES:
            return None
        samples = [_samples(result) for result in job.result() or ()] if status == "DONE" else []
        seconds = job.usage() or 0.0
        # Usage can lag behind the result. Until it is known, the job counts at its limit.
        usd = self._cost(seconds, instance) if seconds else None
        return TaskReport(samples, _failure(job, status), seconds, usd)

    @cached_property
    def _service(self) -> QiskitRuntimeService:
        if self._given is not None:
            return self._given.service
        instance = self._wanted.get("instance") or self._string.text("instance")
        with ibm_errors():
            return QiskitRuntimeService(name=self._string.text("account"), instance=instance)

    @property
    def _instance(self) -> str:
        chosen = self._wanted.get("instance") or (self._chip and self._chip._instance)
        return chosen or self._service.active_instance()

    def _instances(self) -> Iterator[str]:
        """Yield the run's instance first, and then the account's others."""
        yield (own := self._instance)
        yield from (plan["crn"] for plan in self._service.instances() if plan["crn"] != own)

    def _job(self, name: str) -> tuple[RuntimeJobV2, str] | None:
        if name not in self._jobs:
            for instance in self._instances():
                with suppress(RuntimeJobNotFound):
                    job = use_instance(self._service, instance).job(name)
                    self._jobs[name] = job, self._service.active_instance()
                    break
        return self._jobs.get(name)

    def _find_chip(self) -> IBMBackend:
        service, name = self._service, self._string.name.removeprefix("ibm:")
        if name == "least_busy":
            name = service.least_busy().name
        found = service.backends(
            name,
            instance=self._wanted.get("instance"),
            use_fractional_gates=self._wanted.get("fractional", self._options.fractional),
            calibration_id=self._wanted.get("calibration"),
        )
        if not found:
            offered = [f"ibm:{backend.name}" for backend in service.backends()]
            raise InputError(
                f"Your IBM account has no device {name!r}. It may be retired, or outside your plan."
                f"{suggest(self._string.name, offered)} It has {', '.join(offered) or 'none'}."
            )
        return found[0]

    def _cost(self, seconds: float, instance: str) -> float | None:
        if self._options.usd_per_minute is not None:
            return self._options.usd_per_minute * seconds / 60
        plans = {plan["crn"]: plan.get("pricing_type") for plan in self._service.instances()}
        return 0.0 if plans.get(instance) == "free" else None


def _samples(result: SamplerPubResult) -> Samples:
    return Samples.from_shots(result.join_data().to_bool_array(order="little"))


def _failure(job: RuntimeJobV2, status: str) -> str | None:
    if status == "DONE":
        return None
    if status == "CANCELLED":
        return "was cancelled"
    # The SDK's text is a heading, then the service's reason.
    heading, _, reason = (job.error_message() or "").partition("\n")
    if "maximum execution time" in heading:
        return "timed out on the processor, and gets twice the time if it is sent again"
    return f"failed: {reason or heading or 'no reason given'}"
