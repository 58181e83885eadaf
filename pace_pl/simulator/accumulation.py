"""Collect many gate parameters into one vector, whether they are plain, JAX or Autograd values."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from autograd.tracer import getval
from pennylane.typing import TensorLike

from pace_pl.errors import InputError
from pace_pl.tracing import is_traced, namespace

DROPPED = -1
_FEW = 8
_FUSED = 32  # scalars in one compiled loop


def real(value: TensorLike) -> TensorLike:
    """Return the real part of a traced value, or a NumPy array that is checked to be real."""
    if is_traced(value):
        return namespace(value).real(value) if np.iscomplexobj(getval(value)) else value
    array = np.asarray(value)
    if array.dtype.kind == "c" and np.any(np.abs(array.imag) > 1e-12):
        raise InputError(f"Angles and coefficients must be real, but one is {value}.")
    return array.real.astype(float)


def accumulate(
    values: Sequence[TensorLike],
    targets: np.ndarray,
    size: int,
    numbers: np.ndarray | None = None,
    scales: np.ndarray | None = None,
) -> TensorLike:
    """Add each number in some scalars and vectors to its target, unless that is DROPPED.

    With `numbers` and `scales`, target t gains `scales[t]` times number `numbers[t]` instead.
    However many there are, a trace gains only a handful of operations.
    """
    widths = [1 if isinstance(value, float) else math.prod(_shape(value)) for value in values]
    plain = np.zeros(sum(widths))
    if numbers is None and len(plain) != len(targets):
        raise InputError("Only a gate's parameters can be a batch. Use jax.vmap for other batches.")
    traced: dict[int, tuple[TensorLike, list[int]]] = {}
    at = 0
    for value, width in zip(values, widths, strict=True):
        if is_traced(value):
            traced.setdefault(id(value), (real(value), []))[1].append(at)
        else:
            plain[at : at + width] = value if isinstance(value, float) else real(value)
        at += width
    shares = plain if numbers is None else plain[numbers] * scales
    total = np.bincount(targets + 1, shares, size + 1)[1:].astype(float)
    if not traced:
        return total
    pool, sources = _pooled(list(traced.values()), len(plain))
    sources = sources if numbers is None else sources[numbers]
    kept = (sources != DROPPED) & (targets != DROPPED)
    summands = pool[_rows(sources[kept], targets[kept], size, len(pool) - 1)]
    if scales is not None:
        summands = summands * _rows(scales[kept], targets[kept], size, 0.0)
    return total + summands.sum(axis=1)


def _shape(value: TensorLike) -> tuple[int, ...]:
    """Return the shape, also of a Python float that Autograd traces."""
    return np.shape(getval(value))


def _pooled(
    traced: list[tuple[TensorLike, list[int]]], count: int
) -> tuple[TensorLike, np.ndarray]:
    """Return one vector of the traced values, and the position in it of each use.

    The vector ends with a zero.
    """
    traced.sort(key=lambda item: len(_shape(item[0])))
    sources, at = np.full(count, DROPPED), 0
    for value, uses in traced:
        width = math.prod(_shape(value))
        for use in uses:
            sources[use : use + width] = np.arange(at, at + width)
        at += width
    values = [value for value, _ in traced]
    xp = namespace(*values)
    scalars = [value for value in values if not _shape(value)]
    stack = _stack_many if xp is jnp and len(scalars) > _FEW else xp.stack
    stacked = [stack(scalars)] if scalars else []
    return xp.concatenate([*stacked, *values[len(scalars) :], np.zeros(1)]), sources


@jax.custom_jvp
def _stack_many(scalars: list[jax.Array]) -> jax.Array:
    """Stack scalars by selections, which XLA fuses. `jnp.stack` compiles a kernel for each."""
    parts = []
    for first in range(0, len(scalars), _FUSED):
        some = scalars[first : first + _FUSED]
        part, places = jnp.zeros(len(some)), jax.lax.iota(int, len(some))
        for place, scalar in enumerate(some):
            part = jnp.where(places == place, scalar, part)
        parts.append(part)
    return jnp.concatenate(parts)


@_stack_many.defjvp
def _stack_many_jvp(
    primals: tuple[list[jax.Array]], tangents: tuple[list[jax.Array]]
) -> tuple[jax.Array, jax.Array]:
    # A gradient needs the transpose, and that of a plain stack does fuse. Outside `jit` it is
    # compiled by itself, which takes minutes unless the stacks are short.
    (moves,) = tangents
    parts = [jnp.stack(moves[at : at + _FUSED]) for at in range(0, len(moves), _FUSED)]
    return _stack_many(primals[0]), jnp.concatenate(parts).astype(float)


def _rows(sources: np.ndarray, targets: np.ndarray, size: int, zero: float) -> np.ndarray:
    """Return a row of sources for each target, padded with `zero`."""
    order = np.argsort(targets, kind="stable")
    targets = targets[order]
    columns = np.arange(len(targets)) - np.searchsorted(targets, targets)
    table = np.full((size, columns.max(initial=0) + 1), zero)
    table[targets, columns] = sources[order]
    return table
