"""From a circuit to trained angles: the starts, the depths and the estimator at each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pace_pl.qaoa.estimator_choice import Planner
from pace_pl.qaoa.estimators import Estimator
from pace_pl.qaoa.parameters import SharedAngles
from pace_pl.qaoa.schedules import as_schedule, interpolate, ramps
from pace_pl.qaoa.shot_gradients import ParameterShift, Sampler, Spsa
from pace_pl.solver.circuit import Circuit
from pace_pl.solver.deepening import Deepened, Trained, deepen
from pace_pl.solver.loops import Loops, flat
from pace_pl.solver.records import Training, as_tuples

# A layer pays if it adds this share of all that training has gained.
_WORTHWHILE_GAIN = 0.005


def train_circuit(circuit: Circuit, sample: Sampler, on_step: Callable[[], Any]) -> Training:
    """Run the loops. `sample` is used only to train on the device."""
    settings, loss, wanted = circuit.settings, circuit.objective.loss, circuit.ansatz.layers
    rng = np.random.default_rng(settings.seed)
    layers, estimator, notes = _affordable(circuit, sample, rng)
    if estimator is None:
        start = starts_of(circuit, wanted, rng)[0]
        if deeper := _deepened(circuit, Trained(0, start, loss.multipliers), None, on_step):
            return _at_depth(circuit, deeper.record([]), ())
        angles = as_tuples(start if _is_schedule(circuit) else [flat(start)])
        return Training(angles, None, "none", 0, 0, {}, (), (), notes)

    def at_depth(depth: int) -> Loops:
        own = loss.replace(ansatz=loss.ansatz.with_layers(depth), estimator=estimator)
        return Loops(circuit.objective._replace(loss=own), settings, on_step)

    first = 1 if settings.grow and _is_schedule(circuit) else layers
    loops = at_depth(first)
    descents = loops.from_each(starts_of(circuit, first, rng), loss.multipliers)
    end, untrained = loops.best(descents), descents[0].history.value[0]
    for depth in range(first + 1, layers + 1):  # add a layer until one no longer pays
        start = interpolate(end.params, depth)
        descents += at_depth(depth).from_each([start], end.multipliers, len(descents))
        before, after = loops.merits([end, descents[-1]])
        if before - after <= _WORTHWHILE_GAIN * abs(untrained - after):
            break
        loops, end = at_depth(depth), descents[-1]
    later = loops.tighten(end)
    end, descents = [end, *later][-1], descents + later
    trained = Trained(layers, end.params, end.multipliers, descents[-len(later) - 1].start + 1)
    if deeper := _deepened(circuit, trained, estimator, on_step):
        return _at_depth(circuit, deeper.record(descents), ())
    return _at_depth(circuit, loops.record(end, descents), notes)


def _deepened(
    circuit: Circuit, trained: Trained, estimator: Estimator | None, on_step: Callable[[], Any]
) -> Deepened | None:
    """A round on a matrix product state, where one is allowed and exact training left time."""
    settings = circuit.settings
    is_allowed = settings.steps and settings.train == "local" and circuit.simulator.method == "auto"
    is_deeper = circuit.mps_layers > trained.layers and not settings.grow
    if not (is_deeper and is_allowed and _is_schedule(circuit)):
        return None
    seconds = settings.training_time
    if estimator is not None:
        ansatz, cost = circuit.ansatz.with_layers(trained.layers), circuit.objective.loss.cost
        step = Planner(ansatz, cost, circuit.simulator).step_seconds(estimator)
        seconds -= circuit.total_steps * step
    return deepen(circuit, trained, seconds, on_step)


def _at_depth(circuit: Circuit, training: Training, notes: tuple[str, ...]) -> Training:
    """The training with its notes, stretched if it fell short of the circuit's depth."""
    wanted, angles = circuit.ansatz.layers, training.angles
    if training.trained_layers < wanted and _is_schedule(circuit) and not circuit.settings.grow:
        angles = as_tuples(interpolate(np.array(angles), wanted))
        if training.fidelity is not None:
            notes += (f"Depth {wanted} could not be trained, so the schedule was stretched to it.",)
    return replace(training, angles=angles, notes=notes + training.notes)


def starts_of(circuit: Circuit, layers: int, rng: np.random.Generator) -> list[Any]:
    """Any angles that were given, a fixed ramp, and then random ones."""
    settings, count = circuit.settings, circuit.settings.starts or 1
    if not _is_schedule(circuit):
        keys = (jax.random.key(seed) for seed in rng.integers(2**31, size=count - 1))
        return [circuit.ansatz.init(key) for key in (None, *keys)]
    starts = ramps(layers, count, rng)
    if settings.initial_angles is None:
        return starts
    return [interpolate(as_schedule(settings.initial_angles), layers), *starts[:-1]]


def _is_schedule(circuit: Circuit) -> bool:
    """Whether the params are `[gammas, betas]`, which alone can move to another depth."""
    return isinstance(circuit.ansatz.parameters, SharedAngles)


def _affordable(
    circuit: Circuit, sample: Sampler, rng: np.random.Generator
) -> tuple[int, Estimator | None, tuple[str, ...]]:
    """The greatest depth that can be trained in time, the best estimator there, and any caveats."""
    settings, wanted = circuit.settings, circuit.ansatz.layers
    if not settings.steps:
        return 0, None, ()
    if settings.train == "spsa":
        # Stored ledgers hold the circuits of these signs, so they stay in NumPy's stream.
        return (
            wanted,
            Spsa(sample, settings.shots, lambda _, size: rng.choice([-1.0, 1.0], size)),
            (),
        )
    if settings.train == "parameter-shift":
        return wanted, ParameterShift(sample, settings.shots), ()
    seconds = settings.training_time / circuit.total_steps
    limit = f"in the training time of {settings.training_time:g} s"
    for layers in range(wanted, 0, -1) if _is_schedule(circuit) else [wanted]:
        ansatz, cost = circuit.ansatz.with_layers(layers), circuit.objective.loss.cost
        planner, notes = Planner(ansatz, cost, circuit.simulator), []
        whole = planner.whole(seconds)
        thinned = None if whole else planner.thinned(seconds)
        make = whole or thinned or planner.energy_alone(seconds)
        if make is None:
            continue
        if layers < wanted:
            notes.append(
                f"Exact gradients at depth {wanted} do not fit {limit}. The angles were "
                f"trained at depth {layers}" + ("." if settings.grow else " and stretched.")
            )
        if thinned:
            notes.append(
                f"Exact samples at every step do not fit {limit}, so the rules were sampled at "
                "a random share of the steps. The gradient is unbiased, but noisier."
            )
        elif not whole:
            notes.append(
                f"Exact samples do not fit {limit}, so the angles were trained on the mean of "
                "H alone. Repair still enforces every rule."
            )
        return layers, make(), tuple(notes)
    return 0, None, (f"No exact gradient fits {limit}, so the angles are the untrained start.",)
