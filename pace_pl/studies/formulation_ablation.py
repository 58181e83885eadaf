"""The six formulations side by side: what each costs, and what it finds."""

from collections.abc import Iterable
from importlib.util import find_spec
from itertools import product
from typing import Any

import pandas as pd

from pace_pl.checking import checked
from pace_pl.devices.backends.protocol import Backend
from pace_pl.devices.factory import DeviceLike, open_backend
from pace_pl.devices.jobs.billing import Confirm
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.records import to_plain
from pace_pl.settings import DEFAULT_FORMULATION, FORMULATIONS
from pace_pl.solver.journal import Progress
from pace_pl.solver.resources import count_resources
from pace_pl.studies import columns
from pace_pl.studies.cells import Cell, Study
from pace_pl.studies.inputs import as_cases, axis
from pace_pl.studies.names import APPROXIMATE, EXACT, NO_CIRCUIT, OUT_OF_REACH, PUBLISHED_CHIP
from pace_pl.studies.time_limits import sampling_seconds
from pace_pl.studies.unused_options import FAULT, warn_unused

_SIZES = ("qubits", "terms", *columns.GATES)
_MEASURED = (*columns.OUTCOME, "gap", "shed_mw", "seconds")
_TEXTS = ("compiled_for", "method_used", "status", "note")
_WORST_FIRST = (OUT_OF_REACH, NO_CIRCUIT, APPROXIMATE, EXACT)


