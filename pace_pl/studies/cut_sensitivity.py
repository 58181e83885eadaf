"""The gradient of the expected cut in the branch weights, the penalty weights and the angles."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, product, tee
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pennylane as qml

from pace_pl.devices.ledger import Ledger
from pace_pl.encoding.formulation import Formulation
from pace_pl.qaoa.circuit import apply_gates, build_tape, gate_angles
from pace_pl.qaoa.shots import gate_shifts
from pace_pl.settings import DEFAULT_FORMULATION, check_setting
from pace_pl.simulator.circuit import Angles
from pace_pl.simulator.device import ExactDevice
from pace_pl.solver.run import Progress
from pace_pl.studies import rows
from pace_pl.studies.cells import Cell, Study
from pace_pl.studies.inputs import axis, checked
from pace_pl.studies.linear_model import LinearModel
from pace_pl.studies.planes import angle_names
from pace_pl.studies.spending import Confirm
from pace_pl.studies.surface import Surface, View

_LABELS = ("case", "formulation", "kind", "parameter")
_NUMBERS = ("value", "gradient", "direct", "through_circuit", "effect_mw", "expected_cut_mw")
_IDENTITY = ("index", "from_bus", "to_bus")
_TEXTS = ("unit", "element", "name", "status", "note")


def sensitivity(
    cases: Any,
    *,
    formulations: Any = None,
    layers: int | None = None,
    cell_time: float = 120.0,
    device: Any = None,
    confirm: Confirm | None = None,
    progress: Progress | None = None,
    retry_failed: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Train as `solve` does, and differentiate the expected cut of the circuit's raw shots.

    There is a row for each branch of the user's model, each penalty weight and each angle. Each
    derivative holds all else fixed: the other flows, the penalties, the scale of H, the angles
    and what presolve merged. `initial_angles` with `steps=0` skips the training. `options` are
    the settings of `solve`.
    """
    names = axis("formulations", formulations, "formulation", options, [DEFAULT_FORMULATION])
    view = View("energy", "normalised", checked("cell_time", cell_time, float, positive=True))
    study = Study("sensitivity", cases, options, sensitivity, confirm, progress, retry_failed)
    device = study.pin(device)
    study.arguments = {"cell_time": cell_time}
    defaults = {"layers": check_setting("layers", layers), "training_time": cell_time}

    plans = {}
    for case, name in product(study.cases, names):
        cell = study.add(case, {"formulation": name}, device, **defaults)
        if cell.is_alive:
            with cell.attempt():
                plans[cell] = _plan(study, cell, view)
    study.run(lambda cell, ledger: _differentiate(cell, *plans.pop(cell), ledger))
    found = (cell.row | row for cell in study.cells for row in cell.values.get("rows", [{}]))
    table = rows.as_table(found, _LABELS, _NUMBERS + _IDENTITY, _TEXTS)
    return study.finish(table.astype(dict.fromkeys(_IDENTITY, "Int64")))


def _plan(study: Study, cell: Cell, view: View) -> tuple[Surface, LinearModel]:
    surface, model = Surface(cell, view), LinearModel.of(cell.circuit.formulation)
    gates = gate_angles(model.circuit, np.ones((2, surface.layers)))
    circuits = 1 if surface.is_analytic else 1 + 2 * sum(part.size for part in gates)
    surface.require(circuits, f"{circuits:,} circuits")
    study.order(cell, cell.circuit.course.batches[:-1] + surface.value_batches(circuits))
    return surface, model


