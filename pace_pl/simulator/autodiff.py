"""Let JAX and Autograd differentiate a simulation that runs outside them.

Everything is a derivative of `S(point) = weights @ values(angles)`, where a point is the angles
followed by the weights. The gradient is exact. Higher derivatives are sixth-order central
differences of it. The values are trigonometric in the angles, and their highest frequency sets the
step.

A JAX callback with a custom rule could be differentiated only once. So one primitive stands for all
the derivatives of S. They are symmetric, so each is its own transpose.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from autograd import numpy as anp
from autograd.extend import defvjp, defvjp_argnum, primitive
from autograd.tracer import Box
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from pennylane.typing import TensorLike

from pace_pl.simulator.callbacks import host_callback
from pace_pl.simulator.plan import Plan
from pace_pl.simulator.queries import Differentiable
from pace_pl.simulator.rewriting.euler import RotationRuns

_STEPS = np.array([-3, -2, -1, 1, 2, 3])
_STENCIL = np.array([-1, 9, -45, 45, -9, 1]) / 60
_PHASE_STEP = 0.03  # radians at the highest frequency: truncation and rounding are both near 1e-12

NO_BITS = np.zeros((0, 0), np.uint8)


@dataclass(frozen=True, eq=False)
class QueryEvaluator:
    """Evaluate a query and report the plan that ran. Arguments may share leading axes."""

    query: Differentiable
    report: Callable[[Plan], None]
    runs: RotationRuns | None = None

    def values(self, angles: np.ndarray, bits: np.ndarray) -> np.ndarray:
        values, _ = self._evaluate(angles, None, bits)
        return values.reshape(*angles.shape[:-1], self.query.size)

    def derivative(
        self, point: np.ndarray, bits: np.ndarray, *directions: np.ndarray
    ) -> np.ndarray:
        """Return the gradient of S, differentiated once more along each direction."""
        count = point.shape[-1] - self.query.size
        if not directions:
            values, gradient = self._evaluate(point[..., :count], point[..., count:], bits)
            return np.concatenate([gradient, values], axis=-1).reshape(point.shape)
        *others, direction = directions
        if others or direction[..., :count].any():
            return self._difference(point, bits, others, direction)
        # S is linear in the weights, so this is exact. It is how vectors are pulled back.
        moved = np.concatenate([point[..., :count], direction[..., count:]], axis=-1)
        derivative = self.derivative(moved, bits)
        derivative[..., count:] = 0
        return derivative

    def _difference(
        self, point: np.ndarray, bits: np.ndarray, others: list[np.ndarray], direction: np.ndarray
    ) -> np.ndarray:
        turning = np.abs(direction[..., : point.shape[-1] - self.query.size])
        frequency = self.query.top_frequency * turning.sum(axis=-1, keepdims=True)
        step = _PHASE_STEP / np.where(frequency > 0, frequency, _PHASE_STEP)
        points = point + np.multiply.outer(_STEPS, step * direction)
        bits, *others = (np.broadcast_to(a, (len(_STEPS), *a.shape)) for a in (bits, *others))
        return np.tensordot(_STENCIL, self.derivative(points, bits, *others), 1) / step

    def _evaluate(
        self, angles: np.ndarray, weights: np.ndarray | None, bits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        points = math.prod(angles.shape[:-1])
        angles = angles.reshape(points, angles.shape[-1])
        if not points:
            return np.empty((0, self.query.size)), angles
        if weights is not None:
            weights = weights.reshape(points, self.query.size)
        self.query.check_memory()
        evaluate = partial(self.runs.evaluate, self.query) if self.runs else self.query.evaluate
        answer = evaluate(angles, weights, bits.reshape(points, *bits.shape[-2:]))
        self.report(answer.plan)
        return answer.values, answer.gradient


jax.config.update("jax_enable_x64", True)

_values_p = Primitive("pace_values")  # (angles, bits)
_derivative_p = Primitive("pace_derivative")  # (point, bits, *directions)


def jax_values(evaluator: QueryEvaluator, angles: TensorLike) -> jax.Array:
    """Return the query's values, in a form that JAX can trace and differentiate."""
    return _values_p.bind(jnp.asarray(angles), jnp.asarray(NO_BITS), evaluator=evaluator)


def jax_weighted_sum(
    evaluator: QueryEvaluator, angles: TensorLike, weights: TensorLike, bits: TensorLike
) -> jax.Array:
    """Return `weights @ values`, whose value and gradient come from a single simulation."""
    return _weighted_sum(evaluator, jnp.concatenate([angles, weights]), jnp.asarray(bits))


def is_staging() -> bool:
    """Return whether JAX is recording this code, as in `jax.jit`, even with no traced input."""
    return isinstance(jax.lax.neg(1), jax.core.Tracer)


def refuse_derivative(values: Sequence[TensorLike], error: Exception) -> None:
    """Raise the error if any of these is differentiated, now or after compilation."""
    if any(isinstance(value, Box) for value in values):
        raise error

    def refuse(*_: object) -> NoReturn:
        raise error

    if traced := [value for value in values if isinstance(value, jax.core.Tracer)]:
        guard = jax.custom_jvp(lambda *guarded: guarded)
        guard.defjvp(refuse)
        guard(*traced)


