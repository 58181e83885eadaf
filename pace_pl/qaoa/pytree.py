"""A base class that makes an object a JAX pytree. Importing it switches JAX to double precision."""

import copy
from typing import Any, ClassVar, Self

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


class Node:
    """The attributes named in `leaves` can be traced, and the others are compared by value.

    So one compiled function serves all objects that differ only in their leaves.
    """

    leaves: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(node: Node) -> tuple[list[Any], Any]:
            fixed = ((k, _Fixed(value)) for k, value in vars(node).items() if k not in cls.leaves)
            return [getattr(node, name) for name in cls.leaves], tuple(sorted(fixed))

        def unflatten(fixed: Any, leaves: Any) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(cls.leaves, leaves, strict=True))
            vars(node).update((name, held.value) for name, held in fixed)
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


class _Fixed:
    def __init__(self, value: Any) -> None:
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
        same = isinstance(other, _Fixed) and type(self.value) is type(other.value)
        return same and bool(self._key == other._key)  # type: ignore[attr-defined]


def has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(function: Any, shapes: Any, *arguments: Any) -> Any:
    """Call NumPy code: at once, so that its errors stay its own, or later if it is being traced."""

    def plain(*given: Any) -> Any:
        return function(*jax.tree.map(np.asarray, given))

    if has_tracer(arguments):
        return jax.pure_callback(plain, shapes, *arguments, vmap_method="sequential")
    return plain(*arguments)
