"""Training as `solve` does it: the settings become calls of the public pieces in `qaoa`."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import count, islice

import jax
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pace_pl.devices.backends.protocol import Backend
from pace_pl.devices.device import PaceDevice
from pace_pl.devices.jobs.ledger import Ledger
from pace_pl.encoding.formulation import Formulation
from pace_pl.errors import PaceWarning
from pace_pl.qaoa.ansatz import QAOA
from pace_pl.qaoa.estimator_choice import choose_estimator
from pace_pl.qaoa.estimators import Energy, Sampled
from pace_pl.qaoa.losses import Lagrangian, Loss
from pace_pl.qaoa.multipliers import MultiplierMethod, multiplier_method
from pace_pl.qaoa.parameters import Params, SharedAngles
from pace_pl.qaoa.pytree import flatten_params
from pace_pl.qaoa.restarts import Round, Rounds, grow_depth, train_restarts, train_rounds
from pace_pl.qaoa.schedules import as_schedule, interpolate, ramp_starts
from pace_pl.qaoa.shot_gradients import SHOT_ESTIMATORS, ParameterShift, Spsa
from pace_pl.qaoa.trained import History
from pace_pl.records import from_plain, to_plain
from pace_pl.settings import Settings
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.method import Limits
from pace_pl.simulator.samples import Samples
from pace_pl.solver.journal import Progress
from pace_pl.solver.records import Schedule, Step, Training, as_tuples
from pace_pl.tracing import Array

OnStep = Callable[[History], object]
# A field has few rounds to settle in, so its multiplier moves at every step, by this share of η.
_FIELD_STEP = 0.1
# For training on a matrix product state:
_LEAST_FIDELITY = 0.5  # below it, the gradient says too little about the true circuit
_LEAST_BOND = 8
_FEWEST_STEPS = 15
_MOST_PROBES = 4  # of the fidelity, each of which costs under half a step
_DRAWING_SHARE = 1 / 4  # of the steps, where shots only give the penalties


@dataclass(frozen=True, eq=False)
class PlannedCircuit:
    """A loss that is trained on `simulator`, and whose circuit is sampled on `device`.

    A grid's circuit also has a formulation, and for each rule a margin and the user's units in one
    unit of its violation.
    """

    loss: Lagrangian
    settings: Settings
    device: PaceDevice
    simulator: ExactDevice
    formulation: Formulation | None = None
    margins: np.ndarray | float = 0.0
    units: np.ndarray | float = 1.0
    mps_layers: int = 0  # the greatest depth to train on a matrix product state

    @property
    def backend(self) -> Backend:
        return self.device.backend

    @property
    def ansatz(self) -> QAOA:
        return self.loss.ansatz

    @property
    def has_schedule(self) -> bool:
        """Whether the params are `[gammas, betas]`, which alone can move to another depth."""
        return isinstance(self.ansatz.parameters, SharedAngles)

    @property
    def total_steps(self) -> int:
        """The most evaluations of the loss that training can make."""
        settings = self.settings
        depths = self.ansatz.layers if settings.grow else 1
        return (settings.steps or 0) * ((settings.starts or 1) + depths + settings.rounds - 2)

    @property
    def batches(self) -> list[tuple[int, int]]:
        """The most (circuits, shots) that go to the device. The last is the final sampling."""
        shots, on_device = self.settings.shots, SHOT_ESTIMATORS.get(self.settings.train)
        if on_device is None:
            return [(1, shots)]
        step = on_device.circuits_per_step(self.ansatz, self.loss.objective)
        return [(step, shots)] * self.total_steps + [(1, shots)]

    def starts(self, layers: int, rng: np.random.Generator) -> list[Params]:
        """Return any angles that were given, a fixed ramp, and then random ones."""
        given, number = self.settings.initial_angles, self.settings.starts or 1
        if not self.has_schedule:
            keys = (jax.random.key(seed) for seed in rng.integers(2**31, size=number - 1))
            return [self.ansatz.init(key) for key in (None, *keys)]
        starts = ramp_starts(layers, number, rng)
        return starts if given is None else [interpolate(as_schedule(given), layers), *starts[:-1]]

    def method(self, steps: int) -> MultiplierMethod:
        """Return the multiplier loop. A slack formulation's penalties keep their weights."""
        is_fixed = self.formulation is not None and self.formulation.uses_slack
        return method_of(self.settings, self.loss, steps, self.margins, moves=not is_fixed)

    def train(self, progress: Progress, ledger: Ledger | None) -> Training:
        """Train, or take the training from a ledger that already holds it."""
        done, total = count(1), self.total_steps

        def run() -> Training:
            return _train(
                self, ledger, lambda _: progress("training", min(next(done), total), total)
            )

        if ledger is None or self.settings.train != "local":
            return run()  # on a resume, the ledger replays each batch into the same rounds
        return from_plain(Training, ledger.remember("training", lambda: to_plain(run())))

    def tape(self, training: Training) -> QuantumScript:
        """Return the trained circuit, with no measurement."""
        ansatz = self.ansatz.with_layers(len(training.angles[0]))
        ansatz = ansatz.with_fields(training.fields) if training.fields else ansatz
        return ansatz.tape(ansatz.gates(np.array(training.angles)))

    def sample(self, tapes: Sequence[QuantumScript], ledger: Ledger | None) -> list[Samples]:
        """Draw the settings' shots of each tape, from the device's own random stream."""
        return self.device.draw(tapes, self.settings.shots, ledger)


