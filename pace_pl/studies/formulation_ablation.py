"""The six formulations side by side: what each costs, and what it finds."""

from importlib.util import find_spec
from itertools import product
from typing import Any

import pandas as pd

from pace_pl.devices.backend import Backend
from pace_pl.devices.ledger import Ledger
from pace_pl.devices.resolve import open_backend
from pace_pl.records import to_plain
from pace_pl.settings import DEFAULT_FORMULATION, FORMULATIONS, check_setting
from pace_pl.solver.resources import count_resources
from pace_pl.solver.run import Progress
from pace_pl.studies import rows
from pace_pl.studies.cells import Cell, Study
from pace_pl.studies.inputs import axis, checked
from pace_pl.studies.reach import limited, sampling_seconds
from pace_pl.studies.spending import Confirm
from pace_pl.studies.words import APPROXIMATE, EXACT, NO_CIRCUIT, OUT_OF_REACH, PUBLISHED_CHIP

_SIZES = ("qubits", "terms", *rows.GATES)
_MEASURED = (*rows.OUTCOME, "gap", "seconds")
_TEXTS = ("compiled_for", "method_used", "status", "note")
_WORST_FIRST = (OUT_OF_REACH, NO_CIRCUIT, APPROXIMATE, EXACT)


def ablation(
    cases: Any,
    *,
    formulations: Any = None,
    seeds: Any = None,
    layers: int = 1,
    target: Any = None,
    cell_time: float = 10.0,
    device: Any = None,
    confirm: Confirm | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Solve each case in each formulation, once for each of `seeds` (by default 1, 2 and 3).

    A row holds the means over the seeds, and their standard deviations as `*_std`. The single
    runs are in `attrs["runs"]`. Gates are counted on `target`: by default the device's own chip,
    or else `ibm:fake_marrakesh` where the `ibm` extra is installed. Training and sampling may
    each take an estimated `cell_time` seconds. `options` are the settings of `solve`.
    """
    names = axis("formulations", formulations, "formulation", options, FORMULATIONS)
    seeds = axis("seeds", seeds, "seed", options, (1, 2, 3))
    layers = check_setting("layers", layers) or 1
    cell_time = checked("cell_time", cell_time, float, positive=True)
    study = Study("ablation", cases, options, ablation, confirm, progress, retry_failed)
    device = study.pin(device)
    compiler = _compiler(target, study, device)
    study.arguments = {"target": compiler.name, "cell_time": cell_time}

    for case, name in product(study.cases, names):
        counted: dict[Any, dict[str, Any]] = {}
        for seed in seeds:
            labels = {"formulation": name, "seed": seed}
            cell = study.add(
                case, labels, limited(device, cell_time), layers=layers, training_time=cell_time
            )
            if cell.is_alive:
                _count_gates(cell, compiler, counted)
                with cell.attempt():
                    sampling_seconds(cell.circuit, cell_time)
                    study.order(cell, cell.circuit.course.batches)
                    study.certify(cell.circuit.run)
    study.run(_solve)

    numbers = (*_SIZES, *_MEASURED, "optimum_mw", "fidelity")
    labels_of_runs = ("case", "formulation", "seed")
    runs = rows.as_table((cell.row for cell in study.cells), labels_of_runs, numbers, _TEXTS)
    table = _summarise(runs)
    table.attrs["runs"] = to_plain(runs.to_dict("records"))
    return study.finish(table)


def _compiler(target: Any, study: Study, device: Any) -> Backend:
    """The back end that counts the gates. Nothing is sent to it."""
    if target is None:
        has_chip = isinstance(device, str) and device.startswith("ibm:")
        stand_in = not (has_chip or study.is_remote) and find_spec("qiskit_ibm_runtime")
        target = PUBLISHED_CHIP if stand_in else device
    return open_backend(target, seed=1, chip_aware=study.settings.chip_aware)


def _count_gates(cell: Cell, compiler: Backend, counted: dict[Any, dict[str, Any]]) -> None:
    """Seeds share a circuit, and so a compilation, unless they find different separators."""
    formulation = cell.circuit.formulation
    if formulation.separators not in counted:
        layers = cell.circuit.course.layers
        counted[formulation.separators] = count_resources(formulation, compiler, layers)
    counts = counted[formulation.separators]
    cell.values |= rows.gate_columns(counts["compiled"])
    if "note" in counts:
        cell.notes.append(f"Not compiled: {counts['note'].rstrip('.')}.")


def _solve(cell: Cell, ledger: Ledger | None) -> None:
    result = cell.circuit.finish(ledger)
    cell.record_simulation(cell.circuit.backend)
    stages = ("presolve", "planning", "training", "sampling", "repair")
    cell.values |= rows.result_columns(result.to_dict())
    cell.values["seconds"] = sum(result.seconds.get(stage, 0.0) for stage in stages)


def _summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """One row for each case and formulation."""
    cells = runs.groupby(["case", "formulation"], sort=False)
    table = cells[list(_SIZES)].mean()
    is_default = table.index.get_level_values("formulation") == DEFAULT_FORMULATION
    defaults = table[is_default].droplevel("formulation")
    reference = defaults.where(defaults > 0).reindex(table.index.get_level_values("case"))
    table = table.join((table / reference.to_numpy()).add_suffix("_ratio"))
    table["runs"], table["feasible_runs"] = cells["seconds"].count(), cells["cut_mw"].count()
    for name in _MEASURED:
        table[name], table[f"{name}_std"] = cells[name].mean(), cells[name].std()
    table["optimum_mw"], table["fidelity"] = cells["optimum_mw"].max(), cells["fidelity"].min()
    for name in ("compiled_for", "method_used"):
        table[name] = cells[name].agg(lambda texts: " / ".join(filter(None, texts.unique())))
    table["status"] = cells["status"].agg(lambda found: min(found, key=_WORST_FIRST.index))
    table["note"] = cells["note"].agg(lambda notes: max(notes, key=len))
    return table.reset_index()
