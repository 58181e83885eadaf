"""`solve`: problem, formulation, angles, samples, splits, result."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pace_pl.islanding.problem import Problem
from pace_pl.solver.run import NO_CHOICES, Progress, Run, resolve_settings

if TYPE_CHECKING:
    from pace_pl.devices.backend import Estimate
    from pace_pl.solver.result import Result


def solve(
    problem: Problem,
    *,
    device: Any = None,
    confirm: "Callable[[Estimate], bool] | None" = None,
    progress: Progress | None = None,
    **options: Any,
) -> "Result":
    """Split the grid. docs/solving.md lists the `options`.

    `device` is a string or a PennyLane device; the default is $PACE_DEVICE, or else `pace.exact`.
    A paid device needs a `budget`, or a `confirm` that is shown the estimate and returns True.
    `progress(stage, done, total)` is called as the work advances.

    Raises InfeasibleError where it is proven that no split meets the rules.
    """
    run = Run(problem, resolve_settings(options), progress)
    if not run.needs_circuit:
        return run.finish_without_circuit()

    run.precompile_repair()
    from pace_pl.solver.circuit_run import CircuitRun

    circuit = CircuitRun(run, device)
    plan = circuit.estimate()
    run.certify()  # before anything is paid for; training and repair never see its answer
    with circuit.open_ledger(plan, confirm) as ledger:
        result = circuit.finish(ledger)
        if ledger:
            ledger.finish()
    return result


def estimate(problem: Problem, *, device: Any = None, **options: Any) -> "Estimate":
    """Check what `solve` would send to `device`, and price it. Nothing is sent."""
    from pace_pl.devices.backend import Estimate, Resources
    from pace_pl.solver.circuit_run import CircuitRun

    run = Run(problem, resolve_settings(options))
    if run.needs_circuit:
        return CircuitRun(run, device).estimate()
    reason = NO_CHOICES if run.settings.method == "qaoa" else "The exact method runs no circuit."
    return Estimate("none", 0, 0, 0, False, 0.0, Resources("no circuit", 0, 0, 0, 0, 0), (reason,))
