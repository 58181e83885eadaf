"""Planning: from a task and a device to a loss, with every open setting filled in."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from pennylane.devices import Device

from pace_pl.algebra.polynomial import Constraint, Polynomial
from pace_pl.devices.device import PaceDevice
from pace_pl.devices.factory import DEFAULT, as_device
from pace_pl.encoding.formulation import Formulation
from pace_pl.encoding.indicators import Indicators
from pace_pl.encoding.register import INVALID, island_labels
from pace_pl.encoding.separators import Separator
from pace_pl.islanding.rule_table import COUNTING
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.estimator_choice import analytic_device, choose_estimator
from pace_pl.qaoa.estimators import QUICK_STEP_SECONDS, Sampled, sampling_seconds
from pace_pl.qaoa.losses import Lagrangian, lagrangian
from pace_pl.qaoa.objective import BitFunction
from pace_pl.settings import Settings
from pace_pl.simulator.device import ExactDevice
from pace_pl.solver.journal import Journal
from pace_pl.solver.linear_ramp import deep_shots
from pace_pl.solver.resources import formulation_of
from pace_pl.solver.separators import find_separators, one_layer_shots
from pace_pl.solver.task import Task
from pace_pl.solver.training import PlannedCircuit

# A depth is a default only if a step is quick, and the final sampling takes no more than this.
_QUICK_SAMPLING_SECONDS = 20.0
_DEFAULT_LAYERS = 2
_GROWN_LAYERS = 8
# A field aims this far inside its bound: a share of the window, or of its spread over random bits.
_WINDOW_SHARE = 0.4
_SPREAD_SHARE = 0.5


def plan_circuit(task: Task, device: str | Device | None, journal: Journal) -> PlannedCircuit:
    """Formulate the task, build its loss, and choose its depth."""
    settings, build = task.settings, partial(formulation_of, task.problem, task.settings)
    opened, simulator = open_devices(device, settings, build().qubits)
    own = opened.backend.pennylane_device(build().qubits)
    if not isinstance(own, ExactDevice):  # noise would take more than depth gives
        settings = replace(settings, ramp_layers=0)
    with journal.stage("planning"):
        separators: Sequence[Separator] = ()
        if settings.separators:
            shallow = _if_exact(own) or ExactDevice(seed=settings.seed)
            separators = find_separators(build, partial(one_layer_shots, shallow))
            if depth := settings.ramp_layers // 2:
                draw = partial(deep_shots, depth, settings.seed)
                separators = find_separators(build, draw, separators, repeats=True)
        formulation = build(separators)
        loss, margins, units = islanding_loss(formulation, settings)
        circuit = PlannedCircuit(loss, settings, opened, simulator, formulation, margins, units)
        return with_defaults_chosen(circuit)


def islanding_loss(
    formulation: Formulation, settings: Settings
) -> tuple[Lagrangian, np.ndarray, np.ndarray]:
    """Return the loss at depth 1, each rule's margin, and the user's units in one unit of its v.

    A Lagrangian formulation has `c = H / scale`. A slack one has the cut in mean branch weights,
    and a fixed penalty on all six violations.
    """
    y = formulation.indicators
    published, (operating, margins, units) = _published(formulation, settings), _operating(y)
    loss = lagrangian(
        QAOA(formulation),
        [*published, *operating],
        fields=[False] * len(published) + [settings.fields] * len(operating),
        cost=_CutOfValid.of(y) if formulation.uses_slack else None,
        quadratic_penalty=settings.quadratic_penalty,
        cvar=settings.cvar,
        mean_share=settings.mean_share,
        fallback_shots=settings.shots,  # training chooses again, within its time
    )
    before = len(loss.names) - len(operating)
    first = min(settings.multiplier, settings.max_multiplier) * ~loss.is_field
    return (
        loss.replace(multipliers=first),
        np.r_[np.zeros(before), margins] * loss.is_field,
        np.r_[np.ones(before), units],
    )


def open_devices(
    device: str | Device | None, settings: Settings, qubits: int
) -> tuple[PaceDevice, ExactDevice]:
    """Return the device, and the simulator to train on, with any limits that the user set."""
    switches = {"chip_aware": settings.chip_aware, "mitigate": settings.mitigate}
    opened = as_device(device, seed=settings.seed, **switches)
    if _if_exact(opened.backend.pennylane_device(qubits)) is None:
        device = DEFAULT
    elif isinstance(device, str | None):
        device = opened.name
    simulator = analytic_device(device, qubits)
    assert isinstance(simulator, ExactDevice)
    return opened, simulator


def with_defaults_chosen(circuit: PlannedCircuit) -> PlannedCircuit:
    """Return the circuit at its depth, with its numbers of steps and starts."""
    settings = circuit.settings
    circuit.method(1)  # a bad optimiser fails here, before anything is spent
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
    elif not isinstance(circuit.backend.pennylane_device(circuit.ansatz.qubits), ExactDevice):
        approximate = min(approximate, layers)  # other devices are priced at the planned depth
    return replace(
        circuit,
        loss=circuit.loss.with_layers(layers),
        settings=replace(settings, layers=layers, steps=steps, starts=starts),
        mps_layers=approximate,
    )


def _if_exact(device: Device | None) -> ExactDevice | None:
    return device if isinstance(device, ExactDevice) and device.method != "mps" else None


def _default_layers(circuit: PlannedCircuit) -> int:
    """Return the greatest default depth that is exact and quick, or else 1."""
    settings, objective, simulator = circuit.settings, circuit.loss.objective, circuit.simulator
    ceiling = settings.max_layers or (_GROWN_LAYERS if settings.grow else _DEFAULT_LAYERS)
    for layers in range(1, ceiling):
        deeper = circuit.ansatz.with_layers(layers + 1)
        if sampling_seconds(simulator, deeper, settings.shots) > _QUICK_SAMPLING_SECONDS:
            return layers
        found = choose_estimator(deeper, objective, simulator, seconds=QUICK_STEP_SECONDS)
        if found is None or (isinstance(found, Sampled) and found.share < 1):
            return layers
    return ceiling


def _published(formulation: Formulation, settings: Settings) -> list[Constraint | BitFunction]:
    """Return the published violations that carry a multiplier."""
    y, working = formulation.indicators, formulation.problem.working
    if formulation.uses_slack:
        return [y.violations()]
    names = [name for name in COUNTING if name != "generator" or y.encoding != "e2"]
    if settings.connectivity:
        return [y.violations(*names, "connectivity")]
    anchors_alone = (working.group[:, None] == np.arange(working.islands))[None]
    if y.encoding == "e2" and not working.rules[: len(COUNTING)].excess(anchors_alone).any():
        return [Constraint(Polynomial(y.qubits), name) for name in names]  # no string breaks one
    return [y.violations(*names)]


def _operating(y: Indicators) -> tuple[list[Constraint], list[float], list[float]]:
    """Return each bound on each island that bits can move, with its margin and its unit.

    The unit is the bound's spread over random bits.
    """
    table, rules, margins, units = y.working.binding, [], [], []
    for row, rule in y.constraints(table):
        if spread := float(np.linalg.norm(rule.excess.ising.fields)):
            window = (table.most[row] - table.least[row]) / spread
            rules.append(Constraint(rule.excess / spread, rule.name))
            margins.append(min(_WINDOW_SHARE * window, _SPREAD_SHARE))
            units.append(spread)
    return rules, margins, units


@dataclass(frozen=True)
class _CutOfValid:
    """The cut in mean weights. The algebraic cut rewards invalid nodes, so their edges count."""

    width: int
    identity: tuple[object, ...] = field(repr=False)
    y: Indicators = field(compare=False)
    is_pure = True

    @classmethod
    def of(cls, y: Indicators) -> "_CutOfValid":
        return cls(y.node_bits, (y.violations(), y.working.weights.tobytes()), y)

    def __call__(self, bits: np.ndarray) -> np.ndarray:
        working = self.y.working
        ends = island_labels(self.y.evaluate(bits))[:, working.edges]
        is_cut = (ends[..., 0] != ends[..., 1]) | (ends[..., 0] == INVALID)
        return is_cut @ working.weights / (working.weights.mean() or 1.0)
