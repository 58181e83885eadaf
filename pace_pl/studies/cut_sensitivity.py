"""The gradient of the expected cut in the branch weights, the penalty weights and the angles."""

from collections.abc import Iterable
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pace_pl.algebra.polynomial import Polynomial
from pace_pl.checking import checked
from pace_pl.devices.factory import DeviceLike
from pace_pl.devices.jobs.billing import Confirm
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.encoding.formulation import Formulation
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.losses import lagrangian
from pace_pl.qaoa.shot_gradients import ParameterShift
from pace_pl.settings import DEFAULT_FORMULATION, check_setting
from pace_pl.solver.journal import Progress
from pace_pl.studies import columns
from pace_pl.studies.cells import Cell, Study
from pace_pl.studies.inputs import as_cases, axis
from pace_pl.studies.planes import angle_names
from pace_pl.studies.surface import CircuitSurface, CostOptions, all_exact
from pace_pl.studies.unused_options import NO_SHOTS, NO_SPLIT, warn_unused
from pace_pl.tracing import Array

_LABELS = ("case", "formulation", "kind", "parameter")
_NUMBERS = ("value", "gradient", "direct", "through_circuit", "effect_mw", "expected_cut_mw")
_IDENTITY = ("index", "from_bus", "to_bus")
_TEXTS = ("unit", "element", "name", "status", "note")


