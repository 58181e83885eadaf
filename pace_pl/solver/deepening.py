"""Training past the depth that exact gradients reach, on a matrix product state."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pace_pl.errors import PaceWarning
from pace_pl.qaoa.estimator_choice import Planner
from pace_pl.qaoa.estimators import PENALTY_SHOTS, WHOLE_COST_SHOTS, Energy, Estimator, Sampled
from pace_pl.qaoa.objective import FIELD
from pace_pl.qaoa.schedules import interpolate
from pace_pl.simulator.device import ExactDevice
from pace_pl.simulator.method import Limits
from pace_pl.solver.circuit import Circuit
from pace_pl.solver.loops import Descent, Loops
from pace_pl.solver.records import Training

_LEAST_FIDELITY = 0.5  # below it, the gradient says too little about the true circuit
_LEAST_BOND = 8
_FEWEST_STEPS = 15
_MOST_PROBES = 4  # of the fidelity, each of which costs under half a step
_DRAWING_SHARE = 1 / 4  # of the steps, where shots only give the penalties


class Trained(NamedTuple):
    """Where exact training ended. With no layers, the params are an untrained start."""

    layers: int
    params: Any
    multipliers: np.ndarray
    starts: int = 0


class Deepened(NamedTuple):
    """The round on the matrix product state, and the bond and fidelity where it ended."""

    loops: Loops
    end: Descent
    bond: int
    fidelity: float

    def record(self, earlier: list[Descent]) -> Training:
        training = self.loops.record(self.end, [*earlier, self.end])
        note = (
            f"The angles were trained at depth {training.trained_layers} on a matrix product "
            f"state, with approximate gradients (bond {self.bond}, estimated fidelity "
            f"{self.fidelity:.2g})."
        )
        return replace(training, fidelity=self.fidelity, notes=(note, *training.notes))


def deepen(
    circuit: Circuit, trained: Trained, seconds: float, on_step: Callable[[], Any]
) -> Deepened | None:
    """One more round from the stretched schedule, as deep as time and fidelity allow.

    Args:
        circuit: Its `mps_layers` is the greatest depth to try.
        trained: Where exact training ended.
        seconds: What is left of the training time, by estimate.
        on_step: Is called after each evaluation.

    Returns:
        The round, or None if there is no time for one or its state cannot be trusted.
    """
    loss, settings, probed = circuit.objective.loss, circuit.settings, 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The simulation is approximate", PaceWarning)
        for depth, estimator, steps in _in_time(circuit, trained.layers, seconds):
            start = interpolate(trained.params, depth)
            if _fidelity(circuit, estimator, start, trained.multipliers) >= _LEAST_FIDELITY:
                own = loss.replace(ansatz=loss.ansatz.with_layers(depth), estimator=estimator)
                objective = circuit.objective._replace(loss=own)
                loops = Loops(objective, replace(settings, steps=steps), on_step)
                end = loops.descend(trained.starts, 0, start, trained.multipliers)
                fidelity = _fidelity(circuit, estimator, end.params, end.multipliers)
                found = Deepened(loops, end, estimator.device.limits.max_bond, fidelity)
                return found if fidelity >= _LEAST_FIDELITY else None
            if (probed := probed + 1) == _MOST_PROBES:
                break
    return None


def _in_time(circuit: Circuit, layers: int, seconds: float) -> Iterator[tuple[int, Any, int]]:
    """Deepest first: each depth that fits, its estimator at the largest bond, and the steps."""
    settings, cost = circuit.settings, circuit.objective.loss.cost
    limits, most = circuit.simulator.limits, settings.steps or 0
    bonds = [limits.max_bond]
    while bonds[-1] // 2 >= _LEAST_BOND:
        bonds.append(bonds[-1] // 2)
    for depth in range(circuit.mps_layers, layers, -1):
        for bond in bonds:
            device = _simulator(replace(limits, max_bond=bond))
            estimator: Estimator = Sampled(device, WHOLE_COST_SHOTS)
            if cost.is_energy:
                estimator = Energy(device)
            elif cost.follows_energy:
                estimator = Sampled(device, PENALTY_SHOTS, _DRAWING_SHARE)
            step = Planner(circuit.ansatz.with_layers(depth), cost, device).step_seconds(estimator)
            if (steps := min(most, math.floor(seconds / step))) >= min(most, _FEWEST_STEPS):
                yield depth, estimator, steps
                break


@lru_cache(maxsize=16)  # compiled functions are found again only for the same device object
def _simulator(limits: Limits) -> ExactDevice:
    return ExactDevice(seed=0, method="mps", **vars(limits))


def _fidelity(circuit: Circuit, estimator: Any, params: Any, multipliers: np.ndarray) -> float:
    ansatz, cost = circuit.ansatz.with_layers(len(params[0])), circuit.objective.loss.cost
    if cost.of_kind(FIELD).any():
        ansatz = ansatz.with_fields(cost.fields(multipliers))
    tape = ansatz.tape(ansatz.gates(np.asarray(params)))
    estimator.device.execute(tape.copy(measurements=[qml.sample()], shots=1))
    return float(estimator.device.last_plan.fidelity)
