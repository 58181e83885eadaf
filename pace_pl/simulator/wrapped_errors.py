"""Recover errors that JAX has turned into text because they arose inside a compiled function."""

from collections.abc import Iterator
from contextlib import contextmanager

from pace_pl.errors import CapacityError, InputError

_KINDS = {kind.__name__: kind for kind in (KeyboardInterrupt, CapacityError, InputError)}


@contextmanager
def unwrap_errors() -> Iterator[None]:
    """Raise the package's own errors, and Ctrl-C, as themselves, also from inside `jax.jit`.

    JAX turns an error inside a compiled function into the text of an error of its own.

    Returns:
        A context manager, which also works as a decorator.

    Example:
        >>> energy = pace.qaoa_energy(qml.Z(0) @ qml.Z(1))
        >>> with pace.unwrap_errors():
        ...     float(energy(jnp.array([np.nan, 0.1])))
        Traceback (most recent call last):
        pace_pl.errors.InputError: ...
    """
    try:
        yield
    except (RuntimeError, ValueError) as wrapper:
        if "callback" in str(wrapper):
            for line in str(wrapper).splitlines():
                name, _, message = line.partition(":")
                if name in _KINDS:
                    raise _KINDS[name](message.strip()) from None
        raise