def method_of(
    settings: Settings,
    loss: Loss,
    steps: int,
    margins: np.ndarray | float = 0.0,
    *,
    moves: bool = True,
) -> MultiplierMethod:
    """Return the method that moves a penalty's multiplier each round, and a field's each step."""
    is_named = isinstance(settings.optimizer, str)
    return multiplier_method(
        settings.optimizer,
        every=np.where(loss.is_field, 1, steps),
        step=settings.multiplier_step * np.where(loss.is_field, _FIELD_STEP, moves),
        margin=margins,
        max_multiplier=settings.max_multiplier,
        learning_rate=settings.learning_rate if is_named else None,
    )


def record(rounds: Rounds, units: np.ndarray | float = 1.0) -> Training:
    """Return the rounds as the plain values that a Result stores."""
    loss, best = rounds.loss, rounds.best
    multipliers = _by_name(loss.names, best.multipliers)
    saturated = tuple(r for r, nu in multipliers.items() if nu >= rounds.method.max_multiplier)
    note = (
        f"The multiplier of {' and '.join(saturated)} reached its cap: the depth or the shots "
        "fall short."
    )
    angles = _rows(best.params)
    training = Training(
        angles=angles,
        objective=best.value,
        estimator=loss.estimator.name if isinstance(loss, Lagrangian) else "own",
        trained_layers=len(angles[0]),
        best_start=best.start,
        multipliers=multipliers,
        saturated=saturated,
        history=tuple(step for each in rounds.rounds for step in _steps(each, loss.names, units)),
        notes=(note,) if saturated else (),
    )
    if not (isinstance(loss, Lagrangian) and loss.is_field.any()):
        return training
    fields = tuple(loss.objective.fields(best.multipliers).tolist())
    return replace(training, row_multipliers=tuple(best.multipliers.tolist()), fields=fields)


def untrained(params: Params, notes: tuple[str, ...] = ()) -> Training:
    return Training(_rows(params), None, "none", 0, 0, {}, (), (), notes)


def _train(circuit: PlannedCircuit, ledger: Ledger | None, on_step: OnStep) -> Training:
    """Train one round from each start, grow if asked, and go on from the best."""
    settings = circuit.settings
    rng, steps, seed = np.random.default_rng(settings.seed), settings.steps or 0, settings.seed or 0
    loss, notes = _affordable_loss(circuit, ledger, rng)
    if loss is None:
        start = circuit.starts(circuit.ansatz.layers, rng)[0]
        deeper = _on_mps(circuit, None, start, on_step) if steps else None
        return _at_depth(circuit, deeper, ()) if deeper else untrained(start, notes)

    layers = loss.ansatz.layers
    first = 1 if settings.grow and circuit.has_schedule else layers
    starts, method = circuit.starts(first, rng), circuit.method(steps)
    rounds = train_restarts(
        loss.with_layers(first), method, starts, steps, seed=seed, on_step=on_step
    )
    if first < layers:
        rounds = grow_depth(rounds, layers)
    rounds = train_rounds(rounds, settings.rounds - 1)
    if deeper := _on_mps(circuit, rounds, rounds.params, on_step):
        return _at_depth(circuit, deeper, ())
    return _at_depth(circuit, record(rounds, circuit.units), notes)


