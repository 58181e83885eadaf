"""Make PennyLane 0.45's gradient transforms work on JAX parameters with JAX 0.10."""

from collections.abc import Iterator
from functools import wraps
from itertools import islice

import jax
import jax.extend.core
import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import PostprocessingFn

from pace_pl.tracing import is_jax_tracer

# PennyLane looks for these in jax.core, from which JAX 0.10 has moved them to jax.extend.core.
_MOVED = ("TraceTag", "take_current_trace", "set_current_trace")

plain_shift_expansion = qml.gradients.param_shift.expand_transform


def patch_pennylane() -> None:
    """Repair `qml.metric_tensor`, `qml.gradients.param_shift` and the like, on every device."""
    for name in _MOVED:
        if not hasattr(jax.core, name):
            setattr(jax.core, name, getattr(jax.extend.core, name))
    qml.gradients.param_shift._expand_transform = _shift_expansion


@wraps(plain_shift_expansion)
def _shift_expansion(
    tape: QuantumScript, *args: object, **options: object
) -> tuple[QuantumScriptBatch, PostprocessingFn]:
    """Decompose each template that holds JAX arrays, whether or not they are traced.

    PennyLane numbers the trainable parameters on a traced tape, where it decomposes templates.
    Outside `jit` it then shifts those numbers on an untraced tape, where it does not.
    """
    if any(map(_is_jax_template, tape.operations)):
        trainable = set(tape.trainable_params)
        marks = (at in trainable for at in range(len(tape.get_parameters(trainable_only=False))))
        with qml.QueuingManager.stop_recording():
            parts = [
                part
                for op in tape.operations
                for part in _decomposed(op, list(islice(marks, len(op.data))))
            ]
        new_marks = [*(mark for _, own in parts for mark in own), *marks]
        tape = tape.copy(
            operations=[op for op, _ in parts],
            trainable_params=[at for at, mark in enumerate(new_marks) if mark],
        )
    return plain_shift_expansion(tape, *args, **options)


def _decomposed(op: Operator, marks: list[bool]) -> Iterator[tuple[Operator, list[bool]]]:
    """Yield the operation's gates, each with marks that say which parameters are trainable."""
    if not _is_jax_template(op):
        yield op, marks
        return
    traced = any(map(is_jax_tracer, op.data))
    for part in op.decomposition():
        yield from _decomposed(
            part, [is_jax_tracer(p) if traced else any(marks) for p in part.data]
        )


def _is_jax_template(op: Operator) -> bool:
    """Matrices and states do not count: decomposing a constant one would only cost time."""
    return (
        any(isinstance(value, jax.Array) for value in op.data)
        and getattr(op, "grad_method", "") is None
        and op.has_decomposition
        and not (op.has_matrix or isinstance(op, StatePrepBase))
    )