def ablation(
    cases: object,
    *,
    formulations: str | Iterable[str] | None = None,
    seeds: int | Iterable[int] | None = None,
    layers: int | None = None,
    target: DeviceLike = None,
    cell_time: float = 10.0,
    device: DeviceLike = None,
    confirm: Confirm | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Solve each case in each formulation, to see what each costs and what it finds.

    Where exact samples would take more than `cell_time`, `pace.exact` uses a matrix product state
    and the cell is `approximate`. Its `fidelity` then says how far to trust the raw rates.

    Args:
        cases: One, a list, or a mapping from labels. Each is a Problem or a case's name.
        formulations: The default is all six.
        seeds: Each is one `solve`. The default is 1, 2 and 3.
        layers: The same for all, so that gates compare. The default is 1; with `max_layers`,
            `grow` or `initial_angles` the solver chooses instead.
        target: What the gates are counted on; nothing is sent to it. The default is the device's
            own chip, or else `ibm:fake_marrakesh`, or logical gates without the `ibm` extra. A
            circuit that is wider than it, or has over 5,000 terms, has no gate count.
        cell_time: The estimated seconds allowed for training, and again for sampling.
        device: As for `solve`.
        confirm: As for `solve`. It is asked once, for the whole study.
        progress: As for `solve`.
        retry_failed: Send again the jobs that failed in an earlier run of this study.
        **options: The options of `solve`.

    Returns:
        A row for each case and formulation, with the means over the seeds and their standard
        deviations as `*_std`. The single runs are in `attrs["runs"]`.

        - `qubits`, `terms`, `depth`, `two_qubit_gates`, `gates`: each also as `*_ratio` to
          `e2-lagrangian`.
        - `raw_feasible_rate`, `raw_optimal_rate`, `feasible_rate`, `optimal_rate`, `cut_mw`:
          before repair and after; each also as `control_*`, for random bits through that repair.
        - `gap`, `optimum_mw`: of the best cut, against the MILP.
        - `shed_mw`: the load that its islands must shed, with `check`.
        - `seconds`: from presolve to repair, without the certificate, control and gate count.
        - `runs`, `feasible_runs`: `cut_mw` and `gap` are means over the feasible runs.
        - `method_used`, `fidelity`: the simulator's method, and its least estimated fidelity.

    Example:
        >>> table = pace.studies.ablation(
        ...     "case9", formulations="e2-lagrangian", seeds=1, steps=0, target="pace.exact"
        ... )
        >>> table[["case", "feasible_runs", "status"]].values.tolist()
        [['case9', 1, 'exact']]
    """
    names = axis("formulations", formulations, "formulation", options, FORMULATIONS)
    seeds = axis("seeds", seeds, "seed", options, (1, 2, 3))
    cell_time = checked("cell_time", cell_time, float, positive=True)
    study = Study("ablation", as_cases(cases), options, ablation, confirm, progress, retry_failed)
    device = study.pin(device)
    compiler = _compiler(target, study, device)
    study.arguments = {"target": compiler.name, "cell_time": cell_time}
    unused: dict[str, tuple[str, ...]] = {"the table has no margins": ("count_offline",)}
    if not study.settings.require_passing:
        unused["only require_passing would use it"] = ("candidates", *FAULT)
    if not study.settings.check:
        unused["a study checks no islands unless you give check=True"] = ("max_shed",)
    warn_unused("ablation", options, unused)
    defaults = {"layers": study.depth(layers), "training_time": cell_time}

    for case, name, seed in product(study.cases, names, seeds):
        cell = study.add(case, {"formulation": name, "seed": seed}, device, **defaults)
        if cell.can_run:
            cell.values["layers"] = cell.circuit.ansatz.layers
            with cell.attempt():
                sampling_seconds(cell.circuit, cell_time)
                study.add_price(cell, cell.circuit.batches)
                study.certificate(cell)
    study.run(_solve)
    _count_gates(study.cells, compiler)

    numbers = ("layers", *_SIZES, *_MEASURED, "optimum_mw", "fidelity")
    labels_of_runs = ("case", "formulation", "seed")
    runs = columns.as_table((cell.row for cell in study.cells), labels_of_runs, numbers, _TEXTS)
    table = _summarise(runs)
    table.attrs["runs"] = to_plain(runs.to_dict("records"))
    return study.finish(table)


def _compiler(target: DeviceLike, study: Study, device: DeviceLike) -> Backend:
    """Return the back end that counts the gates. Nothing is sent to it."""
    if target is None:
        has_chip = isinstance(device, str) and device.startswith("ibm:")
        stand_in = not (has_chip or study.is_remote) and find_spec("qiskit_ibm_runtime")
        target = PUBLISHED_CHIP if stand_in else device
    return open_backend(target, seed=1, chip_aware=study.settings.chip_aware)


def _count_gates(cells: list[Cell], compiler: Backend) -> None:
    """Add the gate counts. Seeds that end with the same circuit share one compilation."""
    counted = {}
    for cell in (cell for cell in cells if "layers" in cell.values):
        formulation, layers = cell.solve.formulation, cell.values["layers"]
        circuit = (cell.case, formulation.name, formulation.separators, layers)
        if circuit not in counted:
            counted[circuit] = count_resources(formulation, compiler, layers)
        cell.values |= columns.gate_columns(counted[circuit]["compiled"])
        if reason := counted[circuit].get("note"):
            cell.notes.append(f"Not compiled: {reason[0].lower()}{reason[1:].rstrip('.')}.")


def _solve(cell: Cell, ledger: Ledger | None) -> None:
    result = cell.solve.run(ledger)
    cell.record_simulation(cell.circuit.backend)
    stages = ("presolve", "planning", "training", "sampling", "repair")
    cell.values |= columns.result_columns(result.to_dict()) | {"layers": result.layers}
    cell.values["seconds"] = sum(result.seconds.get(stage, 0.0) for stage in stages)


def _summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each case and formulation."""
    cells = runs.groupby(["case", "formulation"], sort=False)
    table = cells[list(_SIZES)].mean()
    is_default = table.index.get_level_values("formulation") == DEFAULT_FORMULATION
    defaults = table[is_default].droplevel("formulation")
    reference = defaults.where(defaults > 0).reindex(table.index.get_level_values("case"))
    table = table.join((table / reference.to_numpy()).add_suffix("_ratio"))
    table.insert(0, "layers", cells["layers"].mean())
    table["runs"], table["feasible_runs"] = cells["seconds"].count(), cells["cut_mw"].count()
    for name in _MEASURED:
        table[name], table[f"{name}_std"] = cells[name].mean(), cells[name].std()
    table["optimum_mw"], table["fidelity"] = cells["optimum_mw"].max(), cells["fidelity"].min()
    for name in ("compiled_for", "method_used"):
        table[name] = cells[name].agg(lambda texts: " / ".join(filter(None, texts.unique())))
    table["status"] = cells["status"].agg(lambda found: min(found, key=_WORST_FIRST.index))
    table["note"] = cells["note"].agg(lambda notes: max(notes, key=len))
    return table.reset_index()