def _affordable_loss(
    circuit: PlannedCircuit, ledger: Ledger | None, rng: np.random.Generator
) -> tuple[Lagrangian | None, tuple[str, ...]]:
    """Return the loss at the greatest depth that can be trained in time, and any caveats."""
    settings, loss, wanted = circuit.settings, circuit.loss, circuit.ansatz.layers
    if not settings.steps:
        return None, ()
    if settings.train != "local":

        def sample(tapes: Sequence[QuantumScript], *, seed: int | None) -> list[Samples]:
            return circuit.sample(tapes, ledger)  # the device has the seed of the solve

        def signs(key: Array | None, size: int) -> Array:
            return rng.choice([-1.0, 1.0], size)  # stored ledgers hold the circuits of this stream

        make = partial(Spsa, signs=signs) if settings.train == "spsa" else ParameterShift
        return loss.with_estimator(make(sample, settings.shots)), ()
    seconds = settings.training_time / circuit.total_steps
    limit = f"in the training time of {settings.training_time:g} s"
    for layers in range(wanted, 0, -1) if circuit.has_schedule else [wanted]:
        ansatz, objective, notes = loss.ansatz.with_layers(layers), loss.objective, []
        whole = choose_estimator(ansatz, objective, circuit.simulator, seconds=seconds)
        estimator = whole or Energy(circuit.simulator).within(seconds, ansatz, objective)
        if estimator is None:
            continue
        if layers < wanted:
            notes.append(
                f"Exact gradients at depth {wanted} do not fit {limit}. The angles were "
                f"trained at depth {layers}" + ("." if settings.grow else " and stretched.")
            )
        if whole is None:
            notes.append(
                f"Exact samples do not fit {limit}, so the angles were trained on the mean of "
                "H alone. Repair still enforces every rule."
            )
        elif isinstance(whole, Sampled) and whole.share < 1:
            notes.append(
                f"Exact samples at every step do not fit {limit}, so the rules were sampled at "
                "a random share of the steps. The gradient is unbiased, but noisier."
            )
        return loss.with_layers(layers).with_estimator(estimator), tuple(notes)
    return None, (f"No exact gradient fits {limit}, so the angles are the untrained start.",)


def _at_depth(circuit: PlannedCircuit, training: Training, notes: tuple[str, ...]) -> Training:
    """Add the notes, and stretch a schedule that fell short of the circuit's depth."""
    wanted, angles = circuit.ansatz.layers, training.angles
    if training.trained_layers < wanted and circuit.has_schedule and not circuit.settings.grow:
        angles = as_tuples(interpolate(np.array(angles), wanted))
        if training.fidelity is not None:
            notes += (f"Depth {wanted} could not be trained, so the schedule was stretched to it.",)
    return replace(training, angles=angles, notes=notes + training.notes)


