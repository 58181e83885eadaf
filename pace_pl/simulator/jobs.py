"""One tape as the device receives it: expand its gates, split its batch, and pick a simulator."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pennylane as qml
from pennylane import measurements as kinds

from pace_pl.errors import InputError
from pace_pl.simulator.execution import Execution
from pace_pl.simulator.fallback.default import Delegation
from pace_pl.simulator.fallback.lightning import LightningRoute
from pace_pl.simulator.measurements import LogLikelihoodMP
from pace_pl.simulator.plan import Plan
from pace_pl.simulator.planner import Options
from pace_pl.simulator.rewriting.gates import at_point, basic_gates
from pace_pl.simulator.routes import KernelRoute, Progress, RunLog
from pace_pl.simulator.seeding import Seed
from pace_pl.simulator.shifts import from_variances
from pace_pl.simulator.unsupported import BeyondAllError, UnsupportedError, cannot_run

_FROM_SHOTS = (kinds.SampleMeasurement, kinds.ClassicalShadowMP, kinds.ShadowExpvalMP)


class Job:
    """Building one plans every point of the tape's batch. Nothing is simulated before `run`."""

    def __init__(
        self,
        tape: Any,
        device_wires: Any,
        options: Options,
        log: RunLog,
        mcm_config: Any,
    ) -> None:
        self._options, self._log, self._mcm_config = options, log, mcm_config
        self._free_wires = device_wires is None
        tape, self._collect = from_variances(tape)
        gates = basic_gates(tape.operations, options.limits.max_memory)
        self._wires = _wire_order(tape, gates, device_wires)
        for measurement in tape.measurements:
            _check(measurement, bool(tape.shots), len(self._wires))
        tape = qml.tape.QuantumScript(gates, tape.measurements, tape.shots)
        self._is_batch = tape.batch_size is not None
        if tape.batch_size == 0:
            raise InputError("A batch of parameters is empty. Give at least one point.")
        points = ([at_point(gate, at) for gate in gates] for at in range(tape.batch_size or 0))
        tapes = [tape.copy(operations=point) for point in points] or [tape]
        self._points = [self._planned(point) for point in tapes]

    @property
    def plan(self) -> Plan:
        """Of one point."""
        return self._points[0].progress.plan

    def run(self, seed: Seed) -> Any:
        results = [self._collect(point.run(seed)) for point in self._points]
        if not self._is_batch:
            return results[0]
        return jax.tree.map(_stacked, *results, is_leaf=lambda leaf: isinstance(leaf, dict))

    def _planned(self, tape: Any) -> Execution | Delegation:
        wires, options = self._wires, self._options
        try:
            kernels = partial(KernelRoute, wires=wires, options=options)
            return Execution(tape, wires, kernels, Progress(self._log))
        except UnsupportedError as error:
            reason = error.what
        if options.method != "auto":
            raise InputError(
                f'pace.exact cannot {reason} with method="{options.method}". Leave method at '
                '"auto", which hands such a circuit to lightning.qubit or default.qubit.'
            )
        try:
            lightning = partial(LightningRoute, wires=wires, options=options, reason=reason)
            return Execution(tape, wires, lightning, Progress(self._log))
        except UnsupportedError as error:
            reason = error.what
        return Delegation(
            tape,
            wires,
            options,
            Progress(self._log),
            reason=reason,
            free_wires=self._free_wires,
            mcm_config=self._mcm_config,
        )


@qml.transform
def check_tape(tape: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Refuse what no simulator of pure states could do."""
    for op in tape.operations:
        if isinstance(op, qml.operation.Channel | qml.QubitDensityMatrix):
            raise BeyondAllError(f"{cannot_run(op)} Use default.mixed for mixed states.")
    for measurement in tape.measurements:
        _check_kind(measurement, bool(tape.shots))
    return [tape], lambda results: results[0]


def _check_kind(measurement: Any, has_shots: bool) -> None:
    name = type(measurement).__name__
    is_exact = isinstance(measurement, kinds.StateMeasurement | LogLikelihoodMP)
    is_sampled = isinstance(measurement, _FROM_SHOTS)
    if is_sampled if has_shots else is_exact:
        return
    if is_sampled:
        fix = "needs shots. Set them on the QNode: qml.set_shots(qnode, 1000)"
    elif is_exact:
        fix = "is exact, and not accepted with finite shots. Use it in a QNode without shots"
    else:
        fix = "is measured neither from shots nor from a state. Use a device that was made for it"
    raise BeyondAllError(f"{'log_likelihood' if name == 'LogLikelihoodMP' else name} {fix}.")


def _check(measurement: Any, has_shots: bool, wires: int) -> None:
    _check_kind(measurement, has_shots)
    if isinstance(measurement, LogLikelihoodMP) and np.shape(measurement.bits)[1] != wires:
        raise InputError(
            f"log_likelihood needs a bit for each of the {wires} wires, but its strings have "
            f"{np.shape(measurement.bits)[1]}."
        )


def _wire_order(tape: Any, gates: list[Any], device_wires: Any) -> Sequence[Hashable]:
    """The device's wires, or else those of the tape in the order that default.qubit gives them."""
    acted_on = dict.fromkeys(w for op in (*tape.operations, *gates) for w in op.wires.labels)
    measured = dict.fromkeys(w for m in tape.measurements for w in m.wires.labels)
    idle = [wire for wire in measured if wire not in acted_on]
    if all(isinstance(wire, int) for wire in idle):
        idle.sort()
    wires = [w for w in (*acted_on, *idle) if not isinstance(w, qml.allocation.DynamicWire)]
    if device_wires is None:
        count = len(wires) - len(idle)
        numbered = set(wires) == set(range(len(wires)))
        # Where each measurement names its wires, their order shows nowhere.
        named = all(measurement.wires for measurement in tape.measurements)
        in_order = numbered and (named or set(wires[:count]) == set(range(count)))
        return qml.wires.Wires(range(len(wires)) if in_order else wires)
    known = set(device_wires)
    if unknown := [wire for wire in wires if wire not in known]:
        raise InputError(
            f"The circuit uses wires {unknown}, which the device lacks. "
            "Add them to its wires, or leave wires unset."
        )
    return device_wires


def _stacked(*results: Any) -> Any:
    return list(results) if isinstance(results[0], dict) else qml.math.stack(results)
