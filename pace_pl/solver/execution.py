"""Running a planned circuit: training and sampling, through a job ledger where there is one."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import count

from pace_pl.devices.budget import authorise
from pace_pl.devices.estimate import Estimate
from pace_pl.devices.ledger import Ledger
from pace_pl.qaoa.history import Training
from pace_pl.records import from_plain, to_plain
from pace_pl.simulator.wrapped_errors import unwrap_errors
from pace_pl.solver.assessment import judge
from pace_pl.solver.certificate import Certificate
from pace_pl.solver.circuit import Circuit
from pace_pl.solver.course import train_circuit
from pace_pl.solver.journal import Journal
from pace_pl.solver.request import write_request
from pace_pl.solver.result import Result
from pace_pl.solver.task import Task


def open_ledger(
    task: Task, circuit: Circuit, plan: Estimate, confirm: Callable[[Estimate], bool] | None
) -> AbstractContextManager[Ledger | None]:
    """Get leave to spend, and start the record of jobs. A local device needs neither."""
    if not circuit.backend.remote:
        return nullcontext()
    allowance = authorise(plan, budget=circuit.settings.budget, confirm=confirm)
    request = write_request(task.original, circuit.settings)
    return Ledger.create(request, device=circuit.backend.name, allowance=allowance)


def trained_angles(circuit: Circuit, journal: Journal, ledger: Ledger | None) -> Training:
    """The training, from the ledger where it already holds it."""
    done, total = count(1), circuit.total_steps
    sample = partial(circuit.backend.sample, shots=circuit.settings.shots, ledger=ledger)
    run = partial(
        train_circuit, circuit, sample, lambda: journal.progress("training", next(done), total)
    )
    if ledger is None or circuit.settings.train != "local":
        return run()  # on a resume, the ledger replays each batch into the same loops
    return from_plain(Training, ledger.remember("training", lambda: to_plain(run())))


@unwrap_errors()
def run_circuit(
    task: Task,
    circuit: Circuit,
    certificate: Certificate,
    journal: Journal,
    ledger: Ledger | None,
    before_repair: Callable[[], None] = lambda: None,
) -> Result:
    """Train, sample, and judge the samples."""
    formulation, backend = circuit.formulation, circuit.backend
    with journal.stage("training"):
        training = trained_angles(circuit, journal, ledger)
    for note in training.notes:
        journal.warn(note)
    tape = circuit.tape(training)
    with journal.stage("sampling"):
        (samples,) = backend.sample([tape], circuit.settings.shots, ledger=ledger)
    journal.add_time("device", backend.device_seconds)
    before_repair()
    return judge(
        replace(task, settings=circuit.settings),
        formulation.indicators,
        samples,
        certificate,
        journal,
        layers=len(training.angles[0]),
        terms=formulation.terms,
        scale_mw=formulation.scale,
        device=backend.name,
        simulation=to_plain(backend.simulation),
        compiled=backend.compiled(tape).to_dict(),
        jobs=ledger and {"run": ledger.id, "ids": [*ledger.job_ids], "usd": ledger.spent_usd},
        training=training,
    )
