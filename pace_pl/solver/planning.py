"""Planning: from a task and a device to a circuit with every open setting filled in."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pace_pl.devices.device import PaceDevice
from pace_pl.devices.estimate import Estimate
from pace_pl.devices.factory import DEFAULT, as_device
from pace_pl.encoding.separators import Separator
from pace_pl.errors import TooWideError
from pace_pl.qaoa.estimator_choice import QUICK_STEP_SECONDS, Planner
from pace_pl.qaoa.losses import analytic_device
from pace_pl.settings import Settings
from pace_pl.simulator.device import ExactDevice
from pace_pl.solver.circuit import Circuit
from pace_pl.solver.journal import Journal
from pace_pl.solver.linear_ramp import deep_shots
from pace_pl.solver.loops import optimizer_of
from pace_pl.solver.objective import objective_of
from pace_pl.solver.resources import formulation_of
from pace_pl.solver.separators import find_separators, one_layer_shots
from pace_pl.solver.task import Task

# A depth is a default only if a step is quick, and the final sampling takes no more than this.
_QUICK_SAMPLING_SECONDS = 20.0
_DEFAULT_LAYERS = 2
_GROWN_LAYERS = 8


def plan_circuit(task: Task, device: Any, journal: Journal) -> Circuit:
    settings, build = task.settings, partial(formulation_of, task.problem, task.settings)
    opened, simulator = open_devices(device, settings, build().qubits)
    own = opened.backend.pennylane_device(build().qubits)
    if not isinstance(own, ExactDevice):  # noise would take more than depth gives
        settings = replace(settings, ramp_layers=0)
    with journal.stage("planning"):
        separators: Sequence[Separator] = ()
        if settings.separators:
            shallow = own if _trains(own) else ExactDevice(seed=settings.seed)
            separators = find_separators(build, partial(one_layer_shots, shallow))
            if depth := settings.ramp_layers // 2:
                draw = partial(deep_shots, depth, settings.seed)
                separators = find_separators(build, draw, separators, repeats=True)
        formulation = build(separators)
        objective = objective_of(formulation, settings, simulator)
        return filled_in(Circuit(objective, settings, opened, simulator, formulation))


def open_devices(device: Any, settings: Settings, qubits: int) -> tuple[PaceDevice, Any]:
    """The device, and the simulator to train on: under the user's limits, if they set any."""
    switches = {"chip_aware": settings.chip_aware, "mitigate": settings.mitigate}
    opened = as_device(device, seed=settings.seed, **switches)
    if not _trains(opened.backend.pennylane_device(qubits)):
        return opened, analytic_device(DEFAULT, qubits)
    return opened, analytic_device(
        opened.name if isinstance(device, str | None) else device, qubits
    )


def _trains(device: Any) -> bool:
    return isinstance(device, ExactDevice) and device.method != "mps"


def filled_in(circuit: Circuit) -> Circuit:
    """The circuit at its depth, with its numbers of steps and starts."""
    settings, loss = circuit.settings, circuit.objective.loss
    optimizer_of(settings)  # a bad one fails here, early
    local, layers = settings.train == "local", settings.layers
    if settings.initial_angles is not None and not (layers or settings.grow):
        given = len(settings.initial_angles[0])
        layers = min(given, settings.max_layers or given)
    layers = layers or _default_layers(circuit)
    steps = settings.steps if settings.steps is not None else 40 if local else 5
    starts = settings.starts or (4 if local and settings.initial_angles is None else 1)
    approximate = settings.mps_layers
    if approximate is None:
        approximate = settings.layers or 0  # a depth that the solver chose stays exact
    elif not isinstance(circuit.backend.pennylane_device(loss.ansatz.qubits), ExactDevice):
        approximate = min(approximate, layers)  # other devices are priced at the planned depth
    return replace(
        circuit,
        mps_layers=approximate,
        objective=circuit.objective._replace(
            loss=loss.replace(ansatz=loss.ansatz.with_layers(layers))
        ),
        settings=replace(settings, layers=layers, steps=steps, starts=starts),
    )


def _default_layers(circuit: Circuit) -> int:
    """The greatest default depth that is exact and quick, or else 1."""
    settings, cost = circuit.settings, circuit.objective.loss.cost
    ceiling = settings.max_layers or (_GROWN_LAYERS if settings.grow else _DEFAULT_LAYERS)
    for layers in range(1, ceiling):
        deeper = Planner(circuit.ansatz.with_layers(layers + 1), cost, circuit.simulator)
        samples_quickly = deeper.sampling_seconds(settings.shots) <= _QUICK_SAMPLING_SECONDS
        if not (samples_quickly and deeper.whole(QUICK_STEP_SECONDS)):
            return layers
    return ceiling


def price(task: Task, circuit: Circuit) -> Estimate:
    """Check the circuit against the device, and price the run."""
    try:
        return circuit.backend.estimate(circuit.objective.loss.outline(), circuit.batches)
    except TooWideError as error:
        if task.settings.presolve:
            raise
        from pace_pl.islanding.presolve.reduce import presolve

        reduced = presolve(task.problem, level=task.settings.presolve_level)
        qubits = formulation_of(reduced, task.settings).qubits
        verdict = "which fits" if qubits <= error.limit else "which is still too many"
        advice = f"With --presolve it needs {qubits} qubits, {verdict}."
        raise TooWideError(f"{error} {advice}", error.qubits, error.limit) from error