def sensitivity(
    cases: object,
    *,
    formulations: str | Iterable[str] | None = None,
    layers: int | None = None,
    cell_time: float = 120.0,
    device: DeviceLike = None,
    confirm: Confirm | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Train as `solve` does, and differentiate the expected cut of the circuit's raw shots.

        C = Σ_(i,j) w_ij · (1 - ⟨Σ_k Y[i,k]·Y[j,k]⟩)

    The gradient is by autodiff, or by parameter shift where the device has no analytic mode.

    - Each derivative holds all else fixed: the other flows, the penalty weights (although their
      defaults come from the flows), the scale of H, the angles, the separators and what presolve
      merged. It is not the response of the grid, where flows change together, nor that of a
      retrained circuit.
    - Parallel circuits have the same gradient, and effects in proportion to their flows. A branch
      inside a merged group is never cut, and has 0.
    - `validity_weight` moves every node's λ together, and its value is their mean.
    - C is the cut on valid strings. With three or more islands, or under one-hot, the X mixer also
      gives invalid ones, where C is only the algebraic term of H, and `direct` can leave 0 to 1.
      With `mixer="valid"` every string is valid.
    - Repair is not differentiable, and plays no part.

    Args:
        cases: One, a list, or a mapping from labels. Each is a Problem or a case's name.
        formulations: The default is `e2-lagrangian`.
        layers: As for `solve`.
        cell_time: The estimated seconds allowed for each stage of a cell.
        device: As for `solve`.
        confirm: As for `solve`. It is asked once, for the whole study.
        progress: As for `solve`.
        retry_failed: Send again the jobs that failed in an earlier run of this study.
        **options: The options of `solve`. `initial_angles` with `steps=0` skips the training.

    Returns:
        A row for each branch of your model, each penalty weight that is in H, and each angle.

        - `kind`, `parameter`, `value`, `unit`: what is varied. A branch also has `element`,
          `index`, `name`, `from_bus` and `to_bus`.
        - `gradient`: MW of cut for each `unit`; the sum of the next two.
        - `direct`: the probability that the branch is cut.
        - `through_circuit`: what the weight does by changing H, and so the shots.
        - `effect_mw`: `value × gradient`. A rise of 1% moves C by a hundredth of this.
        - `expected_cut_mw`, `layers`: C, and the depth of the circuit.

    Example:
        >>> table = pace.studies.sensitivity("case9", initial_angles=[[0.0], [0.0]], steps=0)
        >>> table.query("kind == 'branch'")["direct"].round(6).unique().tolist()  # coin tosses
        [0.5]
    """
    names = axis("formulations", formulations, "formulation", options, [DEFAULT_FORMULATION])
    cost_options = CostOptions(
        "energy", "normalised", checked("cell_time", cell_time, float, positive=True)
    )
    study = Study(
        "sensitivity", as_cases(cases), options, sensitivity, confirm, progress, retry_failed
    )
    device = study.pin(device)
    study.arguments = {"cell_time": cell_time}
    defaults = {"layers": check_setting("layers", layers), "training_time": cell_time}

    plans = {}
    for case, name in product(study.cases, names):
        cell = study.add(case, {"formulation": name}, device, **defaults)
        if cell.can_run:
            with cell.attempt():
                plans[cell] = _plan(study, cell, cost_options)
    is_exact = study.settings.train == "local" and all_exact(plans.values())
    warn_unused("sensitivity", options, NO_SPLIT, NO_SHOTS if is_exact else {})
    study.run(lambda cell, ledger: _differentiate(cell, plans.pop(cell), ledger))
    found = (cell.row | row for cell in study.cells for row in cell.values.get("rows", [{}]))
    table = columns.as_table(found, _LABELS, (*_NUMBERS, *_IDENTITY, "layers"), _TEXTS)
    return study.finish(table.astype(dict.fromkeys(_IDENTITY, "Int64")))


def _plan(study: Study, cell: Cell, cost_options: CostOptions) -> CircuitSurface:
    surface, formulation = CircuitSurface(cell, cost_options), cell.solve.formulation
    circuits = 1
    if not surface.is_analytic:
        # Every pair that some weight could couple has a gate, even if its coefficient is 0.
        terms = (term for _, term in _penalties(formulation).values())
        widest = sum(terms, formulation.polynomial) + formulation.indicators.cut(
            1 + formulation.indicators.weights
        )
        gates = len(widest.ising.basis) - 1 + cell.circuit.ansatz.layout.sites
        circuits += 2 * cell.circuit.ansatz.layers * gates
    surface.require(circuits, f"{circuits:,} circuits")
    study.add_price(cell, cell.circuit.batches[:-1] + surface.value_batches(circuits))
    return surface


def _penalties(formulation: Formulation) -> dict[str, tuple[float, Polynomial]]:
    """Return the weight and the term of each penalty in H.

    Each node has a validity weight of its own. They move together, and their mean is given.
    """
    y, weight = formulation.indicators, formulation.penalties
    found = {
        "coherency_weight": (float(weight.coherency), y.coherency()),
        "neighbour_weight": (float(weight.neighbours), y.neighbours()),
    }
    if formulation.mixer == "x":
        found["validity_weight"] = (float(weight.validity[y.encoded].mean()), y.validity())
    if formulation.uses_slack:
        found["slack_weight"] = (float(weight.slack), y.slack())
    return {name: pair for name, pair in found.items() if pair[1].ising.terms}


def _differentiate(cell: Cell, surface: CircuitSurface, ledger: Ledger | None) -> None:
    surface.begin(ledger)
    training = cell.circuit.train(cell.journal.progress, ledger)
    cell.notes += training.notes
    formulation, angles = cell.solve.formulation, np.array(training.angles)
    y, penalties = formulation.indicators, _penalties(formulation)
    estimator = surface.estimator
    if not surface.is_analytic:
        cell.notes.append("The gradient is by parameter shift, two circuits a gate.")
        estimator = ParameterShift(surface.sample_all, cell.settings.shots).replace(by_layer=True)

    def expected_cut(in_cut: Array, in_phase: Array, in_penalties: Array, angles: Array) -> Array:
        """Return C after changes in MW to the flows in C, those in H, and the penalty weights."""
        phase = formulation.polynomial + y.cut(in_phase)
        phase += sum(
            by * term for by, (_, term) in zip(in_penalties, penalties.values(), strict=True)
        )
        ansatz = QAOA(phase / formulation.scale, angles.shape[1], mixer=cell.circuit.ansatz.mixer)
        ansatz = ansatz.with_fields(training.fields) if training.fields else ansatz
        loss = lagrangian(ansatz, cost=y.cut() + y.cut(in_cut))
        return loss.with_estimator(estimator)(angles)[0]

    both = jax.value_and_grad(expected_cut, argnums=(0, 1, 2, 3))
    unchanged = jnp.zeros(len(y.weights))
    cut, slopes = (jax.jit(both) if surface.is_analytic else both)(
        unchanged, unchanged, jnp.zeros(len(penalties)), angles
    )
    direct, through, by_penalty, by_angle = (np.ravel(part).tolist() for part in slopes)
    found = []
    for branch, *parts in zip(formulation.problem.grid.branches, direct, through, strict=True):
        label = f"{branch.element} {branch.index} ({branch.from_bus}–{branch.to_bus})"
        identity = {name: getattr(branch, name) for name in ("element", "name", *_IDENTITY)}
        found.append(_row("branch", label, branch.flow_mw, "MW", *parts) | identity)
    for (name, (value, _)), slope in zip(penalties.items(), by_penalty, strict=True):
        found.append(_row("penalty", name, value, "MW", 0.0, slope))
    for name, value, slope in zip(angle_names(angles.shape[1]), angles.flat, by_angle, strict=True):
        found.append(_row("angle", name, value, "rad", 0.0, slope))
    cell.values |= {"rows": found, "expected_cut_mw": float(cut), "layers": angles.shape[1]}


def _row(
    kind: str, parameter: str, value: float, unit: str, direct: float, through: float
) -> dict[str, Any]:
    return {
        "kind": kind,
        "parameter": parameter,
        "value": value,
        "unit": unit,
        "gradient": direct + through,
        "direct": direct,
        "through_circuit": through,
        "effect_mw": value * (direct + through),
    }
