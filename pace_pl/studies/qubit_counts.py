"""The qubits, terms and gates of each formulation, across grids."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from pace_pl.encoding.formulation import Formulation
from pace_pl.islanding.problem import Problem
from pace_pl.settings import FORMULATIONS, OPTIONS, Settings
from pace_pl.solver.journal import Journal, Progress
from pace_pl.solver.prepared import PreparedSolve
from pace_pl.solver.resources import count_resources, formulation_of
from pace_pl.solver.task import prepare, resolve_settings
from pace_pl.studies import columns
from pace_pl.studies.inputs import as_cases, axis, check_names, standard_cases, with_defaults
from pace_pl.studies.manifest import with_manifest
from pace_pl.studies.names import PUBLISHED_CHIP_QUBITS
from pace_pl.studies.unused_options import warn_unused

if TYPE_CHECKING:
    from pace_pl.devices.factory import DeviceLike

_LABELS = ("case", "buses", "islands", "free_nodes", "formulation", "qubits", "qubit_limit", "fits")
_SHAPE_THE_CIRCUIT = (
    *("preset", "seed", "presolve", "presolve_level", "mixer", "separators"),
    *("validity_weight", "coherency_weight", "neighbour_weight", "slack_weight"),
)
_FOR_GATES = ("layers", "chip_aware")


def resources(
    cases: object = None,
    *,
    formulations: str | Iterable[str] | None = None,
    device: "DeviceLike" = None,
    progress: Progress | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Count the qubits of each case in each formulation, to see what fits on a chip.

    Args:
        cases: One, a list, or a mapping from labels. Each is a Problem or a case's name. The
            default is the eleven built-in grids of 9 to 300 buses.
        formulations: The default is all six.
        device: Also count its gates, at depth `layers`. Nothing is sent to it.
        progress: As for `solve`.
        **options: The options of `solve`. `presolve=True` shows what that saves.

    Returns:
        A row for each case and formulation, with `qubits`, `terms` and `fits`, which compares the
        qubits with the device's, or else with 156.

    Example:
        >>> table = pace.studies.resources(["case9", "case14"], formulations="e2-lagrangian")
        >>> table[["case", "qubits", "fits"]].values.tolist()
        [['case9', 6, True], ['case14', 9, True]]
    """
    names = axis("formulations", formulations, "formulation", options, FORMULATIONS)
    check_names(options, ("cases", "formulations", "device", "progress"))
    settings = resolve_settings(with_defaults(options, layers=1))
    used = {*_SHAPE_THE_CIRCUIT, *["ramp_layers"] * settings.separators}
    unused = {"the study only counts qubits and gates": OPTIONS.keys() - used - set(_FOR_GATES)}
    if device is None:
        unused["only a device has gates to count"] = set(_FOR_GATES)
    warn_unused("resources", options, unused)
    backend = None
    if device is not None:
        from pace_pl.devices.factory import open_backend

        backend = open_backend(device, seed=settings.seed, chip_aware=settings.chip_aware)
    limit = (backend and backend.max_qubits) or PUBLISHED_CHIP_QUBITS
    studied = as_cases(standard_cases() if cases is None else cases)

    found = []
    for done, case in enumerate(studied):
        if progress:
            progress("resources", done, len(studied))
        problem = prepare(case.problem, settings, Journal()).problem
        for name in names:
            separators = settings.separators and name.startswith("e2")
            own = replace(settings, formulation=name, separators=separators, presolve=False)
            formulation = _formulate(problem, own)
            counts = count_resources(formulation, backend, settings.layers or 1)
            row = {
                "case": case.label,
                "buses": len(problem.grid.buses),
                "islands": problem.islands,
                "free_nodes": len(problem.working.free),
                "formulation": name,
                "qubit_limit": limit,
                "fits": counts["qubits"] <= limit,
            }
            found.append(row | counts | columns.gate_columns(counts.get("compiled")))
    gates, chip = (columns.GATES, ("compiled_for",)) if backend else ((), ())
    return with_manifest(
        columns.as_table(found, _LABELS, ("terms", *gates), (*chip, "note")),
        "resources",
        studied,
        devices=[backend.name] if backend else [],
        arguments={},
        settings=settings.to_dict() | {"formulation": names},
        seeds=[settings.seed],
    )


def _formulate(problem: Problem, settings: Settings) -> Formulation:
    """Return the formulation. Only separators need a simulator, as they come from samples."""
    if settings.separators:
        solve = PreparedSolve(problem, replace(settings, method="qaoa"), Journal())
        solve.plan("pace.exact")
        if solve.task.needs_circuit:
            return solve.formulation
    return formulation_of(problem, settings)
