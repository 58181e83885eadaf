"""Give each draw its random numbers, from a running generator or from a JAX key."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pace_pl.errors import InputError
from pace_pl.simulator.autodiff import is_staging
from pace_pl.tracing import Array, is_traced

SeedLike = Any  # whatever `numpy.random.default_rng` takes, or a JAX key

_NO_KEY = np.zeros(0, np.uint32)


class Stream(NamedTuple):
    """Hold the randomness of one draw. `open` takes the key's numbers, once they are known."""

    key: Array
    open: Callable[[np.ndarray], np.random.Generator]

    @property
    def pure(self) -> bool:
        return self.key is not _NO_KEY


class Seed:
    """Give each draw its own stream, so that the order in which XLA runs draws does not matter.

    A key gives the same streams whether or not it is `pure`. The difference shows when a compiled
    function runs again: a pure stream repeats its numbers, and any other gives new ones.
    """

    def __init__(self, seed: SeedLike, *, pure_key: bool = False) -> None:
        is_key = isinstance(seed, jax.Array)
        if is_key and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
            seed = jax.random.key_data(seed)
        self.pure = is_key and (pure_key or is_traced(seed) or is_staging())
        self._key, self._draws = seed, 0
        try:
            if is_key and (seed.ndim > 1 or seed.dtype.kind not in "iu"):
                raise TypeError
            if not is_traced(seed):
                self._rng = np.random.default_rng(seed.tolist() if is_key else seed)
        except (TypeError, ValueError):
            raise InputError(
                "seed must be None, a whole number from 0, a generator or one JAX key, "
                f"but is {seed!r}."
            ) from None

    def next_stream(self) -> Stream:
        if not self.pure:
            stream = _spawn(self._rng)
            return Stream(_NO_KEY, lambda _: stream)
        earlier = self._draws
        self._draws += 1

        def reopen(key: np.ndarray) -> np.random.Generator:
            rng = np.random.default_rng(key.tolist())
            rng.bit_generator.advance(2 * earlier)  # type: ignore[attr-defined]
            return _spawn(rng)

        return Stream(self._key.reshape(-1), reopen)


def _spawn(rng: np.random.Generator) -> np.random.Generator:
    return np.random.default_rng(rng.integers(2**63, size=2))