def _derivative(evaluator: QueryEvaluator, *args: jax.Array) -> jax.Array:
    evaluator.query.check_gradient()
    return _derivative_p.bind(*args, evaluator=evaluator)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _weighted_sum(evaluator: QueryEvaluator, point: jax.Array, bits: jax.Array) -> jax.Array:
    count = len(point) - evaluator.query.size
    return jnp.sum(point[count:] * _values_p.bind(point[:count], bits, evaluator=evaluator))


@_weighted_sum.defjvp
def _weighted_sum_jvp(
    evaluator: QueryEvaluator, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    point, bits = primals
    count = len(point) - evaluator.query.size
    gradient = _derivative(evaluator, point, bits)
    return jnp.sum(point[count:] * gradient[count:]), jnp.sum(gradient * tangents[0])


def _values_jvp(
    tangent: jax.Array, angles: jax.Array, bits: jax.Array, *, evaluator: QueryEvaluator
) -> jax.Array:
    padding = [(0, 0)] * (angles.ndim - 1) + [(0, evaluator.query.size)]
    moved = _derivative(evaluator, jnp.pad(angles, padding), bits, jnp.pad(tangent, padding))
    return moved[..., angles.shape[-1] :]


def _derivative_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...], *, evaluator: QueryEvaluator
) -> tuple[jax.Array, jax.Array]:
    # A moving point adds a direction; a moving direction replaces itself.
    moves = {0: (*primals, tangents[0])}
    moves |= {i: (*primals[:i], tangents[i], *primals[i + 1 :]) for i in range(2, len(primals))}
    terms = [
        _derivative(evaluator, *args)
        for i, args in moves.items()
        if not isinstance(tangents[i], ad.Zero)
    ]
    return _derivative(evaluator, *primals), reduce(jnp.add, terms)


def _derivative_transpose(
    cotangent: jax.Array, *args: jax.Array | ad.UndefinedPrimal, evaluator: QueryEvaluator
) -> list[jax.Array | None]:
    linear = [ad.is_undefined_primal(arg) for arg in args]
    cotangent = ad.instantiate_zeros(cotangent)
    filled: list[TensorLike] = [
        cotangent if unknown else arg for arg, unknown in zip(args, linear, strict=True)
    ]
    return [_derivative(evaluator, *filled) if unknown else None for unknown in linear]


def _register(
    primitive: Primitive,
    run: Callable[..., np.ndarray],
    width: Callable[[QueryEvaluator, jax.Array], int],
) -> None:
    def shape(
        first: jax.Array, *rest: jax.Array, evaluator: QueryEvaluator
    ) -> jax.core.ShapedArray:
        return jax.core.ShapedArray((*first.shape[:-1], width(evaluator, first)), np.float64)

    def eager(*args: jax.Array, evaluator: QueryEvaluator) -> jax.Array:
        return jnp.asarray(run(evaluator, *map(np.array, args)))

    def staged(*args: jax.Array, evaluator: QueryEvaluator) -> jax.Array:
        result = jax.ShapeDtypeStruct(shape(*args, evaluator=evaluator).shape, np.float64)
        return host_callback(partial(run, evaluator), result, *args, pure=True)

    def batched(
        args: tuple[jax.Array, ...], axes: tuple[int | None, ...], *, evaluator: QueryEvaluator
    ) -> tuple[jax.Array, int]:
        pairs = list(zip(args, axes, strict=True))
        size = next(arg.shape[axis] for arg, axis in pairs if axis is not None)
        fronted = [batching.bdim_at_front(arg, axis, size) for arg, axis in pairs]
        return primitive.bind(*fronted, evaluator=evaluator), 0

    primitive.def_abstract_eval(shape)
    primitive.def_impl(eager)
    mlir.register_lowering(primitive, mlir.lower_fun(staged, multiple_results=False))
    batching.primitive_batchers[primitive] = batched


_register(_values_p, QueryEvaluator.values, lambda evaluator, angles: evaluator.query.size)
_register(_derivative_p, QueryEvaluator.derivative, lambda evaluator, point: point.shape[-1])
ad.defjvp(_values_p, _values_jvp, None)
ad.primitive_jvps[_derivative_p] = _derivative_jvp
ad.primitive_transposes[_derivative_p] = _derivative_transpose


@primitive
def autograd_values(
    angles: TensorLike, bits: np.ndarray, *, evaluator: QueryEvaluator
) -> TensorLike:
    """Return the query's values, in a form that `qml.grad` can differentiate."""
    return evaluator.values(np.asarray(angles), bits)


@primitive
def _autograd_derivative(*args: TensorLike, evaluator: QueryEvaluator) -> TensorLike:
    evaluator.query.check_gradient()
    return evaluator.derivative(*map(np.asarray, args))


def _values_vjp(
    result: TensorLike, angles: TensorLike, bits: np.ndarray, *, evaluator: QueryEvaluator
) -> Callable[[TensorLike], TensorLike]:
    def pull_back(cotangent: TensorLike) -> TensorLike:
        point = anp.concatenate([angles, cotangent])
        return _autograd_derivative(point, bits, evaluator=evaluator)[: len(angles)]

    return pull_back


def _derivative_vjp(
    index: int, result: TensorLike, args: tuple[TensorLike, ...], options: dict[str, QueryEvaluator]
) -> Callable[[TensorLike], TensorLike]:
    kept = args if index == 0 else (*args[:index], *args[index + 1 :])
    return lambda cotangent: _autograd_derivative(*kept, cotangent, **options)


defvjp(autograd_values, _values_vjp)
defvjp_argnum(_autograd_derivative, _derivative_vjp)
