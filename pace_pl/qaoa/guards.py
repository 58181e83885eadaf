"""Guards that refuse a derivative which would be wrong, and explain JAX's errors in users' code.

A guard raises only when that derivative is really taken, also after `jit` has compiled it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from pace_pl.errors import InputError
from pace_pl.qaoa.pytree import PyTree, tracers_in

_NEEDS_A_NUMBER = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def no_derivative(tree: PyTree, message: str) -> jax.Array | float:
    """Return a zero to add to a result. Differentiating it in `tree` raises `message`."""
    traced = _traced_floats(tree)
    return _refusing(message, traced) if traced else 0.0


def no_second_derivative(tree: PyTree, message: str) -> jax.Array | float:
    """Return a zero to add to a result. Differentiating its gradient in `tree` raises `message`."""
    traced = _traced_floats(tree)
    return _refusing_later(message, traced) if traced else 0.0


def no_reverse_mode(tree: PyTree, message: str) -> PyTree:
    """Return `tree` as it is. `jax.grad` through it raises `message`, and `jax.jacfwd` does not."""
    return jax.tree.map(partial(_forward_only.bind, message=message), tree)


@contextmanager
def tracing_errors(what: str) -> Iterator[None]:
    """Explain the error that JAX raises when a user's function leaves JAX with a traced value."""
    try:
        yield
    except _NEEDS_A_NUMBER as error:
        raise InputError(
            f"{what} passes a value that JAX is tracing to NumPy, to float() or to an `if`. JAX "
            "cannot compile or differentiate that. Write it with jax.numpy, and use jnp.where in "
            "place of `if`."
        ) from error


def _traced_floats(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in tracers_in(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def _refuse(*_: object, message: str) -> NoReturn:
    raise InputError(message)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, values: list[jax.Array]) -> jax.Array:
    return jnp.zeros(())


_refusing.defjvp(lambda message, *_: _refuse(message=message))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing_later(message: str, values: list[jax.Array]) -> jax.Array:
    return jnp.zeros(())


@_refusing_later.defjvp
def _refusing_later_jvp(message: str, primals: PyTree, tangents: PyTree) -> PyTree:
    # The first derivative is zero, but it is computed from the guard, so JAX cannot drop that.
    moved = sum(jnp.sum(tangent).real for tangent in tangents[0])
    return jnp.zeros(()), _refusing(message, primals[0]) * moved


_forward_only = Primitive("pace_forward_only")
_forward_only.def_impl(lambda value, message: value)
_forward_only.def_abstract_eval(lambda value, message: value)
mlir.register_lowering(_forward_only, lambda context, value, message: [value])
ad.deflinear2(_forward_only, _refuse)
batching.defvectorized(_forward_only)
