"""Recover errors that JAX has turned into text because they arose inside a compiled function."""

from collections.abc import Iterator
from contextlib import contextmanager

from pace_pl.errors import CapacityError, InputError

_KINDS = {kind.__name__: kind for kind in (KeyboardInterrupt, CapacityError, InputError)}


@contextmanager
def unwrap_errors() -> Iterator[None]:
    """Raise the simulator's own errors, and Ctrl-C, as themselves. It also works as a decorator."""
    try:
        yield
    except (RuntimeError, ValueError) as wrapper:
        if "callback" in str(wrapper):
            for line in str(wrapper).splitlines():
                name, _, message = line.partition(":")
                if name in _KINDS:
                    raise _KINDS[name](message.strip()) from None
        raise
