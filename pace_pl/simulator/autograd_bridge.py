"""The same derivatives for Autograd, which is what `qml.grad` uses."""

from typing import Any

import numpy as np
from autograd import numpy as anp
from autograd.extend import defvjp, defvjp_argnum, primitive

from pace_pl.simulator.derivatives import Evaluator


@primitive
def values(angles: Any, bits: np.ndarray, *, evaluator: Evaluator) -> Any:
    """The vector of values."""
    return evaluator.values(np.asarray(angles), bits)


@primitive
def _derivative(*args: Any, evaluator: Evaluator) -> Any:
    evaluator.query.check_gradient()
    return evaluator.derivative(*map(np.asarray, args))


def _values_vjp(result: Any, angles: Any, bits: np.ndarray, *, evaluator: Evaluator) -> Any:
    def pull_back(cotangent: Any) -> Any:
        point = anp.concatenate([angles, cotangent])
        return _derivative(point, bits, evaluator=evaluator)[: len(angles)]

    return pull_back


def _derivative_vjp(index: int, result: Any, args: Any, options: dict[str, Any]) -> Any:
    kept = args if index == 0 else (*args[:index], *args[index + 1 :])
    return lambda cotangent: _derivative(*kept, cotangent, **options)


defvjp(values, _values_vjp)
defvjp_argnum(_derivative, _derivative_vjp)
