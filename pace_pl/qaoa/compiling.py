"""Compile a function once for each computation, and keep only the latest few.

`jax.jit` finds compiled code by the identity of a function. That is wrong for a user's function
whose global variables have changed, and it compiles again for each new `optax.adam(0.05)`. Here
the key is a fingerprint of what the function computes when it is traced.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from pace_pl.qaoa.pytree import PyTree, Static, tracers_in

_KEPT = 32  # each takes about 3 MiB, and 60 of the 65,530 memory maps that Linux allows a process

Call = Callable[..., PyTree]


class Fingerprint(NamedTuple):
    """Equal keys mean equal computations. The key is None if one depends on a traced value."""

    key: Hashable | None

    @classmethod
    def of(cls, function: Call, *arguments: PyTree) -> "Fingerprint":
        """Trace the function now, with the values that its closure and globals have now."""
        # A new function object, or JAX would answer from its own cache.
        traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
            *arguments
        )
        if tracers_in(traced.consts):
            return cls(None)
        return cls((_key(traced), jax.tree.structure(shapes)))

    def __and__(self, other: "Fingerprint") -> "Fingerprint":
        is_known = self.key is not None and other.key is not None
        return Fingerprint((self.key, other.key) if is_known else None)


_compiled: OrderedDict[Hashable, Call] = OrderedDict()
_lock = threading.Lock()


def compiled(function: Call, fixed: PyTree, fingerprint: Fingerprint) -> Call:
    """Return `function(fixed, *arguments)` as a compiled function of the further arguments.

    The leaves of `fixed` are traced. The fingerprint must stand for the function, and for all of
    `fixed` that is not a leaf.
    """
    leaves, structure = jax.tree.flatten(fixed)
    found: Call = jax.jit(lambda own, *args: function(jax.tree.unflatten(structure, own), *args))
    if fingerprint.key is not None:
        with _lock:
            found = _compiled.setdefault(fingerprint.key, found)
            _compiled.move_to_end(fingerprint.key)
            if len(_compiled) > _KEPT:
                _compiled.popitem(last=False)
    leaves = jax.device_put(leaves)
    return lambda *arguments: found(leaves, *arguments)


def _key(part: object) -> Hashable:
    """Describe part of a traced program by value. An opaque part counts by its identity."""
    if isinstance(part, ClosedJaxpr):
        return _key(part.jaxpr), _key(part.consts)
    if isinstance(part, Jaxpr):
        return _program_key(part)
    if type(part) in (list, tuple):
        return tuple(map(_key, part))  # type: ignore[call-overload]
    if isinstance(part, jax.Array) and not isinstance(part, jax.core.Tracer):
        is_key = jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key)
        return Static(np.asarray(jax.random.key_data(part) if is_key else part))
    return Static(np.asarray(part) if hasattr(part, "__array__") else part)


def _program_key(program: Jaxpr) -> Hashable:
    made = (result for step in program.eqns for result in step.outvars)
    numbers = {name: n for n, name in enumerate([*program.constvars, *program.invars, *made])}

    def operand(atom: Var | Literal) -> Hashable:
        value = Static(np.asarray(atom.val)) if isinstance(atom, Literal) else numbers[atom]
        return value, atom.aval

    steps = tuple(
        (step.primitive, *map(operand, step.invars), _key(sorted(step.params.items())))
        for step in program.eqns
    )
    return tuple(map(operand, program.invars)), steps, tuple(map(operand, program.outvars))
