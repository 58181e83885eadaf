"""The curvature of the cost and of the state at a point, and the search for a true minimum."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pace_pl.errors import CapacityError, InputError
from pace_pl.qaoa.metric import metric_tensor, require_metric_memory
from pace_pl.studies.surface import CircuitSurface, Surface
from pace_pl.studies.time_limits import require_time, state_vector_seconds

_DIFFERENCE_STEPS = 10.0 ** -np.arange(2, 13)
_AGREEMENT = 1e-5  # of the differences at two steps, relative to the largest
_BFGS_STEPS, _BFGS_STEPS_PER_PARAM = 100, 20
_MOST_ESCAPES = 5
# The rest are in the units of `Scales`.
_ESCAPE_STEPS = (0.3, 0.1, 0.03, 0.01, 0.001)
_GRADIENT_GOAL = 1e-8
_TOLERANCE = 1e-5  # a gradient, or a negative eigenvalue, that is smaller counts as zero


class Scales(NamedTuple):
    """The cost changes by about `cost` when a param moves by its entry of `params`.

    `rounding` is the rounding error of the cost. All three are on the circuit's own scale.
    """

    cost: float
    params: np.ndarray
    rounding: float


class Minimum(NamedTuple):
    """Where a search ended, on the circuit's own scale. `caveat` says if it is not a minimum."""

    point: np.ndarray
    value: float
    hessian: np.ndarray
    caveat: str


def hessian(surface: Surface, point: np.ndarray) -> np.ndarray:
    """Return the Hessian at a point, both on the circuit's own scale."""
    try:
        found = surface.hessian(point)
    except (InputError, TypeError, ValueError, NotImplementedError):
        if isinstance(surface, CircuitSurface):
            raise
        found = _from_differences(surface, point)  # it may call a device with first derivatives
    return (found + found.T) / 2


def metric(surface: CircuitSurface, point: np.ndarray) -> np.ndarray:
    """Return the Fubini-Study metric in the user's params, at a point in the circuit's own.

    Raises CapacityError if the states do not fit in memory or in the cell's time.
    """
    ansatz, runs = surface.loss.ansatz_at(surface.multipliers), 2 * len(point) + 1
    require_metric_memory(ansatz, len(point))
    require_time(runs * state_vector_seconds(ansatz), surface.cell_time, f"{runs} state vectors")
    found = metric_tensor(ansatz, surface.space.params(point))
    return found * np.outer(surface.param_scale, surface.param_scale)


def polish(surface: Surface, point: np.ndarray, scales: Scales) -> Minimum:
    """Descend by BFGS to a stationary point, and on from any saddle along its steepest way down.

    Training often ends at a saddle, since a symmetric start keeps its symmetry.
    """
    for escapes in range(_MOST_ESCAPES + 1):
        point = _descend(surface, point, scales)
        (value, gradient), curvature = surface.at(point), hessian(surface, point)
        if not np.isfinite(curvature).all():
            return Minimum(point, value, curvature, "The Hessian at the optimum is not finite.")
        scaled = curvature * np.outer(scales.params, scales.params) / scales.cost
        eigenvalues, vectors = np.linalg.eigh(scaled)
        steepest = max(np.abs(eigenvalues).max(), 1.0)
        is_saddle = eigenvalues[0] < -_TOLERANCE * steepest
        if not is_saddle or escapes == _MOST_ESCAPES:
            break
        way = vectors[:, 0] * scales.params
        trials = [point + sign * step * way for step in _ESCAPE_STEPS for sign in (1, -1)]
        values = np.nan_to_num([surface.at(trial)[0] for trial in trials], nan=np.inf)
        if values.min() >= value:
            break
        point = trials[values.argmin()]

    # Rounding hides any smaller gradient from a line search.
    least_seen = np.sqrt(steepest * scales.rounding / scales.cost)
    slope = np.abs(gradient * scales.params).max() / scales.cost
    caveat = ""
    if not slope <= max(_TOLERANCE * np.sqrt(steepest), least_seen):
        caveat = "BFGS did not converge, so the optimum is only the best point found."
    elif is_saddle:
        caveat = "The optimum is a saddle, and stepping off it led to no minimum."
    return Minimum(point, value, curvature, caveat)


def _descend(surface: Surface, start: np.ndarray, scales: Scales) -> np.ndarray:
    """Run BFGS in units of the scales, so that its steps and its tolerance suit any cost."""

    def scaled(move: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = surface.at(start + move * scales.params)
        return value / scales.cost, gradient * scales.params / scales.cost

    steps = max(_BFGS_STEPS, _BFGS_STEPS_PER_PARAM * len(start))
    limits = {"gtol": _GRADIENT_GOAL, "maxiter": steps}
    end = minimize(scaled, np.zeros(len(start)), jac=True, method="BFGS", options=limits)
    return start + end.x * scales.params


def _from_differences(surface: Surface, point: np.ndarray) -> np.ndarray:
    """Take central differences of the exact gradient, at smaller steps until two agree."""
    last = np.nan
    for step in _DIFFERENCE_STEPS:
        moves = surface.timed(step * np.eye(len(point)), "The Hessian")
        changes = [surface.at(point + move)[1] - surface.at(point - move)[1] for move in moves]
        found = np.array(changes) / (2 * step)
        if np.abs(found - last).max() <= _AGREEMENT * np.abs(found).max():
            surface.cell.notes.append(
                "JAX cannot differentiate this function twice, so the Hessian is from differences "
                "of its gradient."
            )
            return found
        last = found
    raise CapacityError(
        "JAX cannot differentiate this function twice, and differences of its gradient do not "
        "converge."
    )
