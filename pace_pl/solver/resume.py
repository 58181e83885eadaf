"""Carrying on with an interrupted remote run, by replaying it against its ledger."""

from pathlib import Path
from typing import Any

from pace_pl.devices.device import PaceDevice
from pace_pl.devices.factory import reopen_backend
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.errors import InputError
from pace_pl.grid.model import Grid
from pace_pl.solver.certificate import certify
from pace_pl.solver.execution import run_circuit
from pace_pl.solver.journal import Journal, Progress
from pace_pl.solver.planning import plan_circuit
from pace_pl.solver.request import read_request
from pace_pl.solver.result import Result
from pace_pl.solver.stability import still_possible
from pace_pl.solver.task import prepare, resolve_settings


def resume(
    run: str | Path | None = None,
    *,
    retry_failed: bool = False,
    budget: float | None = None,
    optimizer: Any = None,
    progress: Progress | None = None,
) -> Result:
    """Attach to the jobs of an interrupted run and finish it, with the same optimiser state.

    It needs the service only for what the ledger lacks.

    Args:
        run: Its id or folder. It may be left out where only one is unfinished.
        retry_failed: Send again the circuits of jobs that failed.
        budget: Replaces the run's own, and covers what has been spent too.
        optimizer: The Optax object, if the run was given one.
        progress: As for `solve`.

    Returns:
        The Result that the unbroken run would have given.

    Example:
        >>> pace.resume("no-such-run")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        pace_pl.errors.InputError: No run matches 'no-such-run' in ...
    """
    return resume_with_grid(run, retry_failed, budget, optimizer, progress)[0]


def resume_with_grid(
    run: str | Path | None,
    retry_failed: bool,
    budget: float | None,
    optimizer: Any,
    progress: Progress | None,
) -> tuple[Result, Grid]:
    """`resume`, which also gives the grid that the ledger describes."""
    with Ledger.open(run, retry_failed=retry_failed, budget=budget) as ledger:
        if study := ledger.request.get("study"):
            raise InputError(
                f"Run {ledger.id} is part of a {study} study. Repeat the same `pace-pl study` "
                "command or call: it carries on, and pays for nothing twice."
            )
        if ledger.is_script:
            raise InputError(f"Run {ledger.id} is a script's own. To carry on, {ledger.advice()}.")
        problem, options = read_request(ledger.request)
        if options["optimizer"] == "custom":
            if optimizer is None:
                raise InputError(
                    f"Run {ledger.id} used an Optax object, which cannot be stored. Resume it in "
                    f"Python: pace_pl.resume({ledger.id!r}, optimizer=...)."
                )
            options = options | {"optimizer": optimizer}
            del options["learning_rate"]
        journal = Journal(progress)
        options = still_possible(problem, options, journal)
        task = prepare(problem, resolve_settings(options), journal)
        seed = task.settings.seed
        circuit = plan_circuit(task, PaceDevice(reopen_backend(ledger, seed), seed=seed), journal)
        result = run_circuit(task, circuit, certify(task, journal), journal, ledger)
        ledger.finish()
    return result, problem.grid
