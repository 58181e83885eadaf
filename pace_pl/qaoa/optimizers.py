"""Optax optimisers, by name or as the user's own object."""

import inspect
from functools import lru_cache
from typing import Any

import optax

from pace_pl.errors import InputError
from pace_pl.text import suggest


def _by_name() -> dict[str, Any]:
    """The Optax functions that make an optimiser from a learning rate alone."""
    found = {}
    for name, make in inspect.getmembers(optax, inspect.isfunction):
        parameters = list(inspect.signature(make).parameters.values())
        takes_rate = bool(parameters) and parameters[0].name == "learning_rate"
        needs_more = any(p.default is p.empty for p in parameters[1:])
        if takes_rate and not needs_more and not name.startswith("scale"):
            found[name] = make
    return found


@lru_cache(maxsize=64)  # the same object again, so that compiled loops are found again
def _named(name: str, learning_rate: float) -> optax.GradientTransformation:
    known = _by_name()
    if name not in known:
        raise InputError(
            f"Optax has no optimiser {name!r}.{suggest(name, known)} "
            f"The names are {', '.join(known)}."
        )
    # L-BFGS finds its own step length.
    return optax.lbfgs() if name == "lbfgs" else known[name](learning_rate)


def make_optimizer(choice: Any, learning_rate: float | None = None) -> Any:
    """An Optax object as it is, or the one of that name at `learning_rate`."""
    if isinstance(choice, str):
        return _named(choice, 0.05 if learning_rate is None else learning_rate)
    if not (hasattr(choice, "init") and hasattr(choice, "update")):
        raise InputError(
            "optimizer must be a name or an Optax optimiser such as optax.adam(0.05), "
            f"but is {choice!r}."
        )
    if learning_rate is not None:
        raise InputError(
            "An Optax object has a learning rate of its own. Leave out learning_rate, or give the "
            "optimiser by name."
        )
    return choice
