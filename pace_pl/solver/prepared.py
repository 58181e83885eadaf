"""The prepared solve, which `solve`, `estimate`, `resume`, the sweeps and the studies all run.

JAX and PennyLane are imported only when a circuit is planned, so the exact method starts quickly.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from pace_pl.devices.estimate import Estimate, Resources
from pace_pl.errors import TooWideError
from pace_pl.islanding.problem import Problem
from pace_pl.records import to_plain
from pace_pl.settings import Settings
from pace_pl.simulator.wrapped_errors import unwrap_errors
from pace_pl.solver.certificate import Certificate, certify
from pace_pl.solver.conclusion import solve_without_circuit
from pace_pl.solver.journal import Journal
from pace_pl.solver.records import Training
from pace_pl.solver.result import Result
from pace_pl.solver.task import NO_CHOICES, prepare

if TYPE_CHECKING:
    from pennylane.devices import Device

    from pace_pl.devices.jobs.ledger import Ledger
    from pace_pl.encoding.formulation import Formulation
    from pace_pl.simulator.samples import Samples
    from pace_pl.solver.training import PlannedCircuit


class PreparedSolve:
    """A problem that is checked and presolved. After `plan`, it can be priced and run.

    `run` is `train`, `sample` and the judging of the samples. Each takes the ledger of a paid
    device, or None.
    """

    circuit: "PlannedCircuit"

    def __init__(self, problem: Problem, settings: Settings, journal: Journal) -> None:
        self.task, self.journal = prepare(problem, settings, journal), journal
        self._await_repair: Callable[[], None] = lambda: None

    @property
    def formulation(self) -> "Formulation":
        assert self.circuit.formulation is not None
        return self.circuit.formulation

    def precompile(self) -> None:
        """Start compiling repair on another core, if this is the first solve after installing."""
        from pace_pl.islanding.repair.precompile import precompile_repair

        if self.task.needs_circuit:
            self._await_repair = precompile_repair(self.task.problem.working)

    def plan(self, device: "str | Device | None", seed: int | None = None) -> None:
        """Plan the circuit for a device, if one is needed. A `seed` replaces the settings' own."""
        if not self.task.needs_circuit:
            return
        from pace_pl.solver.planning import plan_circuit

        if seed is not None:
            self.task = replace(self.task, settings=replace(self.task.settings, seed=seed))
        self.circuit = plan_circuit(self.task, device, self.journal)

    def estimate(self) -> Estimate:
        """Check the circuit against the device, and price the run. Nothing is sent."""
        task, settings = self.task, self.task.settings
        if not task.needs_circuit:
            reason = (
                NO_CHOICES if settings.method == "qaoa" else "The exact method runs no circuit."
            )
            nothing = Resources("no circuit", 0, 0, 0, 0, 0)
            return Estimate("none", 0, 0, 0, False, 0.0, nothing, (reason,))
        try:
            return self.circuit.backend.estimate(self.circuit.loss.outline(), self.circuit.batches)
        except TooWideError as error:
            if settings.presolve:
                raise
            from pace_pl.islanding.presolve.reduce import presolve
            from pace_pl.solver.resources import formulation_of

            reduced = presolve(task.problem, level=settings.presolve_level)
            qubits = formulation_of(reduced, settings).qubits
            verdict = "which fits" if qubits <= error.limit else "which is still too many"
            advice = f"With --presolve it needs {qubits} qubits, {verdict}."
            raise TooWideError(f"{error} {advice}", error.qubits, error.limit) from error

    @cached_property
    def certificate(self) -> Certificate:
        """The MILP's verdict. Read it before paying, since it raises where no split exists."""
        if self.task.settings.certificate:
            self._await_repair()  # the MILP starts from repaired splits
        return certify(self.task, self.journal)

    def train(self, ledger: "Ledger | None") -> Training:
        """Train, and let deep ramps compete with the result where the settings ask for that."""
        from pace_pl.solver.linear_ramp import better_of

        circuit, journal = self.circuit, self.journal
        with journal.stage("training"):
            chosen = training = circuit.train(journal.progress, ledger)
        if layers := circuit.settings.ramp_layers:
            with journal.stage("ramps"):
                own = circuit.backend.pennylane_device(circuit.ansatz.qubits)
                chosen = better_of(training, self.formulation, layers, own, circuit.settings.seed)
        for note in chosen.notes:
            (journal.warn if chosen is training else journal.notes.append)(note)
        return chosen

    def sample(self, training: Training, ledger: "Ledger | None") -> "Samples":
        with self.journal.stage("sampling"):
            return self.circuit.sample([self.circuit.tape(training)], ledger)[0]

    @unwrap_errors()
    def run(self, ledger: "Ledger | None") -> Result:
        """Train, sample, repair, and check the best split."""
        certificate, journal = self.certificate, self.journal
        if not self.task.needs_circuit:
            return solve_without_circuit(self.task, certificate, journal)
        from pace_pl.solver.assess import judge

        circuit, formulation, settings = self.circuit, self.formulation, self.circuit.settings
        backend, account = circuit.backend, ledger or circuit.device.billing
        seconds_before = backend.device_seconds
        training = self.train(ledger)
        samples = self.sample(training, ledger)
        if (shots := round(samples.counts.sum())) < settings.shots:
            journal.notes.append(f"The device returned {shots:,} of {settings.shots:,} shots.")
            settings = replace(settings, shots=shots)
        journal.add_time("device", backend.device_seconds - seconds_before)
        self._await_repair()
        return judge(
            replace(self.task, settings=settings),
            formulation.indicators,
            samples,
            None,
            certificate,
            journal,
            layers=len(training.angles[0]),
            terms=formulation.terms,
            scale_mw=formulation.scale,
            device=backend.name,
            simulation=to_plain(backend.simulation),
            compiled=backend.compiled(circuit.tape(training)).to_dict(),
            jobs=account.record() if account else None,
            training=training,
        )
