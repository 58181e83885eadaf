"""Arithmetic that stays in NumPy until a value is a JAX tracer."""

import sys
from typing import Any

import numpy as np

from pace_pl.errors import InputError


def is_traced(value: Any) -> bool:
    jax = sys.modules.get("jax")  # nothing is traced before someone has imported it
    return jax is not None and isinstance(value, jax.core.Tracer)


def namespace(*values: Any) -> Any:
    """The array library that can follow these values."""
    return sys.modules["jax"].numpy if any(map(is_traced, values)) else np


def constant(value: Any) -> Any:
    """The value, hidden from differentiation."""
    return sys.modules["jax"].lax.stop_gradient(value) if is_traced(value) else value


def real_array(values: Any, name: str) -> Any:
    """Finite floats, which stay traced if any is."""
    if is_traced(values):
        return values.astype(float)
    if isinstance(values, list | tuple) and any(map(is_traced, values)):
        return namespace(*values).asarray(values, dtype=float)
    array = np.asarray(values) if _is_regular(values) else np.array(None)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be real and finite, but is {values!r:.80}.")
    return array.astype(float)


def _is_regular(values: Any) -> bool:
    try:
        np.shape(values)
    except ValueError:
        return False
    return True


def add_up(values: Any, targets: np.ndarray, size: int) -> Any:
    """The sum of the values that go to each of `size` targets."""
    if is_traced(values):
        return namespace(values).zeros(size).at[targets].add(values)
    return np.bincount(targets, values, size).astype(float)


def bit_rows(bits: Any, width: int, name: str = "bits") -> Any:
    """One string of `width` bits, or rows of them, checked."""
    rows = bits if is_traced(bits) else np.asarray(bits if _is_regular(bits) else None)
    fits = rows.ndim >= 1 and rows.shape[-1] == width
    if not fits or not (is_traced(rows) or ((rows == 0) | (rows == 1)).all()):
        raise InputError(
            f"{name} must be rows of {width} zeros and ones, but is {rows.dtype} of "
            f"shape {rows.shape}" + (", with other values." if fits else ".")
        )
    return rows


def all_strings(width: int) -> np.ndarray:
    """Every string of `width` bits, in the order of `qml.probs`."""
    return (np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1).astype(np.uint8)
