"""Running a planned circuit: training and sampling, through a job ledger where there is one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.records import from_plain, to_plain
from pace_pl.simulator.wrapped_errors import unwrap_errors
from pace_pl.solver.assess import judge
from pace_pl.solver.certificate import Certificate
from pace_pl.solver.circuit import Circuit
from pace_pl.solver.journal import Journal
from pace_pl.solver.linear_ramp import better_of
from pace_pl.solver.records import Training
from pace_pl.solver.result import Result
from pace_pl.solver.task import Task
from pace_pl.solver.training import train_circuit


def trained_angles(circuit: Circuit, journal: Journal, ledger: Ledger | None) -> Training:
    """The training, from the ledger where it already holds it."""
    done, total = count(1), circuit.total_steps
    sample = partial(circuit.device.draw, shots=circuit.settings.shots, ledger=ledger)
    run = partial(
        train_circuit,
        circuit,
        sample,
        lambda: journal.progress("training", min(next(done), total), total),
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
    formulation, backend, settings = circuit.formulation, circuit.backend, circuit.settings
    book, seconds_before = ledger or circuit.device.billing, backend.device_seconds
    with journal.stage("training"):
        training = trained_angles(circuit, journal, ledger)
    chosen = training
    if settings.ramp_layers:
        with journal.stage("ramps"):
            simulator = backend.pennylane_device(formulation.qubits)
            chosen = better_of(
                training, formulation, settings.ramp_layers, simulator, settings.seed
            )
    for note in chosen.notes:
        (journal.warn if chosen is training else journal.notes.append)(note)
    training = chosen
    tape = circuit.tape(training)
    with journal.stage("sampling"):
        (samples,) = circuit.device.draw([tape], settings.shots, ledger)
    if (shots := round(samples.counts.sum())) < settings.shots:
        journal.notes.append(f"The device returned {shots:,} of {settings.shots:,} shots.")
        settings = replace(settings, shots=shots)
    journal.add_time("device", backend.device_seconds - seconds_before)
    before_repair()
    return judge(
        replace(task, settings=settings),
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
        jobs=book.record() if book else None,
        training=training,
    )