def _on_mps(
    circuit: PlannedCircuit, exact: Rounds | None, params: Params, on_step: OnStep
) -> Training | None:
    """Train one more round on a matrix product state, as deep as time and fidelity allow.

    It starts from `params`, where the `exact` rounds ended if there were any. The result is None
    if such a round is not wanted, has no time, or ends in a state that cannot be trusted.
    """
    settings, seconds, layers = circuit.settings, circuit.settings.training_time, 0
    is_allowed = settings.train == "local" and circuit.simulator.method == "auto"
    if exact is not None and isinstance(done := exact.loss, Lagrangian):
        layers = done.ansatz.layers
    if settings.grow or not (is_allowed and circuit.has_schedule and circuit.mps_layers > layers):
        return None
    multipliers, earlier = circuit.loss.multipliers, exact.rounds if exact else ()
    if exact is not None and isinstance(done := exact.loss, Lagrangian):
        multipliers = exact.multipliers
        seconds -= circuit.total_steps * done.estimator.seconds(done.ansatz, done.objective)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The simulation is approximate", PaceWarning)
        for loss, device, steps in islice(_mps_losses(circuit, layers, seconds), _MOST_PROBES):
            start = interpolate(params, loss.ansatz.layers)
            if _fidelity(loss, device, start, multipliers) < _LEAST_FIDELITY:
                continue
            rounds = Rounds(
                loss, circuit.method(steps), steps, settings.seed or 0, on_step, earlier
            )
            rounds = rounds.with_start(start, multipliers)
            fidelity = _fidelity(loss, device, rounds.params, rounds.multipliers)
            if fidelity < _LEAST_FIDELITY:
                return None
            training = record(rounds, circuit.units)
            note = (
                f"The angles were trained at depth {training.trained_layers} on a matrix product "
                f"state, with approximate gradients (bond {device.limits.max_bond}, estimated "
                f"fidelity {fidelity:.2g})."
            )
            return replace(training, fidelity=fidelity, notes=(note, *training.notes))
    return None


def _mps_losses(
    circuit: PlannedCircuit, layers: int, seconds: float
) -> Iterator[tuple[Lagrangian, ExactDevice, int]]:
    """Yield each loss that fits in time, deepest first, with its device and number of steps."""
    limits, most = circuit.simulator.limits, circuit.settings.steps or 0
    bonds = [limits.max_bond]
    while bonds[-1] // 2 >= _LEAST_BOND:
        bonds.append(bonds[-1] // 2)
    for depth in range(circuit.mps_layers, layers, -1):
        loss = circuit.loss.with_layers(depth)
        for bond in bonds:
            device = _mps_device(replace(limits, max_bond=bond))
            found = choose_estimator(loss.ansatz, loss.objective, device, draw_share=_DRAWING_SHARE)
            assert found is not None  # pace.exact can sample any objective
            steps = min(most, math.floor(seconds / found.seconds(loss.ansatz, loss.objective)))
            if steps >= min(most, _FEWEST_STEPS):
                yield loss.with_estimator(found), device, steps
                break


@lru_cache(maxsize=16)  # compiled functions are found again only for the same device object
def _mps_device(limits: Limits) -> ExactDevice:
    return ExactDevice(seed=0, method="mps", **vars(limits))


def _fidelity(loss: Lagrangian, device: ExactDevice, params: Params, multipliers: Array) -> float:
    ansatz = loss.ansatz_at(multipliers)
    tape = ansatz.tape(ansatz.gates(np.asarray(params)))
    device.execute(tape.copy(measurements=[qml.sample()], shots=1))
    plan = device.last_plan
    return float(plan.fidelity or 0.0) if plan else 0.0


def _steps(one: Round, names: Sequence[str], units: np.ndarray | float) -> Iterator[Step]:
    history = one.history
    leaves, tree = jax.tree.flatten(history.params)
    broken = np.maximum(history.violations, 0) * units
    for at, value in enumerate(history.value):
        violations = _by_name(names, broken[at])
        yield Step(
            start=one.start,
            round=one.number,
            angles=_rows(jax.tree.unflatten(tree, [leaf[at] for leaf in leaves])),
            objective=float(value),
            violations={name: None if np.isnan(v) else v for name, v in violations.items()},
            multipliers=_by_name(names, history.multipliers[at]),
        )


def _by_name(names: Iterable[str], values: Array) -> dict[str, float]:
    """Map each rule to its value. A rule with several rows is shown by the greatest."""
    found: dict[str, float] = {}
    for name, value in zip(names, values.tolist(), strict=True):
        found[name] = max(value, found.get(name, value))
    return found


def _rows(params: Params) -> Schedule:
    """Return `[gammas, betas]` as it is, and any other params as one row."""
    return as_tuples(params if getattr(params, "ndim", 0) == 2 else [flatten_params(params)])
