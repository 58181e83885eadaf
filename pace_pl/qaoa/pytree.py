"""A base class that makes an object a JAX pytree. Importing it switches JAX to double precision."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self, TypeAlias

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

# Arrays in any nest of tuples, lists, dicts and registered classes. JAX has no type for it.
PyTree: TypeAlias = Any


class Node:
    """The attributes named in `leaves` can be traced, and the others are compared by value.

    So one compiled function serves all objects that differ only in their leaves.
    """

    leaves: ClassVar[tuple[str, ...]] = ()
    # These serve only for checks. A transform drops them, so the class must give each a default.
    transient: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        others = (*cls.leaves, *cls.transient)

        def flatten(node: Node) -> tuple[list[PyTree], tuple[tuple[str, Static], ...]]:
            fixed = ((k, Static(value)) for k, value in vars(node).items() if k not in others)
            return [getattr(node, name) for name in cls.leaves], tuple(sorted(fixed))

        def unflatten(fixed: tuple[tuple[str, Static], ...], leaves: Iterable[PyTree]) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(cls.leaves, leaves, strict=True))
            vars(node).update((name, held.value) for name, held in fixed)
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def replace(self, **changes: object) -> Self:
        """Return a copy with some attributes changed."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


class Static:
    """Any value as part of a cache key: an array by its content, and a list by its identity."""

    def __init__(self, value: object) -> None:
        self.value, self._key = value, value
        if isinstance(value, np.ndarray):
            self._key = (value.dtype, value.shape, value.tobytes())
        try:
            self._hash = hash(self._key)
        except TypeError:
            self._key = self._hash = id(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static) or type(self.value) is not type(other.value):
            return False
        return self._hash == other._hash and bool(self._key == other._key)


def tracers_in(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]


def flatten_params(params: PyTree) -> np.ndarray:
    """Return any params as one NumPy vector, in JAX's order."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def on_host(function: Callable[..., PyTree], shapes: PyTree, *arguments: PyTree) -> PyTree:
    """Call NumPy code on pytrees. It runs at once unless they are traced, so errors stay plain."""

    def plain(*given: PyTree) -> PyTree:
        return function(*jax.tree.map(np.asarray, given))

    if tracers_in(arguments):
        return jax.pure_callback(plain, shapes, *arguments, vmap_method="sequential")
    with jax.core.eval_context():  # a caller's trace must not capture its JAX calls
        return plain(*arguments)
