"""`solve` and `estimate`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from pace_pl.devices.estimate import Estimate
from pace_pl.islanding.problem import Problem
from pace_pl.solver.journal import Journal, Progress
from pace_pl.solver.prepared import PreparedSolve
from pace_pl.solver.result import Result
from pace_pl.solver.task import resolve_settings

if TYPE_CHECKING:
    from pennylane.devices import Device


def solve(
    problem: Problem,
    *,
    device: "str | Device | None" = None,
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
    prepared = PreparedSolve(problem, resolve_settings(options), Journal(progress))
    if not prepared.task.needs_circuit:
        return prepared.run(None)

    prepared.precompile()
    from pace_pl.devices.jobs.billing import BillingSession
    from pace_pl.solver.request import write_request
    from pace_pl.solver.resume import plan_or_continue

    earlier = plan_or_continue(prepared, device, any_seed=options.get("seed") is None)
    circuit, price = prepared.circuit, prepared.estimate()
    _ = prepared.certificate  # if no split exists, this says so before anything is paid for
    # The approval covers the whole solve, so it covers the failed jobs of an earlier run too.
    billing = BillingSession(circuit.settings.budget, confirm, retry_failed=earlier is not None)
    request = partial(write_request, problem, circuit.settings)
    billing.add("solve", price, circuit.device, request=request, earlier=earlier)
    billing.approve()
    with billing.ledger("solve") as ledger:
        result = prepared.run(ledger)
        billing.finish()
    return result


def estimate(problem: Problem, *, device: "str | Device | None" = None, **options: Any) -> Estimate:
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
    prepared = PreparedSolve(problem, resolve_settings(options), Journal())
    if prepared.task.needs_circuit:
        from pace_pl.solver.resume import plan_or_continue

        plan_or_continue(prepared, device, any_seed=options.get("seed") is None)
    return prepared.estimate()
