"""`solve`, as a chain of stages: task, circuit, certificate, training, shots, Result."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pace_pl.devices.estimate import Estimate, Resources
from pace_pl.islanding.problem import Problem
from pace_pl.islanding.repair.precompile import precompile_repair
from pace_pl.solver.certificate import certify
from pace_pl.solver.conclusion import solve_without_circuit
from pace_pl.solver.journal import Journal, Progress
from pace_pl.solver.result import Result
from pace_pl.solver.task import NO_CHOICES, prepare, resolve_settings


def solve(
    problem: Problem,
    *,
    device: Any = None,
    confirm: Callable[[Estimate], bool] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Split the grid: formulate, train, sample, repair, and check each island.

    Args:
        problem: The grid, its groups and its rules.
        device: A string or a PennyLane device. The default is $PACE_DEVICE, or else `pace.exact`.
        confirm: Is shown the estimate of a paid run, and returns True to go on. A paid device
            needs this or a `budget`, unless it is a `pace.device`, which has its own.
        progress: Is called as `progress(stage, done, total)`.
        **options: The settings that `pace-pl solve --help` lists, such as `time_limit=10`.

    Returns:
        The best split, with its gap, its rates and a random control.

    Raises:
        InfeasibleError: Where it is proven that no split meets the rules.

    Example:
        >>> result = pace.solve(pace.Problem(pace.load_grid("case14")), layers=1, seed=1)
        >>> round(result.cut_mw, 1), result.gap
        (88.2, 0.0)
    """
    journal = Journal(progress)
    task = prepare(problem, resolve_settings(options), journal)
    if not task.needs_circuit:
        return solve_without_circuit(task, journal)

    await_repair = precompile_repair(task.problem.working)
    from pace_pl.devices.jobs.billing import BillingSession
    from pace_pl.solver.execution import run_circuit
    from pace_pl.solver.planning import price
    from pace_pl.solver.repeats import plan_once
    from pace_pl.solver.request import write_request

    circuit, earlier = plan_once(task, device, journal, any_seed=options.get("seed") is None)
    plan = price(task, circuit)
    if task.settings.certificate:
        await_repair()  # the MILP starts from repaired splits
    certificate = certify(task, journal)  # before anything is paid for
    # The approval covers the whole solve, so it covers the failed jobs of an earlier run too.
    billing = BillingSession(circuit.settings.budget, confirm, retry_failed=earlier is not None)
    request = partial(write_request, task.original, circuit.settings)
    billing.add("solve", plan, circuit.device, request=request, earlier=earlier)
    billing.approve()
    with billing.ledger("solve") as ledger:
        result = run_circuit(task, circuit, certificate, journal, ledger, await_repair)
        billing.finish()
    return result


def estimate(problem: Problem, *, device: Any = None, **options: Any) -> Estimate:
    """Check what `solve` would send to `device`, and price it. Nothing is sent.

    Args:
        problem: As for `solve`.
        device: As for `solve`.
        **options: As for `solve`.

    Returns:
        The tasks, circuits and shots, the most that they can cost, and the compiled circuit's size.

    Example:
        >>> plan = pace.estimate(pace.Problem(pace.load_grid("case14")), layers=1, shots=500)
        >>> plan.shots, plan.paid, plan.compiled.qubits
        (500, False, 9)
    """
    journal = Journal()
    task = prepare(problem, resolve_settings(options), journal)
    if task.needs_circuit:
        from pace_pl.solver.planning import price
        from pace_pl.solver.repeats import plan_once

        circuit, _ = plan_once(task, device, journal, any_seed=options.get("seed") is None)
        return price(task, circuit)
    reason = NO_CHOICES if task.settings.method == "qaoa" else "The exact method runs no circuit."
    return Estimate("none", 0, 0, 0, False, 0.0, Resources("no circuit", 0, 0, 0, 0, 0), (reason,))
