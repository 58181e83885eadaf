"""Array code that stays in NumPy until JAX or Autograd traces a value.

Neither library is imported here: nothing can be traced before someone else has imported it.
"""

import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import jax

    # A NumPy array, a JAX array, or a tracer that stands for one.
    Array: TypeAlias = np.ndarray[Any, Any] | jax.Array
else:
    Array = np.ndarray  # so that annotations can be evaluated without importing JAX


def is_jax_tracer(value: object) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def is_autograd_tracer(value: object) -> bool:
    tracer = sys.modules.get("autograd.tracer")
    return tracer is not None and isinstance(value, tracer.Box)


def is_traced(value: object) -> bool:
    """Return whether JAX or Autograd is following this value."""
    return is_jax_tracer(value) or is_autograd_tracer(value)


def namespace(*values: object) -> ModuleType:
    """Return the array library that can follow all of these values."""
    if any(map(is_jax_tracer, values)):
        return sys.modules["jax.numpy"]
    return sys.modules["autograd.numpy"] if any(map(is_autograd_tracer, values)) else np


def constant(value: Array) -> Array:
    """Return the same value, hidden from differentiation."""
    if is_jax_tracer(value):
        return sys.modules["jax"].lax.stop_gradient(value)
    if is_autograd_tracer(value):
        value = sys.modules["autograd.tracer"].getval(value)
    return np.asarray(value)
