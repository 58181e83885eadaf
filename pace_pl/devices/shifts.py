"""Preparing a QNode's circuit, so that broadcasting and parameter shift give the right values.

PennyLane's own parameter shift takes finite differences through a gate that has no shift rule,
which shot noise swamps, and it takes the square of a sum to be the identity in a variance.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pennylane as qml

from pace_pl.devices.gates import spelled_out

_TWO_TERM_RULE = frozenset(
    {"RX", "RY", "RZ", "PhaseShift", "IsingXX", "IsingYY", "IsingZZ", "MultiRZ", "PauliRot"}
)
# These take an array of times without telling the tape that it is a batch.
_EVOLUTIONS = (qml.ApproxTimeEvolution, qml.CommutingEvolution, qml.TrotterProduct, qml.ops.Exp)
Batch = tuple[Sequence[Any], Callable[[Any], Any]]


def _reveal_batches(tape: Any) -> Batch:
    if any(map(_hides_a_batch, tape.operations)):
        operations = spelled_out(tape.operations, lambda op: not _hides_a_batch(op))
        tape = tape.copy(operations=list(operations))
    return [tape], lambda results: results[0]


def _hides_a_batch(op: Any) -> bool:
    if isinstance(op, qml.ops.Adjoint | qml.ops.Pow):
        return _hides_a_batch(op.base)
    return isinstance(op, _EVOLUTIONS) and any(qml.math.ndim(value) for value in op.data)


def _prepare(tape: Any, **options: Any) -> Batch:
    """Rotations wherever an angle moves, and two means in place of a variance."""
    (prepared,), _ = _reveal_batches(tape)
    if not all(map(_has_rule, prepared.operations)):
        prepared = prepared.copy(operations=list(spelled_out(prepared.operations, _has_rule)))
    moves = any(map(_moves, [*prepared.operations, *prepared.observables]))
    spreads = [moves and _is_spread(measurement) for measurement in tape.measurements]
    if any(spreads):
        means: list[Any] = []
        for measurement, spread in zip(tape.measurements, spreads, strict=True):
            means += _two_moments(measurement.obs) if spread else [measurement]
        prepared = prepared.copy(measurements=means)
    if prepared is not tape:
        values = prepared.get_parameters(trainable_only=False)
        prepared.trainable_params = qml.math.get_trainable_indices(values)
    tapes, gather = qml.gradients.param_shift.expand_transform(prepared, **options)
    if not any(spreads):
        return tapes, gather

    def variances(means: Any) -> Any:
        found = iter(means)
        values = [next(found) - next(found) ** 2 if spread else next(found) for spread in spreads]
        return tuple(values) if len(values) > 1 else values[0]

    if tape.shots.has_partitioned_shots:
        return tapes, lambda results: tuple(map(variances, gather(results)))
    return tapes, lambda results: variances(gather(results))


def _shift(tape: Any, **options: Any) -> Batch:
    return qml.gradients.param_shift.tape_transform(tape, **{"fallback_fn": None} | options)


def _moves(op: Any) -> bool:
    return any(qml.math.requires_grad(value) for value in getattr(op, "data", ()))


def _has_rule(op: Any) -> bool:
    return op.name in _TWO_TERM_RULE or not _moves(op)


def _is_spread(measurement: Any) -> bool:
    return isinstance(measurement, qml.measurements.VarianceMP) and measurement.obs is not None


def _two_moments(observable: Any) -> list[Any]:
    with qml.QueuingManager.stop_recording():
        if (terms := observable.pauli_rep) is None:
            matrix = qml.matrix(observable)
            square = qml.Hermitian(matrix @ matrix, observable.wires)
        else:
            words, weights = zip(*(terms @ terms).items(), strict=True)
            factors = [word.operation(wire_order=observable.wires[:1]) for word in words]
            square = qml.dot([qml.math.real(weight) for weight in weights], factors)
        return [qml.expval(square), qml.expval(observable)]


reveal_batches = qml.transform(_reveal_batches)
parameter_shift = qml.transform(_shift, expand_transform=_prepare, final_transform=True)
