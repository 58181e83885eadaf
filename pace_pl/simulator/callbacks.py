"""Call NumPy code from inside a function that JAX traces."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.experimental.buffer_callback import buffer_callback
from jax.typing import ArrayLike


def host_callback(
    function: Callable[..., np.ndarray], result: jax.ShapeDtypeStruct, *args: jax.Array, pure: bool
) -> jax.Array:
    """Call `function` on NumPy copies of the arrays, when the traced code runs.

    Under `vmap` it is called once, with leading batch axes on every argument, and must give its
    result the same axes. Unless it is `pure`, XLA calls it again on every run.
    """
    if jax.default_backend() != "cpu":
        batched = partial(jax.pure_callback, vmap_method="broadcast_all")
        call: Callable[..., jax.Array] = batched if pure else io_callback
        return call(lambda *arrays: function(*map(np.asarray, arrays)), result, *args)

    # On a CPU this reads and writes XLA's own buffers, which is several times faster.
    def fill(context: object, out: object, *buffers: object) -> None:
        np.asarray(out)[...] = function(*(np.asarray(buffer).copy() for buffer in buffers))

    return buffer_callback(fill, result, has_side_effect=not pure, vmap_method="broadcast_all")(
        *args
    )


def staged_draw(
    draw: Callable[..., np.ndarray],
    angles: ArrayLike,
    key: ArrayLike,
    shape: tuple[int, ...],
    *,
    pure: bool,
) -> jax.Array:
    """Return the bytes that `draw(angles, key)` gives when the traced code runs."""
    result = jax.ShapeDtypeStruct(shape, np.uint8)
    return host_callback(draw, result, jnp.asarray(angles), jnp.asarray(key), pure=pure)
