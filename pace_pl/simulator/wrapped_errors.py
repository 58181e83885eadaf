"""Recover errors that JAX has turned into text because they arose inside a compiled function."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pace_pl.errors import PaceError


@contextmanager
def unwrap_errors() -> Iterator[None]:
    """Raise every `PaceError`, and Ctrl-C, with its own type, also from inside `jax.jit`.

    JAX turns an error inside a compiled function into the text of an error of its own. Only the
    type and the message can be recovered from that text.

    Returns:
        A context manager, which also works as a decorator.

    Example:
        >>> @jax.jit
        ... @qml.qnode(qml.device("pace.exact"), shots=10)
        ... def shots(angle):
        ...     qml.RX(angle, 0)
        ...     return qml.sample()
        >>> with pace.unwrap_errors():
        ...     print(shots(np.nan))
        Traceback (most recent call last):
        pace_pl.errors.InputError: Cannot sample a circuit with an angle that is NaN or infinite.
    """
    try:
        yield
    except (RuntimeError, ValueError) as wrapper:
        known: list[type[BaseException]] = [KeyboardInterrupt, *_family(PaceError)]
        kinds = {kind.__name__: kind for kind in known}
        # A callback's traceback has indented frames, and then the error's name and message.
        found = re.search(rf"(?ms)callback.*?^({'|'.join(kinds)})(?::(.*))?$", str(wrapper))
        if found is None:
            raise
        raise _rebuilt(kinds[found[1]], (found[2] or "").strip()) from None


def _family(kind: type[PaceError]) -> Iterator[type[PaceError]]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _family(subclass)


def _rebuilt(kind: type[BaseException], message: str) -> BaseException:
    """Return an error with this message, even if its class is built from other arguments."""
    try:
        error = kind(message)
    except TypeError:
        error = kind.__new__(kind)
    error.args = (message,)
    return error
