"""Optax optimisers, by name or as the user's own object."""

import inspect
from typing import Any

import optax

from pace_pl.errors import InputError
from pace_pl.settings import suggest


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


def make_optimizer(choice: Any, learning_rate: float) -> optax.GradientTransformationExtraArgs:
    """The optimiser, able to take the extra arguments that a line search needs."""
    if isinstance(choice, str):
        known = _by_name()
        if choice not in known:
            raise InputError(
                f"Optax has no optimiser {choice!r}.{suggest(choice, known)} "
                f"The names are {', '.join(known)}."
            )
        # L-BFGS finds its own step length.
        choice = optax.lbfgs() if choice == "lbfgs" else known[choice](learning_rate)
    if not (hasattr(choice, "init") and hasattr(choice, "update")):
        raise InputError(
            "optimizer must be a name or an Optax optimiser such as optax.adam(0.05), "
            f"but is {choice!r}."
        )
    return optax.with_extra_args_support(choice)