def _differentiate(cell: Cell, surface: Surface, model: LinearModel, ledger: Ledger | None) -> None:
    surface.begin(ledger)
    training = cell.circuit.train(ledger)
    cell.notes += training.notes
    circuit, angles = model.circuit, np.array(training.angles)
    cut = circuit.problem.working.weights @ model.edges
    gates = gate_angles(circuit, angles)
    if surface.is_analytic:
        means, by_gate = _by_autodiff(circuit, gates, cut, surface.device)
    else:
        cell.notes.append("The gradient is by parameter shift, two circuits a gate.")
        means, by_gate = _by_shifts(circuit, gates, cut, surface)

    # A gate's angle is 2·γ·coefficient / scale, or 2·β: what is left of the chain rule is linear.
    _, pull_back = jax.vjp(lambda schedule: gate_angles(circuit, schedule), jnp.asarray(angles))
    (by_angle,) = pull_back(by_gate)
    by_word = np.r_[0.0, 2 * angles[0] @ np.hstack(by_gate[:2]) / circuit.scale]
    found = list(_branch_rows(circuit, model.edges @ means, model.edges @ by_word))
    for name, (value, words) in model.penalties.items():
        found.append(_row("penalty", name, value, "MW", 0.0, words @ by_word))
    slopes = zip(angle_names(angles.shape[1]), angles.ravel(), np.ravel(by_angle), strict=True)
    found += [_row("angle", name, value, "rad", 0.0, slope) for name, value, slope in slopes]
    cell.values |= {"rows": found, "expected_cut_mw": float(cut @ means)}


def _by_autodiff(
    circuit: Formulation, gates: Angles, cut: np.ndarray, device: Any
) -> tuple[np.ndarray, Angles]:
    """The mean of each word, and the gradient of `cut @ means` in the angle of each gate."""
    words = [qml.Z(q) for q in range(circuit.qubits)]
    words += [qml.Z(a) @ qml.Z(b) for a, b in circuit.ising.edges.tolist()]

    @qml.qnode(device)
    def weighted(gates: Angles, weights: Any) -> Any:
        apply_gates(circuit, gates)
        return qml.expval(qml.Hamiltonian(weights, words))

    by_gate = jax.grad(weighted)(Angles(*map(jnp.asarray, gates)), cut[1:].tolist())
    if isinstance(device, ExactDevice):
        # One simulation gives every mean. It is by Autograd, as JAX would compile for each weight.
        means = qml.grad(partial(weighted, gates))(qml.numpy.array(cut[1:]))
    else:  # other simulators' adjoint methods do not differentiate an observable
        tape = build_tape(circuit, gates).copy(measurements=[qml.expval(word) for word in words])
        (means,) = qml.execute([tape], device)
    return np.r_[1.0, np.ravel(means)], Angles(*map(np.asarray, by_gate))


def _by_shifts(
    circuit: Formulation, gates: Angles, cut: np.ndarray, surface: Surface
) -> tuple[np.ndarray, Angles]:
    """The same from shots, by parameter shift."""
    places = [
        (part, layer, gate)
        for layer in range(surface.layers)
        for part, angles in enumerate(gates)
        for gate in range(angles.shape[1])
    ]
    to_send, to_weigh = tee(gate_shifts(circuit, gates, places))
    circuits = chain([gates], (shifted for _, shifted, _ in to_send))
    tapes = (build_tape(circuit, one) for one in circuits)

    def word_means(samples: Any) -> np.ndarray:
        spins = 1.0 - 2.0 * samples.bits
        pairs = spins[:, circuit.ising.edges].prod(axis=-1)
        return np.r_[1.0, samples.shares @ spins, samples.shares @ pairs]

    means = map(word_means, surface.sample_all(tapes, 1 + 2 * len(places)))
    centre, by_gate = next(means), Angles(*map(np.zeros_like, gates))
    for ((part, layer, gate), _, weight), mean in zip(to_weigh, means, strict=True):
        by_gate[part][layer, gate] += weight * (cut @ mean)
    return centre, by_gate


def _branch_rows(
    circuit: Formulation, direct: np.ndarray, through: np.ndarray
) -> Iterator[dict[str, Any]]:
    """Parallel branches share an edge, and a branch inside a merged node is never cut."""
    working = circuit.problem.working
    node = {bus: index for index, buses in enumerate(working.members) for bus in buses}
    slopes = dict(
        zip(map(tuple, working.edges.tolist()), zip(direct, through, strict=True), strict=True)
    )
    for branch in circuit.problem.grid.branches:
        pair = tuple(sorted((node[branch.from_bus], node[branch.to_bus])))
        label = f"{branch.element} {branch.index} ({branch.from_bus}–{branch.to_bus})"
        identity = {name: getattr(branch, name) for name in ("element", "name", *_IDENTITY)}
        yield _row("branch", label, branch.flow_mw, "MW", *slopes.get(pair, (0.0, 0.0))) | identity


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
