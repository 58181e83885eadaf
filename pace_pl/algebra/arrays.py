"""Checks and sums for arrays of numbers or bits, which JAX may be tracing."""

import sys
import warnings

import numpy as np

from pace_pl.errors import InputError, PaceWarning
from pace_pl.tracing import Array, is_autograd_tracer, is_jax_tracer, namespace


def real_array(values: object, name: str) -> Array:
    """Return finite floats, which stay traced if any of the values is."""
    entries = values if isinstance(values, list | tuple) else [values]
    for entry in entries:
        check_precision(entry, name)
        if is_autograd_tracer(entry):
            raise InputError(f"{name} cannot be differentiated by qml.grad. Use jax.grad.")
    is_traced = any(map(is_jax_tracer, entries))
    if is_traced:
        array = namespace(*entries).asarray(values)
    else:
        array = np.asarray(values if _is_regular(values) else None)
    if array.dtype.kind not in "biuf" or not (is_traced or np.isfinite(array).all()):
        raise InputError(f"{name} must be real and finite, but is {values!r:.80}.")
    return array.astype(float)


def check_precision(value: object, name: str) -> None:
    """Warn about a JAX array that was made before JAX was switched to double precision."""
    jax = sys.modules.get("jax")
    if jax and isinstance(value, jax.Array) and value.dtype in (np.float32, np.complex64):
        warnings.warn(
            f"{name} came as a JAX array of {value.dtype}, so results and finite differences have "
            "only 7 digits. JAX makes such arrays until the first circuit switches it to float64. "
            'Put jax.config.update("jax_enable_x64", True) at the top of your script.',
            PaceWarning,
            stacklevel=2,
        )


def _is_regular(values: object) -> bool:
    try:
        np.shape(values)  # type: ignore[call-overload]
    except ValueError:
        return False
    return True


def add_up(values: Array, targets: np.ndarray, size: int) -> Array:
    """Return the sum of the values that go to each of `size` targets."""
    if is_jax_tracer(values):
        return namespace(values).zeros(size).at[targets].add(values)
    return np.bincount(targets, values, size).astype(float)


def bit_rows(bits: object, width: int, name: str = "bits") -> Array:
    """Check that `bits` is one string of `width` bits, or rows of them, and return the array."""
    rows = namespace(bits).asarray(bits if _is_regular(bits) else None)
    fits = rows.ndim >= 1 and rows.shape[-1] == width
    if not fits or not (is_jax_tracer(rows) or ((rows == 0) | (rows == 1)).all()):
        raise InputError(
            f"{name} must be rows of {width} zeros and ones, but is {rows.dtype} of "
            f"shape {rows.shape}" + (", with other values." if fits else ".")
        )
    return rows


def all_strings(width: int) -> np.ndarray:
    """Return every string of `width` bits, in the order of `qml.probs`."""
    return (np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1).astype(np.uint8)
