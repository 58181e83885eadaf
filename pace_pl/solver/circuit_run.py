"""The quantum stages of one solve: formulation, training and sampling, through a job ledger."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from pace_pl.devices.backend import Estimate, TooWideError
from pace_pl.devices.budget import authorise
from pace_pl.devices.ledger import Ledger
from pace_pl.devices.resolve import open_backend
from pace_pl.encoding.formulation import formulate_with
from pace_pl.qaoa.circuit import circuit_tape, outline_tape
from pace_pl.qaoa.history import Training
from pace_pl.qaoa.separation import find_separators
from pace_pl.qaoa.training import Course
from pace_pl.records import from_plain, to_plain
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.samples import Samples
from pace_pl.simulator.wrapped_errors import unwrap_errors
from pace_pl.solver.outcome import assess, uniform_samples
from pace_pl.solver.request import write_request
from pace_pl.solver.result import Result
from pace_pl.solver.run import Run


class CircuitRun:
    """The circuit of a Run, on a back end."""

    def __init__(self, run: Run, device: Any) -> None:
        settings = run.settings
        self.run = run
        self.backend = open_backend(
            device, seed=settings.seed, chip_aware=settings.chip_aware, mitigate=settings.mitigate
        )
        build = partial(formulate_with, run.problem, settings)
        simulator = self._simulator(build().qubits)
        with run.stage("planning"):
            self.formulation = build(
                find_separators(build, simulator) if settings.separators else ()
            )
            self.course = Course.plan(self.formulation, settings, simulator)
        run.settings = self.course.settings

    def _simulator(self, qubits: int) -> ExactDevice:
        """Train under the user's own limits where the device is an exact `pace.exact`."""
        own = self.backend.pennylane_device(qubits)
        if isinstance(own, ExactDevice) and own.method != "mps":
            return own
        return ExactDevice(seed=self.run.settings.seed)

    def estimate(self) -> Estimate:
        """Check the circuit against the device, and price the run."""
        tape = outline_tape(self.formulation, self.course.layers)
        try:
            return self.backend.estimate(tape, self.course.batches)
        except TooWideError as error:
            if self.run.settings.presolve:
                raise
            raise TooWideError(
                f"{error} {self._presolve_advice(error.limit)}", error.qubits, error.limit
            ) from error

    def _presolve_advice(self, limit: int) -> str:
        from pace_pl.islanding.presolve import presolve

        settings = self.run.settings
        reduced = presolve(self.run.problem, level=settings.presolve_level)
        qubits = formulate_with(reduced, settings).qubits
        verdict = "which fits" if qubits <= limit else "which is still too many"
        return f"With --presolve it needs {qubits} qubits, {verdict}."

    def open_ledger(
        self, plan: Estimate, confirm: Callable[[Estimate], bool] | None
    ) -> AbstractContextManager[Ledger | None]:
        """Get leave to spend, and start the record of jobs. A local device needs neither."""
        if not self.backend.remote:
            return nullcontext()
        allowance = authorise(plan, budget=self.run.settings.budget, confirm=confirm)
        request = write_request(self.run.original, self.run.settings)
        return Ledger.create(request, device=self.backend.name, allowance=allowance)

    @unwrap_errors()
    def finish(self, ledger: Ledger | None) -> Result:
        """Train, sample, and repair the samples and the control."""
        run, formulation = self.run, self.formulation
        with run.stage("training"):
            training = self.train(ledger)
        for note in training.notes:
            run.warn(note)
        tape = circuit_tape(formulation, np.array(training.angles))
        with run.stage("sampling"):
            (samples,) = self._sample([tape], ledger)
        with run.stage("repair"):
            run.await_repair()
            outcome = assess(formulation, samples, run.optimum_mw)
        with run.stage("control"):
            uniform = uniform_samples(formulation, run.settings.shots, run.settings.seed)
            control = assess(formulation, uniform, run.optimum_mw)
        run.seconds["device"] = self.backend.device_seconds
        return run.result(
            run.around(outcome.splits),
            **vars(outcome.rates),
            control=control.rates,
            qubits=formulation.qubits,
            layers=len(training.angles[0]),
            terms=formulation.terms,
            scale_mw=formulation.scale,
            device=self.backend.name,
            simulation=to_plain(self.backend.simulation),
            compiled=self.backend.compiled(tape).to_dict(),
            jobs=ledger and {"run": ledger.id, "ids": [*ledger.job_ids], "usd": ledger.spent_usd},
            training=training,
        )

    def _sample(self, tapes: Sequence[Any], ledger: Ledger | None) -> list[Samples]:
        return self.backend.sample(tapes, self.run.settings.shots, ledger=ledger)

    def train(self, ledger: Ledger | None) -> Training:
        """The trained angles, from the ledger where it already holds them."""
        done, total = count(1), self.course.total_steps
        train = partial(
            self.course.train,
            partial(self._sample, ledger=ledger),
            lambda: self.run.progress("training", next(done), total),
        )
        if ledger is None or self.run.settings.train != "local":
            return train()  # on a resume, the ledger replays each batch into the same loops
        return from_plain(Training, ledger.remember("training", lambda: to_plain(train())))
