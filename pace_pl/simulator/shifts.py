"""Rewrite a tape so that PennyLane's parameter-shift rule is correct for it.

Otherwise the rule takes finite differences of shots through a template whose frequencies it does
not know. For a variance, it also assumes that a sum of Pauli words squares to one.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pennylane as qml
from pennylane import measurements as kinds
from pennylane.measurements import MeasurementProcess, Shots
from pennylane.operation import Operator
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.transforms.core import Transform
from pennylane.typing import Result

from pace_pl.errors import InputError
from pace_pl.simulator.autodiff import is_staging, refuse_derivative
from pace_pl.simulator.callbacks import staged_draw
from pace_pl.simulator.compatibility import plain_shift_expansion
from pace_pl.simulator.execution import single_or_tuple
from pace_pl.simulator.measurements import plain_observable
from pace_pl.simulator.memory import total_memory
from pace_pl.simulator.rewriting.gates import LAYERS, basic_gates
from pace_pl.simulator.rewriting.rotations import ROTATIONS

Collect = Callable[[Result], Result]


class SecondMomentMP(kinds.ExpectationMP):
    """Measure ⟨O²⟩, which unlike a variance is linear in the state. ⟨O⟩ must come next."""


class _ExpandedMark(qml.Identity):
    """Mark a tape as expanded, and keep the order that its wires had before."""


def from_variances(tape: QuantumScript) -> tuple[QuantumScript, Collect]:
    """Replace each second moment by a variance. Also return a function that converts back."""
    places = [at for at, m in enumerate(tape.measurements) if isinstance(m, SecondMomentMP)]
    if not places:
        return tape, lambda results: results
    measurements = list(tape.measurements)
    with qml.QueuingManager.stop_recording():
        for at in places:
            measurements[at] = kinds.VarianceMP(measurements[at].obs)

    def moments(results: Result) -> Result:
        return tuple(
            r + results[at + 1] ** 2 if at in places else r for at, r in enumerate(results)
        )

    return tape.copy(measurements=measurements), partial(_for_each_bin, tape.shots, moments)


def _from_moments(
    measurements: list[MeasurementProcess],
) -> tuple[list[MeasurementProcess], Collect]:
    """Replace each variance by two moments. Also return a function that converts back."""
    split = [
        [SecondMomentMP(m.obs), kinds.ExpectationMP(m.obs)] if _is_variance(m) else [m]
        for m in measurements
    ]

    def variances(results: Result) -> Result:
        found = iter(results)
        return single_or_tuple(
            [next(found) - next(found) ** 2 if s[1:] else next(found) for s in split]
        )

    return [measurement for part in split for measurement in part], variances


def _is_variance(measurement: MeasurementProcess) -> bool:
    return isinstance(measurement, kinds.VarianceMP) and measurement.obs is not None


def _for_each_bin(shots: Shots, collect: Collect, results: Result) -> Result:
    return tuple(map(collect, results)) if shots.has_partitioned_shots else collect(results)


def _trained(op: Operator | None) -> bool:
    return op is not None and any(map(qml.math.requires_grad, op.data))


def _shiftable_gates(tape: QuantumScript) -> list[Operator]:
    gates = basic_gates(tape.operations, total_memory() // 2)
    for gate in gates:
        has_rule = gate.name in ROTATIONS | LAYERS or getattr(gate, "grad_method", None) == "A"
        if not has_rule:
            message = (
                f"The parameter-shift rule cannot differentiate {gate.name} on wires "
                f"{gate.wires.tolist()}. Write it with rotations, or use the default diff_method "
                "without shots."
            )
            refuse_derivative(gate.data, InputError(message))
    return [_ExpandedMark(qml.wires.Wires.all_wires([op.wires for op in tape.operations])), *gates]


def _is_expanded(tape: QuantumScript) -> bool:
    return bool(tape.operations) and isinstance(tape.operations[0], _ExpandedMark)


def _expand(
    tape: QuantumScript, *args: object, **options: object
) -> tuple[QuantumScriptBatch, Collect]:
    if _is_expanded(tape):
        return plain_shift_expansion(tape, *args, **options)
    with qml.QueuingManager.stop_recording():
        gates = _shiftable_gates(tape)
        measurements = [plain_observable(m) if _trained(m.obs) else m for m in tape.measurements]
        variances = None
        if any(map(_is_variance, measurements)):
            if any(_trained(m.obs) for m in measurements):
                message = (
                    "The parameter-shift rule cannot differentiate qml.var beside an observable "
                    "with trainable coefficients. Give the coefficients as plain numbers."
                )
                refuse_derivative(tape.get_parameters(trainable_only=False), InputError(message))
            else:
                measurements, variances = _from_moments(measurements)
    tape = qml.tape.QuantumScript(gates, measurements, tape.shots)
    tape.trainable_params = qml.math.get_trainable_indices(tape.get_parameters(False))
    tapes, collect = plain_shift_expansion(tape, *args, **options)
    if variances is None:
        return tapes, collect
    return tapes, lambda results: _for_each_bin(tape.shots, variances, collect(results))


def _expand_afresh(
    tape: QuantumScript, *args: object, **options: object
) -> tuple[QuantumScriptBatch, Collect]:
    tapes, collect = _expand(tape, *args, **options)
    if not tape.shots or not is_staging() or _is_expanded(tape):
        return tapes, collect
    return [_unrepeatable(part) for part in tapes], collect


def _unrepeatable(tape: QuantumScript) -> QuantumScript:
    """Return the same tape, with an angle that XLA treats as new on every run.

    PennyLane draws the shots in a callback that it declares pure. For fixed angles, XLA would
    draw once for a whole loop, or for two calls.
    """
    zero = staged_draw(lambda *_: np.zeros((), np.uint8), 0.0, 0, (), pure=False).astype(float)
    with qml.QueuingManager.stop_recording():
        if not tape.trainable_params:
            gates = [*tape.operations, *(qml.RZ(zero, [wire]) for wire in tape.wires[:1])]
            return tape.copy(operations=gates)
        first = tape.trainable_params[:1]
        return tape.bind_new_parameters([tape.get_parameters()[0] + zero], first)


def _rule(expand: Callable[..., tuple[QuantumScriptBatch, Collect]]) -> Transform:
    shift = qml.gradients.param_shift.tape_transform
    return qml.transform(shift, expand_transform=expand, final_transform=True)


KEYED_SHIFTS = _rule(_expand)  # for a device whose shots are a pure function of a key
FRESH_SHIFTS = _rule(_expand_afresh)
